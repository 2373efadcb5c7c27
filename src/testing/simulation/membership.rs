//! Named scenarios in which members join, leave, move and transfer leadership.

use serde_json::json;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::journal;
use super::network::{CALM, Weather};
use super::operator::Outcome;
use crate::cluster::{ClusterError, RaftRole};

/// `size` founders that all hold some writes, and have recorded their addresses. `n0` leads.
async fn founded(size: usize, seed: u64) -> Cluster {
    let mut cluster = Cluster::of_servers(size, seed).started();
    cluster.set_keys(0, 15).await;
    cluster.settle().await.unwrap();
    cluster.ask_to_lead(0, 0).await.unwrap().unwrap();
    cluster
}

#[track_caller]
fn expect_rejection(outcome: Outcome, reason: &str) {
    let is_it = matches!(&outcome, Some(Err(ClusterError::Rejected(why))) if why.contains(reason));
    assert!(is_it, "{outcome:?}");
}

#[test]
fn a_joiner_counts_for_no_majority_until_it_has_caught_up() {
    simulate(1, async {
        let mut cluster = founded(3, 1).await;
        cluster.join(3, 3);
        cluster.wait_until("it is a learner", |_| journal::count("added the learner") == 1).await;
        cluster.partition(&[3]);
        cluster.kill(2);
        sleep_ms(5000).await;
        cluster.set_keys(0, 3).await;
        assert_eq!(cluster.voter_counts(0), [3]);
        expect_rejection(cluster.ask_to_lead(1, 3).await, "is no voter");

        cluster.settle().await.unwrap();
        assert_eq!(cluster.voter_counts(3), [4]);
    });
}

#[test]
fn the_leader_can_be_lost_as_soon_as_it_shows_a_joiner_as_its_second_follower() {
    simulate(1, async {
        let mut cluster = founded(2, 1).await;
        cluster.join(2, 2);
        let followers = async |cluster: &Cluster| {
            let outline = cluster.network.on_member(0, |member| async move { member.outline() });
            outline.await.unwrap().members.iter().filter(|it| it.role == RaftRole::Follower).count()
        };
        cluster.wait_until("its promotion begins", |it| it.voter_counts(0) == [2, 3]).await;
        assert_eq!(followers(&cluster).await, 1);

        for _ in 0..30_000 {
            if followers(&cluster).await == 2 {
                break;
            }
            sleep_ms(1).await;
        }
        assert_eq!(followers(&cluster).await, 2);
        cluster.kill(0);
        cluster.leader_among(&[1, 2]).await;
    });
}

#[test]
fn a_snapshot_carries_the_members_and_those_who_were_removed() {
    simulate(2, async {
        let mut cluster = founded(3, 2).await;
        cluster.kill(2);
        cluster.remove(2).await;
        cluster.join(3, 3);
        cluster.settle().await.unwrap();
        assert_eq!(cluster.stat(3, "snapshots_installed").await, 1);

        // No log keeps an entry that names members, and the wiped member gets none.
        let changed_below = cluster.engine(0).log().next_offset();
        cluster.set_keys(0, 30).await;
        cluster.wipe(1);
        cluster.settle().await.unwrap();
        assert!(
            cluster.members().all(|it| cluster.engine(it).log().first_offset() >= changed_below)
        );
        cluster.members().for_each(|host| cluster.crash(host));
        cluster.settle().await.unwrap();

        cluster.partition(&[1, 2]);
        cluster.start(2).unwrap();
        cluster.wait_until("n1 tells n2 of its removal", |it| it.dismissal(2).is_some()).await;
    });
}

