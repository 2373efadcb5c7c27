//! Named scenarios of damage, and of how members heal it.

use serde_json::json;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::journal;
use crate::log::format::batch::BATCH_HEADER_BYTES;
use crate::log::format::metadata::Metadata;
use crate::log::format::record::RECORD_HEADER_BYTES;
use crate::log::open::survey::Survey;
use crate::testing::disk::Fault;
use crate::testing::proof::effort;
use crate::units::{Offset, Term};

type Harm = fn(&Cluster, usize);

impl Cluster {
    /// Three members that each hold `count` keys, in several segments, and their roles.
    pub async fn with_keys(seed: u64, count: usize) -> (Self, [usize; 3]) {
        let mut cluster = Self::new(3, seed).without_retention().started();
        let roles = cluster.by_role().await;
        cluster.set_keys(roles[0], count).await;
        cluster.settle().await.unwrap();
        (cluster, roles)
    }

    async fn compact_at(&self, index: usize, offset: u64) {
        let request = json!({"type": "wal_compact", "snapshot_at_offset": offset});
        assert_eq!(self.ask(index, request).await["snapshot_offset"], offset);
    }

    fn entries_of(&self, index: usize) -> Vec<(Offset, Term, Vec<u8>)> {
        let engine = self.engine(index);
        let mut entries =
            engine.log().entries_in(engine.log().first_offset()..engine.log().committed());
        std::iter::from_fn(|| {
            entries.next_any().unwrap().map(|it| (it.offset, it.term, it.payload.to_vec()))
        })
        .collect()
    }

    /// Flips the bit `before` bytes ahead of the record of the last entry, `text`, and takes away the
    /// marker after it. That leaves what a power cut might have.
    fn tear_last_batch(&self, index: usize, text: &str, before: Option<usize>) {
        let (name, payload) = self.find_text(index, text.as_bytes()).unwrap();
        self.change_file(index, &name, |bytes| {
            bytes[payload + text.len()..].fill(0);
            bytes.resize(bytes.len() + 200, 0);
            bytes[before.map_or(payload, |before| payload - RECORD_HEADER_BYTES - before)] ^= 1;
        });
        assert!(Survey::take(&self.disks[index].dir()).unwrap().unwrap().torn.is_some());
    }

    /// The leader and one follower acknowledge `key4`, and are killed. The follower's copy is torn.
    async fn with_a_torn_follower(seed: u64) -> (Self, [usize; 3]) {
        let (mut cluster, [leader, torn, lagging]) = Self::with_keys(seed, 3).await;
        cluster.partition(&[lagging]);
        cluster.set_keys(leader, 1).await;
        cluster.kill(leader);
        cluster.kill(torn);
        cluster.tear_last_batch(torn, "set key4=value4", None);
        cluster.network.heal();
        (cluster, [leader, torn, lagging])
    }
}

