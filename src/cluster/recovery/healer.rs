//! Runs in place of a member while its store is closed for healing. It fetches what the directory
//! lacks, and answers other healers from what is intact.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::fetch::{Fetcher, Round};
use super::history_match::HistoryMatch;
use super::member_dir::MemberDir;
use super::repair_source::{self, REPAIRS_AT_ONCE};
use crate::audit::damage::Span;
use crate::audit::heal::entry_inventory::Run;
use crate::audit::heal::plan::{Lack, Plan, Source};
use crate::audit::heal::rebuild::{Replaced, is_left_to_recovery, rebuild, sets_all_aside};
use crate::audit::heal::salvage_scan::SalvageScan;
use crate::audit::heal::spool::snapshot_page;
use crate::cluster::host::{DiskWorkers, Host, run_on};
use crate::cluster::identity::{ClusterId, IdBinding, Identity};
use crate::cluster::machine::Replicable;
use crate::cluster::member::overview::Health;
use crate::cluster::membership::contact::Contact;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{
    Answer, Blob, Call, Counter, HealthReport, Message, RepairRequest, RepairResponse,
};
use crate::cluster::settings::{LONGEST_HEALING_WAIT, Settings};
use crate::error::Result;
use crate::log::format::metadata::{MemberRecord, NOBODY};
use crate::store::set_aside::{HOW_TO_READ, OffsetsOf};
use crate::units::{Offset, Position, Term};

const UNPROVEN: &str = "this member has lost its metadata, and the others can neither replace its \
    entries nor show them to be this cluster's, so it waits for an operator: if the directory is \
    another cluster's, move it away and start this member again; if not, put back what another \
    member lacks from that member's backup";

const CONTESTED: &str = "members of two clusters answer it, so it waits for an operator: stop \
    those that are left from before a restore, or were given this one's address by mistake";

const NO_COPY_LEFT: &str = "no member has what it needs, so it waits for an operator: put that file \
    back on one member from its backup, or else stop all members and run `walnode repair` on each";

const NO_OTHER_MEMBER: &str = "its cluster has no other member, so it waits for an operator: put that \
    file back from its backup, or else stop it and run `walnode repair`";

pub(crate) struct Healer<S: Replicable> {
    member_dir: Arc<MemberDir<S>>,
    workers: Arc<dyn DiskWorkers>,
    settings: Settings,
    identity: Arc<Identity>,
    link: Arc<Link<S::Receipt>>,
    /// The intact entries, which other healers are served from. `None` while the files are being
    /// examined or replaced.
    scan: Mutex<Option<Arc<SalvageScan>>>,
    /// The files turned out to have more damage than `scan` knows of.
    is_outdated: AtomicBool,
    status: Mutex<HealingStatus>,
    turns: Arc<Semaphore>,
}

/// What a healer tells its operator and its clients.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct HealingStatus {
    pub term: Term,
    /// `None` until the files are read, and if they do not say.
    pub cluster: Option<ClusterId>,
    /// What it is doing or waiting for, in words.
    pub text: String,
    /// The entries of which no member that answers has a copy.
    pub missing: Vec<Span>,
}

impl<S: Replicable> Healer<S> {
    /// The store of `member_dir` must be closed.
    pub fn new(
        member_dir: &Arc<MemberDir<S>>,
        settings: Settings,
        host: Host<S::Receipt>,
    ) -> Arc<Self> {
        // The real cluster id is published once the files are read, which is before any call is
        // made or answered.
        let identity = Arc::new(Identity::new(None, host.seed));
        let text = "this member is checking its files, to heal them".to_owned();
        Arc::new(Self {
            member_dir: member_dir.clone(),
            workers: host.disk_workers,
            settings,
            link: Link::new(member_dir.book(), &identity, settings, host.seed, host.transport),
            identity,
            scan: Mutex::default(),
            is_outdated: AtomicBool::new(false),
            status: Mutex::new(HealingStatus { text, ..HealingStatus::default() }),
            turns: Arc::new(Semaphore::new(REPAIRS_AT_ONCE)),
        })
    }

