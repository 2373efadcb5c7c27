//! Writes that are sent without waiting enter the log in their order, through any member.

use serde_json::{Value, json};

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::network::{CALM, STORMY, Weather};

const ROUNDS: usize = 150;

impl Cluster {
    /// Sends a few appends through `member` every few milliseconds, and calls `disturb` with the
    /// number of each round. Checks the order, and returns how many were not acknowledged.
    async fn pipeline(&mut self, member: usize, disturb: impl Fn(&mut Self, usize)) -> usize {
        let mut asked = Vec::new();
        for round in 0..ROUNDS {
            disturb(self, round);
            for _ in 0..self.rng.usize(1..4) {
                let append = json!({"type": "wal_append", "payload": asked.len().to_string()});
                asked.push(self.ask(member, append));
            }
            sleep_ms(self.rng.u64(..20)).await;
        }
        let replies = futures_util::future::join_all(asked).await;
        self.network.heal();
        self.network.set_weather(CALM);
        sleep_ms(5000).await;

        let scan = json!({"type": "wal_scan", "offset": 0, "max_entries": 1000});
        let page = self.ask(member, scan).await;
        let number = |entry: &Value| entry["payload"].as_str().unwrap().parse::<usize>().unwrap();
        let stored: Vec<_> =
            page["entries"].as_array().expect("a page").iter().map(number).collect();
        assert!(stored.is_sorted_by(|earlier, later| earlier < later), "{stored:?}");
        for (index, reply) in replies.iter().enumerate() {
            match reply["code"].as_u64() {
                None => assert!(stored.contains(&index), "{index} was acknowledged"),
                Some(11) => assert!(!stored.contains(&index), "{index} was refused"),
                Some(_) => {}
            }
        }
        assert!(stored.len() > ROUNDS / 4, "only {} were stored", stored.len());
        replies.iter().filter(|reply| reply["type"] != "wal_append_ok").count()
    }
}

#[test]
fn a_pipeline_keeps_its_order_when_messages_are_lost_repeated_and_overtaken() {
    for seed in 70..73 {
        simulate(seed, async {
            let mut cluster = Cluster::roomy(seed);
            let [_, follower, _] = cluster.by_role().await;
            cluster.network.set_weather(STORMY);
            cluster.pipeline(follower, |_, _| {}).await;
        });
    }
}

#[test]
fn a_pipeline_keeps_its_order_and_fails_nothing_when_the_leadership_moves() {
    for seed in 73..77 {
        simulate(seed, async {
            let mut cluster = Cluster::roomy(seed);
            let [leader, follower, _] = cluster.by_role().await;
            cluster.network.set_weather(Weather { delay_ms: 1..=30, ..CALM });
            let stop_leader = |cluster: &mut Cluster, round| {
                if round == 30 {
                    cluster.network.0.lock().inboxes[&leader].ask_to_stop();
                }
            };
            assert_eq!(cluster.pipeline(follower, stop_leader).await, 0);
        });
    }
}

#[test]
fn a_pipeline_keeps_its_order_when_the_leader_is_cut_off_and_comes_back() {
    for seed in 77..81 {
        simulate(seed, async {
            let mut cluster = Cluster::roomy(seed);
            let roles = cluster.by_role().await;
            cluster.network.set_weather(Weather { delay_ms: 1..=30, repeated_percent: 20, ..CALM });
            let cut_off = |cluster: &mut Cluster, round| match round {
                30 => cluster.partition(&roles[..1]),
                145 => cluster.network.heal(),
                _ => {}
            };
            cluster.pipeline(roles[seed as usize % 2], cut_off).await;
        });
    }
}

#[test]
fn a_leader_that_stops_stays_for_a_member_that_is_slow_to_hear_of_its_transferee() {
    simulate(81, async {
        let mut cluster = Cluster::roomy(81);
        let [leader, transferee, slow] = cluster.by_role().await;
        let stop_leader = |cluster: &mut Cluster, round| match round {
            30 => {
                // Only `transferee` says that it could lead, and nothing of its own reaches `slow`.
                cluster.network.tap(move |from, to, line| {
                    (from, to) != (transferee, slow) && (to != slow || !line.contains("can_lead"))
                });
                cluster.network.0.lock().inboxes[&leader].ask_to_stop();
            }
            60 => cluster.network.heal(),
            _ => {}
        };
        assert_eq!(cluster.pipeline(slow, stop_leader).await, 0);
    });
}
