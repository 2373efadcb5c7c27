//! How a member recovers from lost or damaged files. `docs/healing.md` argues why that is safe.
//!
//! **Healing** restores damaged files from other members. While the store of a [`MemberDir`] is
//! open, a [`Member`](super::Member) runs Raft on it. While it is damaged or ends in a torn write,
//! the store is closed and a [`Healer`] works on the files, and neither votes nor acknowledges
//! anything.
//!
//! - The healer [`fetch`]es what it lacks. If it has lost its metadata, [`history_match`] decides
//!   whether its own entries are this cluster's. [`origin`] reads whose the directory is.
//! - A running member answers it in the [`repair_handler`], and another healer answers it itself.
//!   Both read the data through [`repair_source`].
//!
//! A member that may have forgotten a vote or an entry must also [`rejoin`] before it votes again, as
//! the [`rules`] allow.
//! Healing and rejoining both use a [`probe`] to know when all other members have answered.

mod fetch;
mod healer;
mod history_match;
mod member_dir;
mod origin;
mod probe;
pub(super) mod rejoin;
pub(super) mod repair_handler;
mod repair_source;
mod rules;

pub(crate) use healer::{Healer, HealingStatus};
pub(crate) use member_dir::{MemberDir, SetUp};
pub(crate) use origin::is_members_directory;
