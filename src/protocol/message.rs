//! Opens a message's envelope: who sent it, and whether and how it is answered.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::value::RawValue;

use super::escapes::escaped_bytes;
use super::failure::{Code, Failure};
use super::fields::{Envelope, Fields, MAX_FIELDS};
use super::nesting::{MAX_NESTING, has_more_fields_than, is_too_deep};
use super::request::{Request, Source, Submission};
use super::syntax;
use crate::state::{Json, RESERVED_NAME};

/// The `type` of every message between the members of a cluster.
pub(super) const PEER_TYPE: &str = "raft";

/// The most fields of all objects in a message. Sorting a field takes ten times the memory of its text.
/// No entry of the default limit, 16 MiB, can hold so many.
const MAX_NESTED_FIELDS: usize = 4_000_000;

/// The limit on `src` and on `dest`, which every reply repeats.
const MAX_ADDRESS_BYTES: usize = 64 << 10;

/// `W` is as in [`Request`].
pub(crate) enum Incoming<W = Submission> {
    Request {
        reply_to: ReplyTo,
        request: Result<Request<W>, Failure>,
        size_bytes: usize,
    },
    /// The cluster layer decodes it.
    Peer(PeerMessage),
    /// Nobody can be told but whoever reads stderr.
    Unanswerable {
        line_number: u64,
        problem: String,
    },
}

pub(crate) struct PeerMessage {
    pub from: Arc<Route>,
    pub rpc: Box<RawValue>,
    pub line_number: u64,
}

#[derive(Clone)]
pub(crate) struct ReplyTo {
    /// `None` for a bare message.
    pub route: Option<Arc<Route>>,
    pub msg_id: Option<i128>,
    /// Where the request starts in its input.
    pub line_number: u64,
}

pub(crate) struct Route {
    pub src: String,
    pub dest: String,
}

impl ReplyTo {
    /// How much of the reply is its envelope.
    pub fn size_bytes(&self) -> usize {
        self.route
            .as_ref()
            .map_or(0, |route| escaped_bytes(&route.src) + escaped_bytes(&route.dest))
    }
}

impl<W> Incoming<W> {
    /// The same message, with a write in another form.
    pub fn map_write<V>(self, convert: impl FnOnce(W) -> V) -> Incoming<V> {
        match self {
            Self::Request { reply_to, request, size_bytes } => {
                let request = request.map(|request| match request {
                    Request::Write(write) => Request::Write(convert(write)),
                    Request::Session(session) => Request::Session(session),
                    Request::Query(query) => Request::Query(query),
                    Request::Admin(admin) => Request::Admin(admin),
                    Request::Compact(offset) => Request::Compact(offset),
                    Request::Server(server) => Request::Server(server),
                });
                Incoming::Request { reply_to, request, size_bytes }
            }
            Self::Peer(peer) => Incoming::Peer(peer),
            Self::Unanswerable { line_number, problem } => {
                Incoming::Unanswerable { line_number, problem }
            }
        }
    }

    /// About how much memory it holds.
    pub fn size_bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Request { size_bytes, .. } => *size_bytes,
                Self::Peer(peer) => peer.rpc.get().len(),
                Self::Unanswerable { problem, .. } => problem.len(),
            }
    }
}

pub(super) struct Parser {
    source: Source,
    /// Most messages come the same way as the one before.
    last_route: Option<Arc<Route>>,
    /// `None` unless the requests are to be passed on.
    bare_texts: Option<Vec<Vec<u8>>>,
}

impl Parser {
    pub fn new(source: Source) -> Self {
        Self { source, last_route: None, bare_texts: None }
    }

    pub fn forget_route(&mut self) {
        self.last_route = None;
    }

    pub fn for_relay() -> Self {
        Self { bare_texts: Some(Vec::new()), ..Self::new(Source::Connection) }
    }

