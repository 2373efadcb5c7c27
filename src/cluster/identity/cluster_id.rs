//! The cluster id, and why two logs with different ids never merge.
//!
//! The id is a random number. It is kept in the metadata, not in the log, and travels with every
//! message.
//!
//! 1. A member that wins an election draws an id, unless it already has one and entries from a
//!    leader. It is stored with the winning vote, and so before any entry of that term.
//! 2. A follower stores its leader's id before it accepts anything from that leader.
//! 3. So once an entry of a leader's term is committed, every later leader has that leader's id. A
//!    member that learns of this *binds* the id, and never adopts another.
//!
//! A leader takes no write until it is bound, and its followers bind before they take one. So a
//! member that can still change its id holds nothing but Raft's empty entries, which it drops when
//! it does. The exception is a cluster of format version 1, which had entries first.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::log::format::metadata::MemberRecord;

/// Rises whenever members of two releases would misunderstand each other's messages or entries.
pub(crate) const PROTOCOL_VERSION: u32 = 2;

/// Zero stands for none. It travels as text, as a transport may read every number as a float.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct ClusterId(pub u128);

impl fmt::Display for ClusterId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", self.0)
    }
}

impl From<ClusterId> for String {
    fn from(id: ClusterId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for ClusterId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u128::from_str_radix(&text, 16).map(Self)
    }
}

/// The cluster id that a member has stored, and whether it is bound to it for good.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct IdBinding {
    pub id: ClusterId,
    pub is_bound: bool,
}

impl IdBinding {
    pub fn stored_in(member_record: Option<MemberRecord>) -> Self {
        let member_record = member_record.unwrap_or_default();
        Self { id: ClusterId(member_record.cluster), is_bound: member_record.is_bound }
    }

    pub fn store_in(self, member_record: &mut Option<MemberRecord>) {
        if let Some(member_record) = member_record {
            (member_record.cluster, member_record.is_bound) = (self.id.0, self.is_bound);
        }
    }
}

/// A copy of this member's stored binding, which can be read without waiting for the disk.
pub(crate) struct Identity {
    binding: watch::Sender<IdBinding>,

    drawn: ClusterId,
}

impl Identity {
    pub fn new(member_record: Option<MemberRecord>, seed: u64) -> Self {
        let binding = IdBinding::stored_in(member_record);
        let half = |which: u8| {
            let mut hasher = DefaultHasher::new();
            (seed, which).hash(&mut hasher);
            u128::from(hasher.finish())
        };
        Self { binding: watch::Sender::new(binding), drawn: ClusterId(half(0) << 64 | half(1) | 1) }
    }

    pub fn binding(&self) -> IdBinding {
        *self.binding.borrow()
    }

    /// The id that this process gives a cluster which it founds.
    pub fn drawn(&self) -> ClusterId {
        self.drawn
    }

    /// Call it once `binding` is durable.
    pub(crate) fn publish(&self, binding: IdBinding) {
        let before = self.binding.send_replace(binding);
        if binding.is_bound && !before.is_bound {
            tracing::info!("this member belongs to the cluster {}", binding.id);
        }
    }

    /// Returns once the id is bound.
    pub(crate) async fn bound(&self) {
        let _ = self.binding.subscribe().wait_for(|binding| binding.is_bound).await;
    }
}
