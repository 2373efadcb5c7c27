//! A client of servers: it finds one that answers, fails over to another, and sends again what was lost.
//!
//! A [`connection`] carries lines to one server. The [`roster`] knows which servers hold the same
//! log, and [`failover`] goes from one to the next. On these, a [`Relay`] pipelines a stream of
//! requests, and a [`Client`] sends one at a time.
//!
//! So that it can be simulated, it is given its connections by a [`Dialler`](dialler::Dialler), its time by the tokio
//! runtime that it runs on, and its randomness by its caller.

mod connection;
mod dialler;
mod failover;
mod relay;
mod replies;
mod requests;
mod roster;

pub(crate) use connection::{Connection, Unwanted};
#[cfg(test)]
pub(crate) use dialler::{Dialler, Greet};
pub(crate) use dialler::{Greeting, Sockets};
pub(crate) use failover::Failover;
pub(crate) use relay::{Batch, Parser, Relay, Sink};
pub(crate) use replies::{Refusal, decode};
pub(crate) use requests::Client;
