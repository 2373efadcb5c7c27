//! Retention by age, on a clock that the test moves.

use std::time::Duration;

use super::failures::options;
use super::subject::Digests;
use crate::snapshot::AnyPolicy;
use crate::store::{Store, StoreOptions};
use crate::testing::disk::SimDisk;

const SECOND: Duration = Duration::from_secs(1);

/// Appends an entry a second for `busy` seconds, and restarts now and then. Returns how many the log
/// holds after each second.
fn kept(limits: StoreOptions, busy: u64, seconds: u64) -> Vec<u64> {
    let disk = SimDisk::new(0);
    let options = limits.log(options()).snapshot_policy(AnyPolicy::default());
    let open = || Store::<Digests>::open_in(disk.dir(), options.clone()).unwrap();
    let mut store = open();
    let mut kept = Vec::new();
    for second in 0..seconds {
        if second < busy {
            store.append("12345678").unwrap();
            // What the background does within a second.
            store.engine().log().update_metadata(|_| {}).unwrap();
        }
        disk.advance_clock(SECOND);
        if second % 70 == 69 {
            disk.lose_power();
            store = open();
        }
        store.engine().maintain().unwrap();
        kept.push(store.next_offset() - store.first_offset());
    }
    kept
}

#[test]
fn an_entry_stays_its_age_and_goes_within_a_fifth_more_also_when_idle() {
    let kept = kept(StoreOptions::default().retain_age(100 * SECOND), 500, 700);
    assert!(kept[100..500].iter().all(|count| (100..=121).contains(count)), "{kept:?}");
    assert_eq!((kept[99], kept[598] > 0, kept[599]), (100, true, 0));
}

#[test]
fn of_several_limits_the_one_that_keeps_more_decides() {
    let age = || StoreOptions::default().retain_age(20 * SECOND);
    for limits in [age().retain_entries(5), age().retain_bytes(5 * 16)] {
        let kept = kept(limits, 100, 200);
        assert!(kept[20..100].iter().all(|count| (20..=25).contains(count)), "{kept:?}");
        assert_eq!(kept[199], 5);
    }
    let kept = kept(age().retain_entries(50), 100, 200);
    assert!(kept[50..].iter().all(|count| (50..=55).contains(count)), "{kept:?}");
}

#[test]
fn setting_the_clock_either_way_changes_no_age_while_the_store_is_open() {
    const MONTH: Duration = Duration::from_secs(30 * 86_400);
    for (wrong, right) in [(Duration::ZERO, MONTH), (MONTH, Duration::ZERO)] {
        let disk = SimDisk::new(0);
        disk.set_clock(wrong);
        let options = StoreOptions::default().retain_age(100 * SECOND).log(options());
        let store = Store::<Digests>::open_in(disk.dir(), options).unwrap();
        store.append("12345678").unwrap();
        store.engine().log().update_metadata(|_| {}).unwrap();
        disk.set_clock(right);
        for (seconds, kept) in [(99, 1), (2, 0)] {
            disk.advance_clock(seconds * SECOND);
            store.engine().maintain().unwrap();
            assert_eq!(store.next_offset() - store.first_offset(), kept);
        }
    }
}
