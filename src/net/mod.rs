//! Sockets, TLS, and who gets in.
//!
//! - A [`Listener`] takes connections at an [`Address`], and sorts them into clients' and members'.
//!   A [`Dial`](dial::Dial) makes one. Either way the result is a [`Stream`].
//! - With [`Tls`], both ends show a certificate, which names a [`Caller`] and its [`Role`].
//! - The [`TcpTransport`] carries the cluster's messages, in [`frame`]s, after a [`handshake`].
//!
//! Errors are `io::Error`s whose text is meant for a person. The kind `PermissionDenied` marks a
//! refusal that a retry cannot fix, such as a wrong certificate.

mod address;
mod caller;
mod capacity;
mod complaints;
mod dial;
pub(crate) mod frame;
pub(crate) mod handshake;
mod listener;
pub(crate) mod opening;
mod socket;
mod stagger;
mod stream;
mod tls;
mod transport;

pub(crate) use address::Address;
pub(crate) use caller::{Caller, Role};
pub(crate) use capacity::{MOST_CLIENTS, Occupancy, raise_descriptor_limit};
#[cfg(feature = "node")]
pub(crate) use complaints::Complaints;
#[cfg(feature = "node")]
pub(crate) use dial::{Dial, Patience};
pub(crate) use listener::{Accepted, Connection, Listener, Refusal};
#[cfg(feature = "node")]
pub(crate) use socket::Socket;
#[cfg(feature = "node")]
pub(crate) use stagger::Staggered;
pub(crate) use stream::Stream;
pub(crate) use tls::Tls;
#[cfg(feature = "node")]
pub(crate) use tls::{Authorities, Certificate, PemFile};
pub(crate) use transport::{Recipient, TcpTransport};
