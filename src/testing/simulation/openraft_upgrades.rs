//! What we count on in openraft, and a new release of it can change without a compile error: its
//! election timer is off, its leader lease holds up no vote, and it applies entries as it reads them.

use std::collections::BTreeSet;

use serde_json::json;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use crate::units::Offset;

#[test]
fn a_wiped_member_with_a_part_of_the_log_never_stands_however_long_there_is_no_leader() {
    simulate(1, async {
        let mut cluster = Cluster::new(3, 1).without_retention().started();
        let [leader, wiped, lagging] = cluster.by_role().await;
        cluster.settle().await.unwrap();
        cluster.partition(&[lagging]);
        // Too large to share an append with the entries before it.
        let large = json!({"type": "write", "key": "x", "value": "x".repeat(1 << 20)});
        assert_eq!(cluster.ask(leader, large).await["type"], "write_ok");
        let end = cluster.engine(leader).log().next_offset();

        cluster.wipe(wiped);
        cluster.network.heal();
        cluster.network.tap(move |from, _, line| from != leader || line.len() < 4096);
        cluster.start(wiped).unwrap();
        sleep_ms(3000).await;
        cluster.crash(leader);
        let log = || cluster.engine(wiped).log().metadata().unwrap();
        let held = cluster.engine(wiped).log().next_offset();
        assert!(log().rejoining && Offset(0) < held && held < end, "it holds up to {held}");

        let vote = log().vote;
        sleep_ms(100 * cluster.settings.election_timeout.as_millis() as u64).await;
        assert_eq!(log().vote, vote);
        assert_ne!(cluster.stat(lagging, "role").await, "leader");
    });
}

#[test]
fn the_first_election_after_a_leaders_death_is_won() {
    simulate(2, async {
        let mut cluster = Cluster::new(3, 2).started();
        let [leader, one, other] = cluster.by_role().await;
        cluster.set_keys(leader, 3).await;
        let term = cluster.stat(leader, "term").await.as_u64().unwrap();
        cluster.crash(leader);
        sleep_ms(2 * cluster.settings.election_timeout.as_millis() as u64).await;
        let roles = [cluster.stat(one, "role").await, cluster.stat(other, "role").await];
        assert!(roles.contains(&json!("leader")), "{roles:?}");
        assert_eq!(cluster.stat(one, "term").await, term + 1);
    });
}

#[test]
fn a_backlog_is_applied_page_by_page_and_never_held_in_memory_as_a_whole() {
    const PAGES: usize = 4;
    simulate(3, async {
        let mut cluster = Cluster::new(3, 3).without_retention().started();
        let [leader, ..] = cluster.by_role().await;
        for _ in 0..PAGES {
            let page = json!({"type": "wal_append", "payload": "x".repeat(600 << 10)});
            assert_eq!(cluster.ask(leader, page).await["type"], "wal_append_ok");
        }
        sleep_ms(1000).await;
        let end = cluster.engine(leader).log().next_offset();
        cluster.members().for_each(|member| cluster.kill(member));
        cluster.start_all();

        // The next leader commits all pages at once. Reading one takes a virtual millisecond.
        let mut applied = BTreeSet::new();
        for _ in 0..5000 {
            applied.insert(cluster.engine(leader).applied().offset);
            sleep_ms(1).await;
        }
        assert!(applied.last() > Some(&end) && applied.len() > PAGES, "{applied:?}");
    });
}
