//! Answers to requests about this node's own log and files.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::benchmark;
use crate::audit::findings::Findings;
use crate::error::Result;
use crate::log::format::segment::Segment;
use crate::log::{Entry, Kind, Log};
use crate::protocol::reply::{ClusterStats, OffsetSpan, SegmentInfo, Stats};
use crate::protocol::request::Admin;
use crate::protocol::{Failure, Reply};
use crate::state::State;
use crate::store::StateMachine;
use crate::store::engine::Engine;
use crate::units::{Boundary, Offset, Term};

/// The `state` of `wal_recover` ends at this many keys, or with the one that passes these bytes.
const MAX_SHOWN_KEYS: usize = 1000;
const MAX_SHOWN_BYTES: usize = 16 << 20;

/// The lines that stderr did not take. Whoever prints the process's diagnostics counts them here.
pub(crate) static DIAGNOSTICS_DROPPED: AtomicU64 = AtomicU64::new(0);

pub(crate) fn answer(
    admin: Admin,
    engine: &Engine<impl StateMachine + Borrow<State>>,
    findings: &Findings,
    cluster: Option<ClusterStats>,
) -> Result<Reply, Failure> {
    let log = engine.log();
    Ok(match admin {
        Admin::Info => {
            // The start never passes what is applied, so read it first.
            let (start, end) = (log.start_boundary(), engine.applied());
            let (entries, total_bytes) = between(start, end);
            Reply::WalInfoOk {
                entries,
                total_bytes,
                fsynced: log.durable() >= end.offset,
                first_offset: start.offset.0,
                next_offset: end.offset.0,
                snapshot_offset: engine.newest_snapshot().unwrap_or_default().at.offset.0,
            }
        }
        Admin::Stats => Reply::WalStatsOk(Box::new(stats(engine, findings, cluster)?)),
        Admin::Snapshot => {
            let snapshot = engine.snapshot()?;
            Reply::WalSnapshotOk {
                snapshot_offset: snapshot.at.offset.0,
                snapshot_size_bytes: snapshot.size_bytes,
            }
        }
        Admin::Recover => {
            let (state, replay) = (engine.frozen().state, engine.replay());
            recovered(state.borrow(), replay.applied, replay.lost, Some(replay.from))
        }
        Admin::DryRun(entries) => {
            let (mut state, mut replayed) = (State::default(), 0);
            for given in entries.iter().take_while(|given| given.is_valid) {
                let (offset, payload) = (given.offset, given.payload.as_bytes());
                state.apply(Entry { offset, term: Term(0), kind: Kind::PLAIN, payload });
                replayed += 1;
            }
            recovered(&state, replayed, entries.len() as u64 - replayed, None)
        }
        Admin::SegmentConfig { max_segment_bytes } => {
            log.set_max_segment_bytes(max_segment_bytes);
            Reply::WalSegmentConfigOk { max_segment_bytes }
        }
        Admin::SegmentInfo => segment_info(log),
        Admin::Benchmark { entries, strategies } => {
            Reply::FsyncBenchmarkOk { results: benchmark::run(log.dir(), entries, &strategies)? }
        }
    })
}

/// The reply to a compaction that moved the start from `old` to `new`, in a log applied up to `end`.
pub(crate) fn compacted(old: Boundary, new: Boundary, end: Boundary) -> Reply {
    Reply::WalCompactOk {
        snapshot_offset: new.offset.0,
        entries_before: between(old, end).0,
        entries_after: between(new, end).0,
        bytes_freed: between(old, new).1,
    }
}

/// The number of entries from `start` to `end`, and their bytes. Both are 0 while a snapshot from
/// the leader has moved `start` past `end`.
fn between(start: Boundary, end: Boundary) -> (u64, u64) {
    (
        end.offset.0.saturating_sub(start.offset.0),
        end.bytes_before.saturating_sub(start.bytes_before),
    )
}

fn recovered(state: &State, replayed: u64, skipped: u64, from: Option<Offset>) -> Reply {
    let mut lowest = BinaryHeap::new();
    for pair in &state.keys {
        lowest.push(pair);
        if lowest.len() > MAX_SHOWN_KEYS {
            lowest.pop();
        }
    }
    // An object's names are strings, so any other key is shown as its JSON text.
    let (mut shown, mut shown_bytes) = (BTreeMap::new(), 0);
    for (key, value) in lowest.into_sorted_vec() {
        if shown_bytes >= MAX_SHOWN_BYTES {
            break;
        }
        shown_bytes += key.text().len() + value.text().len();
        let name = serde_json::from_str(key.text()).unwrap_or_else(|_| key.text().to_owned());
        shown.entry(name).or_insert_with(|| value.clone());
    }
    Reply::WalRecoverOk {
        entries_replayed: replayed,
        entries_skipped: skipped,
        snapshot_offset: from.map(|offset| offset.0),
        state_truncated: shown.len() < state.keys.len(),
        state: shown,
    }
}

fn segment_info(log: &Log) -> Reply {
    let (segments, first) = (log.segments(), log.first_offset());
    let active_segment = segments.last().map(|segment| segment.header.name()).unwrap_or_default();
    let describe = |segment: &Segment| {
        let (file, start) = (segment.header.name(), segment.first().max(first));
        SegmentInfo {
            sealed: file != active_segment,
            file,
            start_offset: start.0,
            end_offset: segment.end.previous().filter(|&last| last >= start).map(|last| last.0),
            size_bytes: segment.size.0,
        }
    };
    Reply::WalSegmentInfoOk { segments: segments.iter().map(describe).collect(), active_segment }
}

/// The figures that need no open store. The others are 0.
pub(crate) fn stats_of_process(findings: &Findings, cluster: Option<ClusterStats>) -> Stats {
    let lost = findings.lost().into_iter().map(|it| OffsetSpan { first: it.first, last: it.last });
    Stats {
        diagnostics_dropped: DIAGNOSTICS_DROPPED.load(Ordering::Relaxed),
        damage_found: findings.found(),
        damage_healed: findings.healed(),
        lost: lost.collect(),
        cluster,
        ..Stats::default()
    }
}

fn stats(
    engine: &Engine<impl StateMachine>,
    findings: &Findings,
    cluster: Option<ClusterStats>,
) -> Result<Stats> {
    let stats = engine.stats()?;
    let microseconds = |time: Duration| time.as_micros() as u64;
    Ok(Stats {
        appends: stats.appends,
        syncs: stats.syncs,
        sync_p50_us: microseconds(stats.sync_p50),
        sync_p99_us: microseconds(stats.sync_p99),
        sync_max_us: microseconds(stats.sync_max),
        disk_bytes: stats.disk_bytes,
        segments: stats.segments,
        snapshots: stats.snapshots,
        snapshots_taken: stats.snapshots_taken,
        recovery_us: microseconds(stats.recovery_time),
        ..stats_of_process(findings, cluster)
    })
}