    pub fn take_bare_texts(&mut self) -> Vec<Vec<u8>> {
        self.bare_texts.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// `Ok(None)` for a reply in an envelope, which is never answered. `Err` if `bytes` are not one JSON object.
    #[expect(clippy::result_large_err, reason = "the other variant is just as large")]
    pub fn parse(&mut self, bytes: &[u8], line_number: u64) -> Result<Option<Incoming>, Incoming> {
        let unanswerable = |problem| Incoming::Unanswerable { line_number, problem };
        // Text that is patched up, here or below, serves only to find whom to tell.
        let (text, mut flaw) = match std::str::from_utf8(bytes) {
            Ok(text) => (Cow::Borrowed(text), None),
            Err(error) => {
                let byte = error.valid_up_to() + 1;
                let flaw =
                    format!("byte {byte} of the message is not valid text; send UTF-8 or UTF-16");
                (String::from_utf8_lossy(bytes), Some(flaw))
            }
        };
        let without_reserved_name;
        let envelope = match Envelope::parse(&text) {
            Err(error) if text.contains(RESERVED_NAME) => {
                without_reserved_name = text.replace(RESERVED_NAME, "");
                let reserved =
                    format!("the message holds the name `{RESERVED_NAME}`, which is reserved");
                let parsed = Envelope::parse(&without_reserved_name);
                parsed.inspect(|_| flaw = Some(reserved)).map_err(|_| error)
            }
            parsed => parsed,
        };
        let envelope = envelope.map_err(|error| {
            unanswerable(flaw.clone().unwrap_or_else(|| syntax::describe(&error, &text)))
        })?;
        if is_too_deep(bytes) {
            flaw = Some(format!("the message nests deeper than the limit of {MAX_NESTING}"));
        } else if envelope.has_too_many_fields() {
            flaw = Some(format!("the message has more than the limit of {MAX_FIELDS} fields"));
        } else if has_more_fields_than(MAX_NESTED_FIELDS, bytes) {
            flaw = Some(format!(
                "the message's objects have more than the limit of {MAX_NESTED_FIELDS} fields in all"
            ));
        }
        let opened = self.open(&envelope, &text, flaw, line_number);
        Ok(opened.unwrap_or_else(|failure| Some(unanswerable(failure.text))))
    }

    fn open(
        &mut self,
        envelope: &Envelope<'_>,
        text: &str,
        flaw: Option<String>,
        line_number: u64,
    ) -> Result<Option<Incoming>, Failure> {
        let body = envelope.request();
        let flawed = flaw.map_or(Ok(()), |flaw| Err(Code::Malformed.because(flaw)));
        if envelope.body.is_none() && !body.has("type") {
            flawed?;
            return Err(Code::Malformed.because("the message has neither a `body` nor a `type`"));
        }
        let route = match envelope.body {
            Some(_) => Some(
                self.route(&envelope.top).or_else(|failure| flawed.clone().and(Err(failure)))?,
            ),
            None => None,
        };
        let kind = body.get::<Cow<'_, str>>("type");
        let is_reply = |kind: &str| kind == "error" || kind.ends_with("_ok");
        if kind.as_deref().is_ok_and(is_reply)
            || body.optional::<i128>("in_reply_to").is_ok_and(|id| id.is_some())
        {
            // Maelstrom sends stray replies, always in envelopes. A bare one is more likely a record
            // that its sender believes to be stored.
            return if route.is_some() { Ok(None) } else { Err(bare_reply(body, &kind?)) };
        }
        if let (Some(from), Ok(PEER_TYPE)) = (&route, kind.as_deref()) {
            flawed?;
            let rpc = body.get::<&RawValue>("rpc")?.to_owned();
            return Ok(Some(Incoming::Peer(PeerMessage { from: from.clone(), rpc, line_number })));
        }
        // Read first, so that the request does not take it for an extra field.
        let msg_id = body.optional("msg_id");
        let request =
            flawed.and(kind).and_then(|kind| Request::parse(&kind, envelope, self.source));
        let (msg_id, request) = match msg_id {
            Ok(msg_id) => (msg_id, request),
            Err(failure) => (None, Err(failure)),
        };
        if let Some(texts) = &mut self.bare_texts {
            texts.push(body.to_open_line(text.len()));
        }
        let reply_to = ReplyTo { route, msg_id, line_number };
        let size_bytes = match &request {
            Ok(Request::Query(query)) => text.len().max(query.size_bytes()),
            _ => text.len(),
        };
        Ok(Some(Incoming::Request { reply_to, request, size_bytes }))
    }

    fn route(&mut self, top: &Fields<'_>) -> Result<Arc<Route>, Failure> {
        let (src, dest) = (top.get::<Cow<'_, str>>("src")?, top.get::<Cow<'_, str>>("dest")?);
        if src.len().max(dest.len()) > MAX_ADDRESS_BYTES {
            let text = format!("`src` or `dest` is over the limit of {MAX_ADDRESS_BYTES} bytes");
            return Err(Code::Malformed.because(text));
        }
        self.last_route.take_if(|last| last.src != src || last.dest != dest);
        let fresh = || Arc::new(Route { src: src.into_owned(), dest: dest.into_owned() });
        Ok(self.last_route.get_or_insert_with(fresh).clone())
    }
}

fn bare_reply(body: &Fields<'_>, kind: &str) -> Failure {
    let sign = match body.text("in_reply_to") {
        Some(_) => "`in_reply_to`".to_owned(),
        None => format!("the type {}", Json::excerpt(kind)),
    };
    Code::Malformed.because(format!(
        "a message with {sign} is a reply, not a request; to store it, make it the `msg` of a `send`"
    ))
}
