//! Sends a stream of requests to a server, so that each write is stored once and in order, and each
//! request gets one reply, whichever members fail.
//!
//! [`input`] parses the stream, and the [`pipeline`] holds each request until it is answered. It
//! numbers writes from a [`series`], has each error [judged](verdict), and hands replies to a [`sink`].
//! A read of what one member has compacted starts a [`search`] of the others.
//! The [`Relay`] itself moves the bytes, and keeps the time.

mod input;
mod pipeline;
mod search;
mod series;
mod sink;
mod verdict;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep_until};

use self::input::Kind;
pub(crate) use self::input::{Batch, Parser};
use self::pipeline::{Next, Pipeline, WAIT_PIECE};
use self::search::Servers;
use self::series::Random;
pub(crate) use self::sink::Sink;
use super::connection::{Connection, silence};
use super::failover::Failover;
use crate::net::Address;
use crate::protocol::Code;

pub(crate) struct Relay<'a> {
    failover: Failover,
    connection: Option<Connection>,
    /// The server that was left only to search the others for compacted entries.
    left_for_search: Option<Address>,
    has_tried_to_return: bool,
    /// `None` once it has ended.
    input: Option<mpsc::Receiver<Batch>>,
    interrupt: Arc<Notify>,
    /// Why the input ended early. It is reported once all that was sent is answered.
    cut_short: Option<anyhow::Error>,
    pipeline: Pipeline,
    sink: &'a mut dyn Sink,
    /// When a request was last served, or there was last none to serve.
    progressed_at: Instant,
    /// When bytes last moved on the connection, or none were last expected.
    heard_at: Instant,
}

enum Event {
    Interrupted,
    Input(Option<Batch>),
    Connected(anyhow::Result<Connection>),
    Exchanged(anyhow::Result<()>),
    Silent,
    TimedOut,
}

impl<'a> Relay<'a> {
    /// The first `interrupt` ends the input, and the second gives up on what was sent.
    pub fn new(
        failover: Failover,
        input: mpsc::Receiver<Batch>,
        interrupt: Arc<Notify>,
        random: Random,
        sink: &'a mut dyn Sink,
    ) -> Self {
        Self {
            failover,
            connection: None,
            left_for_search: None,
            has_tried_to_return: false,
            input: Some(input),
            interrupt,
            cut_short: None,
            pipeline: Pipeline::new(random),
            sink,
            progressed_at: Instant::now(),
            heard_at: Instant::now(),
        }
    }

    /// The line of the last write that was sent and has no reply.
    pub fn last_line_in_doubt(&self) -> Option<u64> {
        self.pipeline.last_line_in_doubt()
    }

    /// Returns once the input has ended and all of it is answered.
    pub async fn run(&mut self) -> anyhow::Result<()> {
        let mut wire = Vec::new();
        loop {
            self.pipeline.settle(self.sink)?;
            if self.return_for_action() {
                continue;
            }
            if let Some(connection) = &mut self.connection {
                self.pipeline.send(Instant::now(), &mut wire);
                connection.send(&wire);
                wire.clear();
            }
            self.flush()?;
            if self.input.is_none() && self.pipeline.is_empty() {
                return self.cut_short.take().map_or(Ok(()), Err);
            }
            let was_idle = self.pipeline.is_empty();
            let event = self.next_event().await;
            if was_idle {
                (self.progressed_at, self.heard_at) = (Instant::now(), Instant::now());
            }
            self.handle(event)?;
        }
    }

    /// An action such as `wal_compact` concerns one member. It must not hit the one that a search has
    /// ended at, which may hold the last copy of what the search was for. So it goes to the member that
    /// the search began at, or is refused. True if it was refused.
    fn return_for_action(&mut self) -> bool {
        let (Some(origin), Some(connection)) = (&self.left_for_search, &self.connection) else {
            return false;
        };
        if connection.address() == origin || !self.pipeline.is_action_due() {
            return false;
        }
        if std::mem::take(&mut self.has_tried_to_return) {
            let text = format!("this request concerns {origin}, which cannot take it just now");
            self.pipeline.refuse_action(Code::Unavailable.because(text));
            return true;
        }
        self.pipeline.disconnect();
        self.failover.return_to(origin.clone());
        (self.connection, self.has_tried_to_return) = (None, true);
        false
    }

