//! Keeps what applying an entry gave until the caller who appended it comes for it.
//!
//! A member may apply an entry before the leader's answer says whose it is. So while any caller
//! does not yet know its offset, the outputs of all entries are kept, up to a bound.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::units::Offset;

/// The most outputs that are kept: twice as many as a leader lets wait to be applied. The oldest go
/// first.
const MOST_KEPT: usize = 1 << 17;

pub(super) struct Outputs<T>(Mutex<Shelf<T>>);

struct Shelf<T> {
    kept: BTreeMap<Offset, T>,
    /// The lowest offset that each claim may be for, and its number.
    claims: BTreeSet<(Offset, u64)>,
    next_number: u64,
    /// The entries below this have been offered.
    offered: Offset,
}

/// An interest in the output of one entry, which is yet to be applied.
pub(super) struct Claim<T> {
    outputs: Arc<Outputs<T>>,
    key: (Offset, u64),
}

impl<T> Outputs<T> {
    pub fn new() -> Arc<Self> {
        let (kept, claims) = Default::default();
        Arc::new(Self(Mutex::new(Shelf { kept, claims, next_number: 0, offered: Offset(0) })))
    }

    /// Registers a caller's interest in an output. Call it before the entry is proposed.
    pub fn claim(self: &Arc<Self>) -> Claim<T> {
        let mut shelf = self.0.lock();
        let key = (shelf.offered, shelf.next_number);
        shelf.next_number += 1;
        shelf.claims.insert(key);
        Claim { outputs: self.clone(), key }
    }

    /// An entry that is applied again, to a second state or after healing, is passed over.
    pub fn offer(&self, offset: Offset, output: T) {
        let mut shelf = self.0.lock();
        if offset < shelf.offered {
            return;
        }
        shelf.offered = offset + 1;
        if shelf.may_be_claimed(offset) {
            shelf.kept.insert(offset, output);
            if shelf.kept.len() > MOST_KEPT {
                shelf.kept.pop_first();
            }
        }
    }
}

impl<T> Shelf<T> {
    fn may_be_claimed(&self, offset: Offset) -> bool {
        self.claims.first().is_some_and(|&(lowest, _)| lowest <= offset)
    }

    fn release(&mut self, key: (Offset, u64)) {
        self.claims.remove(&key);
        while self.kept.first_key_value().is_some_and(|(&at, _)| !self.may_be_claimed(at)) {
            self.kept.pop_first();
        }
    }
}

impl<T> Claim<T> {
    /// The output of the entry at `offset`, if it is here. If not, nothing before it is kept for
    /// this claim any more, so a member that is far behind keeps nothing while it catches up.
    pub fn take(&mut self, offset: Offset) -> Option<T> {
        let mut shelf = self.outputs.0.lock();
        let output = shelf.kept.remove(&offset);
        if output.is_none() && self.key.0 < offset {
            let wider = self.key;
            self.key.0 = offset;
            shelf.claims.insert(self.key);
            shelf.release(wider);
        }
        output
    }
}

impl<T> Drop for Claim<T> {
    fn drop(&mut self) {
        self.outputs.0.lock().release(self.key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_output_is_kept_only_while_a_claim_may_be_for_it() {
        let outputs = Outputs::new();
        let offer = |offsets: std::ops::Range<u64>| {
            offsets.for_each(|offset| outputs.offer(Offset(offset), offset));
        };
        let kept = || outputs.0.lock().kept.values().copied().collect::<Vec<_>>();
        offer(0..3);
        assert_eq!(kept(), [0; 0]);

        let (mut early, mut late) = (outputs.claim(), outputs.claim());
        offer(0..6);
        assert_eq!(early.take(Offset(4)), Some(4));
        drop(early);
        assert_eq!(kept(), [3, 5]);
        assert_eq!(late.take(Offset(9)), None);
        offer(6..11);
        assert_eq!(kept(), [9, 10]);
        assert_eq!(late.take(Offset(9)), Some(9));
        drop(late);
        assert_eq!(kept(), [0; 0]);

        let mut unanswered = outputs.claim();
        offer(11..MOST_KEPT as u64 + 20);
        assert_eq!(kept().len(), MOST_KEPT);
        assert_eq!(unanswered.take(Offset(11)), None);
    }
}
