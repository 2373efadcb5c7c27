//! A lone node on stdin. It answers in request order, and starts no Raft and no async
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

use super::inbox::{Inbox, Window, is_request, report};
use super::outbox::Outbox;
use crate::error::Error;
use crate::node::requester;
use crate::protocol::request::Query;
use crate::protocol::{Answer, Incoming, Output, Request};
use crate::service::lone::Group;
use crate::service::{LoneNode, Prepared};

/// A group of this many requests takes much longer to answer than another thread takes to wake.
pub(crate) const LARGE_GROUP_REQUESTS: usize = 1000;

/// Answers `window`, and then all further input. Closes the store.
pub(super) fn run(
    node: LoneNode,
    mut window: Window,
    inbox: &Inbox,
    outbox: &Arc<Outbox>,
) -> Result<(), Error> {
    let node = Arc::new(node);
    let (shared, shared_outbox) = (Arc::downgrade(&node), outbox.clone());
    inbox.set_shortcut(Box::new(move |window| {
        shared.upgrade().is_some_and(|node| answer_window(&node, window, None, &shared_outbox))
    }));
    while answer_window(&node, &mut window, Some(inbox), outbox) && inbox.take(&mut window) {}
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

/// Answers and removes all of `window`, and in a flood further windows from `inbox`. A read at the
/// end may wait, until `inbox` has the next request. False once replies can no longer be written.
pub(crate) fn answer_window(
    node: &LoneNode,
    window: &mut Window,
    inbox: Option<&Inbox>,
    outbox: &Outbox,
) -> bool {
    let (mut output, mut is_heard) = (outbox.lock(), true);
    let (mut rest, mut next_window) = (VecDeque::from(std::mem::take(window)), Window::new());
    let mut next_group = None;
    while !rest.is_empty() {
        let mut group =
            next_group.take().unwrap_or_else(|| node.queue(first_group(rest.make_contiguous())));
        group.commit();
        let count = group.request_count();
        if let Some(inbox) = inbox
            && is_heard
            && count == rest.len()
            && count >= LARGE_GROUP_REQUESTS
        {
            inbox.take_without_waiting(&mut next_window);
            next_group = group.queue_next(first_group(&mut next_window));
        }

        let last_request = rest.iter().rposition(is_request);
        let inbox = inbox.filter(|_| !next_window.iter().any(is_request));
        for (index, message) in rest.drain(..count).enumerate() {
            let inbox = inbox.filter(|_| last_request == Some(index));
            answer_message(node, message, &mut group, inbox, &mut output);
        }
        is_heard = output.flush();
        node.notice_applied();
        if rest.is_empty() && !next_window.is_empty() {
            (rest, next_window) = (next_window.into(), rest.into());
        }
    }
    // The window gets its memory back.
    *window = rest.into();
    is_heard
}

/// With an `inbox`, a read may wait until that has a request.
fn answer_message(
    node: &LoneNode,
    message: Incoming<Prepared>,
    group: &mut Group<'_>,
    inbox: Option<&Inbox>,
    output: &mut Output,
) {
    match message {
        Incoming::Request { reply_to, request, .. } => {
            let answer = match (request, inbox) {
                (Ok(Request::Query(query)), Some(inbox)) => {
                    read_or_wait(node, &query, inbox, output)
                }
                (Ok(request), _) => node.answer(request, group, || requester::on_stdin(&reply_to)),
                (Err(failure), _) => Err(failure),
            };
            output.reply(&reply_to, &answer);
        }
        Incoming::Peer(peer) => report(peer.line_number, "a lone node has no peers"),
        Incoming::Unanswerable { line_number, problem } => report(line_number, &problem),
    }
}

/// Only this input can bring an entry, so a read that asks to wait does so until `inbox` has a request.
fn read_or_wait(node: &LoneNode, query: &Query, inbox: &Inbox, output: &mut Output) -> Answer {
    let page = node.read(query)?;
    if !page.is_empty_page() || query.wait().is_zero() {
        return Ok(page);
    }
    // Neither the replies before this one nor a snapshot that is due should wait with it.
    node.notice_applied();
    if output.flush() {
        inbox.await_request(query.wait());
    }
    node.catch_up();
    node.read(query)
}
