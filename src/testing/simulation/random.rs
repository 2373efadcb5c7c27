//! Random clients against random faults.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::changes::count_changes;
use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::history::{History, Operation};
use super::journal;
use super::ledger::{Verdict, ensure, is_uncertain};
use super::network::{CALM, Network, STORMY, Weather};
use super::sockets::Sockets;
use super::streams::Streams;
use crate::store::set_aside::AsideFile;
use crate::testing::disk::Fault;
use crate::testing::proof::effort;

const CLIENTS: u64 = 5;
const FAULTS: usize = 12;

/// Within this long after the faults end, every member must serve and every directory verify.
const LONGEST_RECOVERY: Duration = Duration::from_secs(30);

/// Clients move to new keys and topics after this many requests, which keeps the search small.
const REQUESTS_PER_EPOCH: u64 = 30;

#[derive(Default)]
struct Workload {
    history: History,
    requests: u64,
    appends: Vec<(String, Value)>,
    is_over: bool,
}

#[derive(Debug, Default, PartialEq)]
struct Tally {
    operations: usize,
    acknowledged_appends: usize,
    /// How many replies to pipelined requests were checked.
    pipelined: usize,
    connections_cut: usize,
    installs: u64,
    /// From the end of the faults until every member served. Of several runs, the longest.
    recovery: Duration,
    healings: usize,
    /// How often a healing or an install set entries aside.
    set_aside: usize,
    /// How often each kind of change of the members came about.
    changes: BTreeMap<&'static str, usize>,
}

async fn client(network: Network, size: usize, mut rng: Rng, workload: Arc<Mutex<Workload>>) {
    while !workload.lock().is_over {
        let (number, called) = {
            let workload = &mut *workload.lock();
            workload.requests += 1;
            (workload.requests, workload.history.now())
        };
        let (name, small) = (format!("k{}", number / REQUESTS_PER_EPOCH), rng.u64(..3));
        let request = match rng.u32(..12) {
            0..3 => json!({"type": "read", "key": name}),
            3..5 => json!({"type": "write", "key": name, "value": small}),
            5 => json!({"type": "cas", "key": name, "from": small, "to": rng.u64(..3)}),
            6 => json!({"type": "send", "key": name, "msg": number}),
            7 => json!({"type": "poll", "offsets": {&name: 0}}),
            8 => json!({"type": "commit_offsets", "offsets": {&name: rng.u64(..50)}}),
            9 => json!({"type": "list_committed_offsets", "keys": [name]}),
            _ => json!({"type": "wal_append", "payload": format!("set random{number}={number}")}),
        };
        let reply = network.ask(rng.usize(..size), request.clone()).await;
        workload.lock().record(&name, called, &request, reply);
        sleep_ms(rng.u64(..120)).await;
    }
}

impl Workload {
    fn record(&mut self, name: &str, called: u64, request: &Value, reply: Value) {
        let (uncertain, ok) = (is_uncertain(&reply), reply["type"] != "error" && !reply.is_null());
        let number = |value: &Value| value.as_u64().unwrap();
        let (object, operation) = match request["type"].as_str().unwrap() {
            "wal_append" => {
                return self.appends.push((request["payload"].as_str().unwrap().to_owned(), reply));
            }
            _ if reply["code"] == 11 => return,
            "read" | "poll" | "list_committed_offsets" if uncertain => return,
            "read" => ("key", Operation::Read(reply["value"].as_u64())),
            "write" => ("key", Operation::Write(number(&request["value"]))),
            "cas" => {
                let (from, to) = (number(&request["from"]), number(&request["to"]));
                ("key", Operation::Cas { from, to, swapped: (!uncertain).then_some(ok) })
            }
            "send" => {
                if ok {
                    self.history.saw_message(
                        name,
                        number(&reply["offset"]),
                        number(&request["msg"]),
                    );
                }
                ("topic", Operation::Send(reply["offset"].as_u64()))
            }
            "poll" => {
                // Retention may have taken them all. Otherwise the last message tells the end.
                let Some(messages) = reply["msgs"][name].as_array() else { return };
                messages.iter().for_each(|pair| {
                    self.history.saw_message(name, number(&pair[0]), number(&pair[1]))
                });
                ("topic", Operation::Read(messages.last().map(|pair| number(&pair[0]) + 1)))
            }
            "commit_offsets" => {
                ("committed offset", Operation::Commit(number(&request["offsets"][name])))
            }
            _ => ("committed offset", Operation::Read(reply["offsets"][name].as_u64())),
        };
        assert!(
            ok || uncertain || reply["code"] == 20 || reply["code"] == 22,
            "{request} got {reply}"
        );
        self.history.record(format!("{object} {name}"), called, operation, uncertain);
    }
}

