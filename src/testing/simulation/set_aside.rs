//! Named scenarios in which a member's log must give way to a snapshot, while it has the last copy
//! of the entries below that.

use std::time::Duration;

use serde_json::json;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::copies::readable_on;
use super::journal;
use crate::testing::disk::Fault;
use crate::testing::proof::effort;
use crate::units::Offset;

impl Cluster {
    fn aside_names(&self, member: usize) -> Vec<String> {
        self.disks[member].files().into_keys().filter(|name| name.contains(".aside-")).collect()
    }

    /// The offsets that can be read from a member's files, and lie below its log.
    fn readable_below_log(&self, member: usize) -> Vec<u64> {
        let start = self.engine(member).log().first_offset();
        let offsets = readable_on(&self.disks[member]).into_iter().map(|(offset, _)| offset);
        offsets.filter(|&offset| offset < start).map(|offset| offset.0).collect()
    }

    async fn compact_all_but(&mut self, spared: usize, offset: u64) {
        self.check_copies().unwrap();
        for member in self.members().filter(|&member| member != spared) {
            assert_eq!(self.ask_to_compact(member, offset).await["snapshot_offset"], offset);
        }
    }

    /// Only the member that is returned has offsets 2 to 51, with the keys 1 to 50. It is cut off,
    /// and the others' logs start at 60.
    async fn with_a_lagging_last_copy(mut self) -> (Self, usize) {
        let [leader, behind, _] = self.by_role().await;
        self.set_keys(leader, 50).await;
        self.settle().await.unwrap();
        self.partition(&[behind]);
        self.set_keys(leader, 20).await;
        sleep_ms(1000).await;
        self.compact_all_but(behind, 60).await;
        (self, behind)
    }
}

#[test]
fn healing_sets_aside_the_entries_that_no_peer_holds_and_reports_the_lost_one() {
    simulate(80, async {
        let (mut cluster, [_, last, _]) = Cluster::with_keys(80, 50).await;
        cluster.compact_all_but(last, 52).await;
        cluster.excusing(|cluster| cluster.flip_in(last, "key25="));
        cluster.settle().await.unwrap();

        cluster.check_copies().unwrap();
        let start = cluster.engine(last).log().first_offset().0;
        let intact = (2..start).filter(|&offset| offset != 26);
        assert_eq!(cluster.readable_below_log(last), Vec::from_iter(intact));
        assert_eq!(cluster.stat(last, "lost").await, json!([{"first": 26, "last": 26}]));
        assert_eq!(cluster.stat(last, "damage_found").await, 1);
        assert_eq!(cluster.stat(last, "damage_healed").await, 0);
        let lines = ["lost offset 26:", "healing set aside offsets 0 to ", "healed the damage"];
        assert_eq!(lines.map(journal::count), [1, 1, 0]);
    });
}

#[test]
fn a_member_whose_base_is_damaged_sets_aside_the_entries_below_the_newer_one() {
    simulate(81, async {
        let (mut cluster, [_, last, _]) = Cluster::with_keys(81, 50).await;
        cluster.ask_to_compact(last, 5).await;
        cluster.compact_all_but(last, 33).await;
        cluster.kill(last);
        cluster.change_file(last, "00000005.snap", |bytes| bytes[100] ^= 1);
        // Its segment can still be read, with a header that is worked out.
        cluster.change_file(last, &cluster.names_of(last, ".log")[0], |bytes| bytes[30] ^= 1);
        cluster.settle().await.unwrap();

        cluster.check_copies().unwrap();
        assert_eq!(cluster.readable_below_log(last), Vec::from_iter(5..33));
        assert_eq!(cluster.stat(last, "damage_healed").await, 2);
        assert!(cluster.stat(last, "lost").await.is_null());
    });
}

#[test]
fn healing_deletes_no_file_that_is_not_provably_the_members_own() {
    simulate(82, async {
        let (mut cluster, [_, member, other]) = Cluster::with_keys(82, 50).await;
        cluster.kill(member);
        let of_another_log = cluster.disks[other].files().remove("00000000.log").unwrap();
        let precious = b"precious\n".repeat(100);
        let strangers = [
            ("00000000.log", &of_another_log),
            ("20261224.log", &precious),
            ("20261224.index", &precious),
            ("20261224.snap", &precious),
        ];
        strangers.iter().for_each(|(name, bytes)| cluster.disks[member].put(name, bytes));
        cluster.settle().await.unwrap();

        let files = cluster.disks[member].files();
        for (name, bytes) in strangers {
            let is_kept = files.iter().any(|(now, kept)| now.starts_with(name) && kept == bytes);
            assert!(is_kept, "{name} is not among {:?}", files.keys());
        }
        assert_eq!(["healing kept ", "healing deleted the originals"].map(journal::count), [1, 1]);
    });
}

#[test]
fn a_follower_sets_aside_what_a_snapshot_replaces_until_it_is_asked_to_compact() {
    simulate(83, async {
        let cluster = Cluster::new(3, 83).without_retention().started();
        let (mut cluster, behind) = cluster.with_a_lagging_last_copy().await;
        cluster.settle().await.unwrap();
        cluster.crash(behind);
        cluster.settle().await.unwrap();
        cluster.check_copies().unwrap();
        assert_eq!(cluster.readable_below_log(behind), Vec::from_iter(2..52));
        assert_eq!(journal::count("set aside offsets 0 to 51, which"), 1);

        cluster.ask_to_compact(behind, 40).await;
        cluster.check_copies().unwrap();
        assert!((12..50).contains(&cluster.readable_below_log(behind).len()));
        cluster.ask_to_compact(behind, 60).await;
        assert_eq!(cluster.aside_names(behind), [""; 0]);
        assert_eq!(journal::count("deleting the set-aside offsets"), 2);
    });
}

