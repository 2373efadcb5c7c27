//! Tells a member that has moved from a duplicate: a second process, on a copy of its directory.
//!
//! Both speak under a member's id from another address than the membership records. Late messages
//! can make a move look like two processes, so neither their order nor a clock is taken as proof:
//!
//! 1. Another member, the observer, gets a call from such a suspect.
//! 2. It then sends a probe to the recorded address. Only a process that still runs there can answer.
//! 3. If one does, the observer tells the suspect, and quotes the id of its call.
//! 4. A suspect that made that call ran both before and after the answer, and so is a duplicate.
//!
//! The process at the recorded address is never a suspect, whichever of the two an observer heard
//! first.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::wire::Body;
use crate::cluster::membership::address_book::MOST_KNOWN;
use crate::cluster::membership::contact::Contact;
use crate::cluster::membership::{Listing, MemberId};
use crate::cluster::throttle::LogThrottle;

pub(super) struct DuplicateDetector {
    suspects: BTreeMap<MemberId, Suspect>,
    probe_interval: Duration,
    warning: LogThrottle,
}

struct Suspect {
    contact: Contact,
    /// The id of the suspect's call.
    call: u64,
    /// The id of the probe, which was drawn after that call came.
    probe: u64,
    probed: Instant,
}

/// What an observer is to send.
pub(super) enum Step {
    /// To the sender, which has only greeted: a message that makes it call.
    PromptCall,
    /// To the recorded address: a call with this id.
    Probe(u64),
    /// To `duplicate`: that it is one, if it made the call with this id.
    Tell { duplicate: Contact, call: u64 },
}

impl DuplicateDetector {
    pub fn new(probe_interval: Duration) -> Self {
        Self { suspects: BTreeMap::new(), probe_interval, warning: LogThrottle::default() }
    }

    /// Logs a duplicate. One of release 0.2 cannot read the notice and keeps running, so this is
    /// throttled.
    pub fn warn_of(&self, duplicate: &Contact, recorded: &Contact) {
        if self.warning.allows() {
            tracing::warn!(
                "{duplicate} runs beside the member {recorded}, on a copy of its directory or under \
                 its name; it is told to stop"
            );
        }
    }

    /// Sees a message from `sender` under the id `member`, which the membership has at `recorded`.
    pub fn observe<R>(
        &mut self,
        member: MemberId,
        recorded: &Contact,
        sender: &Contact,
        body: &Body<R>,
        fresh_id: impl FnOnce() -> u64,
    ) -> Option<Step> {
        let is_suspect = sender.name == recorded.name && sender.address != recorded.address;
        match *body {
            Body::Greeting if is_suspect => Some(Step::PromptCall),
            Body::Call { id, .. } if is_suspect => self.probe(member, sender, id, fresh_id),
            Body::Answer { id, .. } if sender == recorded => {
                self.suspects.get(&member).filter(|suspect| suspect.probe == id)?;
                let Suspect { contact, call, .. } = self.suspects.remove(&member)?;
                (contact != *recorded).then_some(Step::Tell { duplicate: contact, call })
            }
            _ => None,
        }
    }

    fn probe(
        &mut self,
        member: MemberId,
        sender: &Contact,
        call: u64,
        fresh_id: impl FnOnce() -> u64,
    ) -> Option<Step> {
        let now = Instant::now();
        match self.suspects.get_mut(&member) {
            Some(suspect) if now < suspect.probed + self.probe_interval => None,
            // Resend the probe under the same id. With a new id each time, every answer on a slow
            // network would come too late to match.
            Some(suspect) if suspect.contact == *sender => {
                suspect.probed = now;
                Some(Step::Probe(suspect.probe))
            }
            _ => {
                if self.suspects.len() >= MOST_KNOWN {
                    self.suspects.clear();
                }
                let (contact, probe) = (sender.clone(), fresh_id());
                self.suspects.insert(member, Suspect { contact, call, probe, probed: now });
                Some(Step::Probe(probe))
            }
        }
    }
}

/// Whether the newer of two memberships has `member` at another address than `address`. An observer
/// that is behind may take a member that has moved for the duplicate of what it left running.
pub(super) fn is_recorded_elsewhere(
    member: MemberId,
    address: &str,
    ours: &Listing,
    theirs: &Listing,
) -> bool {
    let newer = if ours.is_newer_than(theirs) { ours } else { theirs };
    newer.roster.contacts.get(&member).is_some_and(|recorded| recorded.address != address)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::membership::Roster;

    fn recording(address: &str, offset: u64) -> Listing {
        let contact = Contact { name: "n0".to_owned(), address: address.to_owned() };
        let roster = Roster { contacts: [(0, contact)].into(), ..Roster::founding(1) };
        Listing { term: 1, offset, roster }
    }

    #[test]
    fn the_newer_membership_says_which_process_is_the_member() {
        let (before, after) = (recording("old", 5), recording("new", 9));
        assert!(!is_recorded_elsewhere(0, "new", &after, &before));
        assert!(is_recorded_elsewhere(0, "old", &before, &after));
        assert!(is_recorded_elsewhere(0, "new", &before, &before));
    }
}
