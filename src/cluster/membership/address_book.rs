//! Who the members are and where, as far as this process knows. It is kept across a healing.
//!
//! An address has three sources. The best is the member itself, which states it in every message.
//! Next comes the membership, this member's own or another's, and last the [`Origin`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::contact::{Contact, Origin};
use super::policy::MembershipPolicy;
use super::roster::{Listing, MemberId, Membership, Roster, id_among};
use crate::log::format::metadata::FIRST_JOINER_ID;

/// Of the nodes that have spoken or been spoken of, no more are remembered than this.
pub(crate) const MOST_KNOWN: usize = 256;

pub(crate) struct AddressBook {
    own: Contact,
    origin: Origin,
    /// Sorted. Empty on a member that joined.
    founders: Vec<String>,
    known: Mutex<Known>,
    /// Why this process is no member, once it has been told.
    dismissal: watch::Sender<Option<Dismissal>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Dismissal {
    Removed,
    /// Its request to join was refused, for this reason.
    NotAdmitted(String),
    /// It has run beside another process with its id, which is the member.
    Duplicate,
}

/// Where to look for the other members.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Search {
    /// Where the membership has them. The [`Origin`] may list members that are long gone, so it is
    /// used only if the membership is not enough.
    Narrow,
    /// At the addresses of the [`Origin`] too.
    Wide,
}

#[derive(Default)]
struct Known {
    /// `None` only while the metadata is lost, until all other members have answered.
    me: Option<MemberId>,
    /// The last membership in this member's log. In Raft it takes effect even before it is
    /// committed.
    latest: Arc<Listing>,
    applied: Arc<Membership>,
    /// The name and address that each sender last stated, and when.
    heard: BTreeMap<MemberId, (Contact, Instant)>,
    /// Addresses that were learnt second-hand, from other members.
    gossip: BTreeMap<MemberId, Contact>,
}

impl AddressBook {
    pub fn new(own: Contact, origin: Origin, founders: Vec<String>) -> Self {
        let (known, dismissal) = Default::default();
        let book = Self { own, origin, founders, known, dismissal };
        book.set_latest(Listing::default());
        if !book.policy().can_change {
            book.known.lock().me = book.founder_named(&book.own.name);
        }
        book
    }

    pub fn own(&self) -> &Contact {
        &self.own
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    pub fn founders(&self) -> &[String] {
        &self.founders
    }

    pub fn policy(&self) -> &'static MembershipPolicy {
        MembershipPolicy::of(&self.origin)
    }

    pub fn me(&self) -> Option<MemberId> {
        self.known.lock().me
    }

    pub fn set_me(&self, me: MemberId) {
        self.known.lock().me = Some(me);
    }

    pub fn latest(&self) -> Arc<Listing> {
        self.known.lock().latest.clone()
    }

    /// While the log names no members, the founders are taken as the members.
    pub fn set_latest(&self, mut latest: Listing) {
        if latest.roster.is_empty() && !self.founders.is_empty() {
            latest.roster = Roster::founding(self.founders.len());
        }
        let known = &mut *self.known.lock();
        for (id, contact) in &latest.roster.contacts {
            // The membership records a move, so forget the old address that was heard. Followers do
            // not talk to each other, so nothing else would correct it.
            let has_moved = known.latest.roster.contacts.get(id).is_some_and(|old| old != contact);
            if has_moved && known.heard.get(id).is_some_and(|(heard, _)| heard != contact) {
                known.heard.remove(id);
            }
        }
        known.latest = Arc::new(latest);
    }

    pub fn set_applied(&self, applied: Arc<Membership>) {
        self.known.lock().applied = applied;
    }

    /// Whether the removal of `member` is known to be committed.
    pub fn is_removed(&self, member: MemberId) -> bool {
        let applied = &self.known.lock().applied;
        // A cluster that was restored from a backup starts with one founder, and has no record that
        // the others were removed.
        let is_a_lost_founder = member < FIRST_JOINER_ID
            && !applied.roster.is_empty()
            && !applied.roster.contains(member);
        is_a_lost_founder || applied.removed.contains(&member)
    }

    /// Whether `member` is not yet known to be a voter for good: the second of the two entries that
    /// promote it has not been applied. Until then an election also needs a majority without it.
    pub fn awaits_promotion(&self, member: MemberId) -> bool {
        let applied = &self.known.lock().applied;
        applied.roster.voters.first().is_some_and(|voters| !voters.contains(&member))
    }

    /// Where `member` is most likely to be found.
    pub fn contact(&self, member: MemberId) -> Option<Contact> {
        let known = self.known.lock();
        if known.me == Some(member) {
            return Some(self.own.clone());
        }
        let heard = known.heard.get(&member).map(|(contact, _)| contact);
        let found = heard.or_else(|| known.recorded(member)).cloned();
        found.or_else(|| self.founder(member))
    }

    pub fn name(&self, member: MemberId) -> String {
        self.contact(member).map_or_else(|| "an unknown member".to_owned(), |contact| contact.name)
    }

    /// Whether `member` has this process's name, and so is this member or one that it replaced.
    pub fn has_own_name(&self, member: MemberId) -> bool {
        self.contact(member).is_some_and(|contact| contact.name == self.own.name)
    }

    /// The id of the member called `name`, for a sender that has lost its own. Gossip is tried
    /// last, and is all that is left if this member has lost its membership as well.
    pub fn id_of(&self, name: &str) -> Option<MemberId> {
        let listed = self.latest().roster.members().into_iter().find(|&it| self.name(it) == name);
        listed.or_else(|| id_among(&self.known.lock().gossip, name))
    }

