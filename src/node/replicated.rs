//! A cluster member's answers, for stdin and for a connection alike.

use std::sync::Arc;

use super::turns::Turns;
use super::{admin, writes};
use crate::cluster::{ClusterError, Home, Member, Replicated, Role, Status};
use crate::log::Log;
use crate::protocol::reply::{ClusterStats, FollowerStats};
use crate::protocol::request::Admin;
use crate::protocol::{Answer, Failure, Reply};
use crate::state::{Ack, Receipt, State};
use crate::store::cause::Cause;
use crate::store::engine::{Engine, PRESENT};
use crate::store::machine::Machine;
use crate::units::Offset;

pub(crate) type MemberStore = Engine<Replicated<State>>;

/// A member that is in service.
#[derive(Clone)]
pub(super) struct InService {
    pub member: Arc<Member<State>>,
    pub home: Arc<Home<State>>,
    pub turns: Turns,
}

impl InService {
    /// Has `read` look at the log and the state as they are, where it may wait for the disk.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Log, &Machine<State>) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        self.in_turn(true, |store| read(store.log(), &frozen(store))).await
    }

    pub async fn administer(&self, request: Admin) -> Answer {
        let (home, stats) = (self.home.clone(), cluster_stats(self.member.status()));
        let is_quick = request.is_quick();
        let job =
            move |store: &MemberStore| admin::answer(request, store, home.findings(), Some(stats));
        self.in_turn(is_quick, job).await?
    }

    pub async fn compact(&self, offset: Option<Offset>, cause: Cause) -> Answer {
        let compacting = self.member.compact_for(cause, offset.unwrap_or(PRESENT));
        let (old, new) = self.member.unless_disk_hangs(compacting).await??;
        Ok(admin::compacted(old, new, self.member.with_store(Engine::applied).await))
    }

    /// Has the member healed if `answer` tells of damage.
    pub fn heed_damage(&self, answer: &mut Answer) {
        match answer {
            Ok(Reply::WalReadOk { checksum_valid: false, .. }) => self.member.report_damage(),
            Err(Failure { is_damage: true, text, .. }) => {
                // The store's own advice is a repair, which would give up what healing saves.
                *text = "this member met damage in its files, and heals it; try again".to_owned();
                self.member.report_damage();
            }
            _ => {}
        }
    }

    /// Runs `job` where it may wait for the disk, once it has a turn. It keeps that even if the disk hangs.
    pub async fn in_turn<T: Send + 'static>(
        &self,
        is_quick: bool,
        job: impl FnOnce(&MemberStore) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let work = async {
            let turn = self.turns.take(is_quick).await;
            let run = move |store: &MemberStore| {
                let _turn = turn;
                job(store)
            };
            self.member.with_store(run).await
        };
        Ok(self.member.unless_disk_hangs(work).await?)
    }
}

/// The reply to a write that the cluster has taken, or has not.
pub(super) fn acknowledge(ack: Ack, result: Result<Receipt, ClusterError>) -> Answer {
    writes::acknowledge(ack, result?)
}

/// A clone of the state, so that applying does not wait while a read is at the disk.
pub(super) fn frozen(store: &MemberStore) -> Machine<State> {
    let frozen = store.frozen();
    Machine { state: frozen.state.into_inner(), applied: frozen.applied }
}

fn cluster_stats(status: Status) -> ClusterStats {
    let role = match status.role {
        Role::Leader => "leader",
        Role::Follower => "follower",
        Role::Candidate => "candidate",
        Role::Joining => "joining",
        Role::Stalled => "stalled",
        Role::Withdrawn => "withdrawn",
    };
    let followers = status.followers.into_iter();
    let followers = followers.map(|(name, end)| (name, FollowerStats { next_offset: end.0 }));
    ClusterStats {
        cluster_id: status.cluster.map(String::from),
        role,
        leader: status.leader,
        term: status.term.0,
        snapshots_installed: status.snapshots_installed,
        followers: followers.collect(),
        missing: Vec::new(),
    }
}