impl Cluster {
    pub async fn random_fault(&mut self) -> Verdict {
        let members: Vec<_> = self.members().collect();
        let (size, place) = (members.len(), self.rng.usize(..members.len()));
        let (member, next) = (members[place], |step| members[(place + step) % size]);
        match self.rng.u32(..21) {
            0 | 1 => {
                let side: Vec<_> = (0..self.rng.usize(1..=(size / 2).max(1))).map(next).collect();
                self.partition(&side);
            }
            2 => _ = self.network.0.lock().cut.insert((member, next(1))),
            3 => self.network.set_weather(STORMY),
            4 => self.kill(member),
            5 => self.crash(member),
            6 => self.members().for_each(|member| self.crash(member)),
            7 | 8 => {
                let fault = [Fault::PowerLoss, Fault::Kill, Fault::Io, Fault::Halfway, Fault::Full]
                    [self.rng.usize(..5)];
                self.disks[member].plan(fault, self.rng.u64(..40));
                sleep_ms(1000).await;
                self.disks[member].make_room();
                sleep_ms(300).await;
                self.kill(member);
                self.disks[member].make_room();
            }
            9 => {
                let offset = self.rng.u64(..300);
                drop(self.ask_to_compact(member, offset));
            }
            10 => {
                // Raft survives the loss of one disk at a time.
                if self.is_whole() && self.servers.comes_back_from_a_wipe(member) {
                    self.wipe(member);
                }
            }
            11 => {
                let is_deaf = self.rng.bool();
                let one_way = |other| if is_deaf { (other, member) } else { (member, other) };
                self.network.0.lock().cut.extend(self.hosts().map(one_way));
            }
            12 => {
                let bytes_per_second = Some(self.rng.u64(10_000..200_000));
                self.network.set_weather(Weather { bytes_per_second, ..CALM });
            }
            13 => self.network.set_weather(Weather { jitter_ms: self.rng.u64(20..250), ..CALM }),
            14 => self.workers[member].set_sync_ms(self.rng.u64(20..300)),
            15 => {
                self.workers[member].set_hanging(true);
                sleep_ms(self.rng.u64(..5000)).await;
                self.workers[member].set_hanging(false);
            }
            16 => self.run_on_a_foreign_directory(member).await?,
            _ => {
                self.workers.iter().for_each(|workers| workers.set_sync_ms(0));
                self.network.heal();
                self.network.set_weather(CALM);
            }
        }
        sleep_ms(self.rng.u64(..2000)).await;
        self.tend_servers()?;
        for member in self.members() {
            if self.member_dirs[member].is_none() && self.rng.u32(..4) > 0 {
                self.start(member).map_err(|error| format!("n{member} does not start: {error}"))?;
            }
        }
        self.compare_logs()
    }

    /// Has all members but one compact what they have applied.
    async fn leave_one_last_copy(&mut self) {
        let spared = self.rng.choice(self.members());
        for member in self.members().filter(|&member| Some(member) != spared) {
            let applied = self.open_engine(member).map(|engine| engine.applied().offset.0);
            drop(self.ask_to_compact(member, applied.unwrap_or(0)));
        }
        sleep_ms(200).await;
    }

    async fn suffer_faults(&mut self) -> Verdict {
        sleep_ms(500).await;
        for _ in 0..FAULTS {
            self.check_copies()?;
            if self.options.retention.entries.is_none() && self.rng.u32(..4) == 0 {
                self.leave_one_last_copy().await;
            }
            if self.rng.u32(..3) == 0 {
                self.excusing(Self::random_damage);
            }
            if !self.servers.is_empty() {
                self.random_change().await?;
            }
            self.random_fault().await?;
        }
        self.renew_addresses_of_joiners();
        self.stop_former_members_if_any_metadata_is_lost();
        Ok(())
    }

