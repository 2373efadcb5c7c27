//! Every reply that the node gives. A variant's name is its `type`, and its fields are the body's.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::escapes::{escaped_bytes, json_bytes};
use super::failure::Failure;
use crate::state::Json;

/// A page of `wal_scan` or `poll` ends at this many entries, or with the one that passes these bytes.
pub(crate) const PAGE_ENTRIES: u64 = 1000;
pub(crate) const PAGE_BYTES: usize = 1 << 20;

/// What a reply is taken to need besides its users' data, and what each item of a list in it is.
const REPLY_BYTES: usize = 128;
const ITEM_BYTES: usize = 48;

pub(crate) type Answer = Result<Reply, Failure>;

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[expect(clippy::enum_variant_names, reason = "the names are the protocol's")]
pub(crate) enum Reply {
    InitOk,
    EchoOk {
        echo: Json,
    },

    WalAppendOk {
        offset: u64,
        length: u64,
        checksum: Hex,
    },
    WalReadOk {
        #[serde(flatten)]
        content: Option<Content>,
        checksum_valid: bool,
    },
    WalScanOk {
        entries: Vec<ShownEntry>,
        next_offset: u64,
    },
    WalInfoOk {
        entries: u64,
        total_bytes: u64,
        fsynced: bool,
        first_offset: u64,
        next_offset: u64,
        snapshot_offset: u64,
    },
    WalSnapshotOk {
        snapshot_offset: u64,
        snapshot_size_bytes: u64,
    },
    WalCompactOk {
        snapshot_offset: u64,
        entries_before: u64,
        entries_after: u64,
        bytes_freed: u64,
    },
    WalRecoverOk {
        entries_replayed: u64,
        entries_skipped: u64,
        #[serde(skip_serializing_if = "Option::is_none")]
        snapshot_offset: Option<u64>,
        state: BTreeMap<String, Json>,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        state_truncated: bool,
    },
    WalSegmentConfigOk {
        max_segment_bytes: u64,
    },
    WalSegmentInfoOk {
        segments: Vec<SegmentInfo>,
        active_segment: String,
    },
    WalStatsOk(Box<Stats>),
    FsyncBenchmarkOk {
        results: Vec<BenchmarkResult>,
    },

    ReadOk {
        value: Json,
    },
    WriteOk,
    CasOk,

    SendOk {
        offset: u64,
    },
    PollOk {
        /// The end of each key that was polled from beyond it. It comes first, since `connect` knows
        /// an empty page by how it starts.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        end_offsets: BTreeMap<String, u64>,
        msgs: BTreeMap<String, Vec<(u64, Json)>>,
        /// The start of each key that was polled from below it.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        start_offsets: BTreeMap<String, u64>,
    },
    CommitOffsetsOk,
    ListCommittedOffsetsOk {
        offsets: BTreeMap<String, u64>,
    },
    PartitionAppendOk {
        offset: u64,
        segment: String,
        timestamp: u64,
    },
    PartitionReadOk {
        message: Json,
        offset: u64,
        next_offset: u64,
    },
    PartitionInfoOk {
        start_offset: u64,
        end_offset: u64,
        segments: u64,
        total_bytes: u64,
    },
    CommitOffsetOk,
    FetchOffsetOk {
        offset: u64,
    },

    ClusterStatusOk(Box<ClusterStatus>),
    MemberRemoveOk,
    MemberLeadOk,
    BackupBeginOk {
        backup: u64,
    },
    BackupReadOk {
        data_base64: String,
        checksum: u32,
        last: bool,
    },
}

impl Reply {
    /// Whether this is a page with nothing on it, which a read with `wait_ms` holds back.
    pub fn is_empty_page(&self) -> bool {
        match self {
            Self::WalScanOk { entries, .. } => entries.is_empty(),
            Self::PollOk { msgs, end_offsets, .. } => msgs.is_empty() && end_offsets.is_empty(),
            _ => false,
        }
    }

    fn data_bytes(&self) -> usize {
        let key_bytes = |key: &str| ITEM_BYTES + escaped_bytes(key);
        let item = |key: &str, value: &Json| key_bytes(key) + json_bytes(value.text());
        match self {
            Self::EchoOk { echo: value }
            | Self::ReadOk { value }
            | Self::PartitionReadOk { message: value, .. } => json_bytes(value.text()),
            Self::WalReadOk { content, .. } => content.as_ref().map_or(0, |it| it.size_bytes),
            Self::WalScanOk { entries, .. } => {
                entries.iter().map(|entry| ITEM_BYTES + entry.content.size_bytes).sum()
            }
            Self::PollOk { end_offsets, msgs, start_offsets } => {
                let messages = msgs.values().flatten().map(|(_, message)| item("", message));
                let keys = msgs.keys().chain(end_offsets.keys()).chain(start_offsets.keys());
                messages.chain(keys.map(|key| key_bytes(key))).sum()
            }
            Self::WalRecoverOk { state, .. } => {
                state.iter().map(|(key, value)| item(key, value)).sum()
            }
            Self::ListCommittedOffsetsOk { offsets } => {
                offsets.keys().map(|key| key_bytes(key)).sum()
            }
            Self::WalSegmentInfoOk { segments, .. } => segments.len() * REPLY_BYTES,
            Self::BackupReadOk { data_base64, .. } => data_base64.len(),
            _ => 0,
        }
    }
}