    pub fn status(&self) -> HealingStatus {
        self.status.lock().clone()
    }

    /// Returns once the store is open again, however long that takes.
    pub async fn heal(&self) {
        let greeting = async {
            loop {
                self.link.greet();
                sleep(self.settings.healer_greeting_interval()).await;
            }
        };
        tokio::select! {
            biased;
            () = self.keep_trying() => {}
            never = greeting => never,
        }
    }

    async fn keep_trying(&self) {
        let mut wait = 1;
        loop {
            match self.try_to_heal().await {
                Ok(true) => break,
                Ok(false) => {}
                Err(error) => {
                    self.explain(
                        format!("this member cannot heal itself yet: {error}"),
                        Vec::new(),
                    );
                    sleep(self.settings.election_timeout * wait).await;
                    wait = LONGEST_HEALING_WAIT.min(wait * 2);
                }
            }
        }
        let store = self.member_dir.store().expect("a healing ends with the store open");
        let start = store.log().first_offset();
        let (healed, lost) = self.member_dir.findings().note_healing(start);
        for span in lost {
            tracing::error!(
                "lost {span}: the damage could not be healed from the members that answered, so the \
                 log now starts at the snapshot at offset {start}, which keeps the state whole"
            );
        }
        match healed {
            0 => {}
            1 => tracing::info!("healed the damage in 1 place"),
            count => tracing::info!("healed the damage in {count} places"),
        }
    }

