//! A lone node.
//!
//! The [`node`] commits a [`group`] of writes with one sync, and answers on the caller's thread. Stdin
//! uses it directly, and a server through the [`service`].

mod group;
mod node;
mod service;

pub(crate) use group::Group;
pub(crate) use node::{LoneNode, open};
pub(crate) use service::LoneService;
