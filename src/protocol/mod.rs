//! The node's protocol: from bytes to requests, and from replies to bytes.
//!
//! Input goes through [`encoding`] (to UTF-8), [`framer`] (to one message's text), [`fields`] (to an
//! envelope and named fields) and [`request`], and [`extras`] judges the fields that are left. Replies
//! are [`reply`] or [`failure`], written by [`output`]. Nothing here reads a clock or knows of storage.

mod catalog;
mod encoding;
pub(crate) mod escapes;
mod extras;
pub(crate) mod failure;
mod fields;
mod framer;
mod message;
mod nesting;
mod output;
pub(crate) mod reply;
pub(crate) mod request;
mod scanner;
pub(crate) mod server;
mod spelling;
mod syntax;
mod vocabulary;

pub(crate) use failure::{Code, Failure, Hint};
pub(crate) use framer::Framer;
pub(crate) use message::{Incoming, ReplyTo};
pub(crate) use output::{Encoder, Output};
pub(crate) use reply::{Answer, Reply, answer_bytes};
pub(crate) use request::Request;
