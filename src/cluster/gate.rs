//! Turns away the messages of other clusters and other releases, and says why on both sides.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::identity::{Identity, PROTOCOL_VERSION};
use super::wire::Credentials;

/// How often one sender is told of its refusal, and how often that is logged here.
const TELL_INTERVAL: Duration = Duration::from_secs(1);
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// Refusals are remembered for this many senders. Others are refused without a word.
const REMEMBERED_SENDERS: usize = 64;

pub(super) struct Gate {
    identity: Arc<Identity>,
    founders: Vec<String>,
    founders_crc: u32,
    /// Whether each founder was bound to a cluster, to whichever, when it last spoke.
    bound_founders: Mutex<Vec<bool>>,
    refusals: Mutex<BTreeMap<String, Refusal>>,
}

struct Refusal {
    why: String,
    logged: Instant,
    told: Option<Instant>,
}

pub(super) enum Verdict {
    Admit,
    Refuse,
    /// The sender is due to be told.
    RefuseAndTell,
}

impl Gate {
    pub fn new(identity: &Arc<Identity>, founders: &[String]) -> Self {
        Self {
            identity: identity.clone(),
            founders: founders.to_vec(),
            // No name holds a NUL, since each is also that of a directory.
            founders_crc: crc32fast::hash(founders.join("\0").as_bytes()),
            bound_founders: Mutex::new(vec![false; founders.len()]),
            refusals: Mutex::default(),
        }
    }

    /// What this member says of itself in each message.
    pub fn credentials(&self) -> Credentials {
        let cluster = self.identity.claim();
        Credentials { version: PROTOCOL_VERSION, founders: self.founders_crc, cluster }
    }

    /// Judges a message from the node called `sender`.
    pub fn judge(&self, sender: &str, theirs: &Credentials) -> Verdict {
        if let Some(index) = self.founders.iter().position(|name| name == sender) {
            self.bound_founders.lock()[index] = theirs.cluster.is_bound;
        }
        match self.objection(theirs) {
            Some(objection) => self.refuse(sender, &objection),
            None => {
                self.refusals.lock().remove(sender);
                Verdict::Admit
            }
        }
    }

    /// Whether this member, or another of its list, is known to belong to a cluster already. To
    /// found one then would put a second history beside the first.
    pub fn knows_of_a_cluster(&self) -> bool {
        self.identity.claim().is_bound || self.bound_founders.lock().contains(&true)
    }

    /// Why some member of this one's list is being refused, if any is.
    pub fn standing_refusal(&self) -> Option<String> {
        let refusals = self.refusals.lock();
        self.founders.iter().find_map(|name| Some(refusals.get(name)?.why.clone()))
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
        if theirs.founders != ours.founders {
            return Some(format!(
                "its cluster was founded with other members than this member's, {:?}; it logs its \
                 own list as it refuses this member; give all the same list",
                self.founders
            ));
        }
        let (ours, theirs) = (ours.cluster, theirs.cluster);
        (ours.is_bound && theirs.is_bound && ours.id != theirs.id).then(|| {
            format!(
                "it belongs to the cluster {}, and this member to {}; \
                 one of the two has the directory of another cluster",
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
        let refusal = refusals.entry(sender.to_owned()).or_insert_with(|| {
            tracing::error!("{why}");
            Refusal { why, logged: now, told: None }
        });
        if refusal.told.is_some_and(|told| now < told + TELL_INTERVAL) {
            return Verdict::Refuse;
        }
        refusal.told = Some(now);
        Verdict::RefuseAndTell
    }
}
