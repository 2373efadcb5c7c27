//! What a server says of itself to monitoring: its figures, and whether it can serve.

use std::collections::BTreeMap;

use crate::audit::findings::Findings;
use crate::cluster::{MemberState, Status};
use crate::snapshot::set::SnapshotInfo;
use crate::store::StateMachine;
use crate::store::engine::Engine;
use crate::units::{Boundary, Offset, Term};

#[derive(Clone, Default)]
pub(crate) struct Figures {
    /// `None` while a member heals.
    pub store: Option<StoreFigures>,
    pub cluster: ClusterFigures,
    pub damage_found: u64,
    pub damage_healed: u64,
    pub entries_lost: u64,
}

#[derive(Clone)]
pub(crate) struct StoreFigures {
    pub start: Boundary,
    pub end: Boundary,
    pub applied: Offset,
    /// Oldest first.
    pub snapshots: Vec<SnapshotInfo>,
    pub snapshots_taken: u64,
}

/// A lone node counts as a leader that never changes, so that one alert suits both.
#[derive(Clone, Default)]
pub(crate) struct ClusterFigures {
    pub term: Term,
    pub has_leader: bool,
    pub is_leader: bool,
    pub leader_changes: u64,
    /// The entries that are known to be committed, and are not yet applied here.
    pub lag: u64,
    /// On the leader: the offset up to which each other member's log is known to match.
    pub followers: BTreeMap<String, Offset>,
    pub snapshots_installed: u64,
}

impl Figures {
    pub fn new(store: Option<StoreFigures>, cluster: ClusterFigures, findings: &Findings) -> Self {
        Self {
            store,
            cluster,
            damage_found: findings.found(),
            damage_healed: findings.healed(),
            entries_lost: findings.lost().iter().map(|span| span.count()).sum(),
        }
    }
}

impl StoreFigures {
    pub fn of(engine: &Engine<impl StateMachine>) -> Self {
        // Read the start, then what is applied, then the end. Each only rises, so they come out in
        // that order.
        let (start, applied) = (engine.log().start_boundary(), engine.applied().offset);
        Self {
            start,
            applied,
            end: engine.log().end(),
            snapshots: engine.snapshots(),
            snapshots_taken: engine.snapshots_taken(),
        }
    }
}

impl From<Status> for ClusterFigures {
    fn from(status: Status) -> Self {
        Self {
            term: status.term,
            has_leader: status.is_led,
            is_leader: status.is_led && matches!(status.role, MemberState::Leader),
            leader_changes: status.leader_changes,
            lag: status.lag,
            followers: status.followers,
            snapshots_installed: status.snapshots_installed,
        }
    }
}

/// `Err` says why a server cannot serve.
pub(crate) type Readiness = Result<(), String>;

/// Whether `engine` takes writes. This may ask the disk how full it is.
pub(super) fn check_disk(engine: &Engine<impl StateMachine>) -> Readiness {
    let trouble = if engine.log().is_broken() {
        "the disk has failed, and writes are refused until the server is restarted"
    } else if engine.log().is_stalled() {
        "a write has failed, most likely on a full disk, and has not yet gone through"
    } else if engine.lacks_space() {
        "the disk is nearly full, and writes are refused; compact, or free other space"
    } else {
        return Ok(());
    };
    Err(trouble.to_owned())
}