    async fn run_random(mut self) -> Result<Tally, String> {
        let workload = Arc::new(Mutex::new(Workload::default()));
        let start = |_| {
            tokio::spawn(client(
                self.network.clone(),
                self.disks.len(),
                self.rng.fork(),
                workload.clone(),
            ))
        };
        let clients: Vec<_> = (0..CLIENTS).map(start).collect();
        let is_over = Cell::new(false);
        let piping = (!self.servers.is_empty()).then(|| {
            let sockets = Sockets::new(self.network.clone(), self.rng.fork(), None);
            Streams::run(sockets, self.rng.fork(), &is_over)
        });
        let piping = async { OptionFuture::from(piping).await.transpose() };
        let faults = async {
            self.suffer_faults().await?;
            workload.lock().is_over = true;
            is_over.set(true);
            Ok(())
        };
        let streams = tokio::try_join!(faults, piping)?.1.unwrap_or_default();
        futures_util::future::try_join_all(clients).await.unwrap();

        let Workload { history, appends, .. } = std::mem::take(&mut *workload.lock());
        let acknowledged_appends =
            appends.iter().filter(|(_, reply)| reply["offset"].is_u64()).count();
        appends.into_iter().for_each(|(payload, reply)| self.ledger.note_append(payload, &reply));
        let operations = history.check()?;
        let faults_ended = Instant::now();
        self.settle().await?;
        let recovery = faults_ended.elapsed();
        ensure(recovery <= LONGEST_RECOVERY, || format!("the recovery took {recovery:?}"))?;
        self.check_copies()?;
        let mut installs = 0;
        for member in self.members() {
            let reply = self.ask(member, json!({"type": "write", "key": "last", "value": 1})).await;
            ensure(reply["type"] == "write_ok", || format!("n{member} takes no write: {reply}"))?;
            installs += self.stat(member, "snapshots_installed").await.as_u64().unwrap();
        }
        streams.check_ends(&self).await?;
        Ok(Tally {
            pipelined: streams.replies,
            connections_cut: journal::count("a connection is cut"),
            operations,
            acknowledged_appends,
            installs,
            recovery,
            healings: journal::count("healed the damage"),
            set_aside: journal::count("set aside offsets"),
            changes: if self.servers.is_empty() { BTreeMap::new() } else { count_changes() },
        })
    }
}

/// Even seeds have 3 members and odd ones 5. One in three deletes entries only when asked.
fn cluster_for(seed: u64) -> Cluster {
    let cluster = Cluster::new(if seed.is_multiple_of(2) { 3 } else { 5 }, seed);
    if seed.is_multiple_of(3) { cluster.without_retention() } else { cluster }.started()
}

/// Three servers found it, or five for every fourth seed. It then has from one to five members.
fn servers_for(seed: u64) -> Cluster {
    let cluster = Cluster::of_servers(if seed.is_multiple_of(4) { 5 } else { 3 }, seed);
    if seed.is_multiple_of(3) { cluster.without_retention() } else { cluster }.started()
}

fn run(seed: u64) -> Tally {
    run_on(cluster_for, seed)
}

fn run_on(cluster_for: fn(u64) -> Cluster, seed: u64) -> Tally {
    simulate(seed, async {
        cluster_for(seed).run_random().await.unwrap_or_else(|it| panic!("{it}"))
    })
}

/// Runs `count` seeds, each `step` above the last. `WALNODE_SEEDS` gives another count, and
/// `WALNODE_SEED` another first seed, which then runs alone by default. `None` if either is set.
fn run_many(
    cluster_for: fn(u64) -> Cluster,
    mut first: u64,
    step: usize,
    count: u64,
) -> Option<Tally> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let chosen_count = number("WALNODE_SEEDS").or(number("WALNODE_SEED").map(|_| 1));
    first = number("WALNODE_SEED").unwrap_or(first);
    let (count, mut total) = (chosen_count.unwrap_or(count), Tally::default());
    for seed in (first..).step_by(step).take(count as usize) {
        let tally = run_on(cluster_for, seed);
        total.operations += tally.operations;
        total.acknowledged_appends += tally.acknowledged_appends;
        total.pipelined += tally.pipelined;
        total.connections_cut += tally.connections_cut;
        total.healings += tally.healings;
        total.set_aside += tally.set_aside;
        total.installs += tally.installs;
        total.recovery = total.recovery.max(tally.recovery);
        for (change, count) in tally.changes {
            *total.changes.entry(change).or_default() += count;
        }
    }
    println!("{count} simulated clusters: {total:?}");
    chosen_count.is_none().then_some(total)
}

