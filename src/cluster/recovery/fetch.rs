//! A healer's calls to other members: what they hold, and then the entries and the snapshot.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::probe::RecoveryProbe;
use super::repair_source::page_of_scan;
use crate::audit::heal::entry_inventory::{EntryInventory, Run};
use crate::audit::heal::plan::{PeerReport, Plan, Source};
use crate::audit::heal::salvage_scan::SalvageScan;
use crate::audit::heal::spool::Spool;
use crate::cluster::host::{DiskWorkers, run_on};
use crate::cluster::identity::{ClusterId, IdBinding};
use crate::cluster::membership::address_book::Dismissal;
use crate::cluster::membership::{Listing, MemberId};
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Call, Counter, RepairRequest, RepairResponse};
use crate::cluster::settings::{STALL_TIMEOUT, Settings};
use crate::disk::Dir;
use crate::error::Result;
use crate::log::Kind;
use crate::log::format::record::records;
use crate::units::{Boundary, Position, Term};

pub(super) struct Fetcher<R> {
    link: Arc<Link<R>>,
    workers: Arc<dyn DiskWorkers>,
    settings: Settings,
}

/// The answers to one round of asking every other member.
#[derive(Default)]
pub(super) struct Round {
    pub reports: Vec<PeerReport>,
    /// Those who must answer, as far as these answers show.
    needed: BTreeSet<MemberId>,
    /// The names of those among them that did not.
    pub silent: Vec<String>,
    pub is_complete: bool,
    /// Each set of voters that may have committed one of the last entries.
    pub voter_sets: Vec<Vec<Source>>,
    /// The cluster id, if a member that answered is bound to it.
    pub bound: Option<IdBinding>,
    /// Members of two clusters answered one that has lost its cluster id.
    pub is_contested: bool,
}

/// How two members' entries compare, of those that both hold under one term and offset.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Comparison {
    /// All are the same, and a client wrote at least one.
    Same,
    Different,
    /// There are none but Raft's own, which are alike in every cluster.
    Unknown,
    Unanswered,
}

impl<R> Fetcher<R> {
    pub fn new(link: &Arc<Link<R>>, workers: &Arc<dyn DiskWorkers>, settings: Settings) -> Self {
        Self { link: link.clone(), workers: workers.clone(), settings }
    }

    /// Waits up to `time_limit` for each member. `ours` is the cluster id that this one has stored.
    /// Members that the round `before` revealed are asked too.
    pub async fn ask_everyone(
        &self,
        ours: ClusterId,
        is_unidentified: bool,
        before: &Round,
        time_limit: Duration,
    ) -> Round {
        let book = self.link.book();
        let mut asked = book.others(self.settings.election_timeout);
        asked.extend(&before.needed);
        asked.retain(|&member| !book.has_own_name(member));
        let ask =
            async |member| (member, self.ask(member, RepairRequest::Inventory, time_limit).await);
        let answers = join_all(asked.into_iter().map(ask)).await;

        // Without its metadata, a member cannot trust the membership in its files, which may be
        // another cluster's.
        let trusts_own = !is_unidentified || !book.policy().can_change;
        let own = if trusts_own { (*book.latest()).clone() } else { Listing::default() };
        let mut probe = RecoveryProbe::new(book.me(), own);
        let mut round = Round::default();
        for (member, response) in answers {
            let Some(RepairResponse::Inventory { inventory, leads, cluster, members }) = response
            else {
                continue;
            };
            // A member with no cluster id cannot choose between two clusters, so it waits until
            // only one answers.
            let is_a_rival = cluster.is_bound && round.bound.is_some_and(|it| it.id != cluster.id);
            if ours == ClusterId::default() && is_a_rival {
                round.is_contested = true;
                continue;
            }
            book.note_gossip(&members.roster.contacts);
            probe.note(member, members);
            let mut inventory = EntryInventory::decode(&inventory.0);
            let mut leads = leads.map(|term| Term(term.0));
            // Terms and offsets identify entries only within one cluster, so an inventory under
            // another cluster id is ignored.
            if ours != cluster.id && ![ours, cluster.id].contains(&ClusterId::default()) {
                (inventory, leads) = (None, None);
            }
            let of_no_use = EntryInventory { is_rejoining: true, ..EntryInventory::default() };
            round.reports.push(PeerReport {
                member,
                inventory: inventory.unwrap_or(of_no_use),
                leads,
            });
            round.bound = round.bound.or(Some(cluster).filter(|binding| binding.is_bound));
        }
        if book.me().is_none() && probe.shows_a_successor(&book.latest(), &book.own().name) {
            book.dismiss(Dismissal::Removed);
        }
        if book.me().is_none()
            && book.dismissal().is_none()
            && let Some(me) = probe.find_me(|member| book.has_own_name(member))
        {
            book.set_me(me);
        }
        let source =
            |member| if Some(member) == book.me() { Source::Own } else { Source::Peer(member) };
        let voter_sets = probe.voter_sets().into_iter();
        Round {
            needed: probe.needed(),
            silent: probe.silent().into_iter().map(|member| book.name(member)).collect(),
            is_complete: probe.is_complete(),
            voter_sets: voter_sets.map(|set| set.into_iter().map(source).collect()).collect(),
            ..round
        }
    }

