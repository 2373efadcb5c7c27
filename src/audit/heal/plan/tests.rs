use super::*;

/// The inventory of a log from offset 1 on. A digit is an intact entry of that term, a letter one
/// that is damaged but known to be of term 1 for `a`, 2 for `b` and so on, and `?` one of an
/// unknown term.
fn log(entries: &str) -> EntryInventory {
    let (mut history, mut runs) = (TermHistory::default(), Vec::new());
    for (entry, offset) in iter::once('0').chain(entries.chars()).zip((0..).map(Offset)) {
        let Some(digit) = entry.to_digit(36) else { continue };
        let term = Term(if digit < 10 { digit } else { digit - 9 }.into());
        history.note(Tip { term, end: offset + 1 });
        runs.extend((digit < 10).then(|| Run { term, offsets: offset..offset + 1 }));
    }
    let tip = Tip { term: history.tip().term, end: Offset(entries.len() as u64 + 1) };
    EntryInventory {
        runs,
        histories: vec![history],
        proven: tip,
        upper_bound: tip,
        ..EntryInventory::default()
    }
}

/// As [`log`], but nothing says that the last entry was ever synced.
fn torn(entries: &str) -> EntryInventory {
    EntryInventory { proven: log(&entries[..entries.len() - 1]).proven, ..log(entries) }
}

/// The terms of the planned log, or the gaps. Members that are left out of `others` are silent.
fn outcome(
    own: &EntryInventory,
    others: Vec<(EntryInventory, Option<u64>)>,
    cluster_size: usize,
) -> String {
    let report = |((inventory, leads), member): ((EntryInventory, Option<u64>), u64)| PeerReport {
        member,
        inventory: EntryInventory::decode(&inventory.encode()).unwrap(),
        leads: leads.map(Term),
    };
    let reports: Vec<_> = others.into_iter().zip(1..).map(report).collect();
    let is_from_everyone = reports.len() + 1 == cluster_size;
    let voter_sets = &[(1..cluster_size as u64).map(Source::Peer).chain([Source::Own]).collect()];
    match decide(&Evidence {
        own,
        term: own.upper_bound.term,
        reports: &reports,
        voter_sets,
        is_from_everyone,
    }) {
        Ok(plan) => plan.pieces[1..].iter().map(|(_, run)| run.term.0.to_string()).collect(),
        Err(lack) => format!("waits for {:?}", Vec::from_iter(lack.gaps.iter().map(|it| it.first))),
    }
}

fn of_three(own: EntryInventory, others: impl IntoIterator<Item = EntryInventory>) -> String {
    outcome(&own, others.into_iter().map(|inventory| (inventory, None)).collect(), 3)
}

#[test]
fn a_peers_entry_is_taken_if_its_own_term_or_a_later_entry_proves_it() {
    assert_eq!(of_three(log("1a13"), [log("11")]), "1113");
    assert_eq!(of_three(log("1??33"), [log("1123")]), "11233");
}

#[test]
fn the_proof_may_come_from_one_peer_and_the_entry_from_another() {
    assert_eq!(of_three(log("1?33"), [log("1b3"), log("12")]), "1233");
}

#[test]
fn an_entry_of_another_branch_at_the_same_offset_is_not_taken() {
    assert_eq!(of_three(log("1c3"), [log("122")]), "waits for [2]");
    assert_eq!(of_three(log("1?3"), [log("122")]), "waits for [2]");
}

#[test]
fn a_newer_log_replaces_ours_only_as_far_as_it_must() {
    assert_eq!(of_three(log("1b2"), [log("13333")]), "13");
}

#[test]
fn an_entry_that_no_majority_can_have_held_is_dropped_once_all_have_said_so() {
    assert_eq!(of_three(log("11a1"), [log("11")]), "waits for [3]");
    assert_eq!(of_three(log("11a1"), [log("11"), log("1")]), "11");
}

#[test]
fn an_entry_that_a_majority_may_have_held_is_never_dropped() {
    assert_eq!(of_three(log("1a1a"), [log("1a1a"), log("1")]), "waits for [2, 4]");
    assert_eq!(of_three(log("11a"), [torn("11a"), log("11")]), "waits for [3]");
    let wiped = EntryInventory { is_rejoining: true, ..log("") };
    assert_eq!(of_three(log("11a"), [wiped, log("11")]), "waits for [3]");
}

#[test]
fn a_write_that_is_torn_on_all_members_is_dropped() {
    assert_eq!(of_three(torn("11a"), [torn("11a"), torn("11a")]), "11");
}

#[test]
fn only_a_leader_of_our_term_or_a_later_one_settles_how_far_our_log_went() {
    let upper_bound = Tip { term: Term(2), end: Offset(1000) };
    let own = EntryInventory { upper_bound, ..log("12") };
    assert_eq!(outcome(&own, vec![(log("122"), None)], 3), "waits for []");
    assert_eq!(outcome(&own, vec![(log("111"), Some(1))], 3), "waits for []");
    assert_eq!(outcome(&own, vec![(log("122"), Some(2))], 3), "122");
}

#[test]
fn an_entry_that_a_leader_may_yet_commit_is_not_dropped() {
    let others =
        |leads| vec![(log("1a"), leads), (log("1"), None), (log("1"), None), (log("1"), None)];
    assert_eq!(outcome(&log("1a"), others(Some(1)), 5), "waits for [2]");
    assert_eq!(outcome(&log("1a"), others(None), 5), "1");
}

#[test]
fn a_snapshot_stands_in_only_for_entries_that_a_member_has_compacted() {
    let at = Boundary { offset: Offset(3), term: Term(1), bytes_before: 0 };
    let decide_with = |start| {
        let inventory = EntryInventory { start, snapshots: vec![at], ..log("1a1") };
        let reports = [PeerReport { member: 1, inventory, leads: None }];
        decide(&Evidence {
            voter_sets: &[vec![Source::Own, Source::Peer(1), Source::Peer(2)]],
            own: &log("1a1"),
            term: Term(1),
            reports: &reports,
            is_from_everyone: true,
        })
    };
    assert!(decide_with(Offset(0)).is_err());
    let plan = decide_with(at.offset).unwrap();
    assert_eq!((plan.base_source, plan.offsets()), (Source::Peer(1), Offset(3)..Offset(4)));
    assert!(plan.keeps(plan.offsets()));
}