/// About how long the line of `answer` is.
pub(crate) fn answer_bytes(answer: &Answer) -> usize {
    REPLY_BYTES + answer.as_ref().map_or_else(|it| escaped_bytes(&it.text), Reply::data_bytes)
}

/// A CRC as 8 hex digits.
#[derive(Debug)]
pub(crate) struct Hex(pub u32);

impl Hex {
    pub(super) fn digits(&self) -> [u8; 8] {
        std::array::from_fn(|index| b"0123456789abcdef"[(self.0 >> (28 - 4 * index) & 15) as usize])
    }
}

impl Serialize for Hex {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let digits = self.digits();
        serializer.serialize_str(std::str::from_utf8(&digits).map_err(serde::ser::Error::custom)?)
    }
}

/// What an entry holds, as users are shown it.
#[derive(Debug, Serialize)]
pub(crate) struct Content {
    #[serde(skip_serializing_if = "Option::is_none")]
    kind: Option<&'static str>,
    #[serde(flatten)]
    payload: Payload,
    /// In a reply. It is counted here, on the thread that has read the entry.
    #[serde(skip)]
    size_bytes: usize,
}

#[derive(Debug, Serialize)]
enum Payload {
    #[serde(rename = "payload")]
    Text(String),
    #[serde(rename = "payload_base64")]
    Base64(String),
}

impl Content {
    pub fn new(kind: Option<&'static str>, payload: Vec<u8>) -> Self {
        let payload = match String::from_utf8(payload) {
            Ok(text) => Payload::Text(text),
            Err(error) => Payload::Base64(BASE64_STANDARD.encode(error.as_bytes())),
        };
        let (Payload::Text(text) | Payload::Base64(text)) = &payload;
        Self { kind, size_bytes: escaped_bytes(text), payload }
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct ShownEntry {
    pub offset: u64,
    #[serde(flatten)]
    pub content: Content,
}

#[derive(Debug, Serialize)]
pub(crate) struct SegmentInfo {
    pub file: String,
    pub start_offset: u64,
    pub end_offset: Option<u64>,
    pub size_bytes: u64,
    pub sealed: bool,
}

#[derive(Debug, Serialize)]
pub(crate) struct BenchmarkResult {
    pub strategy: &'static str,
    pub ops_per_sec: u64,
    pub durability: &'static str,
    pub data_loss_window: &'static str,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Stats {
    pub appends: u64,
    pub syncs: u64,
    pub sync_p50_us: u64,
    pub sync_p99_us: u64,
    pub sync_max_us: u64,
    pub disk_bytes: u64,
    pub segments: u64,
    pub snapshots: u64,
    pub snapshots_taken: u64,
    pub recovery_us: u64,
    pub diagnostics_dropped: u64,
    pub damage_found: u64,
    pub damage_healed: u64,
    /// The damaged entries that a member could not heal, and went on without.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub lost: Vec<OffsetSpan>,
    #[serde(flatten)]
    pub cluster: Option<ClusterStats>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct ClusterStats {
    pub cluster_id: Option<String>,
    pub role: &'static str,
    pub leader: Option<String>,
    pub term: u64,
    pub snapshots_installed: u64,
    /// On the leader: the offset up to which each follower's log is known to match.
    pub followers: BTreeMap<String, FollowerStats>,
    /// While it heals: the entries of which it has found no intact copy.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<OffsetSpan>,
}

#[derive(Debug, Deserialize, Serialize)]
pub(crate) struct ClusterStatus {
    pub cluster_id: Option<String>,
    pub leader: Option<String>,
    pub term: u64,
    pub members: Vec<MemberStatus>,
}

impl ClusterStatus {
    /// Only a lone node leads without having been elected.
    pub fn is_of_a_lone_node(&self) -> bool {
        self.term == 0 && self.leader.is_some()
    }
}

/// What only the member itself can tell is `None` if it did not answer.
#[derive(Debug, Deserialize, Serialize)]
pub(crate) struct MemberStatus {
    pub name: String,
    pub address: String,
    pub role: String,
    pub term: Option<u64>,
    pub first_offset: Option<u64>,
    pub next_offset: Option<u64>,
    pub applied_offset: Option<u64>,
    /// How many entries fewer it has applied than the member that has applied most.
    pub lag: Option<u64>,
    pub health: Option<String>,
}

/// Both ends count.
#[derive(Debug, Serialize)]
pub(crate) struct OffsetSpan {
    pub first: u64,
    pub last: u64,
}

#[derive(Debug, Serialize)]
pub(crate) struct FollowerStats {
    pub next_offset: u64,
}
