//! A healer's calls to other members: what they hold, and then the entries and the snapshot.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::donor::page_of_remains;
use crate::audit::heal::holdings::{Holdings, Run};
use crate::audit::heal::plan::{Plan, Report, Source};
use crate::audit::heal::remains::Remains;
use crate::audit::heal::spool::Spool;
use crate::cluster::address_book::Dismissal;
use crate::cluster::census::Census;
use crate::cluster::host::{DiskWorkers, run_on};
use crate::cluster::identity::{Claim, ClusterId};
use crate::cluster::link::Link;
use crate::cluster::membership::{Listing, MemberId};
use crate::cluster::settings::{STALL_TIMEOUT, Settings};
use crate::cluster::wire::{Aid, Answer, Call, Counter, Plea};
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
    pub reports: Vec<Report>,
    /// Those who must answer, as far as these answers show.
    needed: BTreeSet<MemberId>,
    /// The names of those among them that did not.
    pub silent: Vec<String>,
    pub is_complete: bool,
    /// Each set of voters that may have committed one of the last entries.
    pub voter_sets: Vec<Vec<Source>>,
    /// The cluster's identity, if a member that answered is bound to it.
    pub bound: Option<Claim>,
    /// Members of two clusters answered one that has lost its identity.
    pub is_contested: bool,
}

/// How two members' entries compare, of those that both hold under one term and offset.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Likeness {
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

    /// Waits up to `patience` for each member. `ours` is the identity that this one has stored, and
    /// the round `before` may have shown members that it does not know of.
    pub async fn ask_everyone(
        &self,
        ours: ClusterId,
        is_unidentified: bool,
        before: &Round,
        patience: Duration,
    ) -> Round {
        let book = self.link.book();
        let mut asked = book.others(self.settings.election_timeout);
        asked.extend(&before.needed);
        asked.retain(|&member| !book.has_own_name(member));
        let ask = async |member| (member, self.plead(member, Plea::Holdings, patience).await);
        let answers = join_all(asked.into_iter().map(ask)).await;

        // The members that its own files name may be another cluster's.
        let trusts_own = !is_unidentified || book.is_fixed();
        let own = if trusts_own { (*book.latest()).clone() } else { Listing::default() };
        let mut census = Census::new(book.me(), own);
        let mut round = Round::default();
        for (member, aid) in answers {
            let Some(Aid::Holdings { holdings, leads, cluster, members }) = aid else { continue };
            // A member with no identity cannot choose between two, so it waits until one is gone.
            let is_a_rival = cluster.is_bound && round.bound.is_some_and(|it| it.id != cluster.id);
            if ours == ClusterId::default() && is_a_rival {
                round.is_contested = true;
                continue;
            }
            book.note_hearsay(&members.roster.contacts);
            census.note(member, members);
            let mut holdings = Holdings::decode(&holdings.0);
            let mut leads = leads.map(|term| Term(term.0));
            // A term and an offset name an entry only within one history.
            if ours != cluster.id && ![ours, cluster.id].contains(&ClusterId::default()) {
                (holdings, leads) = (None, None);
            }
            let of_no_use = Holdings { is_rejoining: true, ..Holdings::default() };
            round.reports.push(Report { member, holdings: holdings.unwrap_or(of_no_use), leads });
            round.bound = round.bound.or(Some(cluster).filter(|claim| claim.is_bound));
        }
        if book.me().is_none() && census.shows_a_successor(&book.latest(), &book.own().name) {
            book.dismiss(Dismissal::Removed);
        }
        if book.me().is_none()
            && book.dismissal().is_none()
            && let Some(me) = census.find_me(|member| book.has_own_name(member))
        {
            book.set_me(me);
        }
        let source =
            |member| if Some(member) == book.me() { Source::Own } else { Source::Peer(member) };
        let voter_sets = census.voter_sets().into_iter();
        Round {
            needed: census.needed(),
            silent: census.silent().into_iter().map(|member| book.name(member)).collect(),
            is_complete: census.is_complete(),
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

    /// Compares each entry that is both in `remains` and among `theirs`, the holdings of `member`.
    pub async fn compare(
        &self,
        remains: &Arc<Remains>,
        member: MemberId,
        theirs: &Holdings,
    ) -> Result<Likeness> {
        let mut likeness = Likeness::Unknown;
        for mut run in remains.holdings().runs_shared_with(theirs) {
            while !run.offsets.is_empty() {
                let their_page = self.page(member, &run).await.unwrap_or_default();
                let (remains, wanted) = (remains.clone(), run.clone());
                let read = move || page_of_remains(&remains, wanted);
                let our_page = run_on(&*self.workers, read).await?;
                let started_at = run.offsets.start;
                let intact = records(&their_page).take_while(|record| record.is_intact());
                for (ours, theirs) in records(&our_page).zip(intact) {
                    if (ours.tag.kind(), ours.payload) != (theirs.tag.kind(), theirs.payload) {
                        return Ok(Likeness::Different);
                    }
                    if ours.tag.kind() != Kind::RAFT {
                        likeness = Likeness::Same;
                    }
                    run.offsets.start += 1;
                }
                if run.offsets.start == started_at {
                    return Ok(Likeness::Unanswered);
                }
            }
        }
        Ok(likeness)
    }

    async fn page(&self, from: MemberId, run: &Run) -> Option<Vec<u8>> {
        let plea = Plea::Entries {
            term: Counter(run.term.0),
            from: Counter(run.offsets.start.0),
            end: Counter(run.offsets.end.0),
        };
        self.bytes(from, plea).await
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
            let plea = Plea::Snapshot { offset, position: Counter(position.0) };
            let Some(page) = self.bytes(from, plea).await else { return Ok(false) };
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
            // Its owner would go on offering it, until a scrub came by.
            self.bytes(from, Plea::Recheck { snapshot: offset }).await;
        }
        Ok(is_sound)
    }

    async fn bytes(&self, from: MemberId, plea: Plea) -> Option<Vec<u8>> {
        match self.plead(from, plea, STALL_TIMEOUT.max(self.settings.outcome_wait())).await? {
            Aid::Bytes(bytes) => Some(bytes.0),
            Aid::Holdings { .. } => None,
        }
    }

    async fn plead(&self, to: MemberId, plea: Plea, patience: Duration) -> Option<Aid> {
        let (call, longest_pause) = (Call::Plea(plea), self.settings.election_timeout / 4);
        match timeout(patience, self.link.insist(to, &call, longest_pause)).await {
            Ok(Answer::Aid(aid)) => Some(aid),
            _ => None,
        }
    }
}
