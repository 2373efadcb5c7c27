//! Decides what is sent, and which reply is delivered for each request. It touches no socket and reads no clock.
//!
//! Replies come in request order, so only the oldest request is ever judged. If that must be sent
//! again, so are all after it, and the replies still due to them are dropped. That is safe because:
//!
//! - A write has a number, so a second copy stores nothing.
//! - A write is sent behind unanswered requests only if those are its producer's preceding writes.
//!   So it cannot be stored ahead of one that was refused, and no resent read can see it.
//! - An action is sent alone, and again only after a server has said that it did nothing.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::bail;
use tokio::time::Instant;

use super::input::{Item, Kind, Outgoing};
use super::search::{Finding, Search, Servers};
use super::series::{Random, Series};
use super::sink::Sink;
use super::verdict::{Attempts, Verdict, judge};
use crate::client::replies::Refusal;
use crate::protocol::{Code, Failure};

/// As many replies as a server remembers for each producer.
const MAX_UNANSWERED: usize = 1024;

/// No more input is taken while this much is held.
const MAX_HELD_BYTES: usize = 8 << 20;

/// A request that is alone on this many connections when they break is taken to be the cause.
const MAX_CONNECTIONS_LOST: u32 = 16;

/// A `wait_ms` is sent in pieces of this length, so that a server that hangs is noticed.
pub(super) const WAIT_PIECE: Duration = Duration::from_secs(1);

/// Ends the wait of the read before it.
const NUDGE: &[u8] = b"{\"type\":\"echo\",\"echo\":0}\n";

/// Uses up a write's number and stores nothing that anyone can read, since no partition ends there.
const FILLER: &[u8] = br#"{"type":"partition_append","topic":"","partition":0,"message":0,"expected_offset":18446744073709551615"#;

pub(super) struct Pipeline {
    /// All that is not yet answered, in the order of the input.
    queue: VecDeque<Held>,
    held_bytes: usize,
    /// How many of the queue's first are on their way.
    sent: usize,
    /// For each reply that is due on this connection, whether it is still wanted.
    due: VecDeque<bool>,
    /// How many replies may be due. It starts again from 1 after a refusal, so that input which is
    /// refused line by line is not sent a thousand times.
    window: usize,
    /// The last request that was sent may be waiting on the server.
    is_waiting: bool,
    series: Series,
}

struct Held {
    item: Item,
    size_bytes: usize,
    attempts: Attempts,
    wait_until: Option<Instant>,
    search: Search,
}

/// What a reply calls for.
pub(super) enum Next {
    /// A request was served.
    Progress,
    Continue,
    /// This server cannot serve the oldest request now.
    Leave(anyhow::Error),
    /// This server has compacted what the oldest request reads, and another may still hold it.
    Search,
}

