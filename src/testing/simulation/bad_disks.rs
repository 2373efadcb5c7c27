//! Named scenarios in which a disk is slow, hangs or is too small.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;

use super::bad_networks::append_of;
use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::journal;
use crate::store::StoreOptions;
use crate::units::Offset;

#[test]
fn slow_syncs_bring_a_leader_all_the_same_and_a_warning() {
    for (sync_ms, within_seconds) in [(200, 10), (700, 30)] {
        simulate(70, async {
            let mut cluster = Cluster::roomy(70);
            let [leader, one, other] = cluster.by_role().await;
            cluster.workers.iter().for_each(|workers| workers.set_sync_ms(sync_ms));
            cluster.kill(leader);
            let took = cluster.time_to_lead(&[one, other]).await;
            assert!(took.as_secs() < within_seconds, "{took:?}");
            let fared = cluster.load(&[one, other], 20).await;
            assert_eq!((fared.refused, fared.uncertain), (0, 0));
            assert_eq!(journal::count("the disk is slow"), 2);
        });
    }
}

#[test]
fn a_leader_whose_disk_hangs_answers_every_request_holds_little_and_is_replaced() {
    simulate(71, async {
        let mut cluster = Cluster::roomy(71);
        let [leader, one, other] = cluster.by_role().await;
        cluster.workers[leader].set_hanging(true);
        let mut replies = Vec::new();
        for round in 0..100 {
            replies.push(cluster.ask(leader, append_of(1000 + round)));
            if round % 10 == 0 {
                let requests = [
                    json!({"type": "wal_scan", "offset": 0}),
                    json!({"type": "wal_snapshot"}),
                    json!({"type": "wal_compact"}),
                ];
                replies.extend(requests.map(|request| cluster.ask(leader, request)));
            }
            sleep_ms(100).await;
        }
        assert!(join_all(replies).await.iter().all(|reply| !reply.is_null()));
        assert!(cluster.time_to_lead(&[one, other]).await < Duration::from_millis(100));
        assert!(cluster.engine(leader).log().next_offset() < Offset(30), "it stops taking entries");
        assert_eq!(journal::count("neither leads nor follows"), 1);
        cluster.set_keys(leader, 3).await;
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_leader_gives_way_even_if_its_disk_hangs_before_a_write_has_reached_its_log() {
    simulate(72, async {
        let cluster = Cluster::roomy(72);
        let [leader, one, other] = cluster.by_role().await;
        sleep_ms(5000).await;
        cluster.workers[leader].set_hanging(true);
        let load = tokio::spawn(cluster.load(&[one], 5));
        assert!(cluster.time_to_lead(&[one, other]).await < Duration::from_secs(4));
        assert!(!load.await.unwrap().served.is_empty());
    });
}

#[test]
fn a_follower_without_room_for_the_snapshot_does_not_stop_the_leaders_retention() {
    simulate(73, async {
        let mut cluster = Cluster::new(3, 73).started();
        let [leader, behind, _] = cluster.leave_one_behind(100).await;
        cluster.network.heal();
        // The disk fills once the offer is taken, so that each chunk is refused.
        let disk = cluster.disks[behind].clone();
        cluster.network.tap(move |from, _, line| {
            if from == behind && line.contains(r#""resume":"#) {
                disk.fill(0);
            } else if line.contains(r#""offer":"#) {
                disk.make_room();
            }
            true
        });
        sleep_ms(2000).await;
        let base = cluster.engine(leader).log().first_offset();
        cluster.set_keys(leader, 30).await;
        sleep_ms(15_000).await;
        assert_eq!(cluster.installs(behind).await, 0);
        assert!(cluster.engine(leader).log().first_offset() > base);
        cluster.disks[behind].make_room();
        cluster.settle().await.unwrap();
    });
}

#[test]
fn members_that_fill_their_disks_refuse_writes_in_time_to_compact() {
    // With less room than the others, a follower refuses entries and a leader gives way.
    for rooms_kib in [[600, 600, 600], [600, 300, 600], [300, 600, 600]] {
        simulate(74, async {
            let mut cluster = Cluster::new(3, 74).without_retention();
            cluster.options.log.max_segment_bytes = 32 << 10;
            cluster.start_all();
            for (member, room_kib) in cluster.by_role().await.into_iter().zip(rooms_kib) {
                cluster.disks[member].fill(room_kib << 10);
            }
            let mut taken = 0;
            let refusal = loop {
                let reply = cluster.ask(0, append_of(5000 + taken)).await;
                if reply["type"] != "wal_append_ok" {
                    break reply;
                }
                taken += 1;
            };
            assert_eq!(refusal["code"], 11, "{refusal}");
            assert!(taken > 80, "{taken}");
            for member in cluster.members() {
                let compacted = cluster.ask(member, json!({"type": "wal_compact"})).await;
                assert_eq!(compacted["type"], "wal_compact_ok", "{compacted}");
            }
            cluster.set_keys(0, 20).await;
            cluster.settle().await.unwrap();
        });
    }
}

#[test]
fn nothing_that_the_async_thread_asks_waits_for_the_syncs_of_a_truncation() {
    simulate(75, async {
        let mut cluster = Cluster::new(3, 75).without_retention().started();
        let [deposed, one, other] = cluster.by_role().await;
        cluster.partition(&[deposed]);
        drop(cluster.ask(deposed, json!({"type": "write", "key": 1, "value": 1})));
        let leader = cluster.leader_among(&[one, other]).await;
        cluster.set_keys(leader, 3).await;

        // Another thread stands in for the async one, which here also does the disk's work.
        let engine = Arc::downgrade(&cluster.engine(deposed));
        let syncs = Arc::new(AtomicUsize::new(0));
        let counted = syncs.clone();
        cluster.disks[deposed].before_sync(move || {
            let Some(engine) = engine.upgrade() else { return };
            let (done, answered) = std::sync::mpsc::channel();
            std::thread::spawn(move || {
                let log = engine.log();
                done.send((log.end(), log.durable(), log.has_queue_capacity(), engine.applied()))
            });
            answered.recv_timeout(Duration::from_secs(60)).expect("no lock is held over a sync");
            counted.fetch_add(1, Ordering::Relaxed);
        });
        cluster.settle().await.unwrap();
        assert!(syncs.load(Ordering::Relaxed) > 2);
    });
}

/// Three members with a state of 100 kB, who keep 50 kB of entries on disks of 1.5 MB.
async fn with_small_disks(seed: u64, snapshot_rate_limit: Option<u64>) -> Cluster {
    let mut cluster = Cluster::new(3, seed);
    cluster.options = StoreOptions::default().retain_bytes(50_000);
    (cluster.options.log.threads, cluster.options.log.max_segment_bytes) = (false, 32 << 10);
    cluster.settings.snapshot_chunk_bytes = 4096;
    cluster.settings.snapshot_rate_limit = snapshot_rate_limit;
    cluster.start_all();
    cluster.disks.iter().for_each(|disk| disk.fill(1_500_000));
    let [leader, ..] = cluster.by_role().await;
    let set = json!({"type": "write", "key": "large", "value": "v".repeat(100_000)});
    assert_eq!(cluster.ask(leader, set).await["type"], "write_ok");
    cluster
}

async fn append_without_refusal(cluster: &mut Cluster, leader: usize, count: usize) {
    for _ in 0..count {
        let payload = format!("{:10000}", cluster.ledger.fresh_number());
        let reply = cluster.ask(leader, json!({"type": "wal_append", "payload": payload})).await;
        assert_eq!(reply["type"], "wal_append_ok", "{reply}");
        sleep_ms(20).await;
    }
}

#[test]
fn retention_stops_waiting_for_a_slow_transfer_before_the_disk_runs_short() {
    simulate(76, async {
        let mut cluster = with_small_disks(76, Some(4096)).await;
        let [leader, behind, _] = cluster.by_role().await;
        let term = cluster.stat(leader, "term").await;
        cluster.partition(&[behind]);
        append_without_refusal(&mut cluster, leader, 30).await;
        sleep_ms(3000).await;
        cluster.network.heal();
        sleep_ms(2000).await;
        append_without_refusal(&mut cluster, leader, 250).await;
        assert_eq!(cluster.stat(leader, "term").await, term);
        assert!(journal::count(&format!("without waiting for n{behind}")) > 0);
        assert_eq!(journal::count("the disk is nearly full"), 0);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_follower_that_takes_entries_slowly_does_not_fill_the_leaders_disk() {
    simulate(77, async {
        let mut cluster = with_small_disks(77, None).await;
        let [leader, slow, _] = cluster.by_role().await;
        let term = cluster.stat(leader, "term").await;
        cluster.workers[slow].set_sync_ms(600);
        append_without_refusal(&mut cluster, leader, 400).await;
        assert!(journal::count(&format!("without waiting for n{slow},")) > 0);
        assert_eq!(cluster.stat(leader, "term").await, term);
        cluster.settle().await.unwrap();
    });
}