#[test]
fn a_dead_member_is_replaced_under_its_name_but_only_once_it_is_removed() {
    simulate(3, async {
        let mut cluster = founded(3, 3).await;
        cluster.kill(2);
        cluster.join(3, 2);
        cluster.wait_until("it is refused", |it| it.dismissal(3).is_some()).await;
        assert!(cluster.dismissal(3).unwrap().contains("its name is in use"));
        cluster.kill(3);

        cluster.remove(2).await;
        cluster.settle().await.unwrap();
        cluster.kill(0);
        cluster.set_keys(3, 3).await;

        // The old host comes back with a new disk and its old flags.
        cluster.wipe(2);
        cluster.start(2).unwrap();
        cluster.wait_until("it is told", |it| it.dismissal(2).is_some()).await;
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_removed_member_that_returns_is_told_so_and_disturbs_nobody() {
    simulate(4, async {
        let mut cluster = founded(3, 4).await;
        cluster.partition(&[2]);
        cluster.remove(2).await;
        sleep_ms(10_000).await;
        assert_eq!(cluster.dismissal(2), None);

        let term = cluster.stat(0, "term").await;
        cluster.network.heal();
        let fared = cluster.load(&[0, 1], 2).await;
        assert_eq!((fared.refused, fared.uncertain), (0, 0));
        assert_eq!(cluster.stat(0, "term").await, term);
        assert!(cluster.dismissal(2).unwrap().contains("has been removed"));
        assert!(cluster.refuses_writes(2).await);

        // It remembers, even if nobody is there to tell it again.
        cluster.crash(2);
        cluster.partition(&[2]);
        cluster.start(2).unwrap();
        assert!(cluster.dismissal(2).is_some());
    });
}

#[test]
fn no_removal_may_leave_the_cluster_without_a_live_majority() {
    simulate(5, async {
        let mut cluster = founded(3, 5).await;
        cluster.kill(2);
        for live in [0, 1] {
            expect_rejection(cluster.ask_to_remove(1, live).await, "would leave no live majority");
        }
        cluster.remove(2).await;
        cluster.remove(0).await;
        expect_rejection(cluster.ask_to_remove(1, 1).await, "only voter");
        cluster.set_keys(1, 3).await;
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_change_that_a_power_loss_meets_in_its_joint_membership_is_finished() {
    let victims: [&[usize]; 4] = [&[0], &[1], &[2], &[0, 1, 2]];
    for (seed, victims) in (0..).zip(victims.iter().cycle().take(8)) {
        simulate(seed, async {
            let mut cluster = founded(3, seed).await;
            if seed < 4 {
                cluster.join(3, 3);
            } else {
                cluster.begin_removal(2);
            }
            cluster.wait_until("a follower has it", |it| it.voter_counts(1).len() == 2).await;
            sleep_ms(2).await;
            assert!(cluster.is_joint());
            victims.iter().for_each(|&host| cluster.crash(host));
            sleep_ms(3000).await;
            cluster.settle().await.unwrap();
            assert_eq!(cluster.voter_counts(0), [if seed < 4 { 4 } else { 2 }]);
        });
    }
}

#[test]
fn a_joint_membership_needs_a_majority_of_the_old_voters_and_of_the_new() {
    simulate(6, async {
        let mut cluster = founded(3, 6).await;
        cluster.begin_removal(1);
        cluster.wait_until("the leader has it", |it| it.voter_counts(0) == [3, 2]).await;
        cluster.kill(2);
        sleep_ms(5000).await;
        assert_eq!(cluster.voter_counts(1), [3, 2]);
        assert!(cluster.refuses_writes(0).await && cluster.refuses_writes(1).await);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn all_founders_are_replaced_under_load_and_no_request_fails() {
    simulate(7, async {
        let mut cluster = founded(3, 7).await;
        cluster.join(3, 3);
        cluster.settle().await.unwrap();
        let load = tokio::spawn(cluster.load(&[3], 6));
        cluster.remove(0).await;
        for founder in [1, 2] {
            cluster.join(founder + 3, founder + 3);
            cluster.wait_until("it votes", Cluster::servers_are_settled).await;
            cluster.ask_to_lead(3, founder).await.unwrap().unwrap();
            cluster.remove(founder).await;
        }
        assert!(!load.is_finished());
        let fared = load.await.unwrap();
        assert_eq!((fared.refused, fared.uncertain), (0, 0));
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_member_heals_or_rejoins_although_all_whom_it_knew_are_gone() {
    for is_wiped in [false, true] {
        simulate(8, async {
            let mut cluster = Cluster::of_servers(3, 8).without_retention().started();
            cluster.set_keys(0, 15).await;
            cluster.settle().await.unwrap();
            cluster.kill(2);
            (3..5).for_each(|host| cluster.join(host, host));
            cluster.wait_until("both vote", |it| it.voter_counts(3) == [5]).await;
            for founder in [0, 1] {
                cluster.remove(founder).await;
                cluster.kill(founder);
            }
            if is_wiped {
                cluster.wipe(2);
            } else {
                cluster.flip_in(2, "set key3=");
            }
            cluster.settle().await.unwrap();
            assert_eq!(journal::count("healed the damage"), usize::from(!is_wiped));
        });
    }
}

#[test]
fn a_wiped_member_waits_for_a_dead_one_until_that_is_removed() {
    simulate(9, async {
        let mut cluster = founded(5, 9).await;
        cluster.kill(4);
        cluster.wipe(3);
        cluster.start(3).unwrap();
        sleep_ms(10_000).await;
        assert_eq!(cluster.stat(3, "role").await, "joining");

        cluster.remove(4).await;
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_member_that_lost_its_metadata_is_not_taken_for_the_namesake_that_it_replaced() {
    simulate(10, async {
        let mut cluster = founded(5, 10).await;
        cluster.kill(4);
        cluster.remove(2).await;
        cluster.join(2, 2);
        cluster.wait_until("it votes", |it| it.voter_counts(2) == [5]).await;
        cluster.tend_servers().unwrap();
        cluster.set_keys(2, 3).await;
        cluster.kill(2);
        cluster.delete_metadata(2);

        // It hears first from the member that has missed the replacement.
        cluster.partition(&[2, 4]);
        sleep_ms(100).await;
        cluster.start_all();
        sleep_ms(3000).await;
        assert_eq!(cluster.member_dirs[2].as_ref().unwrap().book().me(), None);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_removed_member_that_lost_its_metadata_does_not_take_the_place_of_its_namesake() {
    simulate(10, async {
        let mut cluster = founded(3, 10).await;
        cluster.kill(2);
        cluster.remove(2).await;
        cluster.join(3, 2);
        cluster.settle().await.unwrap();
        cluster.kill(3);
        cluster.delete_metadata(2);

        cluster.start(2).unwrap();
        cluster.wait_until("it is told to go", |it| it.dismissal(2).is_some()).await;
        assert_eq!(cluster.member_dirs[2].as_ref().unwrap().book().me(), None);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_member_that_lost_its_id_and_one_that_lost_the_membership_hear_each_other() {
    simulate(10, async {
        let mut cluster = founded(1, 10).await;
        [1, 2].into_iter().for_each(|host| cluster.join(host, host));
        cluster.settle().await.unwrap();
        // With a leader left, neither would need the other's answer.
        cluster.ask_to_lead(0, 1).await.unwrap().unwrap();
        cluster.set_keys(1, 3).await;
        [1, 2].into_iter().for_each(|host| cluster.kill(host));
        let history = [cluster.names_of(1, ".log"), cluster.names_of(1, ".snap")].concat();
        history.iter().for_each(|name| cluster.disks[1].delete(name));
        cluster.delete_metadata(2);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_member_that_lost_its_metadata_says_so_if_two_clusters_answer_it() {
    simulate(10, async {
        let mut cluster = founded(3, 10).await;
        cluster.restore_from(0).unwrap();
        [2, 3].into_iter().for_each(|host| cluster.join(host, host));
        cluster.settle().await.unwrap();
        cluster.remove(0).await;
        [0, 2, 3].into_iter().for_each(|host| cluster.kill(host));
        cluster.delete_metadata(2);
        // The member on host 1 is left from before the restore, and is heard first.
        [1, 2].into_iter().for_each(|host| cluster.start(host).unwrap());
        sleep_ms(1000).await;
        cluster.start(3).unwrap();
        cluster.wait_until("it says why", |_| journal::count("two clusters answer") > 0).await;

        cluster.kill(1);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_member_goes_on_after_losing_the_snapshot_at_which_it_was_about_to_cut() {
    simulate(10, async {
        let mut cluster = Cluster::of_servers(3, 10).without_retention().started();
        cluster.set_keys(0, 15).await;
        // Only a snapshot from before the last change of the members is read for the cut.
        cluster.join(3, 3);
        cluster.settle().await.unwrap();
        drop(cluster.ask(1, json!({"type": "wal_compact", "snapshot_at_offset": 7})));
        cluster.wait_until("it is written", |it| !it.names_of(1, "07.snap").is_empty()).await;
        cluster.disks[1].delete("00000007.snap");
        cluster.settle().await.unwrap();
        assert!(journal::count("takes no part") > 0);
    });
}

#[test]
fn a_leader_warns_of_a_member_that_was_put_back_from_an_older_copy() {
    simulate(15, async {
        let mut cluster = founded(3, 15).await;
        let older = cluster.disks[2].fork(0);
        cluster.set_keys(0, 3).await;
        cluster.crash(1);
        cluster.set_keys(0, 3).await;
        cluster.settle().await.unwrap();
        assert_eq!(journal::count("has lost entries"), 0);

        cluster.kill(2);
        cluster.disks[2] = older;
        cluster.settle().await.unwrap();
        assert_eq!(journal::count("n2 has lost entries that it had acknowledged"), 1);
    });
}

#[test]
fn a_member_that_moved_is_directed_to_a_leader_that_moved_meanwhile() {
    simulate(16, async {
        let mut cluster = founded(3, 16).await;
        cluster.kill(2);
        cluster.carry_over(1, 4);
        cluster.start(4).unwrap();
        cluster.set_keys(4, 3).await;
        cluster.ask_to_lead(0, 4).await.unwrap().unwrap();
        cluster.carry_over(2, 5);
        // Its flags have only the old addresses.
        cluster.servers.by_host.get_mut(&5).unwrap().is_founder = true;
        let term = cluster.stat(4, "term").await;
        cluster.settle().await.unwrap();
        assert_eq!(cluster.stat(4, "term").await, term);
    });
}

#[test]
fn two_members_that_swap_their_addresses_are_found_and_recorded() {
    simulate(11, async {
        let mut cluster = founded(3, 11).await;
        for (from, to) in [(0, 5), (1, 0), (5, 1)] {
            cluster.carry_over(from, to);
        }
        cluster.settle().await.unwrap();
        assert_eq!(cluster.servers.contact(0).name, "n1");
    });
}

#[test]
fn members_that_all_move_at_once_find_each_other_by_their_flags() {
    simulate(12, async {
        let mut cluster = founded(3, 12).await;
        (0..3).for_each(|host| cluster.carry_over(host, host + 3));
        cluster.settle().await.unwrap();
    });
}

#[test]
fn the_leadership_moves_only_to_a_member_that_can_lead() {
    simulate(13, async {
        let mut cluster = founded(3, 13).await;
        cluster.kill(2);
        expect_rejection(cluster.ask_to_lead(1, 2).await, "cannot lead now");
        cluster.ask_to_lead(0, 1).await.unwrap().unwrap();
        assert_eq!(cluster.stat(1, "role").await, "leader");
    });
}

#[test]
fn a_leader_whose_transferee_is_wiped_during_the_transfer_leads_again() {
    simulate(14, async {
        let mut cluster = founded(2, 14).await;
        cluster.network.set_weather(Weather { delay_ms: 20..=20, ..CALM });
        let before = journal::count("transferring the leadership");
        drop(cluster.ask_to_lead(0, 1));
        let has_begun = |_: &Cluster| journal::count("transferring the leadership") > before;
        cluster.wait_until("it transfers leadership", has_begun).await;
        cluster.wipe(1);
        cluster.settle().await.unwrap();
    });
}

#[test]
fn a_joiner_that_nobody_answers_says_so_once_a_minute() {
    simulate(17, async {
        let mut cluster = founded(1, 17).await;
        cluster.partition(&[1]);
        cluster.join(1, 1);
        sleep_ms(70_000).await;
        assert_eq!(journal::count("cannot join yet: no member answers"), 2);
    });
}
