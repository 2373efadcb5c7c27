//! Group commit for async tasks, which must not block. All tasks that arrive before a commit begins
//! form one group, and one job on another thread commits for them.

use std::future::poll_fn;
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};

use parking_lot::Mutex;

use super::commit::{Committer, Goal};
use crate::error::{Result, SharedError};
use crate::jobs::{JobQueue, wake_all};
use crate::units::Offset;

pub(in crate::log) struct Tasks {
    committer: Arc<Committer>,
    /// The group that tasks can still join, since its job has not begun.
    open: Mutex<Option<Arc<CommitGroup>>>,
}

/// Tasks that one job commits for.
#[derive(Default)]
struct CommitGroup {
    members: Mutex<Members>,
    /// Set before the members are woken.
    outcome: OnceLock<Result<(), Failed>>,
}

#[derive(Default)]
struct Members {
    /// The highest offset at which a member's entries end.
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

    /// Ready once the entries below `end` are committed. Dropping the future does not cancel the
    /// commit.
    pub async fn commit(self: &Arc<Self>, end: Offset, jobs: &JobQueue) -> Result<()> {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        let (group, waker_index) = self.join(end, waker, jobs);
        let mut has_waited = false;
        poll_fn(|context| {
            // The future may have moved to another task since it left its waker.
            if std::mem::replace(&mut has_waited, true)
                && group.outcome.get().is_none()
                && let Some(waker) = group.members.lock().wakers.get_mut(waker_index)
            {
                waker.clone_from(context.waker());
            }
            match group.outcome.get() {
                None => Poll::Pending,
                Some(Err(Failed { committed, cause })) if *committed < end => {
                    Poll::Ready(Err(cause.to_uncertain()))
                }
                Some(_) => Poll::Ready(Ok(())),
            }
        })
        .await
    }

    /// Adds a task to the open group. Returns the group, and the index of `waker` among its wakers.
    fn join(
        self: &Arc<Self>,
        end: Offset,
        waker: Waker,
        jobs: &JobQueue,
    ) -> (Arc<CommitGroup>, usize) {
        let mut open = self.open.lock();
        let is_first = open.is_none();
        let group = open.get_or_insert_default().clone();
        let mut members = group.members.lock();
        members.end = members.end.max(end);
        members.wakers.push(waker);
        let waker_index = members.wakers.len() - 1;
        drop((members, open));
        if is_first {
            let tasks = self.clone();
            drop(jobs.run(move || {
                tasks.commit_open_group();
                Ok(())
            }));
        }
        (group, waker_index)
    }

    fn commit_open_group(&self) {
        let Some(group) = self.open.lock().take() else { return };
        let end = group.members.lock().end;
        let outcome = self.committer.wait(end, Goal::Committed).map_err(|error| Failed {
            committed: self.committer.committed(),
            cause: SharedError::of(&error),
        });
        group.outcome.get_or_init(|| outcome);
        let wakers = std::mem::take(&mut group.members.lock().wakers);
        wake_all(wakers);
    }
}
