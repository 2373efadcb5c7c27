//! The owner of a copy, and the metadata, terms and Raft entries that such an owner needs.

use crate::cluster::{Contact, no_membership_item, sole_member_entry};
use crate::disk::Dir;
use crate::log::format::metadata::{MemberRecord, Metadata, Owner, Vote};
use crate::units::Term;

/// Every entry of a restored cluster gets this term. It is not 0, because a founder writes an entry
/// 0 of term 0 for itself, which Raft would take for the same as the copy's.
const RESTORED_TERM: Term = Term(1);

#[derive(Clone, Debug)]
pub(crate) enum NewOwner {
    /// A backup, on which no node starts. As a member it would have forgotten its votes, and as a
    /// lone node at a member's address it would take writes that the cluster never sees.
    Backup,
    /// A lone node of this name.
    Lone(String),
    /// The only member of a new cluster.
    Founder(Contact),
}

impl NewOwner {
    /// The term of every entry.
    pub(super) fn term(&self) -> Term {
        match self {
            Self::Backup | Self::Lone(_) => Term(0),
            Self::Founder(_) => RESTORED_TERM,
        }
    }

    /// What comes before the state machine's items in each snapshot.
    pub(super) fn first_item(&self) -> Option<Vec<u8>> {
        matches!(self, Self::Founder(_)).then(no_membership_item)
    }

    /// The payload of one more of Raft's own entries, which follows the copied ones.
    pub(super) fn founding_entry(&self) -> Option<Vec<u8>> {
        let Self::Founder(contact) = self else { return None };
        Some(sole_member_entry(contact))
    }

    /// The part of the metadata that says whose the log in `dir` is.
    pub(super) fn metadata(&self, dir: &Dir) -> Metadata {
        let contact = match self {
            Self::Backup => return Metadata { owner: Owner::backup(), ..Metadata::default() },
            Self::Lone(name) => {
                return Metadata { owner: Owner::lone(name), ..Metadata::default() };
            }
            Self::Founder(contact) => contact,
        };
        let owner = Owner::founder(&contact.name, vec![contact.name.clone()]);
        let member = owner.founders_record().expect("a founder is among the founders").member;
        // The new cluster id is bound from the start, so that the old cluster's messages are
        // refused.
        let cluster = u128::from(dir.random()) << 64 | u128::from(dir.random()) | 1;
        Metadata {
            owner,
            member_record: Some(MemberRecord {
                member,
                cluster,
                is_bound: true,
                is_removed: false,
            }),
            // No log may be of a later term than its vote.
            vote: Some(Vote { term: RESTORED_TERM, member, won: false }),
            ..Metadata::default()
        }
    }
}
