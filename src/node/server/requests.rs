//! Reads a connection's bytes, and makes requests of them.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

use super::roles;
use crate::net::Caller;
use crate::node::config::{Clock, Config};
use crate::node::reader::fault;
use crate::node::writes::{self, Prepared};
use crate::protocol::{Code, Failure, Framer, Incoming, ReplyTo, Request};

pub(super) const MAX_READ_BYTES: usize = 64 << 10;

/// A message that is owed a reply.
pub(super) struct Taken {
    pub reply_to: ReplyTo,
    pub request: Result<Request<Prepared>, Failure>,
    /// About how much memory it holds.
    pub size_bytes: usize,
}

pub(super) struct Requests {
    /// `None` once no more is to be read.
    framer: Option<Framer>,
    caller: Caller,
    clock: Clock,
    is_strict: bool,
    max_entry_bytes: usize,
}

impl Requests {
    pub fn new(config: &Config, caller: Caller) -> Self {
        let Config { clock, is_strict, .. } = *config;
        let framer = Some(Framer::for_connection(config.max_message_bytes()));
        Self { framer, caller, clock, is_strict, max_entry_bytes: config.store.log.max_entry_bytes }
    }

    /// The size of the message under way.
    pub fn size_bytes(&self) -> usize {
        self.framer.as_ref().map_or(0, Framer::held_bytes)
    }

    /// Takes no more, not even the rest of the message under way.
    pub fn end(&mut self) {
        self.framer = None;
    }

    pub fn has_ended(&self) -> bool {
        self.framer.is_none()
    }

    /// Reads up to `limit_bytes`, and returns how many came, with the messages that they complete.
    /// Dropping this loses nothing.
    pub async fn receive(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        limit_bytes: usize,
    ) -> io::Result<(usize, Vec<Taken>)> {
        poll_fn(|context| {
            // On the stack, so that a connection that waits has no buffer.
            let mut buffer = [MaybeUninit::uninit(); MAX_READ_BYTES];
            let mut buffer = ReadBuf::uninit(&mut buffer[..limit_bytes]);
            ready!(Pin::new(&mut *stream).poll_read(context, &mut buffer))?;
            Poll::Ready(Ok((buffer.filled().len(), self.parse(buffer.filled()))))
        })
        .await
    }

    /// No bytes mean the end of input.
    fn parse(&mut self, bytes: &[u8]) -> Vec<Taken> {
        let Some(framer) = &mut self.framer else { return Vec::new() };
        let (mut taken, mut has_fault) = (Vec::new(), false);
        framer.feed(bytes, &mut |message| {
            if !has_fault {
                let message = message.map_write(|write| writes::prepare(write, self.clock));
                has_fault = self.is_strict && fault(&message, self.max_entry_bytes).is_some();
                taken.push(Taken::new(message, &self.caller, bytes.is_empty()));
            }
        });
        framer.shrink();
        if bytes.is_empty() || has_fault {
            self.end();
        }
        taken
    }
}

impl Taken {
    /// Unlike stdin, a connection has nowhere but its replies to say what is wrong with a message.
    fn new(message: Incoming<Prepared>, caller: &Caller, is_at_end: bool) -> Self {
        let size_bytes = message.size_bytes();
        let anybody = |line_number| ReplyTo { route: None, msg_id: None, line_number };
        let (reply_to, request) = match message {
            Incoming::Request { reply_to, request, .. } => {
                let allowed = |request| roles::check(caller, &request).map(|()| request);
                (reply_to, request.and_then(allowed))
            }
            Incoming::Peer(peer) => {
                let line = peer.line_number;
                let text = format!("line {line}: a client cannot send the messages of a member");
                (anybody(line), Err(Code::NotSupported.because(text)))
            }
            Incoming::Unanswerable { line_number, problem } => {
                let text = format!("line {line_number}: {problem}");
                // A proxy may have cut a sound message short, and its sender must then try again.
                let code = if is_at_end { Code::Unavailable } else { Code::Malformed };
                (anybody(line_number), Err(code.because(text)))
            }
        };
        let failure_bytes = request.as_ref().err().map_or(0, |failure| failure.text.len());
        Self { reply_to, request, size_bytes: size_bytes + failure_bytes }
    }
}
