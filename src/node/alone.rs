//! A lone node's loop. It answers in request order, and starts no Raft and no async runtime.
//!
//! All requests that have arrived form a window. Their writes are queued and committed together.
//! Then the window is gone through in order, applying each write and answering each read from the
//! state as it stands there. So pipelined requests share a sync, yet each sees just those before it.

use std::collections::VecDeque;
use std::sync::Arc;

use super::group::{self, Group};
use super::inbox::{Inbox, Window, is_request, report};
use super::outbox::Outbox;
use super::writes::Prepared;
use super::{admin, queries, session};
use crate::audit::findings::Findings;
use crate::disk::Dir;
use crate::error::Error;
use crate::log::Reclaim;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::protocol::request::Query;
use crate::protocol::{Failure, Incoming, Reply, Request};
use crate::state::State;
use crate::store::{Store, StoreOptions};

pub(crate) struct Alone {
    store: Store<State>,
    max_entry_bytes: usize,
    findings: Arc<Findings>,
    outbox: Arc<Outbox>,
}

pub(crate) fn open(dir: Dir, mut options: StoreOptions) -> Result<Store<State>, Error> {
    // The limit is for what a client gives, to which a guard may add. So the node applies it.
    options.log.max_entry_bytes = MAX_ENTRY_BYTES;
    Store::open_in(dir, options)
}

/// Answers `window`, and then all further input. Closes the store.
pub(super) fn run(
    store: Store<State>,
    max_entry_bytes: usize,
    findings: Arc<Findings>,
    mut window: Window,
    inbox: &Inbox,
    outbox: Arc<Outbox>,
) -> Result<(), Error> {
    let node = Arc::new(Alone { findings, ..Alone::new(store, max_entry_bytes, outbox) });
    let shared = Arc::downgrade(&node);
    inbox.set_shortcut(Box::new(move |window| {
        shared.upgrade().is_some_and(|node| node.answer_window(window, None))
    }));
    while node.answer_window(&mut window, Some(inbox)) && inbox.take(&mut window) {}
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
    pub fn new(store: Store<State>, max_entry_bytes: usize, outbox: Arc<Outbox>) -> Self {
        Self { store, max_entry_bytes, findings: Arc::default(), outbox }
    }

    /// Answers and removes all of `window`. A read at its end may wait, until `inbox` has the next
    /// request. False once replies can no longer be written.
    pub fn answer_window(&self, window: &mut Window, inbox: Option<&Inbox>) -> bool {
        let mut is_heard = true;
        let mut rest = VecDeque::from(std::mem::take(window));
        while !rest.is_empty() {
            // A group ends before the next request that stands alone, or is that request.
            let count = rest.iter().position(stands_alone).unwrap_or(rest.len()).max(1);
            let requests = &mut rest.make_contiguous()[..count];
            let (mut group, count) =
                Group::commit(self.store.engine(), self.max_entry_bytes, requests);
            for _ in 0..count {
                match rest.pop_front().expect("the group is part of the window") {
                    Incoming::Request { reply_to, request, .. } => {
                        let inbox = inbox.filter(|_| !rest.iter().any(is_request));
                        let answer = request.and_then(|it| self.answer(it, &mut group, inbox));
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
        // The window gets its memory back.
        *window = rest.into();
        is_heard
    }

    /// Given an `inbox`, a read that asks to wait does so until that has a request.
    fn read(&self, query: &Query, inbox: Option<&Inbox>) -> Result<Reply, Failure> {
        let engine = self.store.engine();
        let page = queries::answer(query, engine.log(), &engine.machine())?;
        let Some(inbox) = inbox.filter(|_| page.is_empty_page() && !query.wait().is_zero()) else {
            return Ok(page);
        };
        // Neither the replies before this one nor a snapshot that is due should wait with it.
        self.store.notice_applied();
        if self.outbox.flush() {
            inbox.await_request(query.wait());
        }
        group::catch_up(engine);
        queries::answer(query, engine.log(), &engine.machine())
    }

    fn answer(
        &self,
        request: Request<Prepared>,
        group: &mut Group<'_>,
        inbox: Option<&Inbox>,
    ) -> Result<Reply, Failure> {
        let engine = self.store.engine();
        match request {
            Request::Session(request) => session::answer(request, engine.owner()),
            Request::Write(write) => group.answer(write),
            Request::Query(query) => self.read(&query, inbox),
            Request::Admin(request) => admin::answer(request, engine, &self.findings, None),
            Request::Compact(offset) => {
                let (old, end) = (engine.log().start_boundary(), engine.applied());
                let new = engine.compact(offset.unwrap_or(end.offset), Reclaim::Everything)?;
                Ok(admin::compacted(old, new, end))
            }
        }
    }
}
