//! The front ends of the service. Each decodes requests, decides their order, and encodes the replies.
//!
//! [`stdin`] answers one stream of requests. A [`server`] answers many connections, and may show its
//! [`metrics`].

mod config;
mod directory;
mod metrics;
mod requester;
pub(crate) mod server;
pub(crate) mod stdin;
mod strict;

pub(crate) use config::{Config, max_message_bytes};
pub(crate) use directory::holds_a_log;
