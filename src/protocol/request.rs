//! Every request that the node takes, checked and sorted by what it needs of the log.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::SystemTime;

use super::failure::{Code, Failure};
use super::fields::{Envelope, Fields};
use super::spelling::{self, CREATE_IF_NOT_EXISTS, MAX_ENTRIES, SNAPSHOT_AT_OFFSET, WAL_ENTRIES};
use crate::log::format::metadata::Owner;
use crate::log::{Kind, SyncMode};
use crate::state::command::{self, Content};
use crate::state::topics::{DEFAULT_GROUP, PartitionId};
use crate::state::{Command, Json};
use crate::units::Offset;

const MAX_BENCHMARK_ENTRIES: u64 = 100_000;
const MAX_MEMBERS: usize = 255;
const MAX_NODE_ID_BYTES: usize = 255;

/// All that [`Request::parse`] takes, for whoever gives another.
const TYPES: &str = "init, echo, wal_append, wal_read, wal_scan, wal_info, wal_snapshot, wal_compact, \
    wal_recover, wal_segment_config, wal_segment_info, wal_stats, fsync_benchmark, read, write, cas, \
    partition_append, partition_read, partition_info, commit_offset, fetch_offset, send, poll, \
    commit_offsets, list_committed_offsets";

/// The sync modes as `--sync` and `fsync_benchmark` call them.
pub(crate) const STRATEGIES: [Strategy; 3] = [
    Strategy { name: "always", mode: SyncMode::Always, durability: "every_write", loss: "0ms" },
    Strategy {
        name: "batch_10ms",
        mode: SyncMode::Batch10ms,
        durability: "every_10ms",
        loss: "10ms",
    },
    Strategy { name: "none", mode: SyncMode::None, durability: "os_dependent", loss: "seconds" },
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Strategy {
    pub name: &'static str,
    pub mode: SyncMode,
    pub durability: &'static str,
    pub loss: &'static str,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Request {
    Init(Owner),
    Echo(Json),
    /// Adds an entry to the log.
    Write(Command, Ack),
    /// Must see every write that was acknowledged before it.
    Query(Query),
    /// Concerns this node's own files.
    Admin(Admin),
    /// `wal_compact`, which in a cluster needs Raft's consent.
    Compact(Option<Offset>),
}

/// Which request a write came from, and what its reply needs to know of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ack {
    WalAppend { length: u64, crc: u32 },
    Write,
    Cas,
    Send,
    PartitionAppend { timestamp: u64 },
    CommitOffsets,
    CommitOffset,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Query {
    Read { key: Json },
    WalRead { offset: Offset },
    WalScan { offset: Offset, max_entries: Option<u64> },
    Poll { offsets: BTreeMap<String, u64> },
    ListCommittedOffsets { keys: Vec<String> },
    PartitionRead { id: PartitionId, offset: u64 },
    PartitionInfo { id: PartitionId },
    FetchOffset { group: String, id: PartitionId },
}

#[derive(Debug, PartialEq)]
pub(crate) enum Admin {
    Info,
    Stats,
    Snapshot,
    Recover,
    /// Each entry with whether its checksum is right.
    DryRun(Vec<(Offset, String, bool)>),
    SegmentConfig {
        max_segment_bytes: u64,
    },
    SegmentInfo,
    Benchmark {
        entries: u64,
        strategies: Vec<Strategy>,
    },
}

type Parsed<T> = Result<T, Failure>;

impl Request {
    pub(super) fn parse(kind: &str, envelope: &Envelope<'_>) -> Parsed<Self> {
        let body = envelope.request();
        let offset = |name| body.get(name).map(Offset);
        let text = |name| body.get::<Cow<'_, str>>(name).map(Cow::into_owned);
        let partition = || Parsed::Ok(PartitionId::new(&text("topic")?, body.get("partition")?));
        Ok(match kind {
            "wal_append" => {
                let payload = text("payload")?.into_bytes();
                let ack =
                    Ack::WalAppend { length: payload.len() as u64, crc: crc32fast::hash(&payload) };
                Self::Write(Command { kind: Kind::PLAIN, payload }, ack)
            }
            "write" => {
                let write = command::Write { key: body.get("key")?, value: body.get("value")? };
                Self::Write(write.command(), Ack::Write)
            }
            "cas" => {
                let cas = command::Cas {
                    key: body.get("key")?,
                    from: body.get("from")?,
                    to: body.get("to")?,
                    create_if_not_exists: envelope
                        .optional(&CREATE_IF_NOT_EXISTS)?
                        .unwrap_or(false),
                };
                Self::Write(cas.command(), Ack::Cas)
            }
            "send" => Self::Write(
                message(&PartitionId::new(&text("key")?, 0), &body.get("msg")?, now())?,
                Ack::Send,
            ),
            "partition_append" => {
                let timestamp = now();
                let command = message(&partition()?, &body.get("message")?, timestamp)?;
                Self::Write(command, Ack::PartitionAppend { timestamp })
            }
            "commit_offsets" => {
                let offsets = offsets(body)?
                    .into_iter()
                    .map(|(key, offset)| (PartitionId::new(&key, 0), offset));
                Self::Write(commit(DEFAULT_GROUP, false, offsets), Ack::CommitOffsets)
            }
            "commit_offset" => {
                let (group, offset) = (text("group")?, (partition()?, body.get("offset")?));
                Self::Write(commit(&group, true, [offset]), Ack::CommitOffset)
            }

            "read" => Self::Query(Query::Read { key: body.get("key")? }),
            "wal_read" => Self::Query(Query::WalRead { offset: offset("offset")? }),
            "wal_scan" => {
                let offset = offset("offset")?;
                let max_entries = match envelope.optional(&MAX_ENTRIES)? {
                    Some(count) => Some(positive("max_entries", count)?),
                    None => None,
                };
                Self::Query(Query::WalScan { offset, max_entries })
            }
            "poll" => Self::Query(Query::Poll { offsets: offsets(body)? }),
            "list_committed_offsets" => {
                Self::Query(Query::ListCommittedOffsets { keys: body.get("keys")? })
            }
            "partition_read" => {
                Self::Query(Query::PartitionRead { id: partition()?, offset: body.get("offset")? })
            }
            "partition_info" => Self::Query(Query::PartitionInfo { id: partition()? }),
            "fetch_offset" => {
                Self::Query(Query::FetchOffset { group: text("group")?, id: partition()? })
            }

            "wal_info" => Self::Admin(Admin::Info),
            "wal_stats" => Self::Admin(Admin::Stats),
            "wal_snapshot" => Self::Admin(Admin::Snapshot),
            "wal_recover" => {
                Self::Admin(envelope.optional(&WAL_ENTRIES)?.map_or(Ok(Admin::Recover), dry_run)?)
            }
            "wal_segment_config" => {
                let max_segment_bytes =
                    positive("max_segment_bytes", body.get("max_segment_bytes")?)?;
                Self::Admin(Admin::SegmentConfig { max_segment_bytes })
            }
            "wal_segment_info" => Self::Admin(Admin::SegmentInfo),
            "fsync_benchmark" => Self::Admin(benchmark(body)?),
            "wal_compact" => Self::Compact(envelope.optional(&SNAPSHOT_AT_OFFSET)?.map(Offset)),

            "init" => Self::Init(owner(text("node_id")?, body.get("node_ids")?)?),
            "echo" => Self::Echo(body.get("echo")?),
            _ => return Err(unknown_type(kind)),
        })
    }
}

fn unknown_type(kind: &str) -> Failure {
    let types: Vec<_> = TYPES.split(", ").collect();
    let advice = match spelling::nearest(kind, &types) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => format!("the types are {TYPES}"),
    };
    Code::NotSupported.because(format!("unknown type {}; {advice}", Json::string(kind)))
}

