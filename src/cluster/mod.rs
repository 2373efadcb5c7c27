//! Any state machine, replicated over any transport: openraft, with our log as its log and our
//! snapshots as its snapshots.
//!
//! A user of this layer supplies a [`Replicable`] state machine, a [`Host`] and [`Settings`], and
//! talks to a [`Member`]. The [`Supervisor`] replaces that with a healer while its files are
//! damaged.
//!
//! | Folder | Subject |
//! |---|---|
//! | [`member`] | Puts the other parts together, and routes calls to them. Start here |
//! | [`proposals`] | The path of a write or a read to the leader |
//! | [`election`] | Failure detection, elections and leadership transfer |
//! | [`membership`] | Who the members are and where, joining and removal |
//! | [`identity`] | The cluster id, which keeps two clusters apart |
//! | [`recovery`] | Healing damaged files, and rejoining after data was lost |
//! | [`transfer`] | Sending a snapshot to a follower |
//! | [`storage`] | Access to the store, compaction and the disk reserve |
//! | [`rpc`] | The messages between members, and their delivery |
//! | [`raft`] | The adapter to openraft |
//!
//! All of it runs on one async thread. openraft's types stay inside this layer, and reach neither
//! the files nor the wire.

mod election;
mod error;
mod host;
pub(crate) mod identity;
mod machine;
mod member;
pub(crate) mod membership;
mod proposals;
pub(crate) mod raft;
mod recovery;
mod rpc;
mod settings;
pub(crate) mod storage;
mod supervisor;
mod throttle;
mod transfer;

pub(crate) use error::{ClusterError, MAY_TAKE_EFFECT};
pub(crate) use host::{BlockingPool, DiskWorkers, Host, Transport};
pub(crate) use machine::{Command, DedupFilter, Filtered, NoDedupFilter, Replicable, Replicated};
pub(crate) use member::overview::{Health, MemberOverview, Overview, RaftRole};
pub(crate) use member::{Member, MemberState, Status};
pub(crate) use membership::contact::{Contact, Origin};
pub(crate) use membership::{MEMBERSHIP_TAG, no_membership_item, sole_member_entry};
#[cfg(any(test, fuzzing))]
pub(crate) use proposals::batch;
pub(crate) use recovery::{HealingStatus, MemberDir, SetUp, is_members_directory};
#[cfg(any(test, fuzzing))]
pub(crate) use rpc::wire;
pub(crate) use rpc::wire::{Credentials, Heading, Message, Outgoing};
pub(crate) use settings::{ELECTION_TIMEOUTS, MAX_CHUNK_BYTES, PEER_MESSAGE_BYTES, Settings};
pub(crate) use supervisor::{Mode, Supervisor};
