//! Named scenarios in which a follower needs a snapshot.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use serde_json::json;
use tokio::time::Instant;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::network::{CALM, STORMY, Weather};
use crate::testing::disk::Fault;
use crate::units::Offset;

impl Cluster {
    pub async fn installs(&self, member: usize) -> u64 {
        self.stat(member, "snapshots_installed").await.as_u64().unwrap()
    }

    /// Cuts a follower off while the others write and compact. Returns the leader, it, and the third.
    pub async fn leave_one_behind(&mut self, keys: usize) -> [usize; 3] {
        self.settle().await.unwrap();
        let roles @ [leader, behind, _] = self.by_role().await;
        self.partition(&[behind]);
        self.set_keys(leader, keys).await;
        sleep_ms(3000).await;
        roles
    }

    /// Counts the lines to `member` that hold `text`.
    pub fn count_lines(&self, member: usize, text: &'static str) -> impl Fn() -> usize + use<> {
        let count = Arc::new(AtomicUsize::new(0));
        let counted = count.clone();
        self.network.tap(move |_, to, line| {
            counted.fetch_add(usize::from(to == member && line.contains(text)), Ordering::Relaxed);
            true
        });
        move || count.load(Ordering::Relaxed)
    }

    pub async fn wait_for_install(&self, member: usize) {
        for _ in 0..600 {
            if self.installs(member).await > 0 {
                return;
            }
            sleep_ms(100).await;
        }
        panic!("n{member} installed no snapshot");
    }
}

const CHUNK: &str = r#"{"chunk":"#;

