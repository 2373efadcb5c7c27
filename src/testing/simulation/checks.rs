//! What must hold of the members' logs and states, against each other and against what clients were told.

use serde_json::json;

use super::clock::sleep_ms;
use super::cluster::Cluster;
use super::ledger::{Verdict, ensure};
use super::network::CALM;
use crate::log::format::signature::Signature;
use crate::store::StateMachine;
use crate::units::Offset;

impl Cluster {
    /// No two members, and no member at two times, may apply different entries at one offset.
    pub fn compare_logs(&mut self) -> Verdict {
        for index in self.members() {
            let Some(engine) = self.open_engine(index) else { continue };
            let end = engine.applied().offset.min(engine.log().committed());
            let mut entries = engine.log().entries_in(engine.log().first_offset()..end);
            // A disk may be failing just now. `settle` reads every log to its end.
            while let Ok(Some(entry)) = entries.next_any() {
                ensure(self.ledger.note_applied(entry), || {
                    format!("n{index} applied another entry at {}", entry.offset)
                })?;
            }
        }
        Ok(())
    }

    /// Ends all faults, and checks that all members come to hold the same, and all that was
    /// acknowledged, in directories that verify.
    pub async fn settle(&mut self) -> Verdict {
        self.network.heal();
        self.network.set_weather(CALM);
        for workers in &self.workers {
            workers.set_sync_ms(0);
            workers.set_hanging(false);
        }
        let mut settled = false;
        for _ in 0..120 {
            self.tend_servers()?;
            self.start_all();
            self.scrub();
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
                "the members never caught up with each other:\n{}\n{}",
                stats.join("\n"),
                self.describe_servers()
            ));
        }
        self.compare_logs()?;
        let comparable = |index| {
            let mut state = self.engine(index).frozen().state;
            // Which messages a member still holds depends on when it compacted.
            state.compacted(Offset(u64::MAX));
            state
        };
        let first = self.first_member();
        for index in self.members() {
            ensure(comparable(index) == comparable(first), || {
                format!("n{index} has another state than n{first}")
            })?;
            let engine = self.engine(index);
            let log = engine.log();
            log.entries(log.first_offset())
                .try_for_each(|entry| entry.map(drop))
                .map_err(|error| error.to_string())?;
        }
        self.ledger.agrees_with(&comparable(first).into_inner())
    }

    async fn is_settled(&self) -> bool {
        for index in self.members() {
            let can_read =
                self.ask(index, json!({"type": "read", "key": "unset"})).await["code"] == 20;
            if !can_read || self.stat(index, "role").await == "joining" {
                return false;
            }
        }
        if !self.members().all(|index| self.open_engine(index).is_some() && self.verifies(index)) {
            return false;
        }
        let end = self.engine(self.first_member()).log().next_offset();
        let is_done = |index| {
            let engine = self.engine(index);
            // If a power loss has garbled its header, a file is not provably ours, and so it stays.
            let is_transfer = |name: &String| {
                name.ends_with(".incoming")
                    && !matches!(Signature::of(engine.log().dir(), name), Ok(Signature::Foreign))
            };
            let is_receiving = self.disks[index].files().keys().any(is_transfer);
            engine.applied().offset == end && engine.log().durable() == end && !is_receiving
        };
        self.members().all(is_done) && self.servers_are_settled()
    }
}
