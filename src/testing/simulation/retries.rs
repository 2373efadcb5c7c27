//! Clients that number their writes, and resend each through any member until they know its outcome.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;
use futures_util::future::{join_all, try_join_all};
use serde_json::{Value, json};

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::ledger::{Verdict, ensure};
use super::network::Network;
use crate::testing::proof::effort;

const PRODUCERS: usize = 3;
const FAULTS: usize = 10;

/// Each producer has a topic of its own, so a message's offset must be its sequence.
fn message(topic: &str, sequence: usize) -> Value {
    json!({
        "type": "partition_append", "topic": topic, "partition": 0, "message": sequence,
        "producer": topic, "sequence": sequence,
    })
}

fn without_ids(mut reply: Value) -> Value {
    if let Some(fields) = reply.as_object_mut() {
        fields.retain(|name, _| name != "msg_id" && name != "in_reply_to");
    }
    reply
}

struct Producer {
    topic: String,
    /// Without numbers, a retry is a new write. That is the fault that the checks must catch.
    is_numbered: bool,
    replies: Vec<Value>,
    resent: usize,
}

impl Producer {
    /// Pipelines messages until `is_over`, and then until none is left in doubt.
    async fn run(
        mut self,
        network: Network,
        size: usize,
        mut rng: Rng,
        is_over: Arc<AtomicBool>,
    ) -> Self {
        let mut sent = 0;
        while !is_over.load(Ordering::Relaxed) || self.replies.len() < sent {
            self.resent += sent - self.replies.len();
            if sent == self.replies.len() {
                sent += rng.usize(1..5);
            }
            let member = rng.usize(..size);
            let asked = (self.replies.len()..sent).map(|it| network.ask(member, self.request(it)));
            let replies = join_all(asked).await.into_iter();
            let stored = replies.take_while(|reply| reply["type"] == "partition_append_ok");
            self.replies.extend(stored.map(without_ids));
            sleep_ms(rng.u64(..200)).await;
        }
        self
    }

    fn request(&self, sequence: usize) -> Value {
        let mut request = message(&self.topic, sequence);
        if !self.is_numbered {
            (request["producer"], request["sequence"]) = (Value::Null, Value::Null);
        }
        request
    }

    async fn check(&self, cluster: &Cluster) -> Verdict {
        let (topic, count) = (&self.topic, self.replies.len());
        let info = json!({"type": "partition_info", "topic": topic, "partition": 0});
        let end = &cluster.ask(0, info).await["end_offset"];
        let is_in_order = self.replies.iter().enumerate().all(|(index, it)| it["offset"] == index);
        ensure(*end == count && is_in_order, || {
            format!("not stored exactly once: {count} messages of {topic} end at {end}")
        })?;
        for (sequence, first) in self.replies.iter().enumerate() {
            let member = sequence % cluster.members().len();
            let mut again = without_ids(cluster.ask(member, self.request(sequence)).await);
            // A disk job that began while the disk was slow can still be under way, and stall a member.
            for _ in 0..10 {
                if again["code"] == 11 {
                    sleep_ms(1000).await;
                    again = without_ids(cluster.ask(member, self.request(sequence)).await);
                }
            }
            ensure(again == *first, || format!("{first} has become {again}"))?;
        }
        Ok(())
    }
}

/// Returns how many writes were resent.
fn run(seed: u64, is_numbered: bool) -> Result<usize, String> {
    simulate(seed, async {
        let size = if seed.is_multiple_of(2) { 3 } else { 5 };
        let mut cluster = Cluster::new(size, seed).started();
        let is_over = Arc::new(AtomicBool::new(false));
        let start = |index| {
            let topic = format!("t{index}");
            let producer = Producer { topic, is_numbered, replies: Vec::new(), resent: 0 };
            let (network, rng) = (cluster.network.clone(), cluster.rng.fork());
            tokio::spawn(producer.run(network, size, rng, is_over.clone()))
        };
        let running: Vec<_> = (0..PRODUCERS).map(start).collect();
        sleep_ms(500).await;
        for _ in 0..FAULTS {
            cluster.random_fault().await?;
        }
        is_over.store(true, Ordering::Relaxed);
        cluster.settle().await?;
        let producers = try_join_all(running).await.unwrap();
        for producer in &producers {
            producer.check(&cluster).await?;
        }
        cluster.settle().await?;
        Ok(producers.iter().map(|producer| producer.resent).sum())
    })
}

#[test]
fn soak_writes_that_are_resent_under_random_faults_are_stored_exactly_once() {
    let run = |seed| run(seed, true).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    let resent: usize = (0..effort(8, 1000)).map(run).sum();
    println!("{resent} writes were resent");
    assert!(resent > 0);
}

#[test]
fn the_checks_catch_retries_that_are_not_recognised() {
    let mut caught = (0..10).filter_map(|seed| run(seed, false).err());
    assert!(caught.any(|violation| violation.starts_with("not stored exactly once")));
}

#[test]
fn repeats_gaps_and_failed_conditions_in_a_pipeline_take_no_entry_through_any_member() {
    simulate(0, async {
        let cluster = Cluster::new(3, 0).without_retention().started();
        let [leader, follower, _] = cluster.by_role().await;
        // A write that overtook another on its way to the leader would leave a gap.
        cluster.network.0.lock().weather.delay_ms = 1..=1;
        for (member, topic) in [(leader, "a"), (follower, "b")] {
            let expecting = |offset: u64| {
                json!({
                    "type": "partition_append", "topic": topic, "partition": 0, "message": 0,
                    "expected_offset": offset,
                })
            };
            let pipeline = [
                json!({"type": "send", "key": topic, "msg": 0}),
                expecting(1),
                message(topic, 0),
                message(topic, 0),
                message(topic, 2),
                message(topic, 1),
                expecting(9),
            ];
            let before = cluster.engine(leader).log().next_offset();
            let replies = join_all(pipeline.map(|request| cluster.ask(member, request))).await;
            let field = |index: usize, name: &str| replies[index][name].as_u64();
            let offsets = [0, 1, 2, 3, 5].map(|index| field(index, "offset"));
            assert_eq!(offsets, [0, 1, 2, 2, 3].map(Some), "{replies:?}");
            assert_eq!((field(4, "next_sequence"), field(6, "end_offset")), (Some(1), Some(4)));
            assert_eq!(cluster.engine(leader).log().next_offset(), before + 4);
        }
    });
}

#[test]
fn a_leader_that_is_cut_off_does_not_call_a_stored_write_a_gap() {
    simulate(0, async {
        let cluster = Cluster::new(3, 0).started();
        let [old, second, third] = cluster.by_role().await;
        assert_eq!(cluster.ask(old, message("t", 0)).await["offset"], 0);
        cluster.partition(&[old]);
        let new = cluster.leader_among(&[second, third]).await;
        for sequence in [1, 2] {
            assert_eq!(cluster.ask(new, message("t", sequence)).await["offset"], sequence);
        }
        assert_eq!(cluster.ask(old, message("t", 2)).await["code"], 11);
    });
}

#[test]
fn a_repeat_gets_its_first_reply_after_a_sync_that_outlasts_the_faults() {
    run(909, true).unwrap();
}
