//! Every request that the node takes, checked and sorted by what it needs of the log.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::value::RawValue;

use super::catalog::{Class, SIGNATURES, Signature};
use super::escapes::{escaped_bytes, json_bytes};
use super::failure::{Code, Failure};
use super::fields::{Base64, Envelope, Field, Fields, MAX_NODE_ID_BYTES};
use super::server::Server;
use super::{extras, spelling};
use crate::state::topics::PartitionId;
use crate::state::{Json, Number, ProducerId};
use crate::units::Offset;

const MAX_BENCHMARK_ENTRIES: u64 = 100_000;
pub(crate) const MAX_MEMBERS: usize = 255;

/// The most of a request that its reply may have to repeat. Escapes can make that six times as large.
const MAX_REPEATED_BYTES: usize = 32 << 20;

/// A longer `wait_ms` is cut to this, so that no sum of times overflows.
const MAX_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

/// The sync modes as `--sync` and `fsync_benchmark` call them.
pub(crate) const STRATEGIES: [Strategy; 3] = [
    Strategy { name: "always", mode: Syncing::Always, durability: "every_write", loss: "0ms" },
    Strategy {
        name: "batch_10ms",
        mode: Syncing::Batch10ms,
        durability: "every_10ms",
        loss: "10ms",
    },
    Strategy { name: "none", mode: Syncing::None, durability: "os_dependent", loss: "seconds" },
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Strategy {
    pub name: &'static str,
    pub mode: Syncing,
    pub durability: &'static str,
    pub loss: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Syncing {
    Always,
    Batch10ms,
    None,
}

/// `W` is the form of a write: as it was asked for, until the node has made an entry of it.
#[derive(Debug, PartialEq)]
pub(crate) enum Request<W = Submission> {
    /// Needs nothing of the log.
    Session(Session),
    /// Adds an entry to the log.
    Write(W),
    /// Must see every write that was acknowledged before it.
    Query(Query),
    /// Concerns this node's own files.
    Admin(Admin),
    /// `wal_compact`, which in a cluster needs Raft's consent.
    Compact(Option<Offset>),
    /// Comes only on a connection.
    Server(Server),
}

/// Where requests come from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    Stdin,
    Connection,
}

impl Source {
    fn offers(self, signature: &Signature) -> bool {
        self == Self::Connection || signature.class != Class::Server
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum Session {
    /// `members` is sorted, and includes `node`.
    Init {
        node: String,
        members: Vec<String>,
    },
    Echo(Json),
}

#[derive(Debug, PartialEq)]
pub(crate) struct Submission {
    pub write: Write,
    /// From `producer` and `sequence`.
    pub number: Option<Number>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Write {
    WalAppend { payload: Vec<u8> },
    Set { key: Json, value: Json },
    Cas { key: Json, from: Json, to: Json, create_if_not_exists: bool },
    Send { key: String, msg: Json },
    PartitionAppend { id: PartitionId, message: Json, expected_offset: Option<u64> },
    CommitOffsets { offsets: BTreeMap<String, u64> },
    CommitOffset { group: String, id: PartitionId, offset: u64 },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Query {
    Read { key: Json },
    WalRead { offset: Offset },
    WalScan { offset: Offset, max_entries: Option<u64>, wait: Duration },
    Poll { offsets: Arc<BTreeMap<String, u64>>, wait: Duration },
    ListCommittedOffsets { keys: Arc<Vec<String>> },
    PartitionRead { id: PartitionId, offset: u64 },
    PartitionInfo { id: PartitionId },
    FetchOffset { group: Arc<str>, id: PartitionId },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Admin {
    Info,
    Stats,
    Snapshot,
    Recover,
    DryRun(Arc<Vec<GivenEntry>>),
    SegmentConfig { max_segment_bytes: u64 },
    SegmentInfo,
    Benchmark { entries: u64, strategies: Vec<Strategy> },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct GivenEntry {
    pub offset: Offset,
    pub payload: String,
    /// Whether the checksum that came with it is right.
    pub is_valid: bool,
}

type Parsed<T> = Result<T, Failure>;

impl Request {
    pub(super) fn parse(kind: &str, envelope: &Envelope<'_>, source: Source) -> Parsed<Self> {
        let request = Self::parse_own_fields(kind, envelope, source);
        // An extra field is often the reason why another is missing, so it is reported first.
        if !envelope.is_exhausted()
            && let Some(signature) = Signature::find(kind).filter(|it| source.offers(it))
        {
            extras::check(signature, envelope)?;
        }
        request
    }

    fn parse_own_fields(kind: &str, envelope: &Envelope<'_>, source: Source) -> Parsed<Self> {
        if let Some(write) = Write::parse(kind, envelope.request())? {
            return Ok(Self::Write(Submission { write, number: number(envelope)? }));
        }
        let body = envelope.request();
        Ok(match kind {
            "read" => Self::Query(Query::Read { key: body.get("key")? }),
            "wal_read" => Self::Query(Query::WalRead { offset: Offset(body.get("offset")?) }),
            "wal_scan" => {
                let offset = Offset(body.get("offset")?);
                let max_entries = body.optional("max_entries")?;
                max_entries.map(|count| positive("max_entries", count)).transpose()?;
                Self::Query(Query::WalScan { offset, max_entries, wait: wait(body)? })
            }
            "poll" => {
                let offsets = offsets(body)?;
                repeatable("offsets", offsets.keys().map(|key| escaped_bytes(key)).sum())?;
                Self::Query(Query::Poll { offsets: Arc::new(offsets), wait: wait(body)? })
            }
            "list_committed_offsets" => {
                let keys: Vec<String> = body.get("keys")?;
                repeatable("keys", keys.iter().map(|key| escaped_bytes(key)).sum())?;
                Self::Query(Query::ListCommittedOffsets { keys: Arc::new(keys) })
            }
            "partition_read" => Self::Query(Query::PartitionRead {
                id: partition(body)?,
                offset: body.get("offset")?,
            }),
            "partition_info" => Self::Query(Query::PartitionInfo { id: partition(body)? }),
            "fetch_offset" => {
                let group = body.get::<Cow<'_, str>>("group")?.into();
                Self::Query(Query::FetchOffset { group, id: partition(body)? })
            }

            "wal_info" => Self::Admin(Admin::Info),
            "wal_stats" => Self::Admin(Admin::Stats),
            "wal_snapshot" => Self::Admin(Admin::Snapshot),
            "wal_recover" => match body.optional("wal_entries")? {
                Some(entries) => Self::Admin(dry_run(entries)?),
                None => Self::Admin(Admin::Recover),
            },
            "wal_segment_config" => {
                let max_segment_bytes =
                    positive("max_segment_bytes", body.get("max_segment_bytes")?)?;
                Self::Admin(Admin::SegmentConfig { max_segment_bytes })
            }
            "wal_segment_info" => Self::Admin(Admin::SegmentInfo),
            "fsync_benchmark" => Self::Admin(benchmark(body)?),
            "wal_compact" => Self::Compact(body.optional("snapshot_at_offset")?.map(Offset)),

            "init" => Self::Session(init(body.get("node_id")?, body.get("node_ids")?)?),
            "echo" => {
                let echo: Json = body.get("echo")?;
                repeatable("echo", json_bytes(echo.text()))?;
                Self::Session(Session::Echo(echo))
            }
            _ if source == Source::Stdin => return Err(unknown_type(kind, source)),
            _ => match Server::parse(kind, envelope)? {
                Some(request) => Self::Server(request),
                None => return Err(unknown_type(kind, source)),
            },
        })
    }
}

impl Write {
    /// `None` if `kind` is not a write.
    fn parse(kind: &str, body: &Fields<'_>) -> Parsed<Option<Self>> {
        Ok(Some(match kind {
            "wal_append" => Self::WalAppend { payload: payload(body)? },
            "write" => Self::Set { key: body.get("key")?, value: body.get("value")? },
            "cas" => Self::Cas {
                key: body.get("key")?,
                from: body.get("from")?,
                to: body.get("to")?,
                create_if_not_exists: body.optional("create_if_not_exists")?.unwrap_or(false),
            },
            "send" => Self::Send { key: body.get("key")?, msg: body.get("msg")? },
            "partition_append" => Self::PartitionAppend {
                id: partition(body)?,
                message: body.get("message")?,
                expected_offset: body.optional("expected_offset")?,
            },
            "commit_offsets" => Self::CommitOffsets { offsets: offsets(body)? },
            "commit_offset" => Self::CommitOffset {
                group: body.get("group")?,
                id: partition(body)?,
                offset: body.get("offset")?,
            },
            _ => return Ok(None),
        }))
    }
}

impl Query {
    /// How long it may wait for something to return.
    pub fn wait(&self) -> Duration {
        match self {
            Self::WalScan { wait, .. } | Self::Poll { wait, .. } => *wait,
            _ => Duration::ZERO,
        }
    }

    /// About how much memory its keys take, also in the registry of waiting reads.
    pub fn size_bytes(&self) -> usize {
        const ITEM_BYTES: usize = 128;
        match self {
            Self::Read { key } => key.text().len(),
            Self::Poll { offsets, .. } => offsets.keys().map(|key| ITEM_BYTES + key.len()).sum(),
            Self::ListCommittedOffsets { keys } => {
                keys.iter().map(|key| ITEM_BYTES + key.len()).sum()
            }
            Self::PartitionRead { id, .. } | Self::PartitionInfo { id } => id.topic.len(),
            Self::FetchOffset { group, id } => group.len() + id.topic.len(),
            Self::WalRead { .. } | Self::WalScan { .. } => 0,
        }
    }

    /// Whether its answer comes from the log's files, and not from the state alone.
    pub fn reads_entries(&self) -> bool {
        match self {
            Self::WalRead { .. }
            | Self::WalScan { .. }
            | Self::Poll { .. }
            | Self::PartitionRead { .. } => true,
            Self::Read { .. }
            | Self::ListCommittedOffsets { .. }
            | Self::PartitionInfo { .. }
            | Self::FetchOffset { .. } => false,
        }
    }
}

impl Admin {
    /// Whether it is done in about the time of a read.
    pub fn is_quick(&self) -> bool {
        matches!(self, Self::Info | Self::Stats | Self::SegmentInfo | Self::SegmentConfig { .. })
    }
}

fn payload(body: &Fields<'_>) -> Parsed<Vec<u8>> {
    if let Some(text) = body.optional::<String>("payload")? {
        if body.optional::<Base64>("payload_base64")?.is_some() {
            return malformed("give `payload` or `payload_base64`, not both".to_owned());
        }
        return Ok(text.into_bytes());
    }
    match body.optional("payload_base64")? {
        Some(Base64(bytes)) => Ok(bytes),
        None => body.get("payload").map(String::into_bytes),
    }
}

fn number(envelope: &Envelope<'_>) -> Parsed<Option<Number>> {
    if envelope.is_exhausted() {
        return Ok(None);
    }
    let body = envelope.request();
    let producer: Option<Cow<'_, str>> = body.optional("producer")?;
    match (producer.as_deref(), body.optional("sequence")?) {
        (None, None) => Ok(None),
        (Some(""), _) => malformed("`producer` must not be empty".to_owned()),
        (Some(name), Some(sequence)) => {
            Ok(Some(Number { producer: ProducerId::of(name), sequence }))
        }
        (Some(_), None) => malformed("`producer` needs `sequence`, a count from 0".to_owned()),
        (None, Some(_)) => malformed("`sequence` needs `producer`, a string".to_owned()),
    }
}

fn wait(body: &Fields<'_>) -> Parsed<Duration> {
    let wait_ms = body.optional("wait_ms")?.unwrap_or(0);
    Ok(Duration::from_millis(wait_ms).min(MAX_WAIT))
}

fn unknown_type(kind: &str, source: Source) -> Failure {
    let offered = SIGNATURES.iter().filter(|signature| source.offers(signature));
    let types: Vec<_> = offered.map(|signature| signature.kind).collect();
    let advice = match spelling::nearest(kind, &types) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => format!("the types are {}", types.join(", ")),
    };
    Code::NotSupported.because(format!("unknown type {}; {advice}", Json::excerpt(kind)))
}

fn malformed<T>(text: String) -> Parsed<T> {
    Err(Code::Malformed.because(text))
}

fn positive(name: &str, value: u64) -> Parsed<u64> {
    if value > 0 { Ok(value) } else { malformed(format!("`{name}` must be at least 1")) }
}

/// Checks a field that would take `size_bytes` in the reply.
fn repeatable(name: &str, size_bytes: usize) -> Parsed<()> {
    if size_bytes <= MAX_REPEATED_BYTES {
        return Ok(());
    }
    malformed(format!(
        "`{name}` is over the limit of {MAX_REPEATED_BYTES} bytes on what a reply repeats"
    ))
}

fn partition(body: &Fields<'_>) -> Parsed<PartitionId> {
    Ok(PartitionId::new(&body.get::<Cow<'_, str>>("topic")?, body.get("partition")?))
}

fn offsets(body: &Fields<'_>) -> Parsed<BTreeMap<String, u64>> {
    let object: Fields<'_> = body.get("offsets")?;
    let mut offsets = BTreeMap::new();
    for (key, offset) in object.all("offsets")? {
        if offsets.insert(key.to_owned(), offset).is_some() {
            return malformed(format!("`offsets` gives the key {} twice", Json::excerpt(key)));
        }
    }
    Ok(offsets)
}

fn dry_run(entries: Vec<&RawValue>) -> Parsed<Admin> {
    let mut given = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        match given_entry(entry) {
            Ok(entry) => given.push(entry),
            Err(failure) => {
                return malformed(format!("in `wal_entries[{index}]`, {}", failure.text));
            }
        }
    }
    Ok(Admin::DryRun(Arc::new(given)))
}

fn given_entry(entry: &RawValue) -> Parsed<GivenEntry> {
    let Some(entry) = Fields::decode(entry.get()) else {
        return malformed("an object is expected".to_owned());
    };
    let offset = Offset(entry.get("offset")?);
    let payload: String = entry.get("payload")?;
    let checksum: String = entry.get("checksum")?;
    let is_valid = match (&*checksum, u32::from_str_radix(checksum.trim_start_matches("0x"), 16)) {
        ("valid", _) => true,
        ("invalid", _) => false,
        (_, Ok(crc)) => crc == crc32fast::hash(payload.as_bytes()),
        _ => {
            return malformed(r#"`checksum` must be "valid", "invalid" or a CRC-32 in hex"#.into());
        }
    };
    Ok(GivenEntry { offset, payload, is_valid })
}

fn benchmark(body: &Fields<'_>) -> Parsed<Admin> {
    let entries = body.get("entries")?;
    if !(1..=MAX_BENCHMARK_ENTRIES).contains(&entries) {
        return malformed(format!("`entries` must be from 1 to {MAX_BENCHMARK_ENTRIES}"));
    }
    let mut strategies = Vec::new();
    for name in body.get::<Vec<String>>("strategies")? {
        let named = STRATEGIES.into_iter().find(|strategy| strategy.name == name);
        let Some(strategy) = named.filter(|strategy| !strategies.contains(strategy)) else {
            let known = STRATEGIES.map(|strategy| strategy.name).join(", ");
            let name = Json::excerpt(&name);
            return malformed(format!(
                "`strategies` takes each of {known} at most once, so not {name}"
            ));
        };
        strategies.push(strategy);
    }
    Ok(Admin::Benchmark { entries, strategies })
}

/// An id names a directory, and appears in logs.
pub(crate) fn is_node_id(id: &str) -> bool {
    let special = |c: char| c.is_control() || r"/\".contains(c);
    !matches!(id, "" | "." | "..") && id.len() <= MAX_NODE_ID_BYTES && !id.contains(special)
}

fn init(node: String, mut members: Vec<String>) -> Parsed<Session> {
    if let Some(id) = [&node].into_iter().chain(&members).find(|id| !is_node_id(id)) {
        return malformed(format!(
            "a node id must be a plain file name, not {}",
            Json::excerpt(id)
        ));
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
    Ok(Session::Init { node, members })
}
