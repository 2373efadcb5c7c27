//! Parses a stream of requests, and finds what it takes to send each again.

use std::io;
use std::time::Duration;

use crate::protocol::request::{Admin, Session};
use crate::protocol::server::Server;
use crate::protocol::{Answer, Failure, Framer, Incoming, Reply, ReplyTo, Request};
use crate::state::Number;

/// One message of the input.
pub(crate) enum Item {
    Request(Outgoing),
    /// A request whose reply needs no server.
    Answered(ReplyTo, Box<Answer>),
    /// Text that is no request.
    Skipped {
        line_number: u64,
        problem: String,
    },
}

pub(crate) struct Outgoing {
    pub reply_to: ReplyTo,
    pub kind: Kind,
    /// The request as a bare message on one line, still open for more fields.
    pub text: Vec<u8>,
}

/// What it takes to send a request again.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// It must get a number.
    Write,
    /// It has a number of the user's.
    NumberedWrite(Number),
    /// It changes nothing. `wait` is its `wait_ms`, which is not in its text.
    Read { wait: Duration },
    /// It changes a member's files or the membership, and has no number. It cannot be repeated.
    Action,
}

impl Kind {
    pub fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::NumberedWrite(_))
    }
}

/// The items of one read of the input.
pub(crate) type Batch = io::Result<Vec<Item>>;

pub(crate) struct Parser(Framer);

impl Parser {
    /// A message above `limit_bytes` is skipped.
    pub fn new(limit_bytes: usize) -> Self {
        Self(Framer::for_relay(limit_bytes))
    }

    /// The items that `bytes` complete. No bytes mean the end of the input.
    pub fn parse(&mut self, bytes: &[u8]) -> Vec<Item> {
        let mut messages = Vec::new();
        self.0.feed(bytes, &mut |message| messages.push(message));
        let mut texts = self.0.take_bare_texts().into_iter();
        let item = |message| match message {
            Incoming::Request { reply_to, request, .. } => {
                let text = texts.next().expect("the framer keeps a text for each request");
                match route(request) {
                    Route::Server(kind) => Item::Request(Outgoing { reply_to, kind, text }),
                    Route::Local(answer) => Item::Answered(reply_to, answer),
                }
            }
            Incoming::Peer(peer) => Item::Skipped {
                line_number: peer.line_number,
                problem: "only members send messages of the type `raft`".to_owned(),
            },
            Incoming::Unanswerable { line_number, problem } => {
                Item::Skipped { line_number, problem }
            }
        };
        messages.into_iter().map(item).collect()
    }
}

enum Route {
    Server(Kind),
    Local(Box<Answer>),
}

fn route(request: Result<Request, Failure>) -> Route {
    const READ: Kind = Kind::Read { wait: Duration::ZERO };
    Route::Server(match request {
        Err(failure) => return Route::Local(Box::new(Err(failure))),
        // Which member it would reach is not the sender's choice, so its names can mean nothing.
        Ok(Request::Session(Session::Init { .. })) => {
            return Route::Local(Box::new(Ok(Reply::InitOk)));
        }
        Ok(Request::Write(write)) => write.number.map_or(Kind::Write, Kind::NumberedWrite),
        Ok(Request::Query(query)) => Kind::Read { wait: query.wait() },
        Ok(Request::Session(Session::Echo(_)) | Request::Server(Server::ClusterStatus { .. })) => {
            READ
        }
        Ok(Request::Admin(
            Admin::Info | Admin::Stats | Admin::Recover | Admin::DryRun(_) | Admin::SegmentInfo,
        )) => READ,
        Ok(Request::Admin(_) | Request::Compact(_) | Request::Server(_)) => Kind::Action,
    })
}
