//! Reads a connection's bytes, and makes requests of them.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

use super::roles;
use crate::net::Caller;
use crate::node::config::Config;
use crate::node::strict::fault;
use crate::protocol::{Code, Failure, Framer, Incoming, ReplyTo, Request};
use crate::service::{self, Clock, LARGE_BYTES, Later, Pool, Prepared};

pub(super) const MAX_READ_BYTES: usize = 64 << 10;

/// A message that is owed a reply.
pub(super) struct Taken {
    pub reply_to: ReplyTo,
    pub request: Result<Request<Prepared>, Failure>,
    /// About how much memory it holds.
    pub size_bytes: usize,
}

pub(super) struct Requests {
    /// `None` once no more is to be read, and while a worker has it.
    parser: Option<Parser>,
    parsing: Option<Parsing>,
    workers: Pool,
}

/// A piece of a large message that a worker is parsing. If it ends the message, that takes long.
struct Parsing {
    done: Later<Option<(Option<Parser>, Vec<Taken>)>>,
    held_bytes: usize,
}

struct Parser {
    framer: Framer,
    caller: Caller,
    clock: Clock,
    is_strict: bool,
    max_entry_bytes: usize,
}

impl Requests {
    pub fn new(config: &Config, caller: Caller, workers: Pool) -> Self {
        let Config { clock, is_strict, .. } = *config;
        let framer = Framer::for_connection(config.max_message_bytes());
        let max_entry_bytes = config.store.log.max_entry_bytes;
        let parser = Some(Parser { framer, caller, clock, is_strict, max_entry_bytes });
        Self { parser, parsing: None, workers }
    }

    /// The size of the message under way.
    pub fn size_bytes(&self) -> usize {
        let parsing_bytes = self.parsing.as_ref().map_or(0, |parsing| parsing.held_bytes);
        self.parser.as_ref().map_or(parsing_bytes, |parser| parser.framer.held_bytes())
    }

    /// Takes no more, not even the rest of the message under way.
    pub fn end(&mut self) {
        (self.parser, self.parsing) = (None, None);
    }

    pub fn has_ended(&self) -> bool {
        self.parser.is_none() && self.parsing.is_none()
    }

    pub fn is_parsing(&self) -> bool {
        self.parsing.is_some()
    }

    /// Reads up to `limit_bytes`, or waits for the worker that is parsing. Returns how many bytes came,
    /// and the messages that are complete. Dropping this loses nothing.
    pub async fn receive(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        limit_bytes: usize,
    ) -> io::Result<(usize, Vec<Taken>)> {
        if let Some(parsing) = &mut self.parsing {
            let (parser, taken) = parsing.done.as_mut().await.ok_or(io::ErrorKind::Other)?;
            (self.parser, self.parsing) = (parser, None);
            return Ok((0, taken));
        }
        poll_fn(|context| {
            // On the stack, so that a connection that waits has no buffer.
            let mut buffer = [MaybeUninit::uninit(); MAX_READ_BYTES];
            let mut buffer = ReadBuf::uninit(&mut buffer[..limit_bytes]);
            ready!(Pin::new(&mut *stream).poll_read(context, &mut buffer))?;
            Poll::Ready(Ok((buffer.filled().len(), self.take(buffer.filled()))))
        })
        .await
    }

    /// Parses `bytes` at once, unless they belong to a large message.
    fn take(&mut self, bytes: &[u8]) -> Vec<Taken> {
        let Some(parser) = self.parser.take() else { return Vec::new() };
        let held_bytes = parser.framer.held_bytes() + bytes.len();
        if held_bytes < LARGE_BYTES {
            let taken;
            (self.parser, taken) = parser.parse(bytes);
            return taken;
        }
        let bytes = bytes.to_vec();
        let done = Box::pin(self.workers.clone().run(move || parser.parse(&bytes)));
        self.parsing = Some(Parsing { done, held_bytes });
        Vec::new()
    }
}

impl Parser {
    /// No bytes mean the end of input. Gives the parser back, unless no more is to be read.
    fn parse(mut self, bytes: &[u8]) -> (Option<Self>, Vec<Taken>) {
        let (mut taken, mut has_fault) = (Vec::new(), false);
        self.framer.feed(bytes, &mut |message| {
            if !has_fault {
                let message = message.map_write(|write| service::prepare(write, self.clock));
                has_fault = self.is_strict && fault(&message, self.max_entry_bytes).is_some();
                taken.push(Taken::new(message, &self.caller, bytes.is_empty()));
            }
        });
        self.framer.shrink();
        ((!bytes.is_empty() && !has_fault).then_some(self), taken)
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
        let size_bytes = match &request {
            // The entry of a `commit_offsets` is several times as large as its request.
            Ok(Request::Write(write)) => size_bytes.max(write.payload.len()),
            Ok(_) => size_bytes,
            Err(failure) => size_bytes + failure.text.len(),
        };
        Self { reply_to, request, size_bytes }
    }
}
