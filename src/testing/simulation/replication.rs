//! Named scenarios of elections, writes and reads.

use std::sync::Arc;

use futures_util::future::join_all;
use serde_json::json;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::ledger::is_uncertain;
use super::network::{CALM, STORMY, Weather};
use crate::snapshot::AnyPolicy;
use crate::units::Offset;

#[test]
fn any_member_takes_writes_and_all_compact_as_they_go() {
    simulate(1, async {
        let mut cluster = Cluster::new(3, 1).started();
        for member in [0, 1, 2] {
            cluster.set_keys(member, 20).await;
        }
        cluster.settle().await.unwrap();
        assert!(
            cluster
                .members()
                .all(|member| cluster.engine(member).log().first_offset() > Offset(50))
        );
    });
}

#[test]
fn nothing_acknowledged_is_lost_when_all_members_lose_power() {
    simulate(2, async {
        let mut cluster = Cluster::new(3, 2).started();
        for round in 0..5 {
            cluster.set_keys(round % 3, 13).await;
            cluster.members().for_each(|member| cluster.crash(member));
            cluster.settle().await.unwrap();
        }
    });
}

#[test]
fn a_member_restarts_from_its_snapshot_votes_and_restarts_again() {
    simulate(3, async {
        let mut cluster = Cluster::new(3, 3).started();
        cluster.set_keys(0, 25).await;
        cluster.settle().await.unwrap();
        let snapshots = |cluster: &Cluster| {
            cluster.members().map(|it| cluster.engine(it).snapshots()).collect::<Vec<_>>()
        };
        let before = snapshots(&cluster);
        for _ in 0..2 {
            let votes: Vec<_> = cluster
                .members()
                .map(|it| cluster.engine(it).log().metadata().unwrap().vote)
                .collect();
            cluster.members().for_each(|member| cluster.crash(member));
            cluster.options.policy = Arc::new(AnyPolicy::default());
            cluster.start_all();
            for member in cluster.members() {
                let engine = cluster.engine(member);
                assert_eq!(engine.log().metadata().unwrap().vote, votes[member]);
                assert_eq!(
                    engine.applied(),
                    before[member].last().unwrap().at,
                    "applying resumes at the snapshot"
                );
            }
            cluster.settle().await.unwrap();
            assert_ne!(cluster.engine(0).log().metadata().unwrap().vote, votes[0]);
            assert_eq!(snapshots(&cluster), before);
        }
    });
}

#[test]
fn a_new_cluster_starts_with_a_majority_and_the_rest_joins_later() {
    simulate(4, async {
        let mut cluster = Cluster::new(3, 4);
        cluster.start(1).unwrap();
        assert_eq!(
            cluster.ask(1, json!({"type": "write", "key": 1, "value": 1})).await["code"],
            11
        );
        cluster.start(2).unwrap();
        cluster.set_keys(1, 30).await;
        cluster.settle().await.unwrap();
    });
}

#[test]
fn reads_write_nothing_and_an_isolated_leader_serves_none() {
    simulate(5, async {
        let cluster = Cluster::new(3, 5).started();
        let [leader, follower, _] = cluster.by_role().await;
        cluster.ask(leader, json!({"type": "write", "key": "x", "value": 1})).await;
        let end = cluster.engine(leader).log().next_offset();
        for member in [follower, leader] {
            assert_eq!(cluster.ask(member, json!({"type": "read", "key": "x"})).await["value"], 1);
        }
        assert_eq!(cluster.engine(leader).log().next_offset(), end);
        cluster.partition(&[leader]);
        assert_eq!(cluster.ask(leader, json!({"type": "read", "key": "x"})).await["code"], 11);
    });
}

#[test]
fn answers_that_were_sent_before_a_read_never_confirm_a_deposed_leader() {
    simulate(5, async {
        // The leader is patient, as if its clock were slow.
        let mut cluster = Cluster::new(3, 5).without_retention();
        cluster.settings.election_timeout *= 10;
        cluster.start_all();
        let [deposed, one, other] = cluster.by_role().await;
        let write = |value| json!({"type": "write", "key": "x", "value": value});
        assert_eq!(cluster.ask(deposed, write(1)).await["type"], "write_ok");
        sleep_ms(50).await;

        let (hold, held) = std::sync::mpsc::channel();
        cluster.network.tap(move |_, to, line| to != deposed || hold.send(line.clone()).is_err());
        let pending = cluster.ask(deposed, write(1));
        sleep_ms(50).await;
        cluster.partition(&[deposed]);
        cluster.settings.election_timeout /= 10;
        [one, other].into_iter().for_each(|member| cluster.kill(member));
        cluster.start_all();
        let leader = cluster.leader_among(&[one, other]).await;
        assert_eq!(cluster.ask(leader, write(2)).await["type"], "write_ok");

        let read = cluster.ask(deposed, json!({"type": "read", "key": "x"}));
        for answer in held.try_iter() {
            sleep_ms(5).await;
            cluster.network.deliver(deposed, &answer);
        }
        assert_eq!(pending.await["type"], "write_ok", "the late answers were taken");
        assert_eq!(read.await["code"], 11);
    });
}

