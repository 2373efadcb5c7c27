//! What members say to each other, as the `rpc` field of a message of type `raft`.
//!
//! Decoding checks all that can be checked without knowing the sender. Entries and chunks travel as
//! base64 with a CRC, so that no JSON library on the way can change them.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::types::{self, LogId, RaftEntry, Vote, command_of, offset_after, raft_entry, term_of};
use crate::codec::{Fields, MAX_COUNTER, Put};
use crate::log::format::metadata;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::log::{Entry, Kind};
use crate::state::Receipt;
use crate::units::{Boundary, Offset, Term};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Rpc<C = Call> {
    Call { id: u64, call: C },
    Answer { id: u64, answer: Answer },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Call {
    Append(Append),
    PreVote(Candidacy),
    Vote(Candidacy),
    /// A client's write, for the leader of `term`. `boot` tells the caller's process from earlier ones.
    Forward {
        boot: u64,
        term: Counter,
        kind: u8,
        payload: Blob,
    },
    ReadIndex,
    /// Asks for the callee's term and last entry.
    Canvass,
    Offer {
        vote: WireVote,
        snapshot: SnapshotId,
    },
    Chunk {
        snapshot: SnapshotId,
        position: Counter,
        data: Blob,
    },
    Install {
        vote: WireVote,
        snapshot: SnapshotId,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Answer {
    /// The entries are durable, or the chunk is written.
    Accepted,
    /// The callee's log lacks the entry before the appended ones.
    Conflict,
    /// The caller is no longer the leader.
    HigherVote(WireVote),
    Voted {
        vote: WireVote,
        granted: bool,
        last: Option<WireId>,
    },
    Applied(Receipt),
    /// The call had no effect, and no copy of it ever will.
    Refused(String),
    /// The write may have had an effect.
    Uncertain(String),
    /// A read must wait for the entries below this offset.
    ReadIndex(Counter),
    Standing {
        term: Counter,
        last: Option<WireId>,
    },
    /// The callee has the snapshot's bytes below this position.
    Resume(Counter),
    /// The callee is checking or installing a snapshot. Ask again.
    Busy,
    /// The whole snapshot arrived, and failed its checks.
    Corrupt,
    /// The callee's state includes the snapshot, durably.
    Installed(WireVote),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Append {
    pub vote: WireVote,
    pub previous: Option<WireId>,
    pub committed: Option<WireId>,
    /// The previous entry is in an append that was not yet answered, and may arrive after this one.
    pub pipelined: bool,
    pub entries: Blob,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Candidacy {
    pub vote: WireVote,
    pub last: Option<WireId>,
}

/// A number that is safe to do arithmetic on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "u64")]
pub(super) struct Counter(pub u64);

impl TryFrom<u64> for Counter {
    type Error = &'static str;

    fn try_from(value: u64) -> Result<Self, Self::Error> {
        (value <= MAX_COUNTER / 2).then_some(Self(value)).ok_or("a number is impossibly large")
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct WireId {
    term: Counter,
    offset: Counter,
}

impl From<LogId> for WireId {
    fn from(id: LogId) -> Self {
        Self { term: Counter(term_of(&id).0), offset: Counter(id.index) }
    }
}

impl From<WireId> for LogId {
    fn from(id: WireId) -> Self {
        types::log_id(Term(id.term.0), Offset(id.offset.0))
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct WireVote {
    pub term: Counter,
    pub member: u64,
    pub won: bool,
}

impl From<Vote> for WireVote {
    fn from(vote: Vote) -> Self {
        let metadata::Vote { term, member, won } = types::our_vote(&vote);
        Self { term: Counter(term.0), member, won }
    }
}

impl From<WireVote> for Vote {
    fn from(WireVote { term, member, won }: WireVote) -> Self {
        types::raft_vote(metadata::Vote { term: Term(term.0), member, won })
    }
}

/// Which snapshot file a transfer is of.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SnapshotId {
    pub offset: Counter,
    pub term: Counter,
    pub size_bytes: Counter,
    pub checksum: u32,
}

impl SnapshotId {
    pub fn is_at(&self, at: Boundary) -> bool {
        (self.offset.0, self.term.0) == (at.offset.0, at.term.0)
    }
}

/// Bytes, checked on arrival.
pub(super) struct Blob(pub Vec<u8>);

#[derive(Serialize, Deserialize)]
struct EncodedBlob<'a> {
    crc: u32,
    #[serde(borrow)]
    base64: std::borrow::Cow<'a, str>,
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        EncodedBlob {
            crc: crc32fast::hash(&self.0),
            base64: BASE64_STANDARD.encode(&self.0).into(),
        }
        .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let encoded = EncodedBlob::deserialize(deserializer)?;
        let bytes = BASE64_STANDARD.decode(&*encoded.base64).map_err(D::Error::custom)?;
        match crc32fast::hash(&bytes) == encoded.crc {
            true => Ok(Self(bytes)),
            false => Err(D::Error::custom("its data fails the checksum")),
        }
    }
}

impl Blob {
    /// Each entry as its term, its kind and its payload. Offsets follow from the previous entry's.
    pub fn of_entries(entries: &[RaftEntry]) -> Self {
        let mut bytes = Vec::new();
        for entry in entries {
            let command = command_of(entry);
            bytes.put_u64(term_of(&entry.log_id).0);
            bytes.put(&[command.kind.0]);
            bytes.put_bytes(&command.payload);
        }
        Self(bytes)
    }
}

impl Append {
    /// `None` unless they are entries that a leader of this term could hold.
    pub fn decode_entries(&self) -> Option<Vec<RaftEntry>> {
        let previous = self.previous.map(LogId::from);
        let mut offset = offset_after(previous.as_ref());
        let mut term = previous.as_ref().map(term_of).unwrap_or_default();
        let (mut fields, mut entries) = (Fields(&self.entries.0), Vec::new());
        while !fields.0.is_empty() {
            term = Some(Term(fields.counter()?)).filter(|&next| next >= term)?;
            let kind = Some(Kind(fields.u8()?))
                .filter(|kind| *kind == Kind::RAFT || kind.is_from_client())?;
            let payload = fields.bytes().filter(|payload| payload.len() <= MAX_ENTRY_BYTES)?;
            let entry = raft_entry(Entry { offset, term, kind, payload })?;
            // The voters are fixed by the first entry, which every member writes for itself.
            let names_voters = matches!(entry.payload, openraft::EntryPayload::Membership(_));
            let is_first = offset == Offset(0);
            entries.push(
                (names_voters == is_first && is_first == (term == Term(0))).then_some(entry)?,
            );
            offset += 1;
        }
        let committed_term = self.committed.map_or(0, |id| id.term.0);
        (term.0.max(committed_term) <= self.vote.term.0).then_some(entries)
    }
}

impl Kind {
    pub(super) fn is_from_client(self) -> bool {
        [Self::PLAIN, Self::WRITE, Self::CAS, Self::MESSAGE, Self::COMMIT].contains(&self)
    }
}
