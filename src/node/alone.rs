//! A lone node's loop. It answers in request order, and starts no Raft and no async runtime.
//!
//! All requests that have arrived form a window. Their writes are queued and committed together.
//! Then the window is gone through in order, applying each write and answering each read from the
//! state as it stands there. So pipelined requests share a sync, yet each sees just those before it.

use std::iter;
use std::sync::Arc;

use super::inbox::{Inbox, Window, report};
use super::outbox::Outbox;
use super::writes::{self, Prepared};
use super::{admin, queries, session};
use crate::error::Error;
use crate::log::{Entry, Reclaim};
use crate::protocol::{Failure, Incoming, Reply, Request};
use crate::state::State;
use crate::store::Store;
use crate::units::{Offset, Term};

struct Alone {
    store: Store<State>,
    outbox: Arc<Outbox>,
}

/// Answers `window`, and then all further input. Closes the store.
pub(super) fn run(
    store: Store<State>,
    mut window: Window,
    inbox: &Inbox,
    outbox: Arc<Outbox>,
) -> Result<(), Error> {
    let node = Arc::new(Alone { store, outbox });
    let shared = Arc::downgrade(&node);
    inbox.set_shortcut(Box::new(move |window| {
        shared.upgrade().is_some_and(|node| node.answer_window(window))
    }));
    while node.answer_window(&mut window) && inbox.take(&mut window) {}
    let node = Arc::into_inner(node).expect("the shortcut runs only while this thread waits");
    // A snapshot that failed in the background was reported then, and has cost no entry.
    node.store.close_log().map(drop)
}

/// Whether a request looks at or changes the files, and so must not find later writes in them.
fn stands_alone(incoming: &Incoming<Prepared>) -> bool {
    matches!(
        incoming,
        Incoming::Request { request: Ok(Request::Admin(_) | Request::Compact(_)), .. }
    )
}

impl Alone {
    /// False once replies can no longer be written.
    fn answer_window(&self, window: &mut Window) -> bool {
        let mut is_heard = true;
        let mut rest = window.drain(..);
        while rest.len() > 0 {
            // A group ends before the next request that stands alone, or is that request.
            let waiting = rest.as_slice();
            let count = waiting.iter().position(stands_alone).unwrap_or(waiting.len()).max(1);
            let (count, offsets) = self.commit(&waiting[..count]);
            let mut offsets = offsets.into_iter();
            for incoming in rest.by_ref().take(count) {
                match incoming {
                    Incoming::Request { reply_to, request, .. } => {
                        let answer = request.and_then(|request| self.answer(request, &mut offsets));
                        self.outbox.reply(&reply_to, &answer);
                    }
                    Incoming::Peer(peer) => report(peer.line_number, "a lone node has no peers"),
                    Incoming::Unanswerable { line_number, problem } => {
                        report(line_number, &problem)
                    }
                }
            }
            is_heard = self.outbox.flush();
            self.store.notice_applied();
        }
        is_heard
    }

    /// Commits the writes among `group` with one sync, and says for each how that went. Also
    /// returns how many of `group` that covers.
    fn commit(&self, group: &[Incoming<Prepared>]) -> (usize, Vec<Result<Offset, Failure>>) {
        let engine = self.store.engine();
        // After a full disk, earlier writes may have gone through in the background.
        if let Err(error) = engine.catch_up(engine.log().committed()) {
            tracing::error!("{error}");
        }
        let mut offsets = Vec::with_capacity(group.len());
        let mut end = None;
        let mut count = group.len();
        for (index, incoming) in group.iter().enumerate() {
            if let Incoming::Request { request: Ok(Request::Write((command, _))), .. } = incoming {
                let queued = engine.admit(iter::once((command.kind, &command.payload[..])));
                // Until the writes before it are applied, the room that they need is only a guess.
                if end.is_some() && matches!(queued, Err(Error::Refused { .. })) {
                    count = index;
                    break;
                }
                end = queued.as_ref().map_or(end, |queued| Some(queued.end));
                offsets.push(queued.map(|queued| queued.start).map_err(Failure::from));
            }
        }
        if let Some(Err(error)) = end.map(|end| engine.log().commit_to(end)) {
            let (failure, committed) = (Failure::from(error), engine.log().committed());
            for outcome in &mut offsets {
                if outcome.as_ref().is_ok_and(|&offset| offset >= committed) {
                    *outcome = Err(failure.clone());
                }
            }
        }
        (count, offsets)
    }

    fn answer(
        &self,
        request: Request<Prepared>,
        offsets: &mut impl Iterator<Item = Result<Offset, Failure>>,
    ) -> Result<Reply, Failure> {
        let engine = self.store.engine();
        match request {
            Request::Session(request) => session::answer(request, engine.owner()),
            Request::Write((command, ack)) => {
                let offset = offsets.next().expect("each write of the group was committed")?;
                engine
                    .catch_up(offset)
                    .map_err(|error| Error::Uncertain { cause: error.to_string() })?;
                let entry =
                    Entry { offset, term: Term(0), kind: command.kind, payload: &command.payload };
                writes::acknowledge(ack, engine.apply_with_receipt(entry))
            }
            Request::Query(query) => queries::answer(query, engine.log(), &engine.machine()),
            Request::Admin(request) => admin::answer(request, engine, None),
            Request::Compact(offset) => {
                let (old, end) = (engine.log().start_boundary(), engine.applied());
                let new = engine.compact(offset.unwrap_or(end.offset), Reclaim::Everything)?;
                Ok(admin::compacted(old, new, end))
            }
        }
    }
}
