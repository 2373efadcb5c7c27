//! A lone node's loop. It answers in request order, and starts no Raft and no async runtime.
//!
//! All requests that have arrived form a window. Their writes are queued and committed together.
//! Then the window is gone through in order, applying each write and answering each read from the
//! state as it stands there. So pipelined requests share a sync, yet each sees just those before it.

use std::iter;
use std::sync::Arc;

use parking_lot::Mutex;

use super::inbox::Inbox;
use super::{admin, queries, repeated_init, report, writes};
use crate::error::Error;
use crate::log::Entry;
use crate::protocol::{Failure, Incoming, Output, Reply, Request};
use crate::state::State;
use crate::store::Store;
use crate::store::engine::Reclaim;
use crate::units::{Offset, Term};

struct Alone {
    store: Store<State>,
    output: Output,
}

/// Answers `window`, and then all further input. Closes the store, and gives `output` back.
pub(super) fn run(
    store: Store<State>,
    mut window: Vec<Incoming>,
    inbox: &Inbox,
    output: Output,
) -> Result<Output, Error> {
    let node = Arc::new(Mutex::new(Alone { store, output }));
    let shared = Arc::downgrade(&node);
    inbox.set_shortcut(Box::new(move |window| {
        shared.upgrade().is_some_and(|node| node.lock().answer_window(window))
    }));
    let answer = |window: &mut _| node.lock().answer_window(window);
    while answer(&mut window) && inbox.take(&mut window) {}
    let node = Arc::into_inner(node).expect("the shortcut runs only while this thread waits");
    let Alone { store, output } = node.into_inner();
    store.close().map(|()| output)
}

/// Whether a request looks at or changes the files, and so must not find later writes in them.
fn stands_alone(incoming: &Incoming) -> bool {
    matches!(
        incoming,
        Incoming::Request { request: Ok(Request::Admin(_) | Request::Compact(_)), .. }
    )
}

impl Alone {
    /// False once replies can no longer be written.
    fn answer_window(&mut self, window: &mut Vec<Incoming>) -> bool {
        let mut rest = window.drain(..);
        while let Some(first) = rest.as_slice().first() {
            let count = match stands_alone(first) {
                true => 1,
                false => rest.as_slice().iter().take_while(|each| !stands_alone(each)).count(),
            };
            let offsets = self.commit(&rest.as_slice()[..count]);
            let mut offsets = offsets.into_iter();
            for incoming in rest.by_ref().take(count) {
                match incoming {
                    Incoming::Request { reply_to, request, .. } => {
                        let answer = request.and_then(|request| self.answer(request, &mut offsets));
                        self.output.reply(&reply_to, &answer);
                    }
                    Incoming::Peer { line_number, .. } => {
                        report(line_number, "a lone node has no peers")
                    }
                    Incoming::Unanswerable { line_number, problem } => {
                        report(line_number, &problem)
                    }
                }
            }
            self.output.flush();
            self.store.notice_applied();
        }
        self.output.failure().is_none()
    }

    /// Commits the writes among `group` with one sync, and says for each how that went.
    fn commit(&self, group: &[Incoming]) -> Vec<Result<Offset, Failure>> {
        let engine = self.store.engine();
        // After a full disk, earlier writes may have gone through in the background.
        if let Err(error) = engine.catch_up(engine.log().committed()) {
            tracing::error!("{error}");
        }
        let mut offsets = Vec::with_capacity(group.len());
        let mut end = None;
        for incoming in group {
            if let Incoming::Request { request: Ok(Request::Write(command, _)), .. } = incoming {
                let queued =
                    engine.log().enqueue(Term(0), iter::once((command.kind, &command.payload[..])));
                end = queued.as_ref().map_or(end, |queued| Some(queued.end));
                offsets.push(queued.map(|queued| queued.start).map_err(Failure::from));
            }
        }
        if let Some(Err(error)) = end.map(|end| engine.log().commit_to(end)) {
            let (failure, committed) = (Failure::from(error), engine.log().committed());
            for offset in
                offsets.iter_mut().filter(|offset| offset.as_ref().is_ok_and(|&it| it >= committed))
            {
                *offset = Err(failure.clone());
            }
        }
        offsets
    }

    fn answer(
        &self,
        request: Request,
        offsets: &mut impl Iterator<Item = Result<Offset, Failure>>,
    ) -> Result<Reply, Failure> {
        let engine = self.store.engine();
        match request {
            Request::Init(owner) => repeated_init(engine.owner(), &owner),
            Request::Echo(echo) => Ok(Reply::EchoOk { echo }),
            Request::Write(command, ack) => {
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
