//! Decides whose messages are taken. It turns away those of other clusters, other releases and
//! removed members, and says why on both sides.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::wire::Credentials;
use crate::cluster::identity::{Identity, PROTOCOL_VERSION};
use crate::cluster::membership::MemberId;
use crate::cluster::membership::address_book::AddressBook;
use crate::cluster::membership::contact::{Contact, Origin};
use crate::cluster::settings::{LOG_INTERVAL, REFUSAL_INTERVAL, Settings};
use crate::log::format::metadata::FIRST_JOINER_ID;

/// Refusals are remembered for this many senders. Any further sender is refused without being
/// logged or told.
const REMEMBERED_SENDERS: usize = 64;

const NO_MEMBER: &str = "it is not another member of this cluster";

const SAME_LIST: &str = "it logs its own list as it refuses this member; give all the same list";
const OTHER_DIRECTORY: &str = "one of the two has the directory of another cluster";
const JOIN_ANEW: &str = "one of the two was given an address or the directory of another cluster, \
    or is left from before a restore; correct its flags, or to move it to the other's cluster, have \
    it join (`--join`) with a new directory, and keep the old one";

pub(crate) struct Gate {
    identity: Arc<Identity>,
    book: Arc<AddressBook>,
    settings: Settings,
    founders_crc: u32,
    addresses_crc: u32,
    /// Whether each founder was bound to a cluster, to whichever, when it last spoke.
    bound_founders: Mutex<Vec<bool>>,
    /// A member that joined some cluster has called this one.
    has_met_a_joiner: AtomicBool,
    refusals: Mutex<BTreeMap<String, Refusal>>,
}

struct Refusal {
    why: String,
    /// No message under this name has been admitted since. The record is kept even after one is.
    /// Otherwise a member and a refused process of the same name would have the refusal logged each
    /// time they alternate.
    is_current: bool,
    logged: Instant,
    told: Option<Instant>,
}

pub(crate) enum Verdict {
    Admit,
    Refuse,
    /// As `Refuse`, and the sender is to be told, which is rate-limited.
    RefuseAndTell,
}

impl Gate {
    pub fn new(identity: &Arc<Identity>, book: &Arc<AddressBook>, settings: Settings) -> Self {
        let mut list = match book.origin() {
            Origin::Found(founders) => founders.clone(),
            Origin::Listed | Origin::Join(_) => Vec::new(),
        };
        list.sort();
        let addresses: Vec<_> = list.into_iter().map(|founder| founder.address).collect();
        Self {
            identity: identity.clone(),
            book: book.clone(),
            settings,
            // No name holds a NUL, since each is also that of a directory. An empty list gives 0.
            founders_crc: crc32fast::hash(book.founders().join("\0").as_bytes()),
            addresses_crc: crc32fast::hash(addresses.join("\0").as_bytes()),
            bound_founders: Mutex::new(vec![false; book.founders().len()]),
            has_met_a_joiner: AtomicBool::new(false),
            refusals: Mutex::default(),
        }
    }

    /// What this member says of itself in each message.
    pub fn credentials(&self) -> Credentials {
        Credentials {
            version: PROTOCOL_VERSION,
            founders: self.founders_crc,
            cluster: self.identity.binding(),
            addresses: self.addresses_crc,
            member: self.book.me(),
        }
    }

    /// Judges whether `sender` is of this cluster and this release. Its message is for the id `to`.
    pub fn judge(&self, sender: &Contact, theirs: &Credentials, to: Option<MemberId>) -> Verdict {
        match self.book.founders().iter().position(|name| *name == sender.name) {
            Some(index) => self.bound_founders.lock()[index] = theirs.cluster.is_bound,
            None if theirs.cluster.is_bound && self.book.policy().can_change => {
                self.has_met_a_joiner.store(true, Ordering::Relaxed);
            }
            None => {}
        }
        if let Some(objection) = self.objection(theirs) {
            return self.refuse(&sender.name, &objection);
        }
        if to.zip(self.book.me()).is_some_and(|(to, me)| to != me) {
            // The message is for another id. That is normal for a while after a member is replaced,
            // so the sender is not told.
            if theirs.cluster.is_bound && self.is_an_unbound_founder() {
                let objection = "its cluster has another member of this one's name or address; \
                    remove that one, and have this one join (`--join`) instead of founding";
                self.refuse(&sender.name, objection);
            }
            return Verdict::Refuse;
        }
        if let Some(refusal) = self.refusals.lock().get_mut(&sender.name) {
            refusal.is_current = false;
        }
        Verdict::Admit
    }