    /// Time that goes to a slow reader of the output is not held against the server.
    fn flush(&mut self) -> anyhow::Result<()> {
        let start = Instant::now();
        self.sink.flush()?;
        let blocked = start.elapsed();
        self.progressed_at += blocked;
        self.heard_at += blocked;
        Ok(())
    }

    async fn next_event(&mut self) -> Event {
        let awaited = self.pipeline.awaited();
        let wait = match awaited {
            Some(Kind::Read { wait }) => wait.min(WAIT_PIECE),
            _ => Duration::ZERO,
        };
        let silent_at = self.heard_at + wait + self.failover.patience();
        let timeout_at = self.progressed_at + wait + self.failover.timeout();
        // An action may take long, and could not be sent to another server anyway.
        let minds_silence = awaited.is_some_and(|kind| kind != Kind::Action);
        let is_busy = !self.pipeline.is_empty();
        // Each event makes an attempt to connect start again, so input waits for that to end.
        let takes_input = !is_busy || self.connection.is_some() && self.pipeline.has_room();

        let Self { input, connection, failover, interrupt, .. } = self;
        let read = async {
            match input {
                Some(input) if takes_input => input.recv().await,
                _ => std::future::pending().await,
            }
        };
        let talk = async {
            match connection {
                Some(connection) => Event::Exchanged(connection.exchange().await),
                None => Event::Connected(failover.connect().await),
            }
        };
        tokio::select! {
            biased;
            () = interrupt.notified() => Event::Interrupted,
            batch = read => Event::Input(batch),
            event = talk => event,
            () = sleep_until(silent_at), if minds_silence && silent_at < timeout_at => Event::Silent,
            () = sleep_until(timeout_at), if is_busy => Event::TimedOut,
        }
    }

    fn handle(&mut self, event: Event) -> anyhow::Result<()> {
        match event {
            Event::Interrupted if self.cut_short.is_some() => bail!("interrupted"),
            Event::Interrupted => {
                self.pipeline.drop_unsent();
                (self.input, self.cut_short) = (None, Some(anyhow!("interrupted")));
            }
            Event::Input(Some(Ok(items))) => {
                items.into_iter().for_each(|item| self.pipeline.push(item));
            }
            Event::Input(Some(Err(error))) => {
                (self.input, self.cut_short) = (None, Some(error.into()));
            }
            Event::Input(None) => self.input = None,
            Event::Connected(connection) => {
                (self.connection, self.heard_at) = (Some(connection?), Instant::now());
                // No reply is to come that would end the outage.
                if self.pipeline.is_empty() {
                    self.failover.note_progress();
                }
            }
            Event::Exchanged(Ok(())) => self.take_replies()?,
            Event::Exchanged(Err(cause)) => {
                self.pipeline.note_break(&cause, self.sink)?;
                self.lose_connection(&cause)?;
            }
            Event::Silent => self.lose_connection(&silence(self.failover.patience()))?,
            Event::TimedOut => return Err(self.failover.timed_out()),
        }
        Ok(())
    }

    fn take_replies(&mut self) -> anyhow::Result<()> {
        let Some(asked) = self.connection.as_ref().map(|it| it.address().clone()) else {
            return Ok(());
        };
        let (now, holders) = (Instant::now(), self.failover.roster().holders());
        let servers = Servers { asked, holders };
        let mut has_progressed = false;
        while let Some(reply) = self.connection.as_mut().and_then(Connection::next_line) {
            match self.pipeline.receive(&reply, now, &servers, self.sink)? {
                Next::Progress => {
                    has_progressed = true;
                    self.failover.note_progress();
                }
                Next::Continue => {}
                Next::Leave(cause) => self.leave(&cause),
                Next::Search => {
                    self.left_for_search.get_or_insert_with(|| servers.asked.clone());
                    self.has_tried_to_return = false;
                    self.leave(&anyhow!("it has compacted what a read asks for"));
                }
            }
        }
        // Read anew, since the sink may have blocked.
        self.heard_at = Instant::now();
        if has_progressed {
            self.progressed_at = self.heard_at;
        }
        Ok(())
    }

    fn lose_connection(&mut self, cause: &anyhow::Error) -> anyhow::Result<()> {
        if self.pipeline.awaited() == Some(Kind::Action) {
            self.pipeline.abandon_action(cause, self.sink)?;
        }
        self.leave(cause);
        Ok(())
    }

    fn leave(&mut self, cause: &anyhow::Error) {
        self.pipeline.disconnect();
        if let Some(connection) = self.connection.take() {
            self.failover.note_failure(connection.address(), cause);
        }
    }
}
