//! How a leader changes the members: on request, and by itself.
//!
//! Changes are made one at a time. Each is decided on the applied membership, and openraft takes it
//! only if no later one is in the log. A change of the voters passes through a joint membership.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::ChangeMembers;
use openraft::raft::Precondition;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{sleep, timeout};

use super::contact::Contact;
use super::roster::{MemberId, Membership, Roster};
use crate::cluster::election::failure_detector::FailureDetector;
use crate::cluster::election::leadership_transfer::{LeadershipTransfer, last_matched};
use crate::cluster::identity::Identity;
use crate::cluster::machine::Replicable;
use crate::cluster::proposals::leader::Leader;
use crate::cluster::raft::applier::{Applier, Raft};
use crate::cluster::raft::types::log_id;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Change};
use crate::cluster::settings::Settings;
use crate::log::format::metadata::FIRST_JOINER_ID;
use crate::units::Offset;

const MOST_MEMBERS: usize = 64;
const LONGEST_CONTACT_BYTES: usize = 1024;

const UNDER_WAY: &str = "another change of the members is under way";

pub(crate) struct Reconfiguration<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    identity: Arc<Identity>,
    applier: Applier<S>,
    leader: Arc<Leader<S>>,
    detector: Arc<FailureDetector<S>>,
    leadership_transfer: Arc<LeadershipTransfer<S>>,
    settings: Settings,
    changing: Mutex<()>,
}

/// The error is the answer for whoever asked.
type Step<T, S> = Result<T, Answer<<S as Replicable>::Receipt>>;