#[test]
fn retention_deletes_set_aside_entries_only_once_it_has_passed_them() {
    for by_age in [false, true] {
        simulate(84, async {
            let mut cluster = Cluster::new(3, 84).without_retention();
            let retention = &mut cluster.options.retention;
            if by_age {
                retention.age = Some(Duration::from_secs(60));
            } else {
                retention.entries = Some(100);
            }
            let (mut cluster, behind) = cluster.started().with_a_lagging_last_copy().await;
            cluster.settle().await.unwrap();
            sleep_ms(3000).await;
            assert_eq!(cluster.readable_below_log(behind), Vec::from_iter(2..52));

            // The disks' clocks stand still, so the log is not cut in either case.
            cluster.set_keys(behind, 82).await;
            sleep_ms(if by_age { 60_000 } else { 3000 }).await;
            assert_eq!(cluster.engine(behind).log().first_offset(), Offset(60));
            assert_eq!(cluster.aside_names(behind), [""; 0]);
        });
    }
}

#[test]
fn nothing_is_set_aside_that_retention_would_delete_or_that_no_client_wrote() {
    simulate(85, async {
        let mut cluster = Cluster::new(3, 85).started();
        let [_, behind, _] = cluster.leave_one_behind(25).await;
        cluster.settle().await.unwrap();
        assert_eq!(cluster.installs(behind).await, 1);

        let (mut cluster, [leader, wiped, _]) = Cluster::with_keys(85, 25).await;
        cluster.compact_all_but(wiped, 20).await;
        cluster.wipe(wiped);
        cluster.set_keys(leader, 1).await;
        cluster.settle().await.unwrap();
        assert_eq!(cluster.installs(wiped).await, 1);
        assert_eq!(journal::count("set aside"), 0);
    });
}

/// After its restart the deposed leader knows none of its entries to be committed, so Raft truncates
/// them all before the install.
#[test]
fn soak_a_power_loss_at_any_step_of_an_install_over_a_conflicting_log_keeps_the_last_copy() {
    simulate(86, async {
        let (mut cluster, [deposed, one, other]) = Cluster::with_keys(86, 5).await;
        cluster.partition(&[deposed]);
        for _ in 0..20 {
            drop(cluster.ask(deposed, json!({"type": "write", "key": "stale", "value": 1})));
        }
        let leader = cluster.leader_among(&[one, other]).await;
        cluster.set_keys(leader, 10).await;
        sleep_ms(1000).await;
        cluster.compact_all_but(deposed, 15).await;
        cluster.kill(deposed);
        cluster.network.heal();

        let original = cluster.disks[deposed].clone();
        for calls in (0..).step_by(effort(4, 1) as usize) {
            cluster.disks[deposed] = original.fork(calls);
            cluster.start(deposed).unwrap();
            cluster.disks[deposed].plan(Fault::PowerLoss, calls);
            sleep_ms(3000).await;
            let is_past_the_end = cluster.disks[deposed].call_off();
            cluster.crash(deposed);
            cluster.settle().await.unwrap();
            let readable = cluster.readable_below_log(deposed);
            assert!(readable.starts_with(&[2, 3, 4, 5, 6]), "after {calls} calls: {readable:?}");
            cluster.kill(deposed);
            if is_past_the_end {
                return assert!(calls > 20, "an install takes more than {calls} file operations");
            }
        }
    });
}

#[test]
fn soak_a_power_loss_at_any_step_of_a_healing_keeps_the_last_copy() {
    simulate(87, async {
        let (mut cluster, [_, last, _]) = Cluster::with_keys(87, 25).await;
        cluster.compact_all_but(last, 27).await;
        cluster.kill(last);
        cluster.flip_in(last, "key5=");
        let (original, intact) = (cluster.disks[last].clone(), readable_on(&cluster.disks[last]));
        for calls in (0..).step_by(effort(4, 1) as usize) {
            cluster.disks[last] = original.fork(calls);
            cluster.disks[last].plan(Fault::PowerLoss, calls);
            if cluster.start(last).is_ok() {
                sleep_ms(1500).await;
            }
            let is_past_the_end = cluster.disks[last].call_off();
            cluster.crash(last);
            cluster.settle().await.unwrap();
            assert_eq!(readable_on(&cluster.disks[last]), intact, "after {calls} calls");
            cluster.kill(last);
            if is_past_the_end {
                return assert!(calls > 20, "a healing takes more than {calls} file operations");
            }
        }
    });
}

#[test]
fn a_follower_whose_disk_the_set_aside_entries_fill_is_stalled_and_names_them() {
    simulate(88, async {
        let cluster = Cluster::new(3, 88).without_retention().started();
        let (mut cluster, behind) = cluster.with_a_lagging_last_copy().await;
        cluster.settle().await.unwrap();
        // Enough for small entries, but not for the one that comes.
        cluster.disks[behind].fill(2 << 20);
        sleep_ms(2000).await;
        let large = json!({"type": "wal_append", "payload": "x".repeat(1 << 20)});
        assert_eq!(cluster.ask((behind + 1) % 3, large).await["type"], "wal_append_ok");
        sleep_ms(3000).await;
        assert!(cluster.engine(behind).lacks_space());
        assert_eq!(journal::count("compacting also deletes the set-aside offsets"), 1);
    });
}