    /// Fetches all that `plan` takes from others. `None` if one of them did not deliver.
    pub async fn fetch(&self, plan: &Plan, dir: &Dir) -> Result<Option<Arc<Spool>>> {
        let dir = dir.clone();
        let spool = Arc::new(run_on(&*self.workers, move || Spool::create(&dir)).await?);
        if let Source::Peer(member) = plan.base_source
            && !self.fetch_base(member, plan.base, &spool).await?
        {
            return Ok(None);
        }
        for (source, run) in &plan.pieces {
            if let Source::Peer(member) = *source
                && !self.fetch_run(member, run.clone(), &spool).await?
            {
                return Ok(None);
            }
        }
        Ok(Some(spool))
    }

    /// Compares each entry that is both in `scan` and among `theirs`, the inventory of `member`.
    pub async fn compare(
        &self,
        scan: &Arc<SalvageScan>,
        member: MemberId,
        theirs: &EntryInventory,
    ) -> Result<Comparison> {
        let mut comparison = Comparison::Unknown;
        for mut run in scan.entry_inventory().runs_shared_with(theirs) {
            while !run.offsets.is_empty() {
                let their_page = self.page(member, &run).await.unwrap_or_default();
                let (scan, wanted) = (scan.clone(), run.clone());
                let read = move || page_of_scan(&scan, wanted);
                let our_page = run_on(&*self.workers, read).await?;
                let started_at = run.offsets.start;
                let intact = records(&their_page).take_while(|record| record.is_intact());
                for (ours, theirs) in records(&our_page).zip(intact) {
                    if (ours.tag.kind(), ours.payload) != (theirs.tag.kind(), theirs.payload) {
                        return Ok(Comparison::Different);
                    }
                    if ours.tag.kind() != Kind::RAFT {
                        comparison = Comparison::Same;
                    }
                    run.offsets.start += 1;
                }
                if run.offsets.start == started_at {
                    return Ok(Comparison::Unanswered);
                }
            }
        }
        Ok(comparison)
    }

    async fn page(&self, from: MemberId, run: &Run) -> Option<Vec<u8>> {
        let request = RepairRequest::Entries {
            term: Counter(run.term.0),
            from: Counter(run.offsets.start.0),
            end: Counter(run.offsets.end.0),
        };
        self.bytes(from, request).await
    }

    async fn fetch_run(&self, from: MemberId, mut run: Run, spool: &Arc<Spool>) -> Result<bool> {
        while !run.offsets.is_empty() {
            let Some(page) = self.page(from, &run).await else { return Ok(false) };
            let (spool, wanted) = (spool.clone(), run.clone());
            match run_on(&*self.workers, move || spool.add_page(&wanted, &page)).await? {
                0 => return Ok(false),
                count => run.offsets.start += count,
            }
        }
        Ok(true)
    }

    async fn fetch_base(&self, from: MemberId, at: Boundary, spool: &Arc<Spool>) -> Result<bool> {
        let offset = Counter(at.offset.0);
        let mut position = Position(0);
        loop {
            let request = RepairRequest::Snapshot { offset, position: Counter(position.0) };
            let Some(page) = self.bytes(from, request).await else { return Ok(false) };
            if page.is_empty() {
                break;
            }
            let (spool, size_bytes) = (spool.clone(), page.len() as u64);
            run_on(&*self.workers, move || spool.add_to_base(&page, position)).await?;
            position += size_bytes;
        }
        let spool = spool.clone();
        let is_sound = run_on(&*self.workers, move || spool.has_base(at)).await?;
        if !is_sound {
            // Tell the source, which would otherwise keep offering the damaged snapshot until its
            // scrub finds the damage.
            self.bytes(from, RepairRequest::Recheck { snapshot: offset }).await;
        }
        Ok(is_sound)
    }

    async fn bytes(&self, from: MemberId, request: RepairRequest) -> Option<Vec<u8>> {
        match self.ask(from, request, STALL_TIMEOUT.max(self.settings.outcome_wait())).await? {
            RepairResponse::Bytes(bytes) => Some(bytes.0),
            RepairResponse::Inventory { .. } => None,
        }
    }

    async fn ask(
        &self,
        to: MemberId,
        request: RepairRequest,
        time_limit: Duration,
    ) -> Option<RepairResponse> {
        let (call, longest_pause) =
            (Call::RepairRequest(request), self.settings.repair_retry_pause());
        match timeout(time_limit, self.link.call_until_answered(to, &call, longest_pause)).await {
            Ok(Answer::RepairResponse(response)) => Some(response),
            _ => None,
        }
    }
}
