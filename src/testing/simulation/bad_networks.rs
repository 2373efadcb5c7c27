//! Named scenarios in which the network is merely bad.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::network::{CALM, Weather};
use crate::store::StoreOptions;

const SIX_CLIENTS: [usize; 6] = [0, 1, 2, 0, 1, 2];

impl Cluster {
    /// Of three members with the default segments and snapshots, running.
    pub fn roomy(seed: u64) -> Self {
        let mut cluster = Self::new(3, seed);
        cluster.options = StoreOptions::default();
        (cluster.options.log.threads, cluster.settings.snapshot_chunk_bytes) = (false, 64 << 10);
        cluster.started()
    }

    /// Drops the next line from `member` that `is_it`.
    fn lose_one(&self, member: usize, is_it: fn(&str) -> bool) {
        let mut is_lost = false;
        self.network.tap(move |from, _, line| {
            let loses_this = !is_lost && from == member && is_it(line);
            is_lost |= loses_this;
            !loses_this
        });
    }
}

pub(super) fn append_of(size_bytes: usize) -> Value {
    json!({"type": "wal_append", "payload": "x".repeat(size_bytes)})
}

#[test]
fn losing_2_percent_of_the_messages_costs_less_than_half_the_rate_and_no_timeout() {
    let [lossless, lossy] = [0, 2].map(|lost_percent| {
        simulate(50, async {
            let cluster = Cluster::roomy(50);
            cluster.by_role().await;
            cluster.network.set_weather(Weather { lost_percent, ..CALM });
            cluster.load(&SIX_CLIENTS, 2).await
        })
    });
    let (served, possible) = (lossy.served.len(), lossless.served.len());
    println!("{served} of {possible}, the slowest in {:?}", lossy.slowest());
    assert!(2 * served >= possible, "{served} of {possible}");
    assert_eq!((lossy.refused, lossy.uncertain), (0, 0));
    assert!(lossy.slowest() < Duration::from_millis(300));
}

#[test]
fn with_one_member_down_a_lost_heartbeat_brings_no_election() {
    simulate(51, async {
        let mut cluster = Cluster::new(3, 51).started();
        let [leader, follower, down] = cluster.by_role().await;
        let term = cluster.stat(leader, "term").await;
        cluster.kill(down);
        cluster.partition(&[down]);
        cluster.network.set_weather(Weather { delay_ms: 10..=20, ..CALM });
        for loser in [leader, follower].repeat(4) {
            cluster.lose_one(loser, |_| true);
            sleep_ms(3070).await;
        }
        assert_eq!(cluster.stat(follower, "term").await, term);
    });
}

#[test]
fn with_one_member_down_a_loss_within_a_15_mib_append_costs_under_a_second() {
    simulate(52, async {
        let mut cluster = Cluster::roomy(52);
        let [leader, _, down] = cluster.by_role().await;
        cluster.kill(down);
        cluster.partition(&[down]);
        cluster.lose_one(leader, |line| line.len() > 10_000);
        let started = Instant::now();
        assert_eq!(cluster.ask(leader, append_of(15 << 20)).await["type"], "wal_append_ok");
        assert!(started.elapsed() < Duration::from_secs(1), "{:?}", started.elapsed());
    });
}

/// Sends an entry through a follower while the network carries `bytes_per_second`.
fn commits_over_a_narrow_network(size_bytes: usize, bytes_per_second: u64) {
    simulate(53, async {
        let cluster = Cluster::roomy(53);
        let [leader, follower, _] = cluster.by_role().await;
        let term = cluster.stat(leader, "term").await;
        cluster.network.set_weather(Weather { bytes_per_second: Some(bytes_per_second), ..CALM });
        let reply = cluster.ask(follower, append_of(size_bytes)).await;
        assert_eq!(reply["type"], "wal_append_ok", "{reply}");
        sleep_ms(3000).await;
        assert_eq!(cluster.stat(leader, "term").await, term);
    });
}

#[test]
fn a_16_mb_entry_commits_over_100_mbit_a_second() {
    commits_over_a_narrow_network(16_000_000, 12_500_000);
}

#[test]
fn a_3_mb_entry_commits_over_8_mbit_a_second() {
    commits_over_a_narrow_network(3_000_000, 1_000_000);
}

#[test]
fn with_exponential_latency_of_200_ms_nearly_all_requests_are_served() {
    simulate(54, async {
        let cluster = Cluster::new(3, 54).started();
        cluster.network.set_weather(Weather { delay_ms: 0..=0, jitter_ms: 200, ..CALM });
        let fared = cluster.load(&SIX_CLIENTS, 60).await;
        // Maelstrom's clients wait ten times the latency.
        let in_time = fared.served.iter().filter(|took| took.as_millis() < 2000).count();
        let asked = fared.served.len() + fared.refused + fared.uncertain;
        println!("{in_time} of {asked}");
        assert!(in_time * 100 > asked * 99, "{in_time} of {asked}");
    });
}

#[test]
fn a_round_trip_that_is_longer_than_the_election_timeout_still_brings_a_steady_leader() {
    simulate(55, async {
        let cluster = Cluster::new(3, 55).started();
        cluster.network.set_weather(Weather { delay_ms: 600..=600, ..CALM });
        sleep_ms(30_000).await;
        let fared = cluster.load(&[0, 1, 2], 30).await;
        assert!(!fared.served.is_empty() && fared.refused + fared.uncertain == 0, "{fared:?}");
    });
}

#[test]
fn a_leader_that_can_send_but_not_receive_is_replaced_as_soon_as_a_dead_one() {
    for seed in 56..60 {
        simulate(seed, async {
            let cluster = Cluster::new(3, seed).started();
            let [leader, one, other] = cluster.by_role().await;
            cluster.network.0.lock().cut.extend([(one, leader), (other, leader)]);
            let pending = cluster.ask(leader, json!({"type": "write", "key": 1, "value": 1}));
            let took = cluster.time_to_lead(&[one, other]).await;
            assert!(took < Duration::from_millis(1800), "{took:?}");
            assert_eq!(pending.await["code"], 0);
        });
    }
}

#[test]
fn a_leader_that_is_asked_to_stop_finishes_its_writes_and_transfers_leadership() {
    simulate(60, async {
        let cluster = Cluster::roomy(60);
        let [leader, one, other] = cluster.by_role().await;
        let bystanders = tokio::spawn(cluster.load(&[one, other, one, other], 1));
        sleep_ms(300).await;
        let write = json!({"type": "write", "key": 1, "value": 1});
        let own: Vec<_> = (0..100).map(|_| cluster.ask(leader, write.clone())).collect();
        sleep_ms(1).await;
        let inbox = cluster.network.0.lock().inboxes[&leader].clone();
        inbox.ask_to_stop();

        for reply in own {
            assert_eq!(reply.await["type"], "write_ok");
        }
        let fared = bystanders.await.unwrap();
        assert_eq!((fared.refused, fared.uncertain), (0, 0));
        assert!(fared.slowest() < Duration::from_millis(200), "{:?}", fared.slowest());
        assert!(!inbox.wait_for_capacity(), "it has ended its input");
    });
}
