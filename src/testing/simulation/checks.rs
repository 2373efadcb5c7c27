//! What must hold of the members' logs and states, against each other and against what clients were told.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::cluster::{Cluster, is_uncertain};
use super::network::CALM;
use super::sleep_ms;
use crate::log::Kind;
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

    fn agrees_with(&self, state: &State) -> Verdict {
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

impl Cluster {
    /// No two members, and no member at two times, may apply different entries at one offset.
    pub fn compare_logs(&mut self) -> Verdict {
        for (index, engine) in self.engines.iter().enumerate() {
            let Some(engine) = engine else { continue };
            let end = engine.applied().offset.min(engine.log().committed());
            let mut entries = engine.log().entries_in(engine.log().first_offset()..end);
            // A disk may be failing just now. `settle` reads every log to its end.
            while let Ok(Some(entry)) = entries.next_any() {
                let found = (entry.term, entry.kind, entry.payload.to_vec());
                let known =
                    self.ledger.applied.entry(entry.offset).or_insert_with(|| found.clone());
                ensure(*known == found, || {
                    format!("n{index} applied another entry at {}", entry.offset)
                })?;
            }
        }
        Ok(())
    }

    /// Mends everything, and checks that all members come to hold the same, and all that was acknowledged.
    pub async fn settle(&mut self) -> Verdict {
        self.network.heal();
        self.network.set_weather(CALM);
        self.start_all();
        let mut settled = false;
        for _ in 0..120 {
            sleep_ms(500).await;
            settled = self.is_settled().await;
            if settled {
                break;
            }
        }
        if !settled {
            let mut stats = Vec::new();
            for index in self.members() {
                stats.push(self.ask(index, json!({"type": "wal_stats"})).await.to_string());
            }
            return Err(format!(
                "the members never caught up with each other:\n{}",
                stats.join("\n")
            ));
        }
        self.compare_logs()?;
        // Which messages a member still holds depends on when it compacted.
        let comparable = |index| {
            let mut state = self.engine(index).frozen().state;
            state.topics.expire(Offset(u64::MAX));
            state
        };
        for index in self.members() {
            ensure(comparable(index) == comparable(0), || {
                format!("n{index} has another state than n0")
            })?;
            let log = self.engine(index).log();
            log.entries(log.first_offset())
                .try_for_each(|entry| entry.map(drop))
                .map_err(|error| error.to_string())?;
        }
        self.ledger.agrees_with(&comparable(0))
    }

    async fn is_settled(&self) -> bool {
        for index in self.members() {
            let can_read =
                self.ask(index, json!({"type": "read", "key": "unset"})).await["code"] == 20;
            if !can_read || self.stat(index, "role").await == "joining" {
                return false;
            }
        }
        let end = self.engine(0).log().next_offset();
        let is_done = |index| {
            let engine = self.engine(index);
            let is_receiving =
                self.disks[index].files().keys().any(|name| name.ends_with(".incoming"));
            engine.applied().offset == end && engine.log().durable() == end && !is_receiving
        };
        self.members().all(is_done)
    }
}

pub(super) fn ensure(holds: bool, violation: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(violation()) }
}