#[test]
fn a_follower_that_was_cut_off_does_not_disturb_the_leader() {
    simulate(6, async {
        let mut cluster = Cluster::new(3, 6).started();
        let [leader, follower, _] = cluster.by_role().await;
        let term = cluster.stat(leader, "term").await;
        cluster.partition(&[follower]);
        sleep_ms(20_000).await;
        assert_eq!(
            cluster.ask(follower, json!({"type": "write", "key": 1, "value": 1})).await["code"],
            11
        );
        cluster.settle().await.unwrap();
        assert_eq!(cluster.stat(follower, "term").await, term);
    });
}

#[test]
fn a_forwarded_write_is_applied_once_though_every_message_is_repeated() {
    simulate(7, async {
        let mut cluster = Cluster::new(3, 7).without_retention().started();
        let [leader, follower, _] = cluster.by_role().await;
        cluster.network.set_weather(Weather { repeated_percent: 100, ..CALM });
        cluster.set_keys(follower, 50).await;
        // The late copies find the same member restarted, and perhaps the leader again.
        cluster.crash(leader);
        cluster.start_all();
        sleep_ms(10_000).await;
        cluster.settle().await.unwrap();
    });
}

#[test]
fn with_100_ms_of_latency_every_request_is_answered_within_a_second() {
    simulate(8, async {
        let cluster = Cluster::new(3, 8).started();
        cluster.network.set_weather(Weather { delay_ms: 100..=100, ..CALM });
        let [leader, follower, _] = cluster.by_role().await;
        let term = cluster.stat(leader, "term").await;
        for number in 0..30 {
            for request in [
                json!({"type": "write", "key": 1, "value": number}),
                json!({"type": "read", "key": 1}),
            ] {
                let started = tokio::time::Instant::now();
                assert_ne!(cluster.ask(follower, request).await["type"], "error");
                assert!(started.elapsed().as_millis() < 1000);
            }
        }
        assert_eq!(cluster.stat(leader, "term").await, term);
    });
}

#[test]
fn a_deposed_leader_gives_its_pending_writes_no_definite_answer() {
    simulate(9, async {
        let mut cluster = Cluster::new(3, 9).started();
        let [leader, reached, other] = cluster.by_role().await;
        // The entry reaches one follower, which goes on to commit it, but the leader never hears.
        cluster.network.0.lock().cut.extend([(reached, leader), (other, leader), (leader, other)]);
        let kept = cluster.ask(leader, json!({"type": "write", "key": "kept", "value": 1}));
        sleep_ms(50).await;
        cluster.partition(&[leader]);
        let dropped = cluster.ask(leader, json!({"type": "write", "key": "dropped", "value": 1}));
        cluster.set_keys(reached, 15).await;
        cluster.network.heal();
        let (kept, dropped) = (kept.await, dropped.await);
        assert!(is_uncertain(&kept) || kept["type"] == "write_ok", "{kept}");
        assert!(is_uncertain(&dropped), "{dropped}");
        cluster.settle().await.unwrap();
        assert_eq!(cluster.ask(leader, json!({"type": "read", "key": "kept"})).await["value"], 1);
        assert_eq!(
            cluster.ask(leader, json!({"type": "read", "key": "dropped"})).await["code"],
            20
        );
    });
}

