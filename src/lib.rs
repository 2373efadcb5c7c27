//! A write-ahead log that loses nothing it has acknowledged, and never hides damage.
//!
//! - [`Log`] holds numbered entries of bytes: durable appends with group commit, checked reads, and
//!   truncation at both ends.
//! - [`Store`] joins a log to your [`StateMachine`]: snapshots, compaction, and recovery from a
//!   snapshot plus the entries after it.
//! - Both can be [awaited](Log::append_async) on any executor, and have a [`Follower`] for their tail.
//!   A [`ReadOnlyLog`] follows from another process.
//! - [`verify`] checks every byte of either, also while it is in use.
//! - `Replica` keeps your state machine on several machines, with Raft. It needs the feature `replica`.
//!
//! The default feature, `node`, builds the `walnode` binary, and includes `replica`. With
//! `default-features = false` the crate is the rest of this library alone, with no JSON, command-line,
//! async or Raft crate under it.

// Each layer has parts that only the node uses. What nothing uses is found when the node is built.
#![cfg_attr(not(feature = "node"), allow(dead_code, unused_imports))]

// The layers, lowest first. Each uses only those above it in this list.
mod units;

mod error;

mod codec;

mod worker;

mod jobs;

mod disk;

mod log;

mod snapshot;

mod store;

mod audit;

#[cfg(feature = "replica")]
mod cluster;

#[cfg(feature = "replica")]
mod net;

#[cfg(feature = "replica")]
mod replica;

#[cfg(feature = "node")]
mod state;

#[cfg(feature = "node")]
mod backup;

#[cfg(feature = "node")]
mod protocol;

#[cfg(feature = "node")]
mod service;

#[cfg(feature = "node")]
mod node;

#[cfg(feature = "node")]
mod client;

#[cfg(feature = "node")]
mod cli;

#[cfg(any(test, fuzzing))]
mod testing;

#[cfg(any(test, fuzzing))]
pub use testing::fuzzing;

pub use audit::verify;
pub use error::{Damage, Error, ErrorKind, Result};
pub use log::{Entries, Entry, Follower, Log, Options, ReadOnlyLog, Stats, SyncMode};
#[cfg(feature = "replica")]
pub use replica::{MemberStatus, Replica, ReplicaOptions};
pub use snapshot::{
    AnyPolicy, Backlog, CountPolicy, SizePolicy, SnapshotPolicy, SnapshotReader, SnapshotWriter,
    TimePolicy,
};
pub use store::{Pending, StateMachine, Store, StoreOptions};
pub use units::Offset;

/// For `main.rs` alone. Not part of the library's API.
#[cfg(feature = "node")]
#[doc(hidden)]
pub use cli::main as cli_main;

/// Runs the README's example as a test.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
