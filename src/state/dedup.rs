//! The deduplication filter: decides the outcome of a numbered or conditional write before it
//! enters the log, so that a repeat, or a write whose precondition fails, takes no entry.
//!
//! That depends on the writes that have entered the log but not yet the state, which [`Pending`]
//! counts. A write that is withheld gets its answer only once the state has caught up with what was
//! counted, so no answer rests on an entry that might never be committed.

use std::collections::HashMap;

use super::command::Message;
use super::machine::State;
use super::precondition::{Precondition, without_precondition};
use super::producers::Number;
use super::receipt::{Outcome, Receipt};
use super::sequences::ProducerId;
use super::topics::PartitionId;
use crate::cluster::{Command, DedupFilter, Filtered};
use crate::log::{Kind, Log};

/// Items that the state has caught up with are first swept out when there are this many.
const FIRST_SWEEP_ITEMS: usize = 1024;

/// Where producers and partitions will stand once the writes under way are applied.
#[derive(Default)]
pub(crate) struct Pending {
    next_sequences: HashMap<ProducerId, u64>,
    ends: HashMap<PartitionId, u64>,
    items_after_sweep: usize,
}

pub(crate) enum Verdict {
    Append(Effect),
    Withhold(Withheld),
}

/// The changes of a write that later writes' preconditions depend on.
pub(crate) struct Effect {
    precondition: Option<Precondition>,
    /// A message's partition, and its end afterwards.
    end: Option<(PartitionId, u64)>,
    /// The entry will only record, for its repeats, that a numbered message was turned down because
    /// its partition ended here.
    refused_at: Option<u64>,
}

/// Why a write takes no entry.
pub(crate) enum Withheld {
    Repeat(Number),
    Gap { producer: ProducerId, next: u64 },
    Misplaced { id: PartitionId, end: u64 },
}

impl Pending {
    /// What to do with `command`, if it comes next after all that was [counted](Self::count).
    pub fn judge(&self, state: &State, command: &Command) -> Verdict {
        let precondition = Precondition::split(command.kind, &command.payload)
            .map(|(precondition, _)| precondition);
        let number = precondition.and_then(|precondition| precondition.number);
        if let Some(number @ Number { producer, sequence }) = number {
            let counted = self.next_sequences.get(&producer).copied().unwrap_or(0);
            let next = counted.max(state.producers().next_sequence(producer));
            if sequence < next {
                return Verdict::Withhold(Withheld::Repeat(number));
            }
            if sequence > next {
                return Verdict::Withhold(Withheld::Gap { producer, next });
            }
        }
        let Some(id) = partition_of(command) else {
            return Verdict::Append(Effect { precondition, end: None, refused_at: None });
        };
        let end = self.ends.get(&id).copied().unwrap_or(0).max(state.topics.end(&id));
        let expected =
            precondition.and_then(|precondition| precondition.expected_offset).unwrap_or(end);
        if expected == end {
            Verdict::Append(Effect { precondition, end: Some((id, end + 1)), refused_at: None })
        } else if number.is_some() {
            Verdict::Append(Effect { precondition, end: None, refused_at: Some(end) })
        } else {
            Verdict::Withhold(Withheld::Misplaced { id, end })
        }
    }

    /// Notes that a write has entered the log.
    pub fn count(&mut self, effect: Effect) {
        if let Some(number) = effect.precondition.and_then(|precondition| precondition.number) {
            self.next_sequences.insert(number.producer, number.sequence.saturating_add(1));
        }
        self.ends.extend(effect.end);
    }

    /// Keeps the memory in proportion to the writes under way.
    fn sweep(&mut self, state: &State) {
        let items = self.next_sequences.len() + self.ends.len();
        if items >= FIRST_SWEEP_ITEMS.max(2 * self.items_after_sweep) {
            self.next_sequences.retain(|&id, next| *next > state.producers().next_sequence(id));
            self.ends.retain(|id, end| *end > state.topics.end(id));
            self.items_after_sweep = self.next_sequences.len() + self.ends.len();
        }
    }
}

impl Effect {
    /// Completes the precondition of `command` on a lone node. There every counted write is
    /// applied, so the verdict is final, and the entry records it.
    pub fn vet(&self, command: &mut Command, log: &Log) {
        self.complete_precondition(command, log, true);
    }

    fn complete_precondition(&self, command: &mut Command, log: &Log, is_vetted: bool) {
        let Some(mut precondition) = self.precondition else { return };
        precondition.is_vetted = is_vetted;
        if is_vetted && self.refused_at.is_some() {
            (precondition.is_refused, precondition.expected_offset) = (true, self.refused_at);
        }
        if precondition.names_segment() {
            precondition.segment = log.segment_for_next(command.payload.len()).0;
        }
        precondition.rewrite(command);
    }
}

impl Withheld {
    /// The answer, once `state` holds the writes that it follows from.
    pub fn receipt(&self, state: &State) -> Option<Receipt> {
        let producers = state.producers();
        match *self {
            Self::Repeat(number) if producers.next_sequence(number.producer) > number.sequence => {
                producers.answer_out_of_turn(number)
            }
            Self::Gap { producer, next } if producers.next_sequence(producer) >= next => {
                Some(Receipt::refusal(Outcome::Gap(next)))
            }
            Self::Misplaced { ref id, end } if state.topics.end(id) >= end => {
                Some(Receipt::refusal(Outcome::Misplaced(end)))
            }
            _ => None,
        }
    }
}

impl DedupFilter<State> for Pending {
    type Withheld = Withheld;

    fn is_needed_by(command: &Command) -> bool {
        command.kind == Kind::CONDITIONAL
    }

    fn dedup(&mut self, state: &State, log: &Log, command: &mut Command) -> Filtered<Withheld> {
        match self.judge(state, command) {
            Verdict::Append(effect) => {
                // Raft may yet drop a write that was counted, so each member tests the precondition
                // again.
                effect.complete_precondition(command, log, false);
                self.count(effect);
                self.sweep(state);
                Filtered::Append
            }
            Verdict::Withhold(repeat @ Withheld::Repeat(_)) => Filtered::Repeat(repeat),
            Verdict::Withhold(unmet) => Filtered::Unmet(unmet),
        }
    }

    fn receipt(withheld: &Withheld, state: &State) -> Option<Receipt> {
        withheld.receipt(state)
    }
}

fn partition_of(command: &Command) -> Option<PartitionId> {
    let (kind, payload) = without_precondition(command.kind, &command.payload);
    if kind != Kind::MESSAGE {
        return None;
    }
    let message: Message<'_> = serde_json::from_slice(payload).ok()?;
    Some(PartitionId::new(&message.topic, message.partition))
}