    /// The id of an admitted `sender`, which states `claimed`. It may be unknown here, as this
    /// member's log may be behind. The error says why the sender cannot be who it says.
    pub fn identify(
        &self,
        sender: &Contact,
        claimed: Option<MemberId>,
    ) -> Result<MemberId, &'static str> {
        let member = claimed.or_else(|| self.book.id_of(&sender.name)).ok_or(NO_MEMBER)?;
        let is_its_name = match self.book.contact(member) {
            Some(known) => known.name == sender.name,
            None => self.book.policy().can_change,
        };
        if !is_its_name || Some(member) == self.book.me() {
            return Err(NO_MEMBER);
        }
        // Two processes under one id could each give that member's vote.
        let present = self.book.heard_within(member, self.settings.election_timeout);
        if present.is_some_and(|present| present.address != sender.address) {
            return Err("that member has just spoken from another address");
        }
        self.book.note_heard(member, sender);
        Ok(member)
    }

    /// Whether this member, or one that it has heard, is known to belong to a cluster already. To
    /// found one then would put a second history beside the first.
    pub fn knows_of_a_cluster(&self) -> bool {
        self.identity.binding().is_bound
            || self.bound_founders.lock().contains(&true)
            || self.has_met_a_joiner.load(Ordering::Relaxed)
    }

    /// Why some other member is being refused, if any is.
    pub fn current_refusal(&self) -> Option<String> {
        let knows_the_members = !self.book.policy().can_change || self.identity.binding().is_bound;
        let could_be_a_member = |name: &str| !knows_the_members || self.book.id_of(name).is_some();
        let refusals = self.refusals.lock();
        let current = refusals.iter().find(|(name, it)| it.is_current && could_be_a_member(name));
        current.map(|(_, refusal)| refusal.why.clone())
    }

    /// Whether this member has yet to be let into a cluster.
    pub fn is_an_unbound_joiner(&self) -> bool {
        !self.identity.binding().is_bound && self.book.me().is_some_and(|me| me >= FIRST_JOINER_ID)
    }

    fn is_an_unbound_founder(&self) -> bool {
        !self.identity.binding().is_bound && !self.book.founders().is_empty()
    }

    fn objection(&self, theirs: &Credentials) -> Option<String> {
        let ours = self.credentials();
        if theirs.version != ours.version {
            return Some(format!(
                "it speaks version {} of the members' protocol, and this member speaks version {}; \
                 run the same release on all members",
                theirs.version, ours.version
            ));
        }
        // A member that joined has no list.
        let differ = |ours: u32, theirs: u32| ours != theirs && ours != 0 && theirs != 0;
        let are_founding = !ours.cluster.is_bound && !theirs.cluster.is_bound;
        let remedy =
            if are_founding || !self.book.policy().can_change { SAME_LIST } else { JOIN_ANEW };
        if differ(ours.founders, theirs.founders) {
            return Some(format!(
                "its cluster was founded with other members than this member's, {:?}; {remedy}",
                self.book.founders()
            ));
        }
        // Addresses are compared only while founding, since members may move later.
        if are_founding
            && differ(ours.addresses, theirs.addresses)
            && let Origin::Found(founders) = self.book.origin()
        {
            let list: Vec<_> = founders.iter().map(Contact::to_string).collect();
            return Some(format!(
                "its list of founders has other addresses than this member's, [{}]; {remedy}",
                list.join(", ")
            ));
        }
        let (ours, theirs) = (ours.cluster, theirs.cluster);
        let cause = if self.book.policy().can_change { JOIN_ANEW } else { OTHER_DIRECTORY };
        (ours.is_bound && theirs.is_bound && ours.id != theirs.id).then(|| {
            format!(
                "it belongs to the cluster {}, and this member to {}; {cause}",
                theirs.id, ours.id
            )
        })
    }

    fn refuse(&self, sender: &str, objection: &str) -> Verdict {
        let why = format!("refused {:.80}: {objection}", format!("{sender:?}"));
        let now = Instant::now();
        let mut refusals = self.refusals.lock();
        refusals.retain(|_, refusal| now < refusal.logged + LOG_INTERVAL);
        if refusals.len() >= REMEMBERED_SENDERS && !refusals.contains_key(sender) {
            return Verdict::Refuse;
        }
        if refusals.get(sender).is_some_and(|earlier| !earlier.is_current && earlier.why != why) {
            refusals.remove(sender);
        }
        let refusal = refusals.entry(sender.to_owned()).or_insert_with(|| {
            tracing::error!("{why}");
            Refusal { why, is_current: true, logged: now, told: None }
        });
        refusal.is_current = true;
        if refusal.told.is_some_and(|told| now < told + REFUSAL_INTERVAL) {
            return Verdict::Refuse;
        }
        refusal.told = Some(now);
        Verdict::RefuseAndTell
    }
}
