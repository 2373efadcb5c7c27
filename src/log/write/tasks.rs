//! Async tasks that wait for a commit. All that arrive before it begins share one errand.

use std::future::poll_fn;
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};

use parking_lot::Mutex;

use super::commit::{Committer, Goal};
use crate::errands::{Errands, wake_all};
use crate::error::{Result, SharedError};
use crate::units::Offset;

pub(in crate::log) struct Tasks {
    committer: Arc<Committer>,
    /// The party that tasks can still join, since its errand has not begun.
    open: Mutex<Option<Arc<Party>>>,
}

/// Tasks that one errand commits for.
#[derive(Default)]
struct Party {
    members: Mutex<Members>,
    /// Set before the members are woken.
    outcome: OnceLock<Result<(), Failed>>,
}

#[derive(Default)]
struct Members {
    /// Where their entries end.
    end: Offset,
    wakers: Vec<Waker>,
}

struct Failed {
    /// The entries below this offset were committed all the same.
    committed: Offset,
    cause: SharedError,
}

impl Tasks {
    pub fn new(committer: Arc<Committer>) -> Self {
        Self { committer, open: Mutex::default() }
    }

    /// Ready once the entries below `end` are committed. They are, even if this is dropped before.
    pub async fn commit(self: &Arc<Self>, end: Offset, errands: &Errands) -> Result<()> {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        let (party, member_record) = self.join(end, waker, errands);
        let mut has_waited = false;
        poll_fn(|context| {
            // The future may have moved to another task since it left its waker.
            if std::mem::replace(&mut has_waited, true)
                && party.outcome.get().is_none()
                && let Some(waker) = party.members.lock().wakers.get_mut(member_record)
            {
                waker.clone_from(context.waker());
            }
            match party.outcome.get() {
                None => Poll::Pending,
                Some(Err(Failed { committed, cause })) if *committed < end => {
                    Poll::Ready(Err(cause.to_uncertain()))
                }
                Some(_) => Poll::Ready(Ok(())),
            }
        })
        .await
    }

    /// Returns the party, and the place of `waker` among its wakers.
    fn join(self: &Arc<Self>, end: Offset, waker: Waker, errands: &Errands) -> (Arc<Party>, usize) {
        let mut open = self.open.lock();
        let is_first = open.is_none();
        let party = open.get_or_insert_default().clone();
        let mut members = party.members.lock();
        members.end = members.end.max(end);
        members.wakers.push(waker);
        let member_record = members.wakers.len() - 1;
        drop((members, open));
        if is_first {
            let tasks = self.clone();
            drop(errands.run(move || {
                tasks.commit_open_party();
                Ok(())
            }));
        }
        (party, member_record)
    }

    fn commit_open_party(&self) {
        let Some(party) = self.open.lock().take() else { return };
        let end = party.members.lock().end;
        let outcome = self.committer.wait(end, Goal::Committed).map_err(|error| Failed {
            committed: self.committer.committed(),
            cause: SharedError::of(&error),
        });
        party.outcome.get_or_init(|| outcome);
        let wakers = std::mem::take(&mut party.members.lock().wakers);
        wake_all(wakers);
    }
}
