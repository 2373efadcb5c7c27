//! Takes connections, and sorts them into clients' and members'.
//!
//! Each is sorted in a task of its own, so that a slow one holds up no other. A TLS handshake has a
//! deadline. After it, or without TLS, a connection may stay silent for ever, and is handed over only
//! once it speaks.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};

use super::address::Address;
use super::caller::{Caller, Role};
use super::capacity::{Capacity, MOST_CLIENTS, Occupancy, Place};
use super::complaints::Complaints;
use super::handshake::Reply;
use super::opening::Opening;
use super::socket::Socket;
use super::stream::{Stream, is_hang_up};
use super::tls::{HANDSHAKE_TIME, Tls};

/// An accept that failed, as for want of descriptors, would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Listener {
    socket: Socket,
    address: Address,
    acceptor: Acceptor,
}

pub(crate) enum Accepted {
    Client(Connection),
    /// It says that it is a member's. The transport checks that.
    Member(Connection),
}

pub(crate) struct Connection {
    /// From its first byte on. It counts against the limit until it is dropped.
    pub stream: Stream,
    pub caller: Caller,
    /// Its IP address, for messages.
    pub from: String,
}

impl Connection {
    /// Tells the member that made this connection `why` it is not served, and closes it.
    pub async fn refuse_member(mut self, why: &str) {
        self.stream.part_with(&Reply::Refused(why.to_owned()).frame()).await;
    }
}

/// Why a connection is turned away, in words for the one who made it.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the server holds its limit of {0} connections; try again later")]
    Full(usize),
    #[error("the server holds its limit of members' connections; try again later")]
    FullOfMembers,
    #[error(
        "the server uses TLS, and this connection does not; give --tls-ca, --tls-cert and --tls-key"
    )]
    NeedsTls,
    #[error(
        "the server does not use TLS, and this connection does; give TLS files to both or to neither"
    )]
    HasNoTls,
}

/// What the tasks that sort new connections share.
struct Acceptor {
    tls: Option<Tls>,
    capacity: Capacity,
    word_refusal: fn(Refusal) -> Vec<u8>,
    complaints: Complaints,
}

/// A connection that does not get in.
struct Rejected {
    /// For the log. A peer that left by itself is not worth a line.
    why: Option<String>,
    /// The connection, if it is still open, and what to send on it.
    parting: Option<(Stream, Vec<u8>)>,
}

