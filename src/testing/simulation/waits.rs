//! Reads that wait on a member.

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::network::{CALM, Weather};

const WAIT_MS: u64 = 20_000;

fn scan() -> Value {
    json!({"type": "wal_scan", "offset": 0, "wait_ms": WAIT_MS})
}

fn poll(topic: &str) -> Value {
    json!({"type": "poll", "offsets": {topic: 0}, "wait_ms": WAIT_MS})
}

#[test]
fn a_wait_outlasts_an_election_and_other_topics_and_ends_with_what_it_is_for() {
    simulate(0, async {
        let mut cluster = Cluster::new(3, 0).without_retention().started();
        let [leader, second, third] = cluster.by_role().await;
        let started = Instant::now();
        let [scanned, polled, idle] =
            [scan(), poll("wanted"), poll("idle")].map(|request| cluster.ask(second, request));
        sleep_ms(100).await;
        cluster.kill(leader);
        let leader = cluster.leader_among(&[second, third]).await;
        for topic in ["other", "wanted"] {
            sleep_ms(100).await;
            cluster.ask(leader, json!({"type": "send", "key": topic, "msg": 7})).await;
        }

        assert_eq!(scanned.await["entries"].as_array().unwrap().len(), 1);
        assert_eq!(polled.await["msgs"], json!({"wanted": [[0, 7]]}));
        assert!(started.elapsed().as_millis() < WAIT_MS.into());
        assert_eq!(idle.await["msgs"], json!({}));
        assert!(started.elapsed().as_millis() >= WAIT_MS.into());
    });
}

#[test]
fn a_commit_gets_a_message_of_its_own_only_for_a_waiting_reader_or_after_the_last_write() {
    simulate(0, async {
        let cluster = Cluster::roomy(0);
        let [leader, reading, other] = cluster.by_role().await;
        cluster.network.set_weather(Weather { delay_ms: 1..=1, ..CALM });
        let send = || cluster.ask(leader, json!({"type": "send", "key": "t", "msg": 7}));
        let (note, appends) = std::sync::mpsc::channel();
        cluster.network.tap(move |_, to, line| {
            to != other || !line.contains(r#""append":"#) || note.send(()).is_ok()
        });
        for _ in 0..20 {
            assert_eq!(send().await["type"], "send_ok");
        }
        sleep_ms(10).await;
        assert_eq!(cluster.engine(other).applied(), cluster.engine(leader).applied());
        // One may be a heartbeat.
        let count = appends.try_iter().count();
        assert!((21..=22).contains(&count), "{count} appends");

        for offset in 20..25 {
            let poll = json!({"type": "poll", "offsets": {"t": offset}, "wait_ms": WAIT_MS});
            let polled = cluster.ask(reading, poll);
            sleep_ms(20).await;
            send().await;
            let committed = Instant::now();
            assert_eq!(polled.await["msgs"], json!({"t": [[offset, 7]]}));
            assert!(committed.elapsed().as_millis() < 5, "{:?}", committed.elapsed());
        }
    });
}

#[test]
fn waits_beyond_their_budget_are_refused_and_the_rest_hold_up_no_other_request() {
    simulate(0, async {
        let cluster = Cluster::new(3, 0).without_retention().started();
        let [leader, ..] = cluster.by_role().await;
        let mut large = poll(&"k".repeat(2 << 20));
        large["offsets"]["t"] = 0.into();
        let mut waiting = Vec::new();
        for _ in 0..40 {
            waiting.push(cluster.ask(leader, large.clone()));
            sleep_ms(20).await;
        }

        let started = Instant::now();
        assert_eq!(cluster.ask(leader, json!({"type": "read", "key": "x"})).await["code"], 20);
        cluster.ask(leader, json!({"type": "send", "key": "t", "msg": 7})).await;
        let replies = join_all(waiting).await;
        assert!(started.elapsed().as_millis() < 1000);
        let served = replies.iter().filter(|reply| reply["msgs"]["t"] == json!([[0, 7]])).count();
        let refused = replies.iter().filter(|reply| reply["code"] == 11).count();
        assert_eq!((served, refused), (31, 9));
    });
}

#[test]
fn the_end_of_input_ends_every_wait_with_an_answer() {
    simulate(0, async {
        let cluster = Cluster::new(3, 0).without_retention().started();
        let [leader, ..] = cluster.by_role().await;
        let started = Instant::now();
        let waiting = cluster.ask(leader, scan());
        sleep_ms(100).await;
        cluster.network.0.lock().inboxes[&leader].stop();
        assert_eq!(waiting.await["entries"], json!([]));
        assert!(started.elapsed().as_millis() < WAIT_MS.into());
    });
}

#[test]
fn a_read_that_waited_needs_the_leader_again_only_if_the_member_has_started_anew() {
    simulate(0, async {
        let mut cluster = Cluster::of_servers(3, 0).started();
        let [leader, follower, _] = cluster.by_role().await;
        cluster.set_keys(leader, 3).await;
        let may_read = async |cluster: &Cluster| {
            let network = &cluster.network;
            let kept =
                network.on_member(follower, |it| async move { it.keep_read_in_order().await });
            kept.await.unwrap().is_ok()
        };
        assert!(may_read(&cluster).await);
        cluster.partition(&[follower]);
        assert!(may_read(&cluster).await);

        cluster.kill(follower);
        cluster.start(follower).unwrap();
        sleep_ms(100).await;
        assert!(!may_read(&cluster).await);
    });
}
