//! Any state machine, replicated over any transport: openraft, with our log as its log and our
//! snapshots as its snapshots.
//!
//! - A user of this layer supplies a [`Replicable`] state machine and a [`Host`], and talks to a
//!   [`Member`]. [`member`] lists the parts that one is made of.
//! - [`log_store`], [`applier`] and [`network`] are openraft's three contracts.
//! - [`wire`] says what members send each other, [`link`] pairs calls with their answers, and
//!   [`transfer`] streams a snapshot.
//! - [`membership`] says who the members are, and the [`address_book`] where. A member that must
//!   hear from all the others takes a [`census`].
//! - [`identity`] tells one cluster from another, and the [`gate`] keeps them apart.
//! - [`healing`] mends a damaged member from its peers, while no [`Member`] runs on its files.
//!   The [`supervisor`] goes from the one to the other.
//! - [`storage`] is the one way to the store, and keeps waits for the disk off the async thread.
//!
//! All of it runs on one async thread. openraft's types stay inside this layer, and reach neither
//! the files nor the wire.

mod acknowledged;
mod address_book;
pub(crate) mod applier;
mod aside_expiry;
pub(crate) mod batch;
mod census;
mod contact;
mod disk_watch;
mod error;
mod gate;
mod gather;
mod healing;
mod host;
pub(crate) mod identity;
mod link;
pub(crate) mod log_store;
mod machine;
mod member;
pub(crate) mod membership;
mod network;
mod overview;
mod pipeline;
mod recent;
mod settings;
pub(crate) mod storage;
mod supervisor;
mod transfer;
pub(crate) mod types;
pub(crate) mod wire;

pub(crate) use contact::{Contact, Origin};
pub(crate) use error::{ClusterError, MAY_TAKE_EFFECT};
pub(crate) use healing::{HealingStatus, MemberDir, SetUp, is_members_directory};
pub(crate) use host::{BlockingPool, DiskWorkers, Host, Transport};
pub(crate) use machine::{Command, DedupFilter, Filtered, NoDedupFilter, Replicable, Replicated};
pub(crate) use member::{Member, Role, Status};
pub(crate) use membership::{MEMBERSHIP_TAG, no_membership_item, sole_member_entry};
pub(crate) use overview::{Health, MemberOverview, Overview, Rank};
pub(crate) use settings::{ELECTION_TIMEOUTS, MAX_CHUNK_BYTES, PEER_MESSAGE_BYTES, Settings};
pub(crate) use supervisor::{Mode, Supervisor};
pub(crate) use wire::{Credentials, Heading, Message, Outgoing};