fn malformed<T>(text: String) -> Parsed<T> {
    Err(Code::Malformed.because(text))
}

fn positive(name: &str, value: u64) -> Parsed<u64> {
    if value > 0 { Ok(value) } else { malformed(format!("`{name}` must be at least 1")) }
}

fn now() -> u64 {
    if cfg!(test) {
        // A simulation's bytes must follow from its seed.
        return 0;
    }
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}

fn message(id: &PartitionId, message: &Json, timestamp: u64) -> Parsed<Command> {
    let message =
        serde_json::from_str(message.text()).or_else(|error| malformed(error.to_string()))?;
    Ok(command::Message {
        topic: Cow::Borrowed(&id.topic),
        partition: id.partition,
        timestamp,
        message,
    }
    .command())
}

fn offsets(body: &Fields<'_>) -> Parsed<BTreeMap<String, u64>> {
    let object: Fields<'_> = body.get("offsets")?;
    let mut offsets = BTreeMap::new();
    for (key, offset) in object.all("offsets")? {
        if offsets.insert(key.to_owned(), offset).is_some() {
            return malformed(format!("`offsets` gives the key {} twice", Json::string(key)));
        }
    }
    Ok(offsets)
}

fn commit(
    group: &str,
    rewind: bool,
    offsets: impl IntoIterator<Item = (PartitionId, u64)>,
) -> Command {
    let offsets = offsets.into_iter().map(|(id, offset)| command::CommittedOffset {
        topic: id.topic.to_string(),
        partition: id.partition,
        offset,
    });
    command::Commit { group: group.to_owned(), rewind, offsets: offsets.collect() }.command()
}

