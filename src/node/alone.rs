//! A lone node, and its loop on stdin. It answers in request order, and starts no Raft and no async
//! runtime.
//!
//! All requests that have arrived form a window. Their writes are queued and committed together.
//! Then the window is gone through in order, applying each write and answering each read from the
//! state as it stands there. So pipelined requests share a sync, yet each sees just those before it.
//!
//! In a flood, three windows are under way: the reader parses one, the log syncs the one before it,
//! and this thread answers the one before that.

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
use crate::protocol::{Answer, Incoming, Output, Request};
use crate::state::State;
use crate::store::cause::Cause;
use crate::store::compaction::Compaction;
use crate::store::engine::Engine;
use crate::store::{Store, StoreOptions};
use crate::units::Offset;

/// A group of this many requests takes much longer to answer than another thread takes to wake.
pub(crate) const LARGE_GROUP_REQUESTS: usize = 1000;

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

/// The requests that can share a sync: those before the next that stands alone, or else that one.
fn first_group(messages: &mut [Incoming<Prepared>]) -> &mut [Incoming<Prepared>] {
    let count = messages.iter().position(stands_alone).map_or(messages.len(), |at| at.max(1));
    &mut messages[..count]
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

    /// Answers and removes all of `window`, and in a flood further windows from `inbox`. A read at the
    /// end may wait, until `inbox` has the next request. False once replies can no longer be written.
    pub fn answer_window(
        &self,
        window: &mut Window,
        inbox: Option<&Inbox>,
        outbox: &Outbox,
    ) -> bool {
        let (mut output, mut is_heard) = (outbox.lock(), true);
        let (mut rest, mut next_window) = (VecDeque::from(std::mem::take(window)), Window::new());
        let mut successor = None;
        while !rest.is_empty() {
            let mut group =
                successor.take().unwrap_or_else(|| self.queue(first_group(rest.make_contiguous())));
            group.commit();
            let count = group.request_count();
            if let Some(inbox) = inbox
                && is_heard
                && count == rest.len()
                && count >= LARGE_GROUP_REQUESTS
            {
                inbox.take_without_waiting(&mut next_window);
                successor = group.queue_successor(first_group(&mut next_window));
            }

            let last_request = rest.iter().rposition(is_request);
            let inbox = inbox.filter(|_| !next_window.iter().any(is_request));
            for (index, message) in rest.drain(..count).enumerate() {
                let inbox = inbox.filter(|_| last_request == Some(index));
                self.answer_message(message, &mut group, inbox, &mut output);
            }
            is_heard = output.flush();
            self.store.notice_applied();
            if rest.is_empty() && !next_window.is_empty() {
                (rest, next_window) = (next_window.into(), rest.into());
            }
        }
        // The window gets its memory back.
        *window = rest.into();
        is_heard
    }

    /// Answers and removes `requests`, whose writes share a sync. None of them waits.
    pub(super) fn answer_all(&self, requests: &mut Vec<Request<Prepared>>) -> Vec<Answer> {
        let mut answers = Vec::with_capacity(requests.len());
        while !requests.is_empty() {
            let mut group = self.queue(requests);
            group.commit();
            let covered = requests.drain(..group.request_count());
            answers.extend(covered.map(|request| self.answer(request, &mut group)));
            self.store.notice_applied();
        }
        answers
    }

    /// This and [`Self::compact`] may run on any thread, while writes go on.
    pub(super) fn administer(&self, request: Admin) -> Answer {
        admin::answer(request, self.engine(), &self.findings, None)
    }

    pub(super) fn compact(&self, offset: Option<Offset>, cause: Cause) -> Answer {
        let engine = self.engine();
        let (old, end) = (engine.log().start_boundary(), engine.applied());
        let offset = offset.unwrap_or(end.offset);
        let new = engine.carry_out(&Compaction { offset, reclaim: Reclaim::Everything, cause })?;
        Ok(admin::compacted(old, new, end))
    }

    pub(super) fn close(&self) -> Result<(), Error> {
        // A snapshot that failed in the background was reported then, and has cost no entry.
        self.store.close_log().map(drop)
    }

    fn queue(&self, requests: &mut [impl MayWrite]) -> Group<'_> {
        Group::queue(self.engine(), self.max_entry_bytes, requests)
    }

    /// With an `inbox`, a read may wait until that has a request.
    fn answer_message(
        &self,
        message: Incoming<Prepared>,
        group: &mut Group<'_>,
        inbox: Option<&Inbox>,
        output: &mut Output,
    ) {
        match message {
            Incoming::Request { reply_to, request, .. } => {
                let answer = match (request, inbox) {
                    (Ok(Request::Query(query)), Some(inbox)) => {
                        self.read_patiently(&query, inbox, output)
                    }
                    (Ok(Request::Compact(offset)), _) => {
                        self.compact(offset, admin::requested_on_stdin(&reply_to))
                    }
                    (request, _) => request.and_then(|request| self.answer(request, group)),
                };
                output.reply(&reply_to, &answer);
            }
            Incoming::Peer(peer) => report(peer.line_number, "a lone node has no peers"),
            Incoming::Unanswerable { line_number, problem } => report(line_number, &problem),
        }
    }

    fn answer(&self, request: Request<Prepared>, group: &mut Group<'_>) -> Answer {
        match request {
            Request::Session(request) => session::answer(request, self.engine().owner()),
            Request::Write(write) => group.answer(&write),
            Request::Query(query) => self.read(&query),
            Request::Admin(request) => self.administer(request),
            Request::Compact(_) => {
                unreachable!("a compaction is answered where its sender is known")
            }
            Request::Server(_) => Err(session::not_a_server()),
        }
    }

    fn read(&self, query: &Query) -> Answer {
        queries::answer(query, self.engine().log(), &self.engine().machine())
    }

    /// A read that asks to wait does so until `inbox` has a request.
    fn read_patiently(&self, query: &Query, inbox: &Inbox, output: &mut Output) -> Answer {
        let page = self.read(query)?;
        if !page.is_empty_page() || query.wait().is_zero() {
            return Ok(page);
        }
        // Neither the replies before this one nor a snapshot that is due should wait with it.
        self.store.notice_applied();
        if output.flush() {
            inbox.await_request(query.wait());
        }
        group::catch_up(self.engine());
        self.read(query)
    }
}