#[test]
fn an_isolated_leader_that_is_flooded_holds_a_bounded_amount() {
    simulate(10, async {
        let mut cluster = Cluster::new(3, 10);
        cluster.options.log.max_segment_bytes = 64 << 20;
        cluster.start_all();
        let [leader, ..] = cluster.by_role().await;
        cluster.partition(&[leader]);
        let flood = |count| {
            join_all(
                (0..count)
                    .map(|_| cluster.ask(leader, json!({"type": "write", "key": 1, "value": 1}))),
            )
        };
        let replies = flood(20_000).await;
        let taken = replies.iter().filter(|reply| is_uncertain(reply)).count();
        assert_eq!(taken, 16_384, "the others are turned away");
        let end = cluster.engine(leader).log().next_offset();
        assert!(flood(1000).await.iter().all(|reply| reply["code"] == 11));
        assert_eq!(cluster.engine(leader).log().next_offset(), end);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_wiped_member_and_a_lagging_one_never_elect_a_leader_without_the_entry() {
    simulate(11, async {
        let mut cluster = Cluster::new(3, 11).without_retention().started();
        let [leader, wiped, lagging] = cluster.by_role().await;
        cluster.settle().await.unwrap();
        cluster.partition(&[lagging]);
        cluster.set_keys(leader, 3).await;
        cluster.crash(leader);

        let assert_leaderless = async |cluster: &Cluster| {
            sleep_ms(20_000).await;
            assert_eq!(cluster.stat(wiped, "role").await, "joining");
            assert_ne!(cluster.stat(lagging, "role").await, "leader");
        };
        // Wiped, it cannot join without hearing from the member that has the entry.
        cluster.wipe(wiped);
        cluster.network.heal();
        cluster.start(wiped).unwrap();
        assert_leaderless(&cluster).await;
        // Having heard, and nothing more, it refuses the lagging member its vote.
        cluster.network.tap(move |from, _, line| from != leader || line.contains("standing"));
        cluster.start(leader).unwrap();
        sleep_ms(500).await;
        cluster.crash(leader);
        assert_leaderless(&cluster).await;
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_wiped_member_catches_up_and_then_counts_again() {
    for (seed, weather) in [(12, CALM), (13, STORMY)] {
        simulate(seed, async {
            let mut cluster = Cluster::new(3, seed).started();
            for member in [0, 1, 2] {
                cluster.network.set_weather(weather.clone());
                cluster.set_keys(member, 15).await;
                cluster.wipe(member);
                cluster.start_all();
                sleep_ms(3000).await;
                cluster.settle().await.unwrap();
            }
        });
    }
}

#[test]
fn a_full_disk_stalls_one_member_and_no_more() {
    simulate(15, async {
        let mut cluster = Cluster::new(3, 15).without_retention().started();
        let [leader, follower, _] = cluster.by_role().await;
        cluster.disks[leader].fill(0);
        cluster.set_keys(follower, 40).await;
        assert_eq!(cluster.ask(leader, json!({"type": "wal_scan", "offset": 0})).await["code"], 11);
        cluster.disks[leader].make_room();
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_member_that_is_stalled_on_a_full_disk_still_ends_with_its_input() {
    simulate(17, async {
        let mut cluster = Cluster::new(3, 17).without_retention().started();
        let [leader, follower, _] = cluster.by_role().await;
        // The disk fills before the follower looks at it again.
        cluster.set_keys(leader, 3).await;
        cluster.disks[follower].fill(0);
        cluster.set_keys(leader, 40).await;
        let engine =
            Arc::downgrade(&cluster.member_dirs[follower].take().unwrap().store().unwrap());
        assert!(engine.upgrade().unwrap().log().is_stalled());
        cluster.network.0.lock().inboxes[&follower].stop();
        sleep_ms(10_000).await;
        assert_eq!(engine.strong_count(), 0);
    });
}

#[test]
fn malformed_and_forged_peer_messages_change_nothing() {
    simulate(16, async {
        let mut cluster = Cluster::new(3, 16).started();
        let [leader, follower, other] = cluster.by_role().await;
        cluster.settle().await.unwrap();
        let before = (cluster.stat(follower, "term").await, cluster.engine(follower).log().end());
        let append = |term: u64, member: usize, crc: u32| {
            let (vote, entries) = (
                json!({"term": term, "member": member, "won": true}),
                json!({"crc": crc, "base64": ""}),
            );
            json!({"call": {"id": 1, "sent_us": 0, "call": {"append": {"vote": vote, "pipelined": false, "entries": entries}}}})
        };
        let sender = cluster.credentials_of(leader).await;
        let send = |src: String, body| {
            let rpc = json!({"sender": sender, "body": body});
            let message = json!({"src": src, "dest": format!("n{follower}"), "body": {"type": "raft", "rpc": rpc}});
            cluster.network.deliver(follower, &message.to_string());
        };
        send("n9".to_owned(), append(99, leader, 0));
        for rpc in [
            json!(7),
            json!({"call": {}}),
            append(99, other, 0),
            append(u64::MAX, leader, 0),
            append(99, leader, 1),
        ] {
            send(format!("n{leader}"), rpc);
        }
        sleep_ms(100).await;
        assert_eq!(
            (cluster.stat(follower, "term").await, cluster.engine(follower).log().end()),
            before
        );
        send(format!("n{leader}"), append(99, leader, 0));
        sleep_ms(100).await;
        assert_eq!(
            cluster.stat(follower, "term").await,
            99,
            "the same message without a flaw is taken"
        );
    });
}