impl<S: Replicable> Reconfiguration<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        identity: &Arc<Identity>,
        applier: &Applier<S>,
        leader: &Arc<Leader<S>>,
        detector: &Arc<FailureDetector<S>>,
        leadership_transfer: &Arc<LeadershipTransfer<S>>,
        settings: Settings,
    ) -> Arc<Self> {
        Arc::new(Self {
            link: link.clone(),
            identity: identity.clone(),
            applier: applier.clone(),
            leader: leader.clone(),
            detector: detector.clone(),
            leadership_transfer: leadership_transfer.clone(),
            settings,
            changing: Mutex::default(),
        })
    }

    /// Answers a node that asks to join, whichever member this is.
    pub async fn admit(&self, raft: &Raft<S>, joiner: MemberId) -> Answer<S::Receipt> {
        let Some(leading) = self.detector.live_leader(raft) else {
            return Answer::Refused("the cluster has no leader".to_owned());
        };
        if leading.member != self.link.me() {
            let contact = self.link.book().contact(leading.member).unwrap_or_default();
            return Answer::LedBy { member: leading.member, contact };
        }
        let added = self.add_learner(raft, joiner).await;
        added.map_or_else(|answer| answer, |()| Answer::Welcome(self.identity.binding()))
    }

    /// Makes an operator's `change`, if this member leads. It is harmless to ask again.
    pub async fn make(&self, raft: &Raft<S>, change: Change) -> Answer<S::Receipt> {
        let made = match change {
            Change::Remove(member) => self.remove(raft, member).await,
            // The request names a term, so that a delayed duplicate cannot transfer the leadership
            // a second time.
            Change::Lead { term, .. }
                if self.detector.term_led(raft).map(|it| it.0) != Some(term.0) =>
            {
                Err(Answer::Refused("the leader has changed".to_owned()))
            }
            Change::Lead { transferee, .. } => self.transfer_leadership(raft, transferee).await,
        };
        made.map_or_else(|answer| answer, |()| Answer::Accepted)
    }

    /// The task that, whenever this member leads, finishes a change that was left halfway, records
    /// addresses, and makes voters of the learners that have caught up.
    pub async fn reconcile(&self, raft: &Raft<S>) {
        // Start as soon as the cluster id is bound, so that the founders' addresses are usually
        // recorded before the first write.
        self.identity.bound().await;
        // A learner has caught up once it has what was committed one round ago.
        let mut applied_before = self.applier.applied().offset;
        loop {
            let wanted = std::mem::replace(&mut applied_before, self.applier.applied().offset);
            let is_in_office = self.detector.term_led(raft) == Some(self.applier.applied().term)
                && self.detector.leaders_trouble().is_none();
            if is_in_office && let Ok(_turn) = self.changing.try_lock() {
                // What fails is tried again in the next round.
                let _ = self.reconcile_once(raft, wanted).await;
            }
            sleep(self.settings.reconcile_interval()).await;
        }
    }

    async fn reconcile_once(&self, raft: &Raft<S>, wanted: Offset) -> Step<(), S> {
        let membership = self.applier.membership();
        let roster = &membership.roster;
        if roster.voters.len() > 1 {
            if !roster.staying_voters().contains(&self.link.me()) {
                self.leadership_transfer.transfer(raft, 0).await;
                return Ok(());
            }
            return self.commit(raft, &membership, ChangeMembers::AddVoterIds([].into())).await;
        }
        let moved = self.unrecorded_contacts(roster);
        if !moved.is_empty() {
            self.commit(raft, &membership, ChangeMembers::SetNodes(moved.clone())).await?;
            moved.values().for_each(|contact| tracing::info!("recorded the member {contact}"));
            return Ok(());
        }
        let has_caught_up = |&learner: &MemberId| {
            let end = last_matched(raft, learner).map_or(0, |index| index + 1);
            Offset(end) >= wanted.max(membership.offset + 1) && self.link.is_responsive(learner)
        };
        let mut learners = roster.members().into_iter().filter(|&it| !roster.is_voter(it));
        if let Some(learner) = learners.find(has_caught_up) {
            self.commit(raft, &membership, ChangeMembers::AddVoterIds([learner].into())).await?;
            tracing::info!("{} has caught up, and is now a voter", self.link.name(learner));
        }
        Ok(())
    }

    /// The members whose addresses `roster` lacks, or has wrong.
    fn unrecorded_contacts(&self, roster: &Roster) -> BTreeMap<MemberId, Contact> {
        let book = self.link.book();
        let unrecorded = |member| {
            let recorded = roster.contacts.get(&member);
            let present = if member == self.link.me() || recorded.is_none() {
                book.contact(member)
            } else {
                book.heard_within(member, self.settings.lease())
            };
            let present = present.filter(|it| !it.address.is_empty() && Some(it) != recorded)?;
            Some((member, present))
        };
        roster.members().into_iter().filter_map(unrecorded).collect()
    }

    async fn add_learner(&self, raft: &Raft<S>, joiner: MemberId) -> Step<(), S> {
        let (_turn, membership) = self.take_turn(raft).await?;
        let contact = self.link.book().contact(joiner).unwrap_or_default();
        if membership.roster.contains(joiner) && !membership.roster.is_voter(joiner) {
            return Ok(());
        }
        if let Some(objection) = self.objection_to(joiner, &contact, &membership) {
            return Err(Answer::Rejected(objection));
        }
        let added = ChangeMembers::AddNodes([(joiner, contact.clone())].into());
        self.commit(raft, &membership, added).await?;
        tracing::info!("added the learner {contact}");
        Ok(())
    }

    fn objection_to(&self, id: MemberId, joiner: &Contact, present: &Membership) -> Option<String> {
        let members = present.roster.members();
        if id < FIRST_JOINER_ID || members.contains(&id) || present.removed.contains(&id) {
            return Some("its id has been used before; move its directory away first".to_owned());
        }
        let is_usable = |text: &String| (1..=LONGEST_CONTACT_BYTES).contains(&text.len());
        if !is_usable(&joiner.name) || !is_usable(&joiner.address) {
            return Some(format!("a name and an address take 1 to {LONGEST_CONTACT_BYTES} bytes"));
        }
        if members.len() >= MOST_MEMBERS {
            return Some(format!("it has {MOST_MEMBERS} members, which is the most"));
        }
        let mut others = members.into_iter().filter_map(|member| self.link.book().contact(member));
        let rival = others.find(|it| it.name == joiner.name || it.address == joiner.address)?;
        let shared = if rival.name == joiner.name { "name" } else { "address" };
        Some(format!(
            "its {shared} is in use by the member {rival}; to replace that member, remove it first \
             (`walnode member remove`)"
        ))
    }

    async fn remove(&self, raft: &Raft<S>, member: MemberId) -> Step<(), S> {
        let (_turn, membership) = self.take_turn(raft).await?;
        if !membership.roster.contains(member) {
            return Ok(());
        }
        let name = self.link.name(member);
        let change = if membership.roster.is_voter(member) {
            let mut staying = membership.roster.staying_voters();
            staying.remove(&member);
            self.expect_live_majority(&staying, &name).await?;
            ChangeMembers::RemoveVoters([member].into())
        } else {
            ChangeMembers::RemoveNodes([member].into())
        };
        if member == self.link.me() {
            self.leadership_transfer.transfer(raft, 0).await;
            return Err(Answer::Refused(
                "the leader must transfer the leadership before it is removed".to_owned(),
            ));
        }
        self.commit(raft, &membership, change).await?;
        tracing::info!("removed the member {name}");
        self.link.tell_of_removal(member);
        Ok(())
    }

    /// Asks `voters` now, since a member that died a moment ago still looks alive.
    async fn expect_live_majority(
        &self,
        voters: &BTreeSet<MemberId>,
        leaving: &str,
    ) -> Step<(), S> {
        if voters.is_empty() {
            return Err(Answer::Rejected(format!("{leaving:?} is the cluster's only voter")));
        }
        let ask = |&voter: &MemberId| async move {
            (voter, voter == self.link.me() || self.leadership_transfer.can_lead(voter, 0).await)
        };
        let mut answers: FuturesUnordered<_> = voters.iter().map(ask).collect();
        let (mut live, mut absent) = (0, Vec::new());
        while let Some((voter, is_live)) = answers.next().await {
            if is_live {
                live += 1;
            } else {
                absent.push(self.link.name(voter));
            }
            if 2 * live > voters.len() {
                return Ok(());
            }
        }
        absent.sort();
        Err(Answer::Rejected(format!(
            "removing {leaving:?} would leave no live majority: of the {} other voters, {absent:?} \
             cannot take part now",
            voters.len()
        )))
    }

    async fn transfer_leadership(&self, raft: &Raft<S>, transferee: MemberId) -> Step<(), S> {
        let (_turn, membership) = self.take_turn(raft).await?;
        if transferee == self.link.me() {
            return Ok(());
        }
        let name = self.link.name(transferee);
        if !membership.roster.is_voter(transferee) {
            return Err(Answer::Rejected(format!("{name:?} is no voter, and so cannot lead")));
        }
        if !self.leadership_transfer.can_lead(transferee, 0).await {
            let why = "it is down, stopping, catching up or short of disk space";
            return Err(Answer::Rejected(format!("{name:?} cannot lead now: {why}")));
        }
        self.leadership_transfer.transfer_to(raft, [transferee].into(), 0).await;
        if self.detector.live_leader(raft).is_some_and(|leading| leading.member == transferee) {
            return Ok(());
        }
        Err(Answer::Uncertain(format!("{name:?} has not taken over")))
    }

    /// Waits for earlier changes to finish, and returns the current membership, confirmed by a read
    /// index.
    async fn take_turn(&self, raft: &Raft<S>) -> Step<(MutexGuard<'_, ()>, Arc<Membership>), S> {
        let confirmed = async {
            let turn = self.changing.lock().await;
            let needed = match self.leader.read_index(raft).await {
                Answer::ReadIndex(needed) => Offset(needed.0),
                refusal => return Err(refusal),
            };
            self.identity.bound().await;
            let mut progress = self.applier.watch_progress();
            let _ = progress.wait_for(|progress| progress.applied.offset >= needed).await;
            Ok((turn, self.applier.membership()))
        };
        let under_way = || Answer::Refused(UNDER_WAY.to_owned());
        let (turn, membership) =
            timeout(self.settings.outcome_wait(), confirmed).await.map_err(|_| under_way())??;
        let is_settled = membership.roster.voters.len() == 1
            && *self.link.book().latest() == membership.listing();
        if is_settled { Ok((turn, membership)) } else { Err(under_way()) }
    }

    /// Commits `change`, unless the log has a later membership than `decided_on`.
    async fn commit(
        &self,
        raft: &Raft<S>,
        decided_on: &Membership,
        change: ChangeMembers<MemberId, Contact>,
    ) -> Step<(), S> {
        let last_membership_log_id = Some(log_id(decided_on.term, decided_on.offset));
        let unchanged = Precondition::LastMembershipLogId { last_membership_log_id };
        let changing = raft.change_membership_if(change, false, [unchanged]);
        let why = match self.detector.await_outcome(changing).await {
            Some(Ok(_)) => return Ok(()),
            Some(Err(_)) => "the leader lost its place during the change",
            None => "no majority answered in time",
        };
        Err(Answer::Uncertain(why.to_owned()))
    }
}
