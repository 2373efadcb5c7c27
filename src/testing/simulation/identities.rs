//! Named scenarios in which a name is not enough to tell whether two members belong together.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::journal;
use super::ledger::{Verdict, ensure};
use super::network::{CALM, STORMY, Weather};
use super::servers::{Server, Stage};
use crate::testing::disk::SimDisk;

impl Cluster {
    /// What `member` says of itself in its next message.
    pub async fn credentials_of(&self, member: usize) -> Value {
        let seen = Arc::new(Mutex::new(String::new()));
        let recorded = seen.clone();
        self.network.tap(move |from, _, line| {
            if from == member {
                recorded.lock().clone_from(line);
            }
            true
        });
        sleep_ms(1000).await;
        self.network.heal();
        let line = seen.lock().clone();
        serde_json::from_str::<Value>(&line).unwrap()["body"]["rpc"]["sender"].take()
    }

    /// The disks of a stopped cluster of `size` with the same names, where `owner` is "foreign".
    pub async fn foreign_disks(size: usize, seed: u64) -> Vec<SimDisk> {
        let mut foreign = Self::new(size, !seed).without_retention().started();
        let leader = foreign.leader_among(&Vec::from_iter(foreign.members())).await;
        assert_eq!(foreign.set_owner(leader, "foreign").await["type"], "write_ok");
        foreign.settle().await.unwrap();
        foreign.members().for_each(|member| foreign.kill(member));
        foreign.disks
    }

    /// Runs `member` on another cluster's directory for a while, during which it must serve nothing
    /// and take nothing. Then leaves it down, with its own.
    pub async fn run_on_a_foreign_directory(&mut self, member: usize) -> Verdict {
        // A member without a history could take the stranger's for its own.
        let is_bound = |index| {
            let member_record =
                self.engine(index).log().metadata().ok().and_then(|it| it.member_record);
            member_record.is_some_and(|member_record| member_record.is_bound)
        };
        if !self.is_whole() || !self.members().all(is_bound) {
            return Ok(());
        }
        let (number, size) =
            self.servers.place_in_a_list(member).unwrap_or((member, self.disks.len()));
        let foreign = Self::foreign_disks(size, self.rng.u64(..)).await.remove(number);
        self.kill(member);
        let own = std::mem::replace(&mut self.disks[member], foreign);
        self.start(member).map_err(|error| error.to_string())?;
        let end = |cluster: &Self| cluster.open_engine(member).map(|engine| engine.log().end());
        let before = end(self);
        sleep_ms(2000).await;
        let is_apart = self.owner(member).await["code"] == 11 && end(self) == before;
        self.kill(member);
        self.disks[member] = own;
        ensure(is_apart, || format!("n{member} worked with a cluster that is not its directory's"))
    }

    /// Three servers that hold some writes, and have recorded their addresses. `n0` leads.
    async fn of_three_servers(seed: u64) -> Self {
        let mut cluster = Self::of_servers(3, seed).without_retention().started();
        cluster.set_keys(0, 5).await;
        cluster.settle().await.unwrap();
        cluster.ask_to_lead(0, 0).await.unwrap().unwrap();
        cluster
    }

    /// Gives the free `host` a `disk` of the server `n{number}`, which is not to be the member.
    fn put_namesake(&mut self, host: usize, number: usize, disk: SimDisk) {
        self.disks[host] = disk;
        let namesake = Server { number, is_founder: false, stage: Stage::Former };
        self.servers.by_host.insert(host, namesake);
    }

    fn is_told_to_be_a_copy(&self, host: usize) -> bool {
        self.dismissal(host).is_some_and(|why| why.contains("is a copy"))
    }

    async fn set_owner(&self, member: usize, value: &str) -> Value {
        self.ask(member, json!({"type": "write", "key": "owner", "value": value})).await
    }

    async fn owner(&self, member: usize) -> Value {
        self.ask(member, json!({"type": "read", "key": "owner"})).await
    }

    /// The identity, which must be the same on all members.
    async fn shared_identity(&self) -> Value {
        let identity = self.stat(0, "cluster_id").await;
        assert_eq!(identity.as_str().map(str::len), Some(32));
        for member in self.members() {
            assert_eq!(self.stat(member, "cluster_id").await, identity);
        }
        identity
    }
}

#[test]
fn an_identity_takes_no_offset_and_outlasts_crashes_and_a_wipe() {
    simulate(40, async {
        let mut cluster = Cluster::new(3, 40).started();
        let first = cluster.ask(0, json!({"type": "wal_append", "payload": "first"})).await;
        assert_eq!(first["offset"], 2, "{first}");
        cluster.settle().await.unwrap();
        let identity = cluster.shared_identity().await;
        cluster.members().for_each(|member| cluster.crash(member));
        cluster.wipe(0);
        cluster.settle().await.unwrap();
        assert_eq!(cluster.shared_identity().await, identity);
    });
}

