//! Sees to it that a forwarded write enters the log at most once, however often it is sent.
//!
//! A forward names a term, and is taken only by that term's leader. One process leads a term from
//! its start to its end, so that process's memory of the forwards it has seen is all that is needed.

use std::collections::{BTreeMap, HashMap};

use tokio::sync::oneshot;

use crate::cluster::membership::MemberId;
use crate::cluster::wire::Answer;
use crate::units::Term;

/// Forwards that are remembered for each caller. An older one is taken for a repeat.
const REMEMBERED: usize = 1 << 15;

/// `R` is the state machine's receipt.
pub(super) struct Forwards<R> {
    /// Forwards for an earlier term may have been taken, and forgotten.
    term: Term,
    /// By member and boot.
    callers: HashMap<(MemberId, u64), Seen<R>>,
}

/// Which forward a call is.
#[derive(Clone, Copy)]
pub(super) struct ForwardId {
    pub term: Term,
    pub member: MemberId,
    pub boot: u64,
    pub number: u64,
}

struct Seen<R> {
    /// Those below this are no longer told apart.
    floor: u64,
    /// By number.
    fates: BTreeMap<u64, Fate<R>>,
    /// Who waits for which number to come.
    followers: BTreeMap<u64, oneshot::Sender<()>>,
}

/// What became of a forward.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Fate<R> {
    /// It is under way, or its outcome never came.
    Open,
    Applied(R),
    Refused(String),
    Uncertain(String),
}

impl<R> Fate<R> {
    pub fn of(answer: Option<Answer<R>>) -> Self {
        match answer {
            Some(Answer::Applied(receipt)) => Self::Applied(receipt),
            Some(Answer::Refused(why)) => Self::Refused(why),
            Some(Answer::Uncertain(why)) => Self::Uncertain(why),
            _ => Self::Open,
        }
    }

    pub fn into_answer(self) -> Answer<R> {
        match self {
            Self::Open => Answer::Busy,
            Self::Applied(receipt) => Answer::Applied(receipt),
            Self::Refused(why) => Answer::Refused(why),
            Self::Uncertain(why) => Answer::Uncertain(why),
        }
    }
}

impl<R: Clone> Forwards<R> {
    /// For a process that starts in `term`, which an earlier process may have led.
    pub fn after(term: Term) -> Self {
        Self { term: Term(term.0 + 1), callers: HashMap::new() }
    }

    /// `None` if this is the first copy, which is then to be served.
    pub fn sight(&mut self, id: ForwardId) -> Option<Fate<R>> {
        let Some(seen) = self.caller(id) else {
            return Some(Fate::Uncertain("the leader has changed".to_owned()));
        };
        if id.number < seen.floor {
            return Some(Fate::Open);
        }
        if let Some(fate) = seen.fates.get(&id.number) {
            return Some(fate.clone());
        }
        seen.fates.insert(id.number, Fate::Open);
        seen.followers.remove(&id.number);
        if seen.fates.len() > REMEMBERED {
            seen.floor = seen.fates.pop_first().map_or(0, |(oldest, _)| oldest.saturating_add(1));
        }
        None
    }

    /// Keeps the answer for the next copy, in case this one is lost.
    pub fn settle(&mut self, id: ForwardId, fate: Fate<R>) {
        if let Some(known) = self.caller(id).and_then(|seen| seen.fates.get_mut(&id.number)) {
            *known = fate;
        }
    }

    /// Gives a channel that closes when the forward `id` is sighted, unless it has been.
    pub fn expect(&mut self, id: ForwardId) -> Option<oneshot::Receiver<()>> {
        let seen = self.caller(id)?;
        if id.number < seen.floor || seen.fates.contains_key(&id.number) {
            return None;
        }
        if seen.followers.len() >= REMEMBERED {
            seen.followers.pop_first();
        }
        let (sender, sighted) = oneshot::channel();
        seen.followers.insert(id.number, sender);
        Some(sighted)
    }

    fn caller(&mut self, id: ForwardId) -> Option<&mut Seen<R>> {
        if id.term < self.term {
            return None;
        }
        if id.term > self.term {
            *self = Self { term: id.term, callers: HashMap::new() };
        }
        let unseen = || Seen { floor: 0, fates: BTreeMap::new(), followers: BTreeMap::new() };
        Some(self.callers.entry((id.member, id.boot)).or_insert_with(unseen))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forward_is_first_only_once_however_late_its_copy_comes() {
        let id = |term, boot, number| ForwardId { term: Term(term), member: 1, boot, number };
        let is_forgotten = |fate| matches!(fate, Some(Fate::Uncertain(_)));
        let mut forwards = Forwards::after(Term(4));
        assert!(is_forgotten(forwards.sight(id(4, 7, 0))));
        for number in 0..=REMEMBERED as u64 {
            assert_eq!(forwards.sight(id(5, 7, number)), None);
        }
        forwards.settle(id(5, 7, 9), Fate::Applied("receipt"));
        assert_eq!(forwards.sight(id(5, 7, 0)), Some(Fate::Open));
        assert_eq!(forwards.sight(id(5, 7, 9)), Some(Fate::Applied("receipt")));
        assert_eq!(forwards.sight(id(5, 8, 9)), None, "the caller restarted");
        assert_eq!(forwards.sight(id(6, 7, 9)), None);
        assert!(is_forgotten(forwards.sight(id(5, 7, 9))));
    }
}
