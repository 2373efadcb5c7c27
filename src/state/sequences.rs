//! Each producer's next sequence, for as many producers as a fixed amount of memory holds.
//!
//! Producers that write are noted in the newest *generation*. A full one is sealed into a sorted
//! array, which takes 16 bytes a producer, and the oldest is dropped whole. Only the order of the
//! writes decides that, so all members forget the same producers at the same entry.

use std::collections::VecDeque;
use std::sync::Arc;

use siphasher::sip::SipHasher24;

const GENERATION_PRODUCERS: usize = 1 << 16;
const SEALED_GENERATIONS: usize = 16;

/// A digest of a producer's name, so that a long name costs no more than a short one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ProducerId(pub(super) u64);

impl ProducerId {
    pub fn of(name: &str) -> Self {
        Self(SipHasher24::new().hash(name.as_bytes()))
    }
}

/// Producers in ascending order, each with its next sequence.
pub(super) type Generation = Arc<[(ProducerId, u64)]>;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Sequences {
    /// Oldest first. Of those that hold a producer, the newest counts.
    sealed: VecDeque<Generation>,
    newest: imbl::OrdMap<ProducerId, u64>,
}

impl Sequences {
    /// 0 for a producer that is not known.
    pub fn next(&self, producer: ProducerId) -> u64 {
        if let Some(&next) = self.newest.get(&producer) {
            return next;
        }
        for generation in self.sealed.iter().rev() {
            if let Ok(index) = generation.binary_search_by_key(&producer, |&(id, _)| id) {
                return generation[index].1;
            }
        }
        0
    }

    pub fn set_next(&mut self, producer: ProducerId, next: u64) {
        self.newest.insert(producer, next);
        if self.newest.len() == GENERATION_PRODUCERS {
            let full = std::mem::take(&mut self.newest);
            self.seal(full.into_iter().collect());
        }
    }

    /// Those that are not empty, oldest first.
    pub fn generations(&self) -> impl Iterator<Item = Generation> {
        let newest: Generation = self.newest.iter().map(|(&id, &next)| (id, next)).collect();
        self.sealed.iter().cloned().chain([newest]).filter(|generation| !generation.is_empty())
    }

    /// Restores the next of the generations that [`Self::generations`] gave. `None` if it is not
    /// valid.
    pub fn restore(&mut self, generation: Generation) -> Option<()> {
        let is_sorted = generation.is_sorted_by(|one, other| one.0 < other.0);
        if !is_sorted || !self.newest.is_empty() || generation.len() > GENERATION_PRODUCERS {
            return None;
        }
        if generation.len() == GENERATION_PRODUCERS {
            self.seal(generation);
        } else {
            self.newest = generation.iter().copied().collect();
        }
        Some(())
    }

    fn seal(&mut self, generation: Generation) {
        if self.sealed.len() == SEALED_GENERATIONS {
            self.sealed.pop_front();
        }
        self.sealed.push_back(generation);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_of_a_name_is_part_of_the_format() {
        // SipHash-2-4 of no bytes, under a key of zeros.
        assert_eq!(ProducerId::of(""), ProducerId(0x1e92_4b9d_7377_00d7));
    }

    #[test]
    fn a_producer_outlasts_a_million_others_and_no_more_are_ever_held() {
        let mut sequences = Sequences::default();
        let mut others = (1..).map(ProducerId);
        let mut add = |sequences: &mut Sequences, count| {
            others.by_ref().take(count).for_each(|other| sequences.set_next(other, 1));
        };
        // The last one of a generation is known for the shortest time.
        add(&mut sequences, GENERATION_PRODUCERS - 1);
        sequences.set_next(ProducerId(0), 7);
        add(&mut sequences, (1 << 20) - 1);
        assert_eq!(sequences.next(ProducerId(0)), 7);

        let mut restored = Sequences::default();
        sequences.generations().for_each(|generation| restored.restore(generation).unwrap());
        assert!(restored == sequences);

        add(&mut sequences, 1);
        assert_eq!(sequences.next(ProducerId(0)), 0);
        assert_eq!(sequences.generations().map(|held| held.len()).sum::<usize>(), 1 << 20);
    }
}