/// A run that never got to some branch would prove nothing about it.
fn expect_all_reached(total: Option<Tally>) {
    let Some(total) = total else { return };
    assert!(total.acknowledged_appends > 0 && total.installs > 0 && total.healings > 0);
    assert!(total.set_aside > 0);
    let has_servers = !total.changes.is_empty();
    assert!(!has_servers || total.pipelined > 0 && total.connections_cut > 0);
    assert!(total.changes.values().all(|&count| count > 0), "{:?}", total.changes);
}

#[test]
fn soak_three_members_stay_linearizable_and_equal_under_random_faults() {
    expect_all_reached(run_many(cluster_for, 0, 2, effort(8, 1000)));
}

#[test]
fn soak_five_members_stay_linearizable_and_equal_under_random_faults() {
    expect_all_reached(run_many(cluster_for, 1, 2, effort(8, 800)));
}

#[test]
fn soak_changing_members_stay_linearizable_and_equal_under_random_faults() {
    expect_all_reached(run_many(servers_for, 0, 1, effort(16, 1200)));
}

#[test]
fn a_disk_that_filled_just_before_a_kill_is_healed_too() {
    run(464);
}

#[test]
fn a_poll_that_meets_a_failing_disk_is_an_error_and_not_a_short_page() {
    run(2586);
}

#[test]
fn two_joiners_do_not_wait_for_each_other() {
    run_on(servers_for, 2117);
}

#[cfg(tokio_unstable)]
#[test]
fn a_seed_gives_the_same_run_each_time() {
    assert_eq!(run(7), run(7));
    assert_eq!(run_on(servers_for, 7), run_on(servers_for, 7));
}

#[test]
fn the_checks_catch_reads_that_skip_the_leaders_index() {
    let mut caught = (0..40).filter_map(|seed| {
        simulate(seed, async {
            let cluster = cluster_for(seed);
            cluster.network.set_weather(STORMY);
            cluster.network.tap(|_, _, line| {
                if let Some((before, after)) = line.split_once(r#"{"read_index":"#) {
                    let rest = after.trim_start_matches(|digit: char| digit.is_ascii_digit());
                    *line = format!(r#"{before}{{"read_index":0{rest}"#);
                }
                true
            });
            cluster.run_random().await.err()
        })
    });
    assert!(caught.any(|violation| violation.contains("is not linearizable")));
}

#[test]
fn the_checks_catch_members_that_delete_the_entries_which_a_snapshot_replaces() {
    // These seeds have no retention.
    let mut caught = (0..120).step_by(6).filter_map(|seed| {
        simulate(seed, async {
            let cluster = cluster_for(seed);
            for disk in cluster.disks.clone() {
                tokio::spawn(async move {
                    loop {
                        let names = disk.files().into_keys().collect::<Vec<_>>();
                        AsideFile::among(&names).iter().for_each(|it| disk.delete(&it.name()));
                        sleep_ms(100).await;
                    }
                });
            }
            cluster.run_random().await.err()
        })
    });
    assert!(caught.any(|violation| violation.starts_with("gone unasked: ")));
}

#[test]
fn the_checks_catch_a_restore_from_a_member_that_is_behind() {
    simulate(0, async {
        let mut cluster = Cluster::of_servers(3, 0).started();
        cluster.settle().await.unwrap();
        cluster.kill(2);
        cluster.set_keys(0, 1).await;
        cluster.restore_from(2).unwrap();
        assert!(cluster.settle().await.unwrap_err().starts_with("lost: "));
    });
}

#[test]
fn the_checks_catch_members_that_acknowledge_without_a_sync() {
    // Unsynced bytes may survive on enough members by chance.
    let mut caught = (0..20).filter_map(|seed| {
        simulate(seed, async {
            let mut cluster = Cluster::new(3, seed).without_retention().started();
            let [leader, ..] = cluster.by_role().await;
            cluster.disks[leader].take_sync_sites();
            cluster.set_keys(leader, 1).await;
            let site = cluster.disks[leader].take_sync_sites().pop_first();
            cluster.disks.iter().for_each(|disk| disk.skip_syncs(site));
            cluster.set_keys(leader, 1).await;
            cluster.members().for_each(|member| cluster.crash(member));
            cluster.settle().await.err()
        })
    });
    assert!(caught.any(|violation| violation.starts_with("lost: ")));
}

#[test]
fn a_member_catches_up_beside_an_incoming_snapshot_that_a_power_loss_has_garbled() {
    run_on(servers_for, 481);
    assert!(super::journal::count("snap.incoming: it is named like") > 0);
}
