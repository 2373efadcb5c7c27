//! Following a log's tail, in the writer's process and through a read-only handle.

use std::path::Path;
use std::thread;
use std::time::Duration;

use tempfile::tempdir;
use walnode::{Error, Follower, Log, Offset, ReadOnlyLog, SyncMode};

use crate::{eventually, small_segments};

/// It only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(120);

/// Both ways to follow `log`, which is open in `directory`.
fn followers(log: &Log, directory: impl AsRef<Path>, from: u64) -> [Follower; 2] {
    [log.follow(Offset(from)), ReadOnlyLog::open(directory).unwrap().follow(Offset(from))]
}

fn next(follower: &mut Follower) -> walnode::Result<(u64, String)> {
    let entry = follower.next_entry(PATIENCE)?.expect("an entry comes");
    Ok((entry.offset().0, String::from_utf8_lossy(entry.payload()).into()))
}

#[test]
fn followers_get_each_entry_once_while_threads_append_and_the_prefix_is_cut() {
    for sync in [SyncMode::Always, SyncMode::None] {
        let directory = tempdir().unwrap();
        let log = Log::open(&directory, small_segments().sync(sync)).unwrap();
        let [mut near, mut far] = followers(&log, &directory, 0);
        thread::scope(|scope| {
            scope.spawn(|| (0..600).for_each(|number| _ = log.append(number.to_string()).unwrap()));
            for offset in 0..600 {
                assert_eq!(next(&mut near).unwrap(), (offset, offset.to_string()));
                assert_eq!(next(&mut far).unwrap(), (offset, offset.to_string()));
                if offset % 37 == 0 {
                    log.truncate_before(Offset(offset + 1)).unwrap();
                }
            }
        });
        assert!(far.next_entry(Duration::from_millis(30)).unwrap().is_none());
        log.close().unwrap();
        assert!(matches!(next(&mut near), Err(Error::Closed)));
    }
}

#[test]
fn a_follower_is_told_of_a_truncation_only_if_that_overtakes_it() {
    for (cut, compacted) in [(5, 0), (4, 0), (2, 0), (2, 3)] {
        let directory = tempdir().unwrap();
        let log = Log::open(&directory, small_segments()).unwrap();
        log.append_batch(&["old"; 6]).unwrap();
        let mut both = followers(&log, &directory, 0);
        both.iter_mut().for_each(|follower| (0..4).for_each(|_| _ = next(follower).unwrap()));
        log.truncate_from(Offset(cut)).and_then(|()| log.append_batch(&["new"; 6])).unwrap();
        log.truncate_before(Offset(compacted)).unwrap();

        for mut follower in both {
            // One in another process may give more of what it had read, before it next looks.
            let mut stands_at = 4;
            let outcome = loop {
                match next(&mut follower) {
                    Ok((_, payload)) if payload == "old" => stands_at += 1,
                    outcome => break outcome,
                }
            };
            match outcome {
                Ok((offset, _)) => assert_eq!((offset, stands_at), (cut, cut)),
                Err(Error::Truncated { offset, .. }) => assert!(offset.0 <= cut && cut < stands_at),
                Err(error) => panic!("{error}"),
            }
        }
    }
}

#[test]
fn a_waiting_follower_is_woken_by_a_truncation_and_told_of_a_compaction() {
    let directory = tempdir().unwrap();
    let log = Log::open(&directory, small_segments()).unwrap();
    log.append_batch(&["a"; 5]).unwrap();
    for mut follower in followers(&log, &directory, 5) {
        thread::scope(|scope| {
            let waiting = scope.spawn(|| next(&mut follower));
            log.truncate_from(Offset(3)).unwrap();
            assert!(matches!(
                waiting.join().unwrap(),
                Err(Error::Truncated { offset: Offset(3), .. })
            ));
        });
    }
    log.restart_at(Offset(100)).unwrap();
    for mut follower in followers(&log, &directory, 0) {
        assert!(matches!(
            next(&mut follower),
            Err(Error::Compacted { first_offset: Offset(100), .. })
        ));
    }
}

