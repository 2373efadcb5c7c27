//! What is remembered of numbered writes, so that a repeat stores nothing and gets the same reply.
//!
//! A reply takes far more memory than a producer's next sequence, and is forgotten far sooner. A
//! repeat whose reply is forgotten is refused, while its producer is known. What is forgotten when
//! depends on the log alone, never on a clock.

use super::receipt::{Outcome, Receipt};
use super::sequences::{Generation, ProducerId, Sequences};

/// A producer's latest writes whose replies are kept, and so the deepest pipeline that it can resend.
const REPLIES_PER_PRODUCER: u64 = 1 << 10;

/// Beyond this many replies over all producers, the oldest is forgotten.
const REPLIES: usize = 1 << 17;

/// A producer and a sequence number, which identify a write however often it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Number {
    pub producer: ProducerId,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Producers {
    sequences: Sequences,
    replies: imbl::OrdMap<Number, Receipt>,
    /// The writes of `replies`, by the offsets of their entries.
    by_age: imbl::OrdMap<u64, Number>,
}

impl Producers {
    pub fn next_sequence(&self, producer: ProducerId) -> u64 {
        self.sequences.next(producer)
    }

    /// The answer to a write that is not its producer's next. `None` if it is.
    pub fn answer_out_of_turn(&self, number: Number) -> Option<Receipt> {
        let next = self.next_sequence(number.producer);
        if number.sequence == next {
            return None;
        }
        if number.sequence > next {
            return Some(Receipt::refusal(Outcome::Gap(next)));
        }
        let first = self.replies.get(&number).cloned();
        Some(first.unwrap_or(Receipt::refusal(Outcome::TooOld(next))))
    }

    /// Notes that a write was taken, and what came of it.
    pub fn record(&mut self, number: Number, receipt: Receipt) {
        self.sequences.set_next(number.producer, number.sequence.saturating_add(1));
        if let Some(sequence) = number.sequence.checked_sub(REPLIES_PER_PRODUCER) {
            self.forget_reply(Number { sequence, ..number });
        }
        self.keep_reply(number, receipt);
    }

    pub fn keep_reply(&mut self, number: Number, receipt: Receipt) {
        let offset = receipt.offset;
        if let Some(replaced) = self.replies.insert(number, receipt) {
            self.by_age.remove(&replaced.offset);
        }
        self.by_age.insert(offset, number);
        if self.replies.len() > REPLIES
            && let Some(&(_, oldest)) = self.by_age.get_min()
        {
            self.forget_reply(oldest);
        }
    }

    pub fn replies(&self) -> impl Iterator<Item = (&Number, &Receipt)> {
        self.replies.iter()
    }

    pub fn generations(&self) -> impl Iterator<Item = Generation> {
        self.sequences.generations()
    }

    pub fn restore_generation(&mut self, generation: Generation) -> Option<()> {
        self.sequences.restore(generation)
    }

    fn forget_reply(&mut self, number: Number) {
        if let Some(forgotten) = self.replies.remove(&number) {
            self.by_age.remove(&forgotten.offset);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(producer: u64, sequence: u64) -> Number {
        Number { producer: ProducerId(producer), sequence }
    }

    fn stored_at(offset: u64) -> Receipt {
        Receipt { offset, outcome: Outcome::Done, segment: 0, first: None }
    }

    #[test]
    fn a_busy_producer_pushes_out_only_its_own_replies() {
        let mut producers = Producers::default();
        producers.record(number(0, 0), stored_at(0));
        let end = REPLIES as u64 + 5;
        (0..end)
            .for_each(|sequence| producers.record(number(1, sequence), stored_at(sequence + 1)));

        let answer = |producer, sequence| producers.answer_out_of_turn(number(producer, sequence));
        assert_eq!(answer(0, 0), Some(stored_at(0)));
        assert_eq!(answer(1, end - 1024), Some(stored_at(end - 1023)));
        assert_eq!(answer(1, end - 1025), Some(Receipt::refusal(Outcome::TooOld(end))));
        assert_eq!(answer(1, end), None);
        assert_eq!(answer(1, end + 1), Some(Receipt::refusal(Outcome::Gap(end))));
        assert_eq!((producers.replies.len(), producers.by_age.len()), (1025, 1025));
    }

    #[test]
    fn a_producer_whose_reply_was_pushed_out_is_refused_a_repeat_and_can_go_on() {
        let mut producers = Producers::default();
        (0..=REPLIES as u64).for_each(|each| producers.record(number(each, 0), stored_at(each)));

        let answer = |producer, sequence| producers.answer_out_of_turn(number(producer, sequence));
        assert_eq!(answer(0, 0), Some(Receipt::refusal(Outcome::TooOld(1))));
        assert_eq!(answer(0, 1), None);
        assert_eq!(answer(1, 0), Some(stored_at(1)));
        assert_eq!((producers.replies.len(), producers.by_age.len()), (REPLIES, REPLIES));
    }
}
