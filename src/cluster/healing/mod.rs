//! How a damaged member mends itself from its peers. `docs/healing.md` argues why that is safe.
//!
//! A member's directory, its [`MemberDir`], is in one of two states. While its store is open, a
//! [`Member`](super::Member) runs Raft on it. While it is damaged or ends in a torn write the store
//! is closed, and a [`Healer`] works on the files: it neither votes nor acknowledges anything.
//! Either way the member is a [`donor`] to others.

pub(super) mod donor;
mod fetch;
mod healer;
mod kinship;
mod member_dir;
mod origin;

pub(crate) use healer::{Healer, HealingStatus};
pub(crate) use member_dir::{MemberDir, SetUp};
pub(crate) use origin::is_members_directory;