#[test]
fn a_bit_flipped_in_a_followers_last_batch_does_not_lose_the_write() {
    simulate(60, async {
        let (mut cluster, [leader, torn, lagging]) = Cluster::with_a_torn_follower(60).await;
        cluster.start(torn).unwrap();
        sleep_ms(20_000).await;
        assert_eq!(cluster.stat(torn, "role").await, "healing");
        assert_ne!(cluster.stat(lagging, "role").await, "leader");
        assert_eq!(journal::count(&format!(r#"it waits to hear from ["n{leader}"]"#)), 1);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn the_checks_catch_a_healer_that_takes_a_lagging_member_for_the_leader() {
    simulate(60, async {
        let (mut cluster, [_, torn, lagging]) = Cluster::with_a_torn_follower(60).await;
        cluster.network.tap(|_, _, line| {
            *line = line.replace(r#""leads":null"#, r#""leads":99"#);
            true
        });
        cluster.start(torn).unwrap();
        cluster.leader_among(&[torn, lagging]).await;
        assert!(cluster.settle().await.unwrap_err().starts_with("lost: set key4"));
    });
}

#[test]
fn a_power_cut_with_one_member_dead_recovers_if_the_other_survivor_holds_the_entries() {
    // In the payload, and in the batch's header.
    for before in [None, Some(1), Some(BATCH_HEADER_BYTES)] {
        simulate(61, async {
            let (mut cluster, [dead, torn, whole]) = Cluster::with_keys(61, 4).await;
            cluster.members().for_each(|member| cluster.crash(member));
            cluster.tear_last_batch(torn, "set key4=value4", before);
            cluster.start(torn).unwrap();
            cluster.start(whole).unwrap();
            cluster.set_keys(torn, 3).await;
            assert!(cluster.member_dirs[dead].is_none());
            cluster.settle().await.unwrap();
        });
    }
}

#[test]
fn a_log_that_is_cut_inside_a_batch_is_not_taken_to_have_ended_there() {
    simulate(71, async {
        let (mut cluster, [leader, cut, lagging]) = Cluster::with_keys(71, 3).await;
        cluster.partition(&[lagging]);
        cluster.set_keys(leader, 2).await;
        cluster.kill(leader);
        cluster.kill(cut);
        // The lagging member has this entry, but not the two after it.
        let (name, byte) = cluster.find_text(cut, b"key3=").unwrap();
        cluster.change_file(cut, &name, |bytes| bytes.truncate(byte));
        cluster.network.heal();
        cluster.start(cut).unwrap();
        sleep_ms(10_000).await;
        assert_eq!(cluster.stat(cut, "role").await, "healing");
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_damaged_directory_of_another_cluster_neither_takes_entries_nor_gives_any() {
    simulate(72, async {
        let (mut foreign, _) = Cluster::with_keys(73, 10).await;
        foreign.members().for_each(|member| foreign.kill(member));
        foreign.flip_in(2, "key3=");
        let (mut cluster, _) = Cluster::with_keys(72, 10).await;
        cluster.members().for_each(|member| cluster.kill(member));
        cluster.flip_in(1, "key5=");
        let own_disk = std::mem::replace(&mut cluster.disks[2], foreign.disks[2].clone());
        [1, 2].into_iter().for_each(|member| cluster.start(member).unwrap());
        sleep_ms(10_000).await;
        for member in [1, 2] {
            assert_eq!(cluster.stat(member, "role").await, "healing");
        }
        cluster.kill(2);
        cluster.disks[2] = own_disk;
        cluster.settle().await.unwrap();
    });
}

impl Cluster {
    /// Three killed members, of which the last has another cluster's directory without its metadata.
    /// The terms and offsets of the two clusters are alike, and their last writes are not.
    async fn with_a_stranger(seed: u64) -> Self {
        let (mut foreign, [leader, ..]) = Self::with_keys(seed, 10).await;
        for _ in 0..5 {
            foreign
                .ask(leader, json!({"type": "wal_append", "payload": "set key11=foreign"}))
                .await;
        }
        foreign.ask(leader, json!({"type": "wal_snapshot"})).await;
        sleep_ms(1000).await;
        foreign.members().for_each(|member| foreign.kill(member));
        let (mut cluster, _) = Self::with_keys(seed, 13).await;
        cluster.members().for_each(|member| cluster.kill(member));
        cluster.disks[2] = foreign.disks[2].clone();
        cluster.delete_metadata(2);
        cluster
    }
}

#[test]
fn another_clusters_directory_without_its_metadata_is_set_aside() {
    simulate(75, async {
        let mut cluster = Cluster::with_a_stranger(75).await;
        cluster.settle().await.unwrap();
        assert_eq!(cluster.entries_of(2), cluster.entries_of(0));
        assert!(cluster.disks[2].files().contains_key("00000000.log.aside-1"));
    });
}

#[test]
fn another_clusters_directory_without_its_metadata_fills_no_gap() {
    simulate(76, async {
        let mut cluster = Cluster::with_a_stranger(76).await;
        [0, 1].into_iter().for_each(|member| cluster.flip_in(member, "key12="));
        cluster.start_all();
        sleep_ms(20_000).await;
        for member in cluster.members() {
            assert_eq!(cluster.stat(member, "role").await, "healing");
        }
        assert_eq!(journal::count("nor show them to be this cluster's"), 1);
    });
}

#[test]
fn the_only_copy_of_an_entry_is_saved_from_a_member_without_its_metadata() {
    for without_metadata in [&[2][..], &[1, 2], &[0, 1, 2]] {
        simulate(77, async {
            let (mut cluster, _) = Cluster::with_keys(77, 10).await;
            cluster.members().for_each(|member| cluster.kill(member));
            [0, 1].into_iter().for_each(|member| cluster.flip_in(member, "key5="));
            without_metadata.iter().for_each(|&member| cluster.delete_metadata(member));
            cluster.settle().await.unwrap();
        });
    }
}

#[test]
fn a_read_that_waits_is_answered_when_its_member_turns_to_healing() {
    simulate(74, async {
        let (mut cluster, [_, follower, _]) = Cluster::with_keys(74, 3).await;
        let end = cluster.engine(follower).log().next_offset().0;
        let waiting =
            cluster.ask(follower, json!({"type": "wal_scan", "offset": end, "wait_ms": 20_000}));
        sleep_ms(100).await;
        cluster.flip_in(follower, "key1=");
        cluster.scrub();
        assert_eq!(waiting.await["type"], "wal_scan_ok");
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_write_that_a_power_cut_tore_on_every_member_is_dropped() {
    simulate(62, async {
        let (mut cluster, [leader, ..]) = Cluster::with_keys(62, 3).await;
        cluster.network.tap(move |from, _, _| from == leader);
        drop(cluster.ask(leader, json!({"type": "wal_append", "payload": "set torn=1"})));
        sleep_ms(50).await;
        for member in cluster.members() {
            cluster.kill(member);
            cluster.tear_last_batch(member, "set torn=1", None);
        }
        cluster.settle().await.unwrap();
        assert_eq!(cluster.ask(leader, json!({"type": "read", "key": "torn"})).await["code"], 20);
    });
}

#[test]
fn with_another_entry_damaged_on_each_member_all_100_keys_stay() {
    for is_found_at_the_start in [true, false] {
        simulate(63, async {
            let (mut cluster, [leader, ..]) = Cluster::with_keys(63, 100).await;
            let before = cluster.entries_of(leader);
            for (member, text) in ["key31=", "key32=", "key90="].into_iter().enumerate() {
                if is_found_at_the_start {
                    cluster.kill(member);
                }
                cluster.flip_in(member, text);
            }
            cluster.settle().await.unwrap();
            for member in cluster.members() {
                assert_eq!(cluster.entries_of(member)[..before.len()], before);
                assert_eq!(cluster.stat(member, "damage_found").await, 1);
                assert_eq!(cluster.stat(member, "damage_healed").await, 1);
                assert!(cluster.disks[member].files().keys().all(|name| !name.contains("aside")));
            }
            assert_eq!(journal::count("healing took offset "), 3);
        });
    }
}

#[test]
fn each_kind_of_damage_on_two_members_is_healed_from_the_third() {
    let harms: [(&str, Harm); 13] = [
        ("an entry", |cluster, index| cluster.flip_in(index, "key25=")),
        ("a batch's header", |cluster, index| {
            let (name, byte) = cluster.find_text(index, b"set key25=").unwrap();
            cluster.change_file(index, &name, |bytes| bytes[byte - 20] ^= 1);
        }),
        ("a segment's header", |cluster, index| {
            cluster.change_file(index, &cluster.names_of(index, ".log")[1], |it| it[30] ^= 1);
        }),
        ("a missing segment", |cluster, index| {
            cluster.disks[index].delete(&cluster.names_of(index, ".log")[1]);
        }),
        ("a cut segment", |cluster, index| {
            cluster.change_file(index, &cluster.names_of(index, ".log")[1], |it| it.truncate(300));
        }),
        ("the newest segment", |cluster, index| {
            cluster.disks[index].delete(cluster.names_of(index, ".log").last().unwrap());
        }),
        ("all segments", |cluster, index| {
            cluster.names_of(index, ".log").iter().for_each(|it| cluster.disks[index].delete(it));
        }),
        ("the base", |cluster, index| {
            cluster.change_file(index, "00000010.snap", |it| it[100] ^= 1);
        }),
        ("all snapshots", |cluster, index| {
            cluster.names_of(index, ".snap").iter().for_each(|it| cluster.disks[index].delete(it));
        }),
        ("the newest snapshot", |cluster, index| {
            let name = cluster.names_of(index, ".snap").pop().unwrap();
            cluster.change_file(index, &name, |it| it[100] ^= 1);
        }),
        ("one metadata copy", |cluster, index| {
            cluster.change_file(index, "metadata1", |it| it[30] ^= 1);
        }),
        ("both metadata copies", |cluster, index| {
            cluster.delete_metadata(index);
        }),
        ("a stray metadata copy", |cluster, index| {
            let (mut stray, _) = Metadata::read_newer(&cluster.disks[index].dir()).unwrap();
            stray.newest.log_id ^= 1;
            stray.sequence += 100;
            stray.member_record.as_mut().unwrap().cluster ^= 2;
            cluster.change_file(index, "metadata1", |bytes| *bytes = stray.encode());
        }),
    ];
    for (what, harm) in harms {
        for is_running in [false, true] {
            simulate(64, async {
                let (mut cluster, [leader, follower, whole]) = Cluster::with_keys(64, 50).await;
                for member in cluster.members() {
                    cluster.compact_at(member, 10).await;
                }
                let before = cluster.entries_of(whole);
                for member in [leader, follower] {
                    if !is_running {
                        cluster.kill(member);
                    }
                    harm(&cluster, member);
                    assert!(!cluster.verifies(member), "{what}");
                }
                cluster.settle().await.unwrap_or_else(|error| panic!("{what}: {error}"));
                for member in [leader, follower] {
                    assert!(
                        cluster.entries_of(member).ends_with(&cluster.entries_of(whole)),
                        "{what}"
                    );
                    let id = cluster.stat(member, "cluster_id").await;
                    assert_eq!(id, cluster.stat(whole, "cluster_id").await, "{what}");
                }
                assert!(cluster.entries_of(whole).starts_with(&before), "{what}");
            });
        }
    }
}

#[test]
fn a_read_that_meets_damage_has_it_healed() {
    simulate(65, async {
        let (mut cluster, [leader, follower, _]) = Cluster::with_keys(65, 3).await;
        cluster.flip_in(leader, "key1=");
        let read = json!({"type": "wal_read", "offset": 2});
        assert_eq!(cluster.ask(leader, read.clone()).await["checksum_valid"], false);
        cluster.set_keys(follower, 3).await;
        sleep_ms(3000).await;
        assert_eq!(cluster.ask(leader, read).await["payload"], "set key1=value1");
        assert_eq!(cluster.stat(leader, "damage_healed").await, 1);
    });
}

#[test]
fn entries_that_the_others_have_compacted_come_as_a_snapshot() {
    simulate(66, async {
        let (mut cluster, [leader, damaged, other]) = Cluster::with_keys(66, 50).await;
        cluster.compact_at(leader, 30).await;
        cluster.compact_at(other, 35).await;
        // The first snapshot that it fetches is damaged too, and nobody knows yet.
        cluster.change_file(leader, "00000030.snap", |bytes| bytes[100] ^= 1);
        cluster.kill(damaged);
        cluster.flip_in(damaged, "key5=");
        cluster.start(damaged).unwrap();
        sleep_ms(10_000).await;
        // The damaged entry does not come back, so it is not healed.
        for (member, healed) in [(leader, 1), (damaged, 0)] {
            assert_eq!(cluster.stat(member, "damage_found").await, 1);
            assert_eq!(cluster.stat(member, "damage_healed").await, healed);
            assert_eq!(cluster.engine(member).log().first_offset(), Offset(35));
        }
        cluster.settle().await.unwrap();
    });
}

#[test]
fn where_no_copy_is_left_the_members_say_which_offsets_and_change_nothing() {
    simulate(67, async {
        let (mut cluster, _) = Cluster::with_keys(67, 30).await;
        cluster.members().for_each(|member| cluster.kill(member));
        let backup = cluster.disks[0].files();
        cluster.members().for_each(|member| cluster.flip_in(member, "key7="));
        let before: Vec<_> = cluster.disks.iter().map(|disk| disk.files()).collect();
        cluster.start_all();
        sleep_ms(30_000).await;
        for member in cluster.members() {
            assert_eq!(cluster.stat(member, "missing").await, json!([{"first": 8, "last": 8}]));
            assert!(cluster.stat(member, "cluster_id").await.is_string());
            let refusal = cluster.ask(member, json!({"type": "read", "key": "key1"})).await;
            assert_eq!(refusal["code"], 11);
            assert!(refusal["text"].as_str().unwrap().contains("no intact copy of offset 8"));
            assert_eq!(cluster.disks[member].files(), before[member]);
        }
        assert_eq!(journal::count("waits for an operator"), 3);

        // One copy from a backup is enough for all.
        cluster.kill(0);
        cluster.disks[0].put("00000000.log", &backup["00000000.log"]);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_damaged_entry_that_was_never_committed_is_dropped() {
    // The others have gone on to a later term, or cannot, as they do not hear each other.
    for others_go_on in [true, false] {
        simulate(68, async {
            let (mut cluster, [leader, one, other]) = Cluster::with_keys(68, 3).await;
            cluster.members().for_each(|member| cluster.partition(&[member]));
            for payload in ["set first=1", "set second=1"] {
                drop(cluster.ask(leader, json!({"type": "wal_append", "payload": payload})));
                sleep_ms(50).await;
            }
            cluster.kill(leader);
            cluster.flip_in(leader, "set first=1");
            cluster.network.heal();
            if others_go_on {
                cluster.set_keys(one, 3).await;
                cluster.kill(other);
            } else {
                cluster.network.0.lock().cut.extend([(one, other), (other, one)]);
            }
            cluster.start(leader).unwrap();
            sleep_ms(5000).await;
            assert_eq!(cluster.stat(leader, "damage_healed").await, 1);
            cluster.settle().await.unwrap();
            assert_eq!(
                cluster.ask(leader, json!({"type": "read", "key": "second"})).await["code"],
                20
            );
        });
    }
}

#[test]
fn entries_that_were_truncated_do_not_come_back_when_the_segments_after_them_are_lost() {
    simulate(69, async {
        let (mut cluster, [old_leader, follower, _]) = Cluster::with_keys(69, 2).await;
        cluster.partition(&[old_leader]);
        for _ in 0..5 {
            drop(cluster.ask(old_leader, json!({"type": "wal_append", "payload": "set stale=1"})));
        }
        cluster.set_keys(follower, 3).await;
        cluster.settle().await.unwrap();
        cluster.set_keys(follower, 40).await;
        cluster.settle().await.unwrap();
        cluster.kill(old_leader);
        let segments = cluster.names_of(old_leader, ".log");
        assert_eq!(cluster.find_text(old_leader, b"stale").unwrap().0, segments[0]);
        segments[1..3].iter().for_each(|name| cluster.disks[old_leader].delete(name));
        cluster.settle().await.unwrap();
        assert_eq!(cluster.entries_of(old_leader), cluster.entries_of(follower));
    });
}

#[test]
fn soak_healing_survives_a_fault_at_each_of_its_file_operations() {
    simulate(70, async {
        let (mut cluster, [leader, damaged, other]) = Cluster::with_keys(70, 45).await;
        for member in cluster.members() {
            cluster.compact_at(member, 5).await;
        }
        let vote = cluster.engine(damaged).log().metadata().unwrap().vote;
        let entries = cluster.entries_of(damaged);
        cluster.kill(damaged);
        cluster.flip_in(damaged, "key7=");
        cluster.change_file(damaged, "00000005.snap", |bytes| bytes[100] ^= 1);
        let original = cluster.disks[damaged].clone();
        // No leader may make up for what healing gets wrong.
        cluster.kill(other);
        cluster.network.tap(|_, _, line| line.contains(r#""plea":"#) || line.contains(r#""aid":"#));

        let mut cases = 0;
        for fault in [Fault::PowerLoss, Fault::Kill, Fault::Io, Fault::Halfway, Fault::Full] {
            let stride = if fault == Fault::PowerLoss { 1 } else { effort(7, 1) };
            for calls in (0..).step_by(stride as usize) {
                cluster.disks[damaged] = original.fork(calls);
                cluster.disks[damaged].plan(fault, calls);
                if cluster.start(damaged).is_ok() {
                    sleep_ms(1500).await;
                }
                let is_past_the_end = cluster.disks[damaged].call_off();
                cluster.disks[damaged].make_room();
                // Every other time, the power fails as well.
                if calls % 2 == 0 {
                    cluster.kill(damaged)
                } else {
                    cluster.crash(damaged)
                }
                cluster.start(damaged).unwrap();
                if cluster.open_engine(damaged).is_none() {
                    sleep_ms(3000).await;
                }
                assert!(cluster.verifies(damaged), "{fault:?} at {calls}");
                assert_eq!(cluster.entries_of(damaged), entries, "{fault:?} at {calls}");
                assert_eq!(cluster.engine(damaged).log().metadata().unwrap().vote, vote);
                cluster.kill(damaged);
                cases += 1;
                if is_past_the_end {
                    break;
                }
            }
        }
        println!("{cases} interrupted healings");
        assert!(cases > 100 && cluster.member_dirs[leader].is_some());
        cluster.settle().await.unwrap();
    });
}