impl Pipeline {
    pub fn new(random: Random) -> Self {
        Self {
            queue: VecDeque::new(),
            held_bytes: 0,
            sent: 0,
            due: VecDeque::new(),
            window: MAX_UNANSWERED,
            is_waiting: false,
            series: Series::new(random),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.queue.len() < 2 * MAX_UNANSWERED && self.held_bytes < MAX_HELD_BYTES
    }

    pub fn push(&mut self, item: Item) {
        let size_bytes = match &item {
            Item::Request(request) => request.text.len(),
            Item::Answered(..) | Item::Skipped { .. } => 0,
        };
        self.held_bytes += size_bytes;
        let (attempts, search) = Default::default();
        self.queue.push_back(Held { item, size_bytes, attempts, wait_until: None, search });
    }

    /// Forgets what no server has seen, and ends every wait.
    pub fn drop_unsent(&mut self) {
        let tried = self.queue.iter().take_while(|held| held.attempts.count > 0).count();
        self.held_bytes -= self.queue.drain(tried..).map(|held| held.size_bytes).sum::<usize>();
        for held in &mut self.queue {
            if let Item::Request(Outgoing { kind: Kind::Read { wait }, .. }) = &mut held.item {
                (*wait, held.wait_until) = (Duration::ZERO, None);
            }
        }
    }

    /// The oldest request's kind, if it is on its way.
    pub fn awaited(&self) -> Option<Kind> {
        Some(self.queue.front().filter(|_| self.sent > 0)?.request()?.kind)
    }

    /// Whether the next request to be sent is an action.
    pub fn is_action_due(&self) -> bool {
        let oldest = self.queue.front().and_then(Held::request);
        self.sent == 0 && oldest.is_some_and(|request| request.kind == Kind::Action)
    }

    /// Answers the action that [is due](Self::is_action_due) without sending it.
    pub fn refuse_action(&mut self, failure: Failure) {
        let oldest = &mut self.queue[0];
        let reply_to = oldest.request().expect("an action is due").reply_to.clone();
        self.held_bytes -= std::mem::take(&mut oldest.size_bytes);
        oldest.item = Item::Answered(reply_to, Box::new(Err(failure)));
    }

    /// The line of the last write that was sent and has no reply.
    pub fn last_line_in_doubt(&self) -> Option<u64> {
        let tried =
            self.queue.iter().filter(|held| held.attempts.count > 0).filter_map(Held::request);
        let mut writes = tried.filter(|request| request.kind.is_write());
        writes.next_back().map(|request| request.reply_to.line_number)
    }

    /// Delivers the oldest items for as long as they need no server.
    pub fn settle(&mut self, sink: &mut dyn Sink) -> anyhow::Result<()> {
        while let Some(held) = self.queue.pop_front_if(|held| held.request().is_none()) {
            match held.item {
                Item::Answered(reply_to, answer) => sink.answer(&reply_to, &answer)?,
                Item::Skipped { line_number, problem } => sink.skip(line_number, &problem)?,
                Item::Request(_) => unreachable!("a request is left in the queue"),
            }
        }
        Ok(())
    }

    /// Adds to `wire` all that may be sent now.
    pub fn send(&mut self, now: Instant, wire: &mut Vec<u8>) {
        if self.queue.front().is_some_and(|oldest| oldest.attempts.count == 0) {
            self.series.renew_if_stale(now);
        }
        while self.due.len() < self.window && self.may_send_next() {
            let is_last = self.sent + 1 == self.queue.len();
            let held = &mut self.queue[self.sent];
            let Item::Request(request) = &held.item else { break };
            let needs_filler = held.attempts.withheld_refusal.is_some();
            wire.extend_from_slice(if needs_filler { FILLER } else { &request.text });
            self.is_waiting = false;
            match request.kind {
                Kind::Write => self.series.number_next(now, wire),
                // A read with a request behind it would not wait anyway.
                Kind::Read { wait } if is_last && !wait.is_zero() => {
                    let left = *held.wait_until.get_or_insert(now + wait) - now;
                    let wait_ms = left.min(WAIT_PIECE).as_micros().div_ceil(1000);
                    wire.extend_from_slice(format!(r#","wait_ms":{wait_ms}"#).as_bytes());
                    self.is_waiting = true;
                }
                _ => {}
            }
            wire.extend_from_slice(b"}\n");
            held.attempts.count = held.attempts.count.saturating_add(1);
            held.attempts.was_pipelined = self.sent > 0;
            self.sent += 1;
            self.due.push_back(true);
        }
        if self.is_waiting && self.sent < self.queue.len() {
            wire.extend_from_slice(NUDGE);
            self.due.push_back(false);
            self.is_waiting = false;
        }
    }

    fn may_send_next(&self) -> bool {
        let Some(next) = self.queue.get(self.sent).and_then(Held::request) else { return false };
        let Some(last) = self.sent.checked_sub(1).map(|index| &self.queue[index]) else {
            return true;
        };
        match (last.request().map(|request| request.kind), next.kind) {
            _ if last.attempts.withheld_refusal.is_some() => false,
            (Some(Kind::Write), Kind::Write) => true,
            (Some(Kind::NumberedWrite(last)), Kind::NumberedWrite(next)) => {
                last.producer == next.producer
                    && last.sequence.checked_add(1) == Some(next.sequence)
            }
            (last, Kind::Read { .. }) => last != Some(Kind::Action),
            _ => false,
        }
    }

    /// Takes the next reply on this connection.
    pub fn receive(
        &mut self,
        reply: &[u8],
        now: Instant,
        servers: &Servers,
        sink: &mut dyn Sink,
    ) -> anyhow::Result<Next> {
        if self.due.pop_front() != Some(true) {
            return Ok(Next::Continue);
        }
        let is_last = self.queue.len() == 1;
        let oldest = self.queue.front_mut().expect("a wanted reply has its request");
        let kind = oldest.request().expect("only requests are sent").kind;
        let finding = match kind {
            Kind::Read { .. } => oldest.search.take(reply, servers),
            _ => Finding::Accept,
        };
        let reply = match &finding {
            Finding::Accept => reply,
            Finding::Settle(best) => best,
            Finding::AskAnother => {
                self.window = 1;
                return Ok(Next::Search);
            }
        };
        let Some(refusal) = Refusal::find(reply) else {
            let waits_on = is_last && oldest.wait_until.is_some_and(|until| now < until);
            if waits_on && is_empty_page(reply) {
                // The read was served, so it did not cause the earlier failures.
                (oldest.attempts.connections_lost, oldest.attempts.storage_failures) = (0, 0);
                self.rewind();
            } else {
                self.finish(reply, kind.is_write(), sink)?;
            }
            return Ok(Next::Progress);
        };
        oldest.attempts.storage_failures += usize::from(refusal.is(Code::Crash));
        match judge(kind, &oldest.attempts, &refusal, self.series.oldest(), servers.holders.len()) {
            Verdict::Deliver { is_stored } => self.finish(reply, is_stored, sink)?,
            Verdict::AskAnother => return Ok(Next::Leave(refusal.into())),
            Verdict::RetryAlone => {
                self.retry_alone();
                return Ok(Next::Continue);
            }
            Verdict::DeliverAndRenumber => {
                self.finish(reply, false, sink)?;
                self.retry_alone();
                self.series.renew();
                self.queue.iter_mut().for_each(|held| held.attempts = Attempts::default());
            }
            Verdict::SendFiller => {
                oldest.attempts.withheld_refusal = Some(reply.into());
                self.retry_alone();
            }
            Verdict::DeliverWithheld => {
                let withheld = oldest.attempts.withheld_refusal.take();
                self.finish(withheld.as_deref().unwrap_or(reply), false, sink)?;
            }
            Verdict::GiveUp(why) => bail!("{why}: {refusal}"),
        }
        Ok(Next::Progress)
    }

    /// Notes that no more replies will come on this connection.
    pub fn disconnect(&mut self) {
        self.rewind();
        self.due.clear();
    }

    /// Notes that the connection broke. If that keeps happening, requests are sent one at a time to
    /// see whether one of them is the cause, and that one is given up.
    pub fn note_break(&mut self, cause: &anyhow::Error, sink: &mut dyn Sink) -> anyhow::Result<()> {
        let Some(kind) = self.awaited().filter(|&kind| kind != Kind::Action) else { return Ok(()) };
        let oldest = &mut self.queue[0];
        oldest.attempts.connections_lost += u32::from(self.sent == 1);
        if oldest.attempts.count > 1 {
            self.window = 1;
        }
        if oldest.attempts.connections_lost < MAX_CONNECTIONS_LOST {
            return Ok(());
        }
        let line = oldest.request().map_or(0, |request| request.reply_to.line_number);
        let text = format!(
            "the connection broke each of the {MAX_CONNECTIONS_LOST} times that line {line} was sent \
             alone: {cause:#}"
        );
        // The write may yet be stored, so no later one could be sure to follow it.
        if kind.is_write() {
            bail!(text);
        }
        let request = self.pop();
        sink.answer(&request.reply_to, &Err(Code::Crash.because(text)))
    }

    /// Answers the oldest request, an action, whose reply was lost.
    pub fn abandon_action(
        &mut self,
        cause: &anyhow::Error,
        sink: &mut dyn Sink,
    ) -> anyhow::Result<()> {
        let text = format!("{cause:#}; the request may or may not have taken effect");
        let request = self.pop();
        sink.answer(&request.reply_to, &Err(Code::Crash.because(text)))
    }

    fn finish(&mut self, reply: &[u8], is_stored: bool, sink: &mut dyn Sink) -> anyhow::Result<()> {
        let request = self.pop();
        if request.kind == Kind::Write {
            self.series.retire_oldest();
        }
        self.window = (self.window + 1).min(MAX_UNANSWERED);
        sink.relay(&request.reply_to, reply, is_stored)
    }

    fn pop(&mut self) -> Outgoing {
        let Some(Held { item: Item::Request(request), size_bytes, .. }) = self.queue.pop_front()
        else {
            unreachable!("only requests are sent")
        };
        self.held_bytes -= size_bytes;
        self.sent -= 1;
        self.is_waiting &= self.sent > 0;
        request
    }

    fn retry_alone(&mut self) {
        self.rewind();
        self.window = 1;
    }

    /// Has all be sent again, from the oldest.
    fn rewind(&mut self) {
        self.due.iter_mut().for_each(|is_wanted| *is_wanted = false);
        (self.sent, self.is_waiting) = (0, false);
        self.series.rewind();
    }
}

impl Held {
    fn request(&self) -> Option<&Outgoing> {
        match &self.item {
            Item::Request(request) => Some(request),
            Item::Answered(..) | Item::Skipped { .. } => None,
        }
    }
}

fn is_empty_page(reply: &[u8]) -> bool {
    reply.starts_with(br#"{"type":"wal_scan_ok","entries":[]"#)
        || reply.starts_with(br#"{"type":"poll_ok","msgs":{}"#)
}
