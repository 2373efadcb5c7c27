//! A running node's count of the damage that it has found and healed.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::damage::DamagedPlace;

#[derive(Default)]
pub(crate) struct Findings(Mutex<Tally>);

#[derive(Default)]
struct Tally {
    /// The file and the byte of each place that is not healed.
    open: BTreeSet<(String, u64)>,
    healed: u64,
}

impl Findings {
    /// Counts `place`, unless it is known. Returns whether it is news.
    pub fn note(&self, place: &DamagedPlace) -> bool {
        self.0.lock().open.insert((place.file.clone(), place.byte))
    }

    /// Counts all known damage as healed, and returns how many places that is.
    pub fn note_healed(&self) -> u64 {
        let mut tally = self.0.lock();
        let count = std::mem::take(&mut tally.open).len() as u64;
        tally.healed += count;
        count
    }

    pub fn found(&self) -> u64 {
        let tally = self.0.lock();
        tally.healed + tally.open.len() as u64
    }

    pub fn healed(&self) -> u64 {
        self.0.lock().healed
    }
}
