//! Who the members are, where they are, and how that changes.
//!
//! - The [`roster`] lists the voters and the learners, each with a [`contact`]. The log records it.
//! - The [`address_book`] adds where each member was last heard, and [`discovery`] keeps it up to
//!   date.
//! - The leader makes every change, in [`reconfiguration`]. A new member asks for one by [`joining`],
//!   and an operator through [`administration`].
//! - On stdin the members are fixed. The [`policy`] lists all that this changes.

pub(super) mod address_book;
pub(super) mod administration;
pub(super) mod contact;
pub(super) mod discovery;
pub(super) mod joining;
pub(super) mod policy;
pub(super) mod reconfiguration;
mod roster;

pub(crate) use roster::{
    Listing, MEMBERSHIP_TAG, MemberId, Membership, Roster, no_membership_item, sole_member_entry,
};
