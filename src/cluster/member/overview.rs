//! The whole cluster, as one member sees it.

use serde::{Deserialize, Serialize};

use crate::cluster::identity::ClusterId;
use crate::cluster::membership::contact::Contact;
use crate::units::{Offset, Term};

#[derive(Clone, Debug)]
pub(crate) struct Overview {
    /// `None` until the member is bound to a cluster id.
    pub cluster: Option<ClusterId>,
    /// `None` unless a live leader is known.
    pub leader: Option<String>,
    pub term: Term,
    /// Ordered by name.
    pub members: Vec<MemberOverview>,
}

#[derive(Clone, Debug)]
pub(crate) struct MemberOverview {
    pub contact: Contact,
    pub role: RaftRole,
    pub health: Health,
    /// `None` if it did not answer.
    pub term: Option<Term>,
    /// `None` if it did not answer, or is healing.
    pub offsets: Option<Offsets>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Offsets {
    pub first: Offset,
    pub next: Offset,
    /// The entries below it are applied.
    pub applied: Offset,
    /// How many entries fewer it has applied than the member that has applied most.
    pub lag: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RaftRole {
    Leader,
    /// Any other voter.
    Follower,
    /// It is sent the log, and its promotion to a voter is not complete.
    Learner,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Health {
    Healthy,
    /// It is new, wiped or repaired, and has yet to catch up.
    Joining,
    Healing,
    /// Its disk hangs, or is full.
    Stalled,
    Withdrawn,
    Unreachable,
    /// Its log ends below the start of the leader's, so it needs a snapshot. The member that makes
    /// the overview works that out, and never sends it. It comes last, since frames number these
    /// variants.
    Lagging,
}

impl RaftRole {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Leader => "leader",
            Self::Follower => "follower",
            Self::Learner => "learner",
        }
    }
}

impl Health {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Joining => "joining",
            Self::Healing => "healing",
            Self::Lagging => "lagging",
            Self::Stalled => "stalled",
            Self::Withdrawn => "withdrawn",
            Self::Unreachable => "unreachable",
        }
    }
}
