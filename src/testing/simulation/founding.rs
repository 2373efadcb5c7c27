//! Named scenarios in which servers found a cluster, or must not.

use serde_json::json;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::journal;
use super::network::{CALM, STORMY, Weather};
use crate::audit::checker::{Checker, Depth};
use crate::audit::repair::Remedy;
use crate::units::Offset;

impl Cluster {
    /// Whether the server on `host` turns a write away, for want of a leader.
    pub async fn refuses_writes(&self, host: usize) -> bool {
        self.ask(host, json!({"type": "write", "key": "stray", "value": 1})).await["code"] == 11
    }

    /// As `walnode repair --apply`, on a server that is down.
    fn repair(&self, host: usize) {
        let dir = self.disks[host].dir();
        let log = Checker::new(&dir, Depth::EveryByte, &|_, _| {}).check().unwrap();
        Remedy::choose(&dir, &log).unwrap().apply(&dir, &log, "").unwrap();
    }
}

#[test]
fn founding_needs_every_listed_member() {
    simulate(1, async {
        let mut cluster = Cluster::of_servers(3, 1);
        (0..2).for_each(|host| cluster.start(host).unwrap());
        sleep_ms(10_000).await;
        assert!(cluster.refuses_writes(0).await && cluster.refuses_writes(1).await);
        assert_eq!(journal::count(r#"waits to hear from ["n2"]"#), 2);

        cluster.start(2).unwrap();
        cluster.set_keys(2, 3).await;
        cluster.settle().await.unwrap();
    });
}

#[test]
fn founding_needs_the_same_addresses_in_every_list() {
    simulate(2, async {
        let mut cluster = Cluster::of_servers(3, 2);
        (0..2).for_each(|host| cluster.start(host).unwrap());
        let right =
            std::mem::replace(&mut cluster.servers.founders[1].address, "host5:7470".to_owned());
        cluster.start(2).unwrap();
        sleep_ms(10_000).await;
        assert!(cluster.refuses_writes(0).await);
        assert!(journal::count("its list of founders has other addresses") > 0);
        assert!(journal::count(r#""n1" at "host5:7470""#) > 0);

        cluster.kill(2);
        cluster.servers.founders[1].address = right;
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_founding_that_power_losses_interrupt_gives_one_cluster() {
    for seed in 0..12 {
        simulate(seed, async {
            let mut cluster = Cluster::of_servers(3, seed).started();
            cluster.network.set_weather(if seed % 2 == 0 { CALM } else { STORMY });
            for _ in 0..4 {
                sleep_ms(cluster.rng.u64(..if seed % 2 == 0 { 30 } else { 400 })).await;
                let host = cluster.rng.usize(..3);
                cluster.crash(host);
                cluster.start_all();
            }
            cluster.settle().await.unwrap();
            assert_eq!(journal::count("directory of another cluster"), 0);
        });
    }
}

#[test]
fn a_majority_of_wiped_founders_neither_founds_a_second_cluster_nor_goes_on_with_the_first() {
    simulate(3, async {
        let mut cluster = Cluster::of_servers(3, 3).started();
        cluster.set_keys(0, 5).await;
        cluster.settle().await.unwrap();
        cluster.partition(&[0]);
        (1..3).for_each(|host| cluster.wipe(host));
        cluster.start_all();
        sleep_ms(20_000).await;
        assert!(cluster.refuses_writes(1).await && cluster.refuses_writes(2).await);

        // Nobody can know whether the two had acknowledged writes while `n0` was cut off.
        cluster.network.heal();
        sleep_ms(10_000).await;
        assert!(cluster.refuses_writes(0).await);
        assert_eq!(journal::count(r#"["n1", "n2"] have empty logs and are a majority"#), 2);

        cluster.restore_from(0).unwrap();
        (1..3).for_each(|host| cluster.join(host, host));
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_wiped_sole_founder_that_hears_its_cluster_rejoins_it() {
    simulate(4, async {
        let mut cluster = Cluster::of_servers(1, 4).started();
        cluster.set_keys(0, 15).await;
        (1..3).for_each(|host| cluster.join(host, host));
        cluster.settle().await.unwrap();
        cluster.wipe(0);
        cluster.settle().await.unwrap();
    });
}

/// A sole founder whom two others joined. It was then wiped, and has been killed with only the part
/// of the log back in which it is alone.
async fn founder_with_the_log_of_its_time_alone(seed: u64) -> Cluster {
    let mut cluster = Cluster::of_servers(1, seed).without_retention().started();
    cluster.set_keys(0, 1).await;
    // They do not fit into one append, so the log comes back in two parts.
    for letter in ["a", "b"] {
        let append = json!({"type": "wal_append", "payload": letter.repeat(600_000)});
        assert_eq!(cluster.ask(0, append).await["type"], "wal_append_ok");
    }
    (1..3).for_each(|host| cluster.join(host, host));
    cluster.settle().await.unwrap();

    cluster.wipe(0);
    cluster.network.set_weather(Weather { bytes_per_second: Some(4 << 20), ..CALM });
    cluster.start_all();
    cluster.wait_until("it has entries", |it| it.engine(0).log().durable() > Offset(1)).await;
    cluster.kill(0);
    cluster
}

/// Starts the founder, which is down and whose log names no other voter, where it hears nobody.
async fn expect_no_second_leader(mut cluster: Cluster) {
    cluster.partition(&[0]);
    sleep_ms(1000).await;
    cluster.start_all();
    assert_eq!(cluster.voter_counts(0), [1]);
    sleep_ms(10_000).await;
    assert!(cluster.refuses_writes(0).await);
    cluster.settle().await.unwrap();
}

#[test]
fn a_wiped_sole_founder_never_leads_alone_on_the_part_of_the_log_from_before_the_others() {
    simulate(5, async {
        expect_no_second_leader(founder_with_the_log_of_its_time_alone(5).await).await;
    });
}

#[test]
fn a_wiped_sole_founder_that_then_heals_its_metadata_never_leads_alone() {
    simulate(5, async {
        let mut cluster = founder_with_the_log_of_its_time_alone(5).await;
        // With no leader, nothing but the healing adds to its log or to its vote.
        cluster.network.0.lock().cut.extend([(1, 2), (2, 1)]);
        cluster.delete_metadata(0);
        cluster.start_all();
        cluster.wait_until("it has healed", |it| it.open_engine(0).is_some()).await;
        cluster.kill(0);
        expect_no_second_leader(cluster).await;
    });
}

#[test]
fn a_founder_that_a_repair_cuts_back_to_its_time_alone_never_leads_alone() {
    simulate(7, async {
        let mut cluster = Cluster::of_servers(1, 7).without_retention().started();
        cluster.set_keys(0, 3).await;
        (1..3).for_each(|host| cluster.join(host, host));
        cluster.settle().await.unwrap();
        cluster.kill(0);
        cluster.flip_in(0, "set key2=");
        cluster.repair(0);
        expect_no_second_leader(cluster).await;
    });
}

#[test]
fn a_true_sole_voter_leads_after_a_repair() {
    simulate(8, async {
        let mut cluster = Cluster::of_servers(1, 8).without_retention().started();
        cluster.set_keys(0, 3).await;
        cluster.join(1, 1);
        cluster.settle().await.unwrap();
        cluster.remove(1).await;
        (0..2).for_each(|host| cluster.kill(host));
        cluster.flip_in(0, "set key2=");
        cluster.repair(0);
        cluster.start(0).unwrap();
        cluster.leader_among(&[0]).await;
    });
}

#[test]
fn a_restored_member_grows_into_a_cluster_that_an_old_member_cannot_disturb() {
    simulate(6, async {
        let mut cluster = Cluster::of_servers(3, 6).started();
        cluster.set_keys(0, 25).await;
        cluster.settle().await.unwrap();
        let old_identity = cluster.stat(0, "cluster_id").await;
        cluster.restore_from(2).unwrap();
        cluster.set_keys(2, 3).await;

        // The old n0 has the id that the restored n2 has now, and is the first to call the joiner.
        cluster.network.0.lock().cut.insert((2, 3));
        cluster.join(3, 3);
        cluster.start(0).unwrap();
        sleep_ms(2000).await;
        cluster.network.heal();
        cluster.join(1, 1);
        cluster.settle().await.unwrap();
        assert_ne!(cluster.stat(1, "cluster_id").await, old_identity);
        assert!(cluster.refuses_writes(0).await);
        assert!(journal::count("is left from before a restore") > 0);
    });
}
