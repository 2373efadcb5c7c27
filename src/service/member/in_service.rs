//! The requests that need the store of a member that is not healing.

use std::sync::Arc;

use super::status;
use crate::cluster::{Member, MemberDir, Replicated};
use crate::protocol::request::{Admin, Query};
use crate::protocol::{Answer, Failure, Reply};
use crate::service::answers::admin;
use crate::service::answers::queries::{self, Reading};
use crate::service::workers::Pool;
use crate::state::State;
use crate::store::cause::Cause;
use crate::store::engine::{Engine, PRESENT};
use crate::store::machine::Machine;
use crate::units::Offset;

pub(crate) type MemberStore = Engine<Replicated<State>>;

pub(super) struct InService {
    pub member: Arc<Member<State>>,
    pub member_dir: Arc<MemberDir<State>>,
    pub reads: Pool,
    pub maintenance: Pool,
}

impl InService {
    pub async fn read(&self, queries: Vec<Query>) -> Result<Reading, Failure> {
        self.member.keep_read_in_order().await?;
        let read = move |store: &MemberStore| {
            // A clone of the state, so that applying does not wait while a read is at the disk.
            let Machine { state, applied } = store.frozen();
            let machine = Machine { state: state.into_inner(), applied };
            queries::answer_some(&queries, store.log(), &machine)
        };
        let mut reading = self.run(&self.reads, read).await?;
        for answer in &mut reading.answers {
            match answer {
                Ok(Reply::WalReadOk { checksum_valid: false, .. }) => self.member.report_damage(),
                Ok(_) => {}
                Err(failure) => heal_if_damaged(&self.member, failure),
            }
        }
        Ok(reading)
    }

    pub async fn administer(&self, request: Admin) -> Answer {
        let (member_dir, stats) =
            (self.member_dir.clone(), status::cluster_stats(self.member.status()));
        let pool = if request.is_quick() { &self.reads } else { &self.maintenance };
        let job = move |store: &MemberStore| {
            admin::answer(request, store, member_dir.findings(), Some(stats))
        };
        self.run(pool, job).await?
    }

    pub async fn compact(&self, offset: Option<Offset>, cause: Cause) -> Answer {
        let compacting = self.member.compact_for(cause, offset.unwrap_or(PRESENT));
        let (old, new) = self.member.unless_disk_hangs(compacting).await??;
        Ok(admin::compacted(old, new, self.member.with_store(Engine::applied).await))
    }

    /// Runs `job` on a thread of `pool`, where it may wait for the disk. If the disk hangs, the caller
    /// gets an error, and the job keeps the thread.
    pub async fn run<T: Send + 'static>(
        &self,
        pool: &Pool,
        job: impl FnOnce(&MemberStore) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let work = async {
            let permit = pool.permit().await;
            let run = move |store: &MemberStore| {
                let _permit = permit;
                job(store)
            };
            self.member.with_store(run).await
        };
        Ok(self.member.unless_disk_hangs(work).await?)
    }
}

/// Has `member` healed if `failure` tells of damage.
pub(super) fn heal_if_damaged(member: &Member<State>, failure: &mut Failure) {
    if failure.is_damage {
        // The store's own advice is a repair, which would give up what healing saves.
        failure.text = "this member met damage in its files, and heals it; try again".to_owned();
        member.report_damage();
    }
}