fn dry_run(entries: Vec<Fields<'_>>) -> Parsed<Admin> {
    let parse = |entry: &Fields<'_>| {
        let (offset, payload) = (entry.get("offset")?, entry.get::<Cow<'_, str>>("payload")?);
        let checksum: Cow<'_, str> = entry.get("checksum")?;
        let valid = match (&*checksum, u32::from_str_radix(checksum.trim_start_matches("0x"), 16)) {
            ("valid", _) => true,
            ("invalid", _) => false,
            (_, Ok(crc)) => crc == crc32fast::hash(payload.as_bytes()),
            _ => {
                return malformed(
                    r#"`checksum` must be "valid", "invalid" or a CRC-32 in hex"#.to_owned(),
                );
            }
        };
        Ok((Offset(offset), payload.into_owned(), valid))
    };
    let placed = |(index, entry)| {
        parse(entry)
            .or_else(|failure| malformed(format!("in `wal_entries[{index}]`, {}", failure.text)))
    };
    entries.iter().enumerate().map(placed).collect::<Parsed<_>>().map(Admin::DryRun)
}

fn benchmark(body: &Fields<'_>) -> Parsed<Admin> {
    let entries = body.get("entries")?;
    if !(1..=MAX_BENCHMARK_ENTRIES).contains(&entries) {
        return malformed(format!("`entries` must be from 1 to {MAX_BENCHMARK_ENTRIES}"));
    }
    let mut strategies = Vec::new();
    for name in body.get::<Vec<String>>("strategies")? {
        match STRATEGIES.iter().find(|strategy| strategy.name == name) {
            Some(strategy) if !strategies.contains(strategy) => strategies.push(*strategy),
            _ => {
                let (known, name) =
                    (STRATEGIES.map(|strategy| strategy.name).join(", "), Json::string(&name));
                return malformed(format!(
                    "`strategies` takes each of {known} at most once, so not {name}"
                ));
            }
        }
    }
    Ok(Admin::Benchmark { entries, strategies })
}

fn owner(node: String, mut members: Vec<String>) -> Parsed<Owner> {
    // An id names a directory, and appears in logs.
    let is_plain = |id: &str| {
        let special = |c: char| c.is_control() || r"/\".contains(c);
        !matches!(id, "" | "." | "..") && id.len() <= MAX_NODE_ID_BYTES && !id.contains(special)
    };
    if let Some(id) = [&node].into_iter().chain(&members).find(|id| !is_plain(id)) {
        return malformed(format!("a node id must be a plain file name, not {}", Json::string(id)));
    }
    members.sort();
    if !members.contains(&node)
        || members.len() > MAX_MEMBERS
        || members.windows(2).any(|pair| pair[0] == pair[1])
    {
        return malformed(format!(
            "`node_ids` must hold up to {MAX_MEMBERS} different ids, `node_id` among them"
        ));
    }
    Ok(Owner { node, members })
}