impl Listener {
    /// Without `tls`, the address must be on loopback or a Unix socket, unless `allow_insecure`.
    pub async fn bind(
        address: &Address,
        tls: Option<Tls>,
        allow_insecure: bool,
    ) -> io::Result<Self> {
        if let Some(tls) = &tls {
            tls.check_member(None)?;
        }
        let only_loopback = tls.is_none() && !allow_insecure;
        let (socket, address) = Socket::bind(address, only_loopback).await.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
        })?;
        let acceptor = Acceptor {
            tls,
            capacity: Capacity::new(MOST_CLIENTS),
            word_refusal: |refusal| format!("{refusal}\n").into_bytes(),
            complaints: Complaints::default(),
        };
        Ok(Self { socket, address, acceptor })
    }

    /// The limit on descriptors may allow fewer; [`Self::occupancy`] tells.
    pub fn limit_clients(mut self, most_clients: usize) -> Self {
        self.acceptor.capacity = Capacity::new(most_clients);
        self
    }

    /// Puts refusals into the clients' protocol. Otherwise each is a line of text.
    pub fn word_refusals(mut self, word_refusal: fn(Refusal) -> Vec<u8>) -> Self {
        self.acceptor.word_refusal = word_refusal;
        self
    }

    /// With the port that the system chose, if 0 was asked for.
    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn occupancy(&self) -> Occupancy {
        self.acceptor.capacity.occupancy().clone()
    }

    /// Gives each connection to `take`, and never returns. Dropping the future closes the socket, and
    /// the connections that have not been given out. Meanwhile it takes up renewed TLS files.
    pub async fn run(self, take: impl Fn(Accepted) + Send + Sync + 'static) {
        let (acceptor, take) = (Arc::new(self.acceptor), Arc::new(take));
        let mut watching = JoinSet::new();
        if let Some(tls) = acceptor.tls.clone() {
            watching.spawn(tls.watch());
        }
        let mut sorting = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                biased;
                Some(_) = sorting.join_next() => continue,
                accepted = self.socket.accept() => accepted,
            };
            match accepted {
                Ok((stream, from)) => {
                    let place = acceptor.capacity.place_for_newcomer().await;
                    let (acceptor, take) = (acceptor.clone(), take.clone());
                    sorting.spawn(async move {
                        if let Some(accepted) = acceptor.admit(stream, from, place).await {
                            take(accepted);
                        }
                    });
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    acceptor.complaints.warn(&format!("cannot accept a connection: {error}"));
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

impl Acceptor {
    async fn admit(&self, stream: Stream, from: String, place: Place) -> Option<Accepted> {
        let rejected = match self.sort(stream, &place).await {
            Ok((stream, caller, Opening::Member)) => match self.capacity.place_for_member() {
                Some(place) => {
                    return Some(Accepted::Member(establish(stream, caller, from, place)));
                }
                None => self.refuse(stream, Opening::Member, Refusal::FullOfMembers),
            },
            Ok((stream, caller, _)) if !place.is_in_lobby => {
                return Some(Accepted::Client(establish(stream, caller, from, place)));
            }
            Ok((stream, caller, opening)) => match self.capacity.place_for_client() {
                Some(place) => {
                    return Some(Accepted::Client(establish(stream, caller, from, place)));
                }
                None => self.refuse(stream, opening, self.full()),
            },
            Err(rejected) => rejected,
        };
        if let Some(why) = rejected.why {
            self.complaints.warn(&format!("refused a connection from {from}: {why}"));
        }
        let (mut stream, last_words) = rejected.parting?;
        tokio::select! {
            biased;
            () = stream.part_with(&last_words) => {}
            // The refusal has had one chance to be sent. Do not wait longer while a new connection
            // may need this place.
            () = async {}, if place.is_in_lobby && self.capacity.is_lobby_full() => {}
            () = self.capacity.turned_out(&place) => {}
        }
        None
    }

    /// Finds out who calls, and whether as a member or as a client.
    async fn sort(
        &self,
        stream: Stream,
        place: &Place,
    ) -> Result<(Stream, Caller, Opening), Rejected> {
        let mut turned_out = pin!(self.capacity.turned_out(place));
        let (mut stream, caller) = match &self.tls {
            None => (stream, Caller::anyone()),
            // Boxed, or each idle connection would keep the handshake's memory.
            Some(tls) => tokio::select! {
                biased;
                secured = Box::pin(self.secure(tls, stream)) => secured?,
                () = &mut turned_out => return Err(Rejected::because(self.full())),
            },
        };
        if place.is_in_lobby && caller.role != Role::Member {
            return Err(self.refuse(stream, Opening::Client, self.full()));
        }
        let opening = tokio::select! {
            biased;
            opening = stream.opening() => opening.ok_or(Rejected::LEFT)?,
            () = turned_out => return Err(self.refuse(stream, Opening::Client, self.full())),
        };
        match opening {
            Opening::Http => Err(Rejected::because(HTTP)),
            Opening::Tls => Err(self.refuse(stream, opening, Refusal::HasNoTls)),
            Opening::Member if caller.role != Role::Member => {
                let why = format!("only a member speaks Raft, and the certificate is for {caller}");
                let last_words = Reply::Refused(why.clone()).frame();
                Err(Rejected { why: Some(why), parting: Some((stream, last_words)) })
            }
            Opening::Member | Opening::Client => Ok((stream, caller, opening)),
        }
    }

    async fn secure(&self, tls: &Tls, mut stream: Stream) -> Result<(Stream, Caller), Rejected> {
        let deadline = Instant::now() + HANDSHAKE_TIME;
        // A health probe connects, and says nothing.
        let opening = timeout_at(deadline, stream.opening()).await.ok().flatten();
        match opening.ok_or(Rejected::LEFT)? {
            Opening::Tls => {}
            Opening::Http => return Err(Rejected::because(HTTP)),
            opening => return Err(self.refuse(stream, opening, Refusal::NeedsTls)),
        }
        let accepted = timeout_at(deadline, tls.accept(stream)).await;
        match accepted.map_err(|_| Rejected::because("its TLS handshake timed out"))? {
            Ok((secured, caller)) => Ok((Stream::new(secured), caller)),
            // Not worth a warning: a correct client drops a dial that it no longer needs, at any
            // point of the handshake.
            Err((error, _)) if is_hang_up(&error) => Err(Rejected::LEFT),
            // TLS has sent its own alert, unless the flaw is in the certificate's name. No
            // explanation can follow, since it would not be encrypted.
            Err((error, stream)) => {
                Err(Rejected { why: Some(error.to_string()), parting: Some((stream, Vec::new())) })
            }
        }
    }

    fn full(&self) -> Refusal {
        Refusal::Full(self.capacity.occupancy().limit())
    }

    /// Tells the peer why, in the protocol that it opened with.
    fn refuse(&self, stream: Stream, opening: Opening, refusal: Refusal) -> Rejected {
        let last_words = match opening {
            Opening::Member => Reply::Refused(refusal.to_string()).frame(),
            _ => (self.word_refusal)(refusal),
        };
        Rejected { why: Some(refusal.to_string()), parting: Some((stream, last_words)) }
    }
}

/// A web page can make a browser post lines to loopback, so such a connection gets no further.
const HTTP: &str = "it starts like an HTTP request, and this port does not serve HTTP";

impl Rejected {
    const LEFT: Self = Self { why: None, parting: None };

    fn because(why: impl ToString) -> Self {
        Self { why: Some(why.to_string()), parting: None }
    }
}

fn establish(mut stream: Stream, caller: Caller, from: String, place: Place) -> Connection {
    stream.occupy(place);
    Connection { stream, caller, from }
}
