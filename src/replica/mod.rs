//! A member of a cluster on sockets.
//!
//! - [`Core`] joins the cluster layer to the network, for any replicable state machine. A server is
//!   built on it, and so is [`Replica`].
//! - [`Replica`] is the public face, for a user's own state machine. [`adapter`] makes that
//!   replicable, [`outputs`] brings its outputs to the callers, and its [`calls`] go to a [`thread`]
//!   of its own.

mod adapter;
mod calls;
mod core;
mod errors;
mod handle;
mod members;
mod options;
mod outputs;
mod policy;
mod thread;

pub(crate) use self::core::{Core, CoreConfig, Ending};
pub use handle::Replica;
pub use members::MemberStatus;
pub use options::ReplicaOptions;
