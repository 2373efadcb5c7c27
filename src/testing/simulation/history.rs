//! What clients saw, checked for linearizability by `todc-utils`' Wing-Gong-Lowe search.

use std::collections::BTreeMap;

use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action, History as Actions};
use todc_utils::specifications::Specification;

use super::ledger::{Verdict, ensure};

/// An operation and its result, on a key, a partition's end or a committed offset.
#[derive(Clone, Copy, Debug)]
pub(super) enum Operation {
    Read(Option<u64>),
    Write(u64),
    /// `swapped` is `None` if the outcome is unknown.
    Cas {
        from: u64,
        to: u64,
        swapped: Option<bool>,
    },
    /// The offset that a message got, if that is known.
    Send(Option<u64>),
    Commit(u64),
}

struct Number;

impl Specification for Number {
    type State = Option<u64>;
    type Operation = Operation;

    fn init() -> Option<u64> {
        None
    }

    fn apply(operation: &Operation, &state: &Option<u64>) -> (bool, Option<u64>) {
        match *operation {
            Operation::Read(value) => (value == state, state),
            Operation::Write(value) => (true, Some(value)),
            Operation::Cas { from, to, swapped } => {
                let matches = state == Some(from);
                (
                    swapped.is_none_or(|swapped| swapped == matches),
                    if matches { Some(to) } else { state },
                )
            }
            Operation::Send(offset) => {
                let next = state.unwrap_or(0);
                (offset.is_none_or(|offset| offset == next), Some(next + 1))
            }
            Operation::Commit(offset) => (true, state.max(Some(offset))),
        }
    }
}

#[derive(Default)]
pub(super) struct History {
    clock: u64,
    /// By object: each operation with the times of its call and its return.
    objects: BTreeMap<String, Vec<(u64, u64, Operation)>>,
    /// By topic and offset, as sends and polls gave them.
    messages: BTreeMap<(String, u64), u64>,
    violation: Option<String>,
}

impl History {
    pub fn now(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    /// An uncertain operation never returns, so it may take effect at any later time, or after all others.
    pub fn record(
        &mut self,
        object: String,
        called: u64,
        operation: Operation,
        is_uncertain: bool,
    ) {
        let returned = if is_uncertain { u64::MAX } else { self.now() };
        self.objects.entry(object).or_default().push((called, returned, operation));
    }

    pub fn saw_message(&mut self, topic: &str, offset: u64, message: u64) {
        let known = *self.messages.entry((topic.to_owned(), offset)).or_insert(message);
        if known != message {
            self.violation =
                Some(format!("{topic} has both {known} and {message} at offset {offset}"));
        }
    }

    /// Returns how many operations it checked.
    pub fn check(&self) -> Result<usize, String> {
        self.violation.clone().map_or(Ok(()), Err)?;
        self.objects
            .iter()
            .try_for_each(|(object, operations)| check_object(object, operations))?;
        Ok(self.objects.values().map(Vec::len).sum())
    }
}

fn check_object(object: &str, operations: &[(u64, u64, Operation)]) -> Verdict {
    let mut events = Vec::new();
    for (process, &(called, returned, operation)) in operations.iter().enumerate() {
        events.push((called, (process, Action::Call(operation))));
        events.push((returned, (process, Action::Response(operation))));
    }
    events.sort_by_key(|&(time, _)| time);
    let actions = Actions::from_actions(events.into_iter().map(|(_, event)| event).collect());
    ensure(WGLChecker::<Number>::is_linearizable(actions), || {
        format!("{object} is not linearizable: {operations:?}")
    })
}