    /// What `member` has said of itself within the last `period`.
    pub fn heard_within(&self, member: MemberId, period: Duration) -> Option<Contact> {
        let known = self.known.lock();
        let (contact, at) = known.heard.get(&member)?;
        (at.elapsed() < period).then(|| contact.clone())
    }

    pub fn note_heard(&self, member: MemberId, contact: &Contact) {
        let known = &mut *self.known.lock();
        if let Some((noted, at)) = known.heard.get_mut(&member) {
            noted.clone_from(contact);
            *at = Instant::now();
            return;
        }
        if known.heard.len() >= MOST_KNOWN
            && let Some((&oldest, _)) = known.heard.iter().min_by_key(|(_, (_, at))| *at)
        {
            known.heard.remove(&oldest);
        }
        known.heard.insert(member, (contact.clone(), Instant::now()));
    }

    pub fn note_gossip(&self, contacts: &BTreeMap<MemberId, Contact>) {
        let gossip = &mut self.known.lock().gossip;
        if gossip.len() + contacts.len() > MOST_KNOWN {
            gossip.clear();
        }
        gossip.extend(contacts.iter().take(MOST_KNOWN).map(|(&id, it)| (id, it.clone())));
    }

    /// The other members by this one's log, and whoever else has spoken within the last `period`.
    pub fn others(&self, period: Duration) -> BTreeSet<MemberId> {
        let known = self.known.lock();
        let mut others = known.latest.roster.members();
        others
            .extend(known.heard.iter().filter(|(_, (_, at))| at.elapsed() < period).map(|it| it.0));
        others.retain(|&it| Some(it) != known.me && !known.applied.removed.contains(&it));
        others
    }

    /// Every place at which another member may be, with its id where that is known.
    pub(crate) fn possible_addresses(&self, search: Search) -> BTreeMap<Contact, Option<MemberId>> {
        let mut places = BTreeMap::new();
        if !self.policy().has_addresses {
            return places;
        }
        if search == Search::Wide || !self.membership_locates_all() {
            places.extend(self.given_places().into_iter().map(|place| (place, None)));
        }
        let known = self.known.lock();
        for member in known.latest.roster.members() {
            let heard = known.heard.get(&member).map(|(contact, _)| contact);
            for contact in [heard, known.recorded(member), known.gossip.get(&member)] {
                places.extend(contact.map(|contact| (contact.clone(), Some(member))));
            }
        }
        places.retain(|place, _| place.name != self.own.name && place.address != self.own.address);
        places
    }

    pub fn dismiss(&self, dismissal: Dismissal) {
        self.dismissal.send_if_modified(|told| {
            let is_news = told.is_none();
            told.get_or_insert(dismissal);
            is_news
        });
    }

    pub fn is_duplicate(&self) -> bool {
        *self.dismissal.borrow() == Some(Dismissal::Duplicate)
    }

    pub fn dismissal(&self) -> Option<Dismissal> {
        self.dismissal.borrow().clone()
    }

    /// Returns once this process has been told that it is no member.
    pub async fn dismissed(&self) -> Dismissal {
        let mut dismissal = self.dismissal.subscribe();
        let told = dismissal.wait_for(Option::is_some).await.ok().and_then(|told| told.clone());
        told.expect("the sender outlives this wait")
    }

    /// Whether the membership has addresses for other members and for all of them, and this one has
    /// not moved. If it has, all may have, and only the [`Origin`] would say where to.
    fn membership_locates_all(&self) -> bool {
        let roster = &self.latest().roster;
        let own = self.me().and_then(|me| roster.contacts.get(&me));
        own == Some(&self.own)
            && roster.contacts.len() > 1
            && roster.contacts.len() == roster.members().len()
    }

    /// The places that the [`Origin`] gives, but for those of founders that have been removed.
    fn given_places(&self) -> Vec<Contact> {
        let roster = &self.latest().roster;
        let is_gone = |name: &str| {
            self.founder_named(name).is_some_and(|founder| !roster.contains(founder))
                && roster.id_of(name).is_none()
        };
        let unnamed = |address: &String| Contact { name: String::new(), address: address.clone() };
        match &self.origin {
            Origin::Listed => Vec::new(),
            Origin::Found(founders) => {
                founders.iter().filter(|founder| !is_gone(&founder.name)).cloned().collect()
            }
            Origin::Join(seeds) => seeds.iter().map(unnamed).collect(),
        }
    }

    fn founder(&self, member: MemberId) -> Option<Contact> {
        let name = self.founders.get(usize::try_from(member).ok()?)?;
        let given = match &self.origin {
            Origin::Found(founders) => founders.iter().find(|founder| founder.name == *name),
            Origin::Listed | Origin::Join(_) => None,
        };
        Some(given.cloned().unwrap_or_else(|| Contact::named(name)))
    }

    fn founder_named(&self, name: &str) -> Option<MemberId> {
        self.founders.iter().position(|founder| founder == name).map(|index| index as MemberId)
    }
}

impl Known {
    fn recorded(&self, member: MemberId) -> Option<&Contact> {
        let sources = [&self.latest.roster.contacts, &self.gossip, &self.applied.roster.contacts];
        sources.into_iter().find_map(|contacts| contacts.get(&member))
    }
}

impl std::fmt::Display for Dismissal {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Removed => formatter.write_str(
                "this member has been removed from its cluster; to bring it back, move its directory \
                 away, and have it join (`--join`)",
            ),
            Self::Duplicate => formatter.write_str(
                "this directory is a copy of a member's, or bears its name, and has run while that \
                 member was running at its own address; two servers that act as one member can lose \
                 writes, so this one never takes part again; to add a member, move this directory \
                 away, and have it join under a name of its own (`--join`)",
            ),
            Self::NotAdmitted(why) => {
                write!(formatter, "the cluster does not let this member join: {why}")
            }
        }
    }
}