    /// Takes a message from the node called `sender`. The error says what is wrong with it.
    pub fn receive(
        self: &Arc<Self>,
        sender: &Contact,
        message: Message<S::Receipt>,
    ) -> Result<(), &'static str> {
        let Some(from) = self.link.accept(sender, &message)? else { return Ok(()) };
        match self.link.receive(from, message.body) {
            Some((Call::RepairRequest(request), ticket)) => {
                let Ok(turn) = self.turns.clone().try_acquire_owned() else { return Ok(()) };
                let this = self.clone();
                tokio::spawn(async move {
                    if let Some(response) = this.serve_repair(request).await {
                        ticket.answer(Answer::RepairResponse(response));
                    }
                    drop(turn);
                });
            }
            Some((Call::HealthReport, ticket)) => {
                let term = Counter(self.status.lock().term.0);
                ticket.answer(Answer::HealthReport(HealthReport {
                    health: Health::Healing,
                    term,
                    offsets: None,
                }));
            }
            // To Raft, this member is down.
            _ => {}
        }
        Ok(())
    }

    /// False if the files must be examined again.
    async fn try_to_heal(&self) -> Result<bool> {
        *self.scan.lock() = None;
        self.is_outdated.store(false, Ordering::Relaxed);
        let member_dir = self.member_dir.clone();
        if let Some(scan) = run_on(&*self.workers, move || member_dir.examine()).await? {
            let scan = Arc::new(scan);
            self.identity
                .publish(IdBinding::stored_in(scan.log().inventory.metadata.member_record));
            let binding = self.identity.binding();
            self.status.lock().cluster = binding.is_bound.then_some(binding.id);
            self.status.lock().term = scan.term();
            *self.scan.lock() = Some(scan.clone());
            if !self.plan_and_repair(&scan).await? {
                return Ok(false);
            }
        }
        *self.scan.lock() = None;
        let member_dir = self.member_dir.clone();
        run_on(&*self.workers, move || member_dir.open_store()).await.map(|()| true)
    }

    /// Asks the others until there is a plan, and carries it out. False if `scan` is outdated.
    async fn plan_and_repair(&self, scan: &Arc<SalvageScan>) -> Result<bool> {
        let fetcher = Fetcher::new(&self.link, &self.workers, self.settings);
        // With its metadata lost, a member must learn from the others which cluster it is of.
        let needs_everyone = scan.entry_inventory().is_unidentified;
        let mut history_match = HistoryMatch::default();
        // The first plan is made with no answers, as some damage needs none.
        let mut round = Round::default();
        let (mut rounds, mut full_rounds) = (0, 0);
        while !self.is_outdated.load(Ordering::Relaxed) {
            let is_from_everyone = full_rounds >= 2;
            match history_match.decide(scan, &round, is_from_everyone, &fetcher).await? {
                Ok(plan) if is_from_everyone || !needs_everyone => {
                    let is_repaired = self.carry_out(plan, scan, &round, &fetcher).await?;
                    if is_repaired {
                        return Ok(true);
                    }
                }
                _ if is_from_everyone
                    && !history_match.trusts_own(scan.entry_inventory(), &round) =>
                {
                    self.explain(UNPROVEN.to_owned(), Vec::new());
                }
                decision if is_from_everyone || (rounds > 0 && !round.is_complete) => {
                    // A member without metadata does not count its own entries until all have
                    // answered, so the gaps would be misleading.
                    let lack = decision.err().filter(|_| is_from_everyone || !needs_everyone);
                    self.explain_wait(lack.unwrap_or_default(), scan, &round);
                }
                _ => {}
            }
            if rounds >= 2 {
                sleep(self.settings.repair_retry_pause()).await;
            }
            // Every eighth round waits longer, so that a slow member is heard, and a dead one does
            // not slow down every round.
            rounds += 1;
            let wait = if rounds % 8 == 0 { LONGEST_HEALING_WAIT } else { 1 };
            let time_limit = self.settings.election_timeout * wait;
            round = fetcher
                .ask_everyone(self.identity.binding().id, needs_everyone, &round, time_limit)
                .await;
            full_rounds = if round.is_complete { full_rounds + 1 } else { 0 };
        }
        Ok(false)
    }

    /// False if a member did not deliver what it had offered.
    async fn carry_out(
        &self,
        plan: Plan,
        scan: &Arc<SalvageScan>,
        round: &Round,
        fetcher: &Fetcher<S::Receipt>,
    ) -> Result<bool> {
        if is_left_to_recovery(scan, &plan) {
            return Ok(true);
        }
        let Some(spool) = fetcher.fetch(&plan, scan.dir()).await? else { return Ok(false) };
        let stored = scan.log().inventory.metadata.member_record;
        let mut member_record = stored.or(self
            .link
            .book()
            .me()
            .map(|member| MemberRecord { member, ..MemberRecord::default() }));
        if let Some(binding) = round
            .bound
            .filter(|_| member_record.is_some_and(|member_record| member_record.cluster == 0))
        {
            binding.store_in(&mut member_record);
        }
        // If the new log has a later term than the stored vote, a placeholder vote is recorded. A
        // member that is the only voter may name itself under any policy.
        let is_sole_voter = round.voter_sets.iter().all(|set| *set == [Source::Own]);
        let votes_for_itself = is_sole_voter || self.link.book().policy().placeholder_vote_is_own;
        let voted_for = member_record
            .filter(|_| votes_for_itself)
            .map_or(NOBODY, |member_record| member_record.member);
        let mut account = self.account_of(&plan, scan);
        *self.scan.lock() = None;
        let (scan, member_dir) = (scan.clone(), self.member_dir.clone());
        let swap = move || {
            rebuild(&scan, &plan, &spool, &member_dir.options().log, member_record, voted_for)
        };
        account.extend(account_of_files(&run_on(&*self.workers, swap).await?));
        account.iter().for_each(|line| tracing::info!("healing {line}"));
        Ok(true)
    }

    /// What `plan` does, for the operator.
    fn account_of(&self, plan: &Plan, scan: &SalvageScan) -> Vec<String> {
        let mut lines = Vec::new();
        let (before, after) = (scan.log().offsets(), plan.offsets());
        if let Source::Peer(member) = plan.base_source {
            let name = self.link.name(member);
            lines.push(format!("took the snapshot at offset {} from {name}", after.start));
        }
        for (source, run) in &plan.pieces {
            if let (Source::Peer(member), Some(span)) = (source, Span::of(&run.offsets)) {
                lines.push(format!("took {span} from {}", self.link.name(*member)));
            }
        }
        // The old entries may be another cluster's, so their offsets say nothing about what was
        // replaced or dropped.
        if sets_all_aside(scan, plan) {
            return lines;
        }
        if let Some(span) = Span::of(&(before.start..after.start)) {
            lines.push(format!("replaced {span} with a snapshot"));
        }
        if let Some(span) = Span::of(&(after.end..before.end)) {
            lines.push(format!("dropped {span}, which the cluster never committed"));
        }
        lines
    }

    fn explain_wait(&self, lack: Lack, scan: &SalvageScan, round: &Round) {
        let own = scan.entry_inventory();
        let mut lacking: Vec<_> = lack.gaps.iter().map(Span::to_string).collect();
        if lack.has_no_base {
            lacking.insert(0, format!("the snapshot at offset {}", own.start));
        }
        let need = if !lacking.is_empty() {
            format!("has found no intact copy of {}", lacking.join(", "))
        } else if own.is_rejoining {
            "has lost track of what it acknowledged".to_owned()
        } else {
            format!(
                "may have acknowledged entries from offset {} on, and lost them",
                own.proven.end
            )
        };
        let outlook = match &round.silent[..] {
            _ if round.is_contested => CONTESTED.to_owned(),
            [] if !round.is_complete => "it waits to hear from its cluster".to_owned(),
            [] if round.reports.is_empty() => NO_OTHER_MEMBER.to_owned(),
            [] => NO_COPY_LEFT.to_owned(),
            names => format!("it waits to hear from {names:?}"),
        };
        self.explain(format!("this member {need}; {outlook}"), lack.gaps);
    }

    /// Logs `text`, unless it was the last thing said.
    fn explain(&self, text: String, missing: Vec<Span>) {
        let mut status = self.status.lock();
        if status.text != text {
            tracing::error!("{text}");
        }
        (status.text, status.missing) = (text, missing);
    }

    async fn serve_repair(&self, request: RepairRequest) -> Option<RepairResponse> {
        let scan = self.scan.lock().clone()?;
        let bytes = match request {
            RepairRequest::Inventory => {
                let inventory = Blob(scan.entry_inventory().encode());
                return Some(RepairResponse::Inventory {
                    inventory,
                    leads: None,
                    cluster: self.identity.binding(),
                    members: (*self.link.book().latest()).clone(),
                });
            }
            RepairRequest::Entries { term, from, end } => {
                let wanted = Run { term: Term(term.0), offsets: Offset(from.0)..Offset(end.0) };
                run_on(&*self.workers, move || repair_source::page_of_scan(&scan, wanted)).await
            }
            RepairRequest::Snapshot { offset, position } => {
                let (offset, position) = (Offset(offset.0), Position(position.0));
                run_on(&*self.workers, move || snapshot_page(scan.dir(), offset, position)).await
            }
            RepairRequest::Recheck { .. } => {
                self.is_outdated.store(true, Ordering::Relaxed);
                Ok(Vec::new())
            }
        };
        self.is_outdated.fetch_or(bytes.is_err(), Ordering::Relaxed);
        Some(RepairResponse::Bytes(Blob(bytes.unwrap_or_default())))
    }
}

/// What became of the old files, for the operator.
fn account_of_files(Replaced { set_aside, deleted, kept }: &Replaced) -> Vec<String> {
    let mut lines = Vec::new();
    if !set_aside.is_empty() {
        lines.push(format!("set aside {}; {HOW_TO_READ}", OffsetsOf(set_aside)));
    }
    if !deleted.is_empty() {
        lines.push(format!("deleted the originals of {}", deleted.join(", ")));
    }
    if !kept.is_empty() {
        let why = "as nothing proves them to be this log's";
        let advice = "they may hold the only copy of some entries, so check before you delete them";
        lines.push(format!("kept {}, {why}; {advice}", kept.join(", ")));
    }
    lines
}