/// Three times over, takes a follower away with `leave`, and has it come back by a snapshot.
fn catches_up_by_snapshot(seed: u64, weather: &Weather, leave: fn(&mut Cluster, usize)) {
    simulate(seed, async {
        let mut cluster = Cluster::new(3, seed).started();
        for _ in 0..3 {
            cluster.settle().await.unwrap();
            let [leader, behind, _] = cluster.by_role().await;
            cluster.network.set_weather(weather.clone());
            leave(&mut cluster, behind);
            cluster.set_keys(leader, 35).await;
            sleep_ms(3000).await;
            let base = cluster.engine(leader).log().first_offset();
            cluster.start_all();
            assert!(cluster.engine(behind).log().next_offset() < base);
            let before = cluster.installs(behind).await;
            cluster.network.heal();
            sleep_ms(30_000).await;
            assert!(cluster.installs(behind).await > before);
        }
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_follower_installs_a_snapshot_after_a_disconnect() {
    catches_up_by_snapshot(21, &CALM, |cluster, member| cluster.partition(&[member]));
}

#[test]
fn a_follower_installs_a_snapshot_after_a_disconnect_on_an_unreliable_network() {
    catches_up_by_snapshot(22, &STORMY, |cluster, member| cluster.partition(&[member]));
}

#[test]
fn a_follower_installs_a_snapshot_after_a_crash() {
    catches_up_by_snapshot(23, &CALM, Cluster::crash);
}

#[test]
fn a_follower_installs_a_snapshot_after_a_crash_on_an_unreliable_network() {
    catches_up_by_snapshot(24, &STORMY, Cluster::crash);
}

#[test]
fn a_follower_gets_the_base_and_so_ends_with_every_entry_that_the_leader_holds() {
    simulate(25, async {
        let mut cluster = Cluster::new(3, 25).without_retention().started();
        let [leader, behind, _] = cluster.leave_one_behind(60).await;
        let compacted =
            cluster.ask(leader, json!({"type": "wal_compact", "snapshot_at_offset": 17})).await;
        assert_eq!(compacted["snapshot_offset"], 17, "{compacted}");
        cluster.settle().await.unwrap();
        assert_eq!(
            (cluster.installs(behind).await, cluster.engine(behind).log().first_offset()),
            (1, Offset(17))
        );
    });
}

/// Cuts the power at each file operation of an install in turn, over a log with or without a
/// suffix that the cluster has since replaced.
fn install_survives_power_loss(diverges: bool) {
    for calls in 0.. {
        let finished_first = simulate(26, async {
            let mut cluster = Cluster::new(3, 26);
            cluster.settings.snapshot_chunk_bytes = 1024;
            cluster.settle().await.unwrap();
            let [behind, one, other] = cluster.by_role().await;
            cluster.set_keys(behind, 8).await;
            cluster.partition(&[behind]);
            // This suffix reaches past the snapshot that replaces it.
            for _ in 0..if diverges { 120 } else { 0 } {
                drop(cluster.ask(behind, json!({"type": "write", "key": "diverged", "value": 1})));
            }
            let leader = cluster.leader_among(&[one, other]).await;
            cluster.set_keys(leader, 90).await;
            sleep_ms(3000).await;
            let (old, base) =
                (cluster.engine(behind).log().end(), cluster.engine(leader).log().start_boundary());
            cluster.disks[behind].plan(Fault::PowerLoss, calls);
            cluster.network.heal();
            sleep_ms(3000).await;
            let finished_first = cluster.disks[behind].call_off();

            cluster.crash(behind);
            cluster.start(behind).unwrap();
            let engine = cluster.engine(behind);
            if engine.log().start_boundary().offset >= base.offset {
                assert!(
                    engine.applied().offset >= base.offset && engine.log().end().term >= base.term
                );
            } else {
                assert!(!finished_first && engine.applied().offset <= Offset(10));
                assert!(diverges || engine.log().end() == old);
            }
            cluster.settle().await.unwrap();
            assert_eq!(
                cluster.ask(behind, json!({"type": "read", "key": "diverged"})).await["code"],
                20
            );
            finished_first
        });
        if finished_first {
            return assert!(calls > 20, "an install takes more than {calls} file operations");
        }
    }
}

#[test]
fn power_loss_at_any_step_of_an_install_leaves_the_old_history_or_the_new() {
    install_survives_power_loss(false);
}

#[test]
fn no_conflicting_entry_survives_an_install_and_a_power_loss() {
    install_survives_power_loss(true);
}

#[test]
fn a_deposed_leader_with_a_conflicting_suffix_converges_after_one_install() {
    simulate(27, async {
        let mut cluster = Cluster::new(3, 27).started();
        let [deposed, one, other] = cluster.by_role().await;
        cluster.partition(&[deposed]);
        (0..50).for_each(|_| {
            drop(cluster.ask(deposed, json!({"type": "write", "key": 1, "value": 1})))
        });
        let leader = cluster.leader_among(&[one, other]).await;
        cluster.set_keys(leader, 25).await;
        sleep_ms(3000).await;
        assert!(
            cluster.engine(deposed).log().next_offset()
                > cluster.engine(leader).log().next_offset()
        );
        cluster.settle().await.unwrap();
        assert_eq!(cluster.installs(deposed).await, 1);
    });
}

#[test]
fn a_stale_snapshot_that_arrives_late_is_ignored() {
    simulate(28, async {
        let mut cluster = Cluster::new(3, 28).started();
        let [leader, behind, _] = cluster.leave_one_behind(25).await;
        let lines = Arc::new(Mutex::new(Vec::new()));
        let recorded = lines.clone();
        cluster.network.heal();
        cluster.network.tap(move |_, to, line| {
            recorded
                .lock()
                .extend((to == behind && line.contains(r#""snapshot":"#)).then(|| line.clone()));
            true
        });
        cluster.wait_for_install(behind).await;
        cluster.set_keys(leader, 5).await;
        cluster.settle().await.unwrap();
        let (applied, lines) =
            (cluster.engine(behind).applied(), std::mem::take(&mut *lines.lock()));
        assert!(lines.len() > 3);
        for line in lines {
            cluster.network.deliver(behind, &line);
            sleep_ms(20).await;
            assert_eq!(cluster.engine(behind).applied(), applied);
        }
        assert_eq!(cluster.installs(behind).await, 1);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_slow_transfer_under_steady_writes_and_retention_is_needed_only_once() {
    simulate(29, async {
        let mut cluster = Cluster::new(3, 29);
        cluster.settings.snapshot_rate_limit = Some(200);
        let [leader, behind, _] = cluster.leave_one_behind(100).await;
        let (term, base) =
            (cluster.stat(leader, "term").await, cluster.engine(leader).snapshots()[0]);
        cluster.network.heal();
        let started = Instant::now();
        sleep_ms(1000).await;
        while cluster.installs(behind).await == 0 {
            assert!(started.elapsed().as_secs() < 60);
            cluster.set_keys(leader, 1).await;
            sleep_ms(50).await;
        }
        assert!(started.elapsed().as_secs() + 1 >= base.size_bytes / 200, "the rate limit holds");
        cluster.set_keys(leader, 100).await;
        cluster.settle().await.unwrap();
        assert_eq!((cluster.installs(behind).await, cluster.stat(leader, "term").await), (1, term));
        assert!(
            cluster.engine(leader).log().first_offset() > base.at.offset + 100,
            "retention resumes"
        );
    });
}

#[test]
fn an_explicit_compaction_during_a_transfer_costs_one_more() {
    simulate(30, async {
        let mut cluster = Cluster::new(3, 30);
        cluster.settings.snapshot_rate_limit = Some(500);
        let [leader, behind, _] = cluster.leave_one_behind(100).await;
        cluster.network.heal();
        sleep_ms(2000).await;
        cluster.set_keys(leader, 20).await;
        assert_eq!(cluster.ask(leader, json!({"type": "wal_compact"})).await["entries_after"], 0);
        cluster.settle().await.unwrap();
        assert_eq!(cluster.installs(behind).await, 2);
    });
}

#[test]
fn only_the_chunks_that_were_lost_or_damaged_are_sent_again() {
    simulate(31, async {
        let mut cluster = Cluster::new(3, 31).started();
        let [leader, behind, _] = cluster.leave_one_behind(100).await;
        let chunks = cluster.engine(leader).snapshots()[0].size_bytes.div_ceil(100) as usize;
        let sent = Arc::new(AtomicUsize::new(0));
        let counted = sent.clone();
        cluster.network.heal();
        cluster.network.set_weather(Weather { delay_ms: 1..=50, repeated_percent: 20, ..CALM });
        cluster.network.tap(move |_, _, line| {
            match line.contains(CHUNK).then(|| counted.fetch_add(1, Ordering::Relaxed)) {
                Some(2 | 9) => return false,
                Some(5) => *line = line.replace(r#""base64":""#, r#""base64":"AAAA"#),
                _ => {}
            }
            true
        });
        cluster.wait_for_install(behind).await;
        assert_eq!(sent.load(Ordering::Relaxed), chunks + 3);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_stalled_transfer_resumes_from_the_followers_position() {
    simulate(32, async {
        let mut cluster = Cluster::new(3, 32);
        cluster.settings.snapshot_rate_limit = Some(500);
        let [_, behind, _] = cluster.leave_one_behind(100).await;
        cluster.network.heal();
        let first_chunks = cluster.count_lines(behind, r#""position":0,"#);
        sleep_ms(3000).await;
        cluster.partition(&[behind]);
        sleep_ms(15_000).await;
        assert_eq!((first_chunks(), cluster.installs(behind).await), (1, 0));
        cluster.network.0.lock().cut.clear();
        cluster.wait_for_install(behind).await;
        assert_eq!(first_chunks(), 1);
    });
}

#[test]
fn a_transfer_survives_a_restart_of_the_follower_and_a_change_of_leader() {
    simulate(33, async {
        let mut cluster = Cluster::new(3, 33);
        cluster.settings.snapshot_rate_limit = Some(500);
        let [leader, behind, _] = cluster.leave_one_behind(100).await;
        cluster.network.heal();
        for member in [behind, leader] {
            sleep_ms(3000).await;
            assert!(cluster.disks[behind].files().keys().any(|name| name.ends_with(".incoming")));
            cluster.crash(member);
            cluster.start_all();
        }
        // Settling includes that no incoming file is left.
        cluster.settle().await.unwrap();
    });
}

#[test]
fn acknowledged_chunks_are_never_taken_for_an_install() {
    simulate(34, async {
        let mut cluster = Cluster::new(3, 34).started();
        let [leader, behind, _] = cluster.leave_one_behind(25).await;
        let known = cluster.stat(leader, "followers").await;
        cluster.network.heal();
        cluster.network.tap(|_, _, line| !line.contains(r#"{"install":"#));
        sleep_ms(5000).await;
        let whole = cluster.engine(leader).snapshots()[0].size_bytes as usize;
        assert!(
            cluster.disks[behind]
                .files()
                .iter()
                .any(|(name, bytes)| name.ends_with(".incoming") && bytes.len() == whole)
        );
        assert_eq!(cluster.stat(leader, "followers").await, known);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_leader_whose_base_is_damaged_gives_way_to_one_that_can_send_it() {
    simulate(35, async {
        let mut cluster = Cluster::new(3, 35).started();
        let [leader, behind, _] = cluster.leave_one_behind(25).await;
        let (name, mut bytes) = cluster.disks[leader]
            .files()
            .into_iter()
            .find(|(name, _)| name.ends_with(".snap"))
            .unwrap();
        bytes[100] ^= 1;
        cluster.disks[leader].put(&name, &bytes);
        cluster.network.heal();
        cluster.wait_for_install(behind).await;
        cluster.settle().await.unwrap();
        assert_eq!(cluster.stat(leader, "damage_healed").await, 1);
    });
}
