//! A lone node, and its loop on stdin. It answers in request order, and starts no Raft and no async
//! runtime.
//!
//! All requests that have arrived form a window. Their writes are queued and committed together.
//! Then the window is gone through in order, applying each write and answering each read from the
//! state as it stands there. So pipelined requests share a sync, yet each sees just those before it.

use std::collections::VecDeque;
use std::sync::Arc;

use super::group::{self, Group, MayWrite};
use super::inbox::{Inbox, Window, is_request, report};
use super::outbox::Outbox;
use super::writes::Prepared;
use super::{admin, queries, session};
use crate::audit::findings::Findings;
use crate::disk::Dir;
use crate::error::Error;
use crate::log::Reclaim;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::protocol::request::{Admin, Query};
use crate::protocol::{Answer, Incoming, Request};
use crate::state::State;
use crate::store::engine::Engine;
use crate::store::{Store, StoreOptions};
use crate::units::Offset;

pub(crate) struct Alone {
    store: Store<State>,
    max_entry_bytes: usize,
    findings: Arc<Findings>,
}

pub(crate) fn open(dir: Dir, mut options: StoreOptions) -> Result<Store<State>, Error> {
    // The limit is for what a client gives, to which a guard may add. So the node applies it.
    options.log.max_entry_bytes = MAX_ENTRY_BYTES;
    Store::open_in(dir, options)
}

/// Answers `window`, and then all further input. Closes the store.
pub(super) fn run(
    node: Alone,
    mut window: Window,
    inbox: &Inbox,
    outbox: &Arc<Outbox>,
) -> Result<(), Error> {
    let node = Arc::new(node);
    let (shared, shared_outbox) = (Arc::downgrade(&node), outbox.clone());
    inbox.set_shortcut(Box::new(move |window| {
        shared.upgrade().is_some_and(|node| node.answer_window(window, None, &shared_outbox))
    }));
    while node.answer_window(&mut window, Some(inbox), outbox) && inbox.take(&mut window) {}
    Arc::into_inner(node).expect("the shortcut runs only while this thread waits").close()
}

/// Whether a request looks at or changes the files, and so must not find later writes in them.
fn stands_alone(incoming: &Incoming<Prepared>) -> bool {
    matches!(
        incoming,
        Incoming::Request { request: Ok(Request::Admin(_) | Request::Compact(_)), .. }
    )
}

impl Alone {
    pub fn new(store: Store<State>, max_entry_bytes: usize) -> Self {
        Self { store, max_entry_bytes, findings: Arc::default() }
    }

    pub(super) fn engine(&self) -> &Engine<State> {
        self.store.engine()
    }

    pub(super) fn findings(&self) -> &Arc<Findings> {
        &self.findings
    }

    /// Answers and removes all of `window`. A read at its end may wait, until `inbox` has the next
    /// request. False once replies can no longer be written.
    pub fn answer_window(
        &self,
        window: &mut Window,
        inbox: Option<&Inbox>,
        outbox: &Outbox,
    ) -> bool {
        let mut is_heard = true;
        let mut rest = VecDeque::from(std::mem::take(window));
        while !rest.is_empty() {
            // A group ends before the next request that stands alone, or is that request.
            let count = rest.iter().position(stands_alone).unwrap_or(rest.len()).max(1);
            let (mut group, count) = self.commit(&mut rest.make_contiguous()[..count]);
            for _ in 0..count {
                match rest.pop_front().expect("the group is part of the window") {
                    Incoming::Request { reply_to, request, .. } => {
                        let inbox = inbox.filter(|_| !rest.iter().any(is_request));
                        let answer = match (request, inbox) {
                            (Ok(Request::Query(query)), Some(inbox)) => {
                                self.read_patiently(&query, inbox, outbox)
                            }
                            (request, _) => request.and_then(|it| self.answer(it, &mut group)),
                        };
                        outbox.reply(&reply_to, &answer);
                    }
                    Incoming::Peer(peer) => report(peer.line_number, "a lone node has no peers"),
                    Incoming::Unanswerable { line_number, problem } => {
                        report(line_number, &problem)
                    }
                }
            }
            is_heard = outbox.flush();
            self.store.notice_applied();
        }
        // The window gets its memory back.
        *window = rest.into();
        is_heard
    }

    /// Answers and removes `requests`, whose writes share a sync. None of them waits.
    pub(super) fn answer_all(&self, requests: &mut Vec<Request<Prepared>>) -> Vec<Answer> {
        let mut answers = Vec::with_capacity(requests.len());
        while !requests.is_empty() {
            let (mut group, count) = self.commit(requests);
            answers.extend(requests.drain(..count).map(|it| self.answer(it, &mut group)));
            self.store.notice_applied();
        }
        answers
    }

    /// This and [`Self::compact`] may run on any thread, while writes go on.
    pub(super) fn administer(&self, request: Admin) -> Answer {
        admin::answer(request, self.engine(), &self.findings, None)
    }

    pub(super) fn compact(&self, offset: Option<Offset>) -> Answer {
        let engine = self.engine();
        let (old, end) = (engine.log().start_boundary(), engine.applied());
        let new = engine.compact(offset.unwrap_or(end.offset), Reclaim::Everything)?;
        Ok(admin::compacted(old, new, end))
    }

    pub(super) fn close(&self) -> Result<(), Error> {
        // A snapshot that failed in the background was reported then, and has cost no entry.
        self.store.close_log().map(drop)
    }

    fn commit(&self, requests: &mut [impl MayWrite]) -> (Group<'_>, usize) {
        Group::commit(self.engine(), self.max_entry_bytes, requests)
    }

    fn answer(&self, request: Request<Prepared>, group: &mut Group<'_>) -> Answer {
        match request {
            Request::Session(request) => session::answer(request, self.engine().owner()),
            Request::Write(write) => group.answer(write),
            Request::Query(query) => self.read(&query),
            Request::Admin(request) => self.administer(request),
            Request::Compact(offset) => self.compact(offset),
            Request::Server(_) => Err(session::not_a_server()),
        }
    }

    fn read(&self, query: &Query) -> Answer {
        queries::answer(query, self.engine().log(), &self.engine().machine())
    }

    /// A read that asks to wait does so until `inbox` has a request.
    fn read_patiently(&self, query: &Query, inbox: &Inbox, outbox: &Outbox) -> Answer {
        let page = self.read(query)?;
        if !page.is_empty_page() || query.wait().is_zero() {
            return Ok(page);
        }
        // Neither the replies before this one nor a snapshot that is due should wait with it.
        self.store.notice_applied();
        if outbox.flush() {
            inbox.await_request(query.wait());
        }
        group::catch_up(self.engine());
        self.read(query)
    }
}