#[test]
fn a_directory_of_another_cluster_with_the_same_names_is_refused_on_both_sides() {
    simulate(41, async {
        let mut foreign = Cluster::foreign_disks(3, 41).await;
        let mut cluster = Cluster::new(3, 41).without_retention().started();
        cluster.by_role().await;
        cluster.set_owner(0, "ours").await;
        cluster.kill(2);
        cluster.disks[2] = foreign.remove(2);
        cluster.start(2).unwrap();
        sleep_ms(30_000).await;

        assert_eq!(cluster.owner(1).await["value"], "ours");
        let refusal = cluster.owner(2).await;
        assert_eq!(refusal["code"], 11, "{refusal}");
        assert!(refusal["text"].as_str().unwrap().contains("directory of another cluster"));
        let logged = |name| journal::count(&format!("refused \"{name}\": it belongs to the"));
        assert_eq!(["n0", "n1", "n2"].map(logged), [1, 1, 2], "once for each pair and side");
        cluster.wipe(2);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn members_whose_lists_differ_never_work_together() {
    simulate(42, async {
        let mut cluster = Cluster::new(5, 42);
        (0..3).for_each(|member| cluster.start_among(member, 3).unwrap());
        cluster.set_keys(0, 3).await;
        cluster.wipe(2);
        cluster.start_all();
        sleep_ms(5000).await;
        cluster.partition(&[0, 1]);
        sleep_ms(10_000).await;

        assert_eq!(cluster.set_owner(0, "three").await["type"], "write_ok");
        for member in 2..5 {
            assert_eq!(cluster.set_owner(member, "five").await["code"], 11);
        }
        for name in ["n0", "n4"] {
            assert!(journal::count(&format!("refused \"{name}\": its cluster was founded")) > 0);
        }
    });
}

/// Founds a cluster in which `n2` hears only the lines that `reaches_n2` lets through. Then `n1` is
/// wiped, and `n0`, which alone has the history, is cut off.
async fn leave_two_without_history(seed: u64, reaches_n2: fn(&str) -> bool) -> Cluster {
    let mut cluster = Cluster::new(3, seed).without_retention().started();
    cluster.network.tap(move |_, to, line| to != 2 || reaches_n2(line));
    assert_eq!(cluster.leader_among(&[0, 1]).await, 0);
    assert_eq!(cluster.set_owner(0, "first").await["type"], "write_ok");
    sleep_ms(3000).await;
    cluster.network.heal();
    cluster.partition(&[0]);
    sleep_ms(100).await;
    cluster.wipe(1);
    cluster.start_all();
    sleep_ms(10_000).await;
    cluster
}

#[test]
fn a_history_that_is_founded_beside_another_never_merges_with_it() {
    simulate(43, async {
        let cluster = leave_two_without_history(43, |line| line.contains("standing")).await;
        assert_eq!(cluster.set_owner(1, "second").await["type"], "write_ok");
        cluster.network.heal();
        sleep_ms(10_000).await;

        assert_eq!(cluster.owner(0).await["code"], 11);
        assert_eq!(cluster.owner(2).await["value"], "second");
        assert_ne!(cluster.stat(0, "cluster_id").await, cluster.stat(2, "cluster_id").await);
        assert!(journal::count("directory of another cluster") >= 2);
    });
}

#[test]
fn a_member_that_has_heard_of_a_cluster_helps_found_no_second_one() {
    simulate(44, async {
        let has_no_entries = |line: &str| !line.contains("base64") || line.contains(r#"64":"""#);
        let mut cluster = leave_two_without_history(44, has_no_entries).await;
        assert_eq!(cluster.set_owner(1, "second").await["code"], 11);
        cluster.settle().await.unwrap();
        assert_eq!(cluster.owner(1).await["value"], "first");
    });
}

#[test]
fn a_leader_whose_identity_was_never_committed_joins_the_cluster_that_replaced_it() {
    // Once its voter is wiped, the others even elect another leader of the same term.
    for wipes_its_voter in [false, true] {
        simulate(45, async {
            let mut cluster = Cluster::new(3, 45).without_retention().started();
            cluster.network.tap(|_, to, line| {
                let asks_n2_to_vote = to == 2 && line.contains(r#"vote":"#);
                !asks_n2_to_vote && !line.contains(r#""append":"#)
            });
            sleep_ms(500).await;
            assert_eq!(cluster.stat(0, "role").await, "leader");
            cluster.network.heal();
            cluster.partition(&[0]);
            if wipes_its_voter {
                cluster.wipe(1);
                cluster.start_all();
            }
            cluster.set_keys(1, 5).await;
            cluster.settle().await.unwrap();
            cluster.shared_identity().await;
        });
    }
}

#[test]
fn a_member_of_another_release_is_refused_and_told_so() {
    simulate(46, async {
        let cluster = Cluster::new(3, 46).started();
        cluster.by_role().await;
        let mut later = cluster.credentials_of(0).await;
        later["version"] = 3.into();
        let told = cluster.count_lines(7, r#""body":"refusal""#);
        let later = json!({"sender": later, "body": "unheard of"});
        let released = json!({"call": {"id": 1, "call": "canvass"}});
        for (src, rpc) in [("n7", later), ("n8", released)] {
            let line = json!({"src": src, "dest": "n1", "body": {"type": "raft", "rpc": rpc}});
            (0..100).for_each(|_| cluster.network.deliver(1, &line.to_string()));
        }
        sleep_ms(100).await;
        let logged = |version| journal::count(&format!("it speaks version {version} of"));
        assert_eq!((logged(3), logged(1), told()), (1, 1, 1));
    });
}

#[test]
fn the_checks_catch_members_that_do_not_compare_identities() {
    simulate(47, async {
        let mut cluster = Cluster::new(3, 47).without_retention().started();
        cluster.set_keys(0, 5).await;
        cluster.settle().await.unwrap();
        // Each message is made to carry the identity that its receiver last claimed.
        let mut claimed = [const { String::new() }; 3];
        cluster.network.tap(move |from, to, line| {
            let start = line.find(r#""cluster":{"id":""#).unwrap() + r#""cluster":{"id":""#.len();
            claimed[from] = line[start..start + 32].to_owned();
            if !claimed[to].is_empty() {
                line.replace_range(start..start + 32, &claimed[to]);
            }
            true
        });
        let violation = cluster.run_on_a_foreign_directory(2).await.unwrap_err();
        assert!(violation.contains("a cluster that is not its directory's"), "{violation}");
    });
}

#[test]
fn a_copy_that_runs_beside_its_original_stops_for_good() {
    // Of the leader or a follower; sound, or in need of healing; in any weather.
    for seed in 0..8 {
        simulate(seed, async {
            let (original, is_damaged) = (seed as usize & 1, seed & 2 != 0);
            let mut cluster = Cluster::of_three_servers(seed).await;
            cluster.put_namesake(3, original, cluster.disks[original].fork(0));
            if is_damaged {
                cluster.flip_in(3, "set key2=");
            }
            cluster.set_keys(0, 3).await;
            cluster.network.set_weather(if seed < 4 { CALM } else { STORMY });
            cluster.start(3).unwrap();
            cluster.wait_until("the copy is told", |it| it.is_told_to_be_a_copy(3)).await;

            cluster.crash(3);
            cluster.settle().await.unwrap();
            cluster.kill(original);
            cluster.start(3).unwrap();
            assert!(cluster.is_told_to_be_a_copy(3));
            sleep_ms(5000).await;
            let members = cluster.member_dirs[2].as_ref().unwrap().book().latest();
            assert!(members.roster.contacts.values().all(|it| it.address != "host3:7470"));
            cluster.settle().await.unwrap();
        });
    }
}

#[test]
fn a_follower_that_hears_the_copy_first_stops_the_copy_and_not_the_original() {
    simulate(48, async {
        let mut cluster = Cluster::of_three_servers(48).await;
        sleep_ms(3000).await;
        cluster.put_namesake(3, 2, cluster.disks[2].fork(0));
        cluster.network.0.lock().cut.extend([(3, 0), (0, 3), (2, 1)]);
        cluster.start(3).unwrap();
        sleep_ms(3000).await;
        let address_at_n1 =
            |it: &Cluster| it.member_dirs[1].as_ref().unwrap().book().contact(2).unwrap().address;
        assert_eq!(address_at_n1(&cluster), "host3:7470");

        cluster.network.0.lock().cut.remove(&(2, 1));
        cluster.wait_until("the copy is told", |it| it.is_told_to_be_a_copy(3)).await;
        assert_eq!((cluster.dismissal(2), &*address_at_n1(&cluster)), (None, "host2:7470"));
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_member_that_moves_to_and_fro_amid_late_messages_is_never_taken_for_a_copy() {
    for seed in 0..4 {
        simulate(seed, async {
            let mut cluster = Cluster::of_three_servers(seed).await;
            cluster.network.set_weather(Weather { repeated_percent: 50, ..STORMY });
            for (from, to) in [(2, 3), (3, 2)].into_iter().cycle().take(20) {
                assert_eq!(cluster.dismissal(from), None);
                cluster.carry_over(from, to);
                cluster.start(to).unwrap();
                sleep_ms(cluster.rng.u64(..400)).await;
            }
            cluster.settle().await.unwrap();
        });
    }
}

#[test]
fn a_refusal_is_logged_once_although_a_member_of_that_name_speaks_in_between() {
    simulate(49, async {
        let mut foreign = Cluster::of_three_servers(50).await;
        foreign.members().for_each(|host| foreign.kill(host));
        let mut cluster = Cluster::of_three_servers(49).await;
        cluster.put_namesake(3, 1, foreign.disks[1].clone());
        cluster.network.0.lock().cut.insert((3, 2));
        cluster.start(3).unwrap();
        sleep_ms(10_000).await;
        assert_eq!(journal::count(r#"refused "n1""#), 1);
    });
}