#[test]
fn a_cut_at_a_follower_does_not_affect_it_even_if_all_below_goes_too() {
    let directory = tempdir().unwrap();
    let log = Log::open(&directory, small_segments()).unwrap();
    log.append_batch(&["old"; 5]).unwrap();
    let both = followers(&log, &directory, 5);
    log.restart_at(Offset(5)).and_then(|()| log.append("new")).unwrap();
    for mut follower in both {
        assert_eq!(next(&mut follower).unwrap(), (5, "new".to_owned()));
    }
}

#[test]
fn a_follower_never_joins_a_restored_backup_to_the_history_that_it_replaced() {
    let write = |directory: &Path, payload, count| {
        let log = Log::open(directory, small_segments()).unwrap();
        (0..count).for_each(|_| _ = log.append(payload).unwrap());
    };
    let copy = |from: &Path, to: &Path| {
        std::fs::create_dir_all(to).unwrap();
        for file in from.read_dir().unwrap().map(Result::unwrap) {
            std::fs::copy(file.path(), to.join(file.file_name())).unwrap();
        }
    };
    for moves_it_away in [false, true] {
        let root = tempdir().unwrap();
        let [live, backup, away] = ["live", "backup", "away"].map(|name| root.path().join(name));
        write(&live, "both", 2);
        copy(&live, &backup);
        write(&live, "old", 3);
        let mut follower = ReadOnlyLog::open(&live).unwrap().follow(Offset(4));
        assert_eq!(next(&mut follower).unwrap().1, "old");

        if moves_it_away {
            std::fs::rename(&live, away).unwrap();
        } else {
            live.read_dir().unwrap().try_for_each(|it| std::fs::remove_file(it?.path())).unwrap();
        }
        copy(&backup, &live);
        write(&live, "new", 30);
        match next(&mut follower).unwrap_err() {
            Error::Truncated { offset, .. } => assert!(offset.0 <= 2 && !moves_it_away),
            error => assert!(error.to_string().contains("taken its place") && moves_it_away),
        }
    }
}

#[test]
fn a_reader_that_outlives_its_log_takes_no_later_deletion_for_damage() {
    let directory = tempdir().unwrap();
    let log = Log::open(&directory, small_segments()).unwrap();
    log.append_batch(&["a"; 5]).unwrap();
    let mut entries = log.entries(Offset(0));
    drop(log);
    Log::open(&directory, small_segments()).unwrap().truncate_before(Offset(5)).unwrap();
    assert!(matches!(entries.next_entry(), Err(Error::Closed)));
}

#[test]
fn a_read_only_log_changes_no_file_and_outlives_its_writer() {
    let directory = tempdir().unwrap();
    assert!(matches!(ReadOnlyLog::open(&directory), Err(Error::Io { .. })));
    assert_eq!(std::fs::read_dir(&directory).unwrap().count(), 0);
    Log::open(&directory, small_segments()).unwrap().append_batch(&["a", "b"]).unwrap();

    let reader = ReadOnlyLog::open(&directory).unwrap();
    assert_eq!(reader.read(Offset(1)).unwrap(), b"b");
    assert!(matches!(reader.read(Offset(2)), Err(Error::NotFound { .. })));
    let writer = Log::open(&directory, small_segments()).unwrap();
    writer.append("c").and_then(|_| writer.truncate_before(Offset(1))).unwrap();
    eventually(|| reader.next_offset().unwrap() == Offset(3));
    assert_eq!(
        (reader.first_offset().unwrap(), reader.read(Offset(2)).unwrap()),
        (Offset(1), b"c".into())
    );
    assert!(matches!(reader.read(Offset(0)), Err(Error::Compacted { .. })));
}

#[tokio::test]
async fn followers_are_awaited_and_lose_nothing_when_the_future_is_dropped() {
    let directory = tempdir().unwrap();
    let log = Log::open(&directory, small_segments()).unwrap();
    for (offset, is_far) in (0..).zip([false, true]) {
        let [near, far] = followers(&log, &directory, offset);
        let mut follower = if is_far { far } else { near };
        tokio::select! {
            biased;
            _ = follower.next_entry_async() => panic!("nothing was appended"),
            () = std::future::ready(()) => {}
        }
        let (entry, appended) = tokio::join!(follower.next_entry_async(), log.append_async("news"));
        assert_eq!((entry.unwrap().offset(), appended.unwrap()), (Offset(offset), Offset(offset)));
    }
}
