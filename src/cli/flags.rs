//! The flags of a running node.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::cluster::{ELECTION_TIMEOUTS, MAX_CHUNK_BYTES, Settings};
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::log::{Options, SyncMode};
use crate::node::Config;
use crate::protocol::request::STRATEGIES;
use crate::snapshot::{AnyPolicy, CountPolicy, SizePolicy, TimePolicy};
use crate::store::StoreOptions;

#[derive(clap::Args)]
pub(super) struct Flags {
    /// Stop at the first message that is broken or malformed, and exit with 1
    #[arg(long, help_heading = "Input")]
    strict: bool,

    /// Keep each node's files in DIR/<node_id>/ [default: a scratch directory, removed at exit]
    #[arg(long, value_name = "DIR", env = "WALNODE_DATA_DIR", help_heading = "Log")]
    data_dir: Option<PathBuf>,

    /// When to sync: before each reply, every 10 ms, or only when idle. A cluster needs `always`
    #[arg(long, value_name = "MODE", default_value = "always", value_parser = sync_mode(), help_heading = "Log")]
    sync: SyncMode,

    /// Start a new segment file rather than grow one past this size
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size::<1, { u64::MAX }>, help_heading = "Log")]
    max_segment_bytes: u64,

    /// The largest payload, at most 100MiB. A message may be 8 times as large
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size::<1, { MAX_ENTRY_BYTES as u64 }>, help_heading = "Log")]
    max_entry_bytes: u64,

    /// Check the files for damage in the background, reading this much a second; 0 for never
    #[arg(long, value_name = "SIZE", default_value = "4MiB", value_parser = size::<0, { u64::MAX }>, help_heading = "Log")]
    scrub_rate: u64,

    /// Take a snapshot after this much log, or as much as the last snapshot took if that is more; 0 for never
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size::<0, { u64::MAX }>, help_heading = "Snapshots")]
    snapshot_every_bytes: u64,

    /// Also take a snapshot after this many entries [default: off]
    #[arg(long, value_name = "COUNT", value_parser = count, help_heading = "Snapshots")]
    snapshot_every_entries: Option<u64>,

    /// Also take a snapshot this long after the last, if there are new entries [default: off]
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Snapshots")]
    snapshot_interval: Option<Duration>,

    /// Keep this many of the newest snapshots, besides the one at the start of the log
    #[arg(long, value_name = "COUNT", default_value = "2", value_parser = count, help_heading = "Snapshots")]
    keep_snapshots: u64,

    /// Delete old entries at snapshots, keeping at least this many [default: off, nothing is deleted]
    #[arg(long, value_name = "COUNT", help_heading = "Retention")]
    retain_entries: Option<u64>,

    /// Delete old entries at snapshots, keeping at least this much [default: off, nothing is deleted]
    #[arg(long, value_name = "SIZE", value_parser = size::<0, { u64::MAX }>, help_heading = "Retention")]
    retain_bytes: Option<u64>,

    /// Delete entries that are older than this. With several limits, the one that keeps more decides [default: off]
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Retention")]
    retain_age: Option<Duration>,

    /// How long a follower hears nothing from its leader before it stands for election. A slow network or disk lengthens it
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = election_timeout, help_heading = "Cluster")]
    election_timeout: Duration,

    /// Send a snapshot to a follower in pieces of this size, at most 4MiB
    #[arg(long, value_name = "SIZE", default_value = "64KiB", value_parser = size::<1, MAX_CHUNK_BYTES>, help_heading = "Cluster")]
    snapshot_chunk_bytes: u64,

    /// Send each follower at most this much of a snapshot a second [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = size::<1, { u64::MAX }>, help_heading = "Cluster")]
    snapshot_rate_limit: Option<u64>,
}

impl From<Flags> for Config {
    fn from(flags: Flags) -> Self {
        let mut policy = AnyPolicy::default();
        if flags.snapshot_every_bytes > 0 {
            policy = policy.or(SizePolicy::new(flags.snapshot_every_bytes));
        }
        if let Some(entries) = flags.snapshot_every_entries {
            policy = policy.or(CountPolicy::new(entries));
        }
        if let Some(interval) = flags.snapshot_interval {
            policy = policy.or(TimePolicy::new(interval));
        }
        let log = Options::default()
            .sync(flags.sync)
            .max_segment_bytes(flags.max_segment_bytes)
            .max_entry_bytes(flags.max_entry_bytes as usize);
        let keep_snapshots = flags.keep_snapshots.try_into().unwrap_or(usize::MAX);
        let mut store =
            StoreOptions::default().log(log).snapshot_policy(policy).keep_snapshots(keep_snapshots);
        (store.retention.entries, store.retention.bytes) =
            (flags.retain_entries, flags.retain_bytes);
        store.retention.age = flags.retain_age;
        let cluster = Settings {
            election_timeout: flags.election_timeout,
            snapshot_chunk_bytes: flags.snapshot_chunk_bytes,
            snapshot_rate_limit: flags.snapshot_rate_limit,
            max_entry_bytes: store.log.max_entry_bytes,
        };
        let clock = || SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
        Self {
            data_dir: flags.data_dir,
            is_strict: flags.strict,
            scrub_rate: Some(flags.scrub_rate).filter(|&rate| rate > 0),
            clock,
            store,
            cluster,
        }
    }
}

fn sync_mode() -> impl TypedValueParser<Value = SyncMode> {
    PossibleValuesParser::new(STRATEGIES.map(|strategy| strategy.name)).try_map(|name| {
        let strategy = STRATEGIES.iter().find(|strategy| strategy.name == name);
        strategy.map(|strategy| strategy.mode.into()).ok_or("unknown mode")
    })
}

pub(super) fn size<const LEAST: u64, const MOST: u64>(text: &str) -> Result<u64, String> {
    let parsed = text.parse::<bytesize::ByteSize>();
    match parsed.map_err(|_| "give plain bytes, or a size such as 64MiB")?.as_u64() {
        bytes if bytes < LEAST => Err(format!("the least is {}", bytesize::ByteSize(LEAST))),
        bytes if bytes > MOST => Err(format!("the most is {}", bytesize::ByteSize(MOST))),
        bytes => Ok(bytes),
    }
}

fn count(text: &str) -> Result<u64, &'static str> {
    text.parse().ok().filter(|&count| count > 0).ok_or("give a whole number, at least 1")
}

pub(super) fn time(text: &str) -> Result<Duration, &'static str> {
    let parsed = humantime::parse_duration(text).ok().filter(|time| !time.is_zero());
    parsed.ok_or("give a time above zero with its unit, such as 500ms or 30s")
}

fn election_timeout(text: &str) -> Result<Duration, &'static str> {
    Some(time(text)?)
        .filter(|timeout| ELECTION_TIMEOUTS.contains(timeout))
        .ok_or("give a time from 20ms to 1h")
}
