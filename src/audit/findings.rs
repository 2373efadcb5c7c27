//! A running node's count of the damage that it has found, healed, and had to give up on.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::damage::{DamagedPlace, Span};
use crate::units::Offset;

#[derive(Default)]
pub(crate) struct Findings(Mutex<Tally>);

#[derive(Default)]
struct Tally {
    /// The entries that each place takes, by its file and byte, until a healing has ended.
    open: BTreeMap<(String, u64), Option<Span>>,
    /// The places that healings have dealt with, and how many of those they have healed.
    closed: u64,
    healed: u64,
    /// The damaged entries that no healing brought back.
    lost: Vec<Span>,
}

impl Findings {
    /// Counts `place`, unless it is known. Returns whether it was new.
    pub fn note(&self, place: &DamagedPlace) -> bool {
        self.0.lock().open.insert((place.file.clone(), place.byte), place.offsets).is_none()
    }

    /// Ends a healing after which the log begins at `start`. Damaged entries below that are lost, and
    /// all other places are healed. Returns how many places were healed, and the lost entries.
    pub fn note_healing(&self, start: Offset) -> (u64, Vec<Span>) {
        let mut tally = self.0.lock();
        let places = std::mem::take(&mut tally.open);
        let below_start = |span: &Span| Offset(span.first)..Offset(span.last + 1).min(start);
        let mut lost: Vec<_> =
            places.values().flatten().filter_map(|span| Span::of(&below_start(span))).collect();
        lost.sort_unstable_by_key(|span| span.first);
        let healed = (places.len() - lost.len()) as u64;
        tally.closed += places.len() as u64;
        tally.healed += healed;
        tally.lost.extend(&lost);
        (healed, lost)
    }

    pub fn found(&self) -> u64 {
        let tally = self.0.lock();
        tally.closed + tally.open.len() as u64
    }

    pub fn healed(&self) -> u64 {
        self.0.lock().healed
    }

    pub fn lost(&self) -> Vec<Span> {
        self.0.lock().lost.clone()
    }
}
