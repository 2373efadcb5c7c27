//! What clients were told and what members applied, to hold a state against.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::copies::Copies;
use crate::log::{Entry, Kind};
use crate::state::{Json, State};
use crate::units::{Offset, Term};

pub(super) type Verdict = Result<(), String>;

#[derive(Default)]
pub(super) struct Ledger {
    numbers: u64,
    acknowledged: Vec<(Offset, String)>,
    refused: BTreeSet<String>,
    /// Each entry that any member was seen to have applied.
    applied: BTreeMap<Offset, (Term, Kind, Vec<u8>)>,
    /// One for each disk that a member has had.
    pub copies: Vec<Copies>,
}

impl Ledger {
    pub fn fresh_number(&mut self) -> u64 {
        self.numbers += 1;
        self.numbers
    }

    /// Notes the reply to a `wal_append` of `set KEY=VALUE`, with a key of its own.
    pub fn note_append(&mut self, payload: String, reply: &Value) {
        match reply["offset"].as_u64() {
            Some(offset) => self.acknowledged.push((Offset(offset), payload)),
            None if is_uncertain(reply) => {}
            None => _ = self.refused.insert(payload),
        }
    }

    /// Notes an entry that a member has applied. False if another was seen at its offset.
    pub fn note_applied(&mut self, entry: Entry<'_>) -> bool {
        let found = (entry.term, entry.kind, entry.payload.to_vec());
        *self.applied.entry(entry.offset).or_insert_with(|| found.clone()) == found
    }

    /// A restore gives all entries one term, and leaves Raft's own without content.
    pub fn note_restore(&mut self) {
        for (term, kind, payload) in self.applied.values_mut() {
            *term = Term(1);
            if *kind == Kind::RAFT {
                *payload = b"{}".to_vec();
            }
        }
    }

    pub fn agrees_with(&self, state: &State) -> Verdict {
        let is_set = |payload: &str| {
            let (key, value) = payload["set ".len()..].split_once('=').unwrap();
            state.keys.get(&Json::string(key)) == Some(&Json::string(value))
        };
        for (offset, payload) in &self.acknowledged {
            let is_there =
                self.applied.get(offset).is_none_or(|entry| entry.2 == payload.as_bytes());
            ensure(is_there && is_set(payload), || {
                format!("lost: {payload:.40}, acknowledged at {offset}")
            })?;
        }
        for payload in &self.refused {
            ensure(!is_set(payload), || format!("refused, yet applied: {payload}"))?;
        }
        let mut seen = BTreeSet::new();
        for (_, _, payload) in self.applied.values().filter(|entry| entry.1 == Kind::PLAIN) {
            ensure(seen.insert(payload), || format!("applied twice: {}", payload.escape_ascii()))?;
        }
        Ok(())
    }
}

/// Whether a reply leaves it open if the request had an effect.
pub(super) fn is_uncertain(reply: &Value) -> bool {
    reply.is_null() || reply["code"] == 0 || reply["code"] == 13
}

pub(super) fn ensure(holds: bool, violation: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(violation()) }
}
