//! What members say to each other, and the checks that a message must pass.
//!
//! Decoding checks all that can be checked without knowing the sender. In a text format, entries
//! and chunks travel as base64 with a CRC, so that nothing that rewrites text on the way can change
//! them. In a binary format they are raw bytes, which the transport checks. Such a format has no
//! field names, so nothing here may be skipped, flattened or untagged.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::{Error as _, IgnoredAny, Visitor};
use serde::ser::SerializeStruct;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::cluster::identity::IdBinding;
use crate::cluster::machine::is_for_no_machine;
use crate::cluster::member::overview::Health;
use crate::cluster::membership::contact::Contact;
use crate::cluster::membership::{Listing, MemberId};
use crate::cluster::proposals::batch::{BATCHES_IN_FLIGHT, Verdict};
use crate::cluster::raft::types::{
    self, LogId, RaftEntry, Vote, command_of, offset_after, raft_entry, term_of,
};
use crate::codec::{Fields, MAX_COUNTER, Put};
use crate::log::format::metadata;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::log::{Entry, Kind};
use crate::units::{Boundary, Offset, Term};

/// A message on its way out. It borrows its call, which may be large and may be sent again.
pub(crate) type Outgoing<'a, R> = Message<R, &'a Call>;

/// `R` is the state machine's receipt.
#[derive(Serialize, Deserialize)]
pub(crate) struct Message<R, C = Call> {
    pub sender: Credentials,
    /// The id of the member that it is for, if the sender knows. Another member of the same name
    /// must not accept it.
    pub to: Option<MemberId>,
    pub body: Body<R, C>,
}

/// What can be read of a message of any version. Version 1 had no credentials.
#[derive(Deserialize)]
pub(crate) struct Heading {
    sender: Option<Credentials>,
    call: Option<IgnoredAny>,
    answer: Option<IgnoredAny>,
}

impl From<Credentials> for Heading {
    fn from(sender: Credentials) -> Self {
        Self { sender: Some(sender), call: None, answer: None }
    }
}

impl Heading {
    /// `None` if it is no member's message at all.
    pub fn credentials(&self) -> Option<Credentials> {
        let is_of_version_1 = self.call.is_some() || self.answer.is_some();
        let version_1 = Credentials { version: 1, ..Credentials::default() };
        self.sender.or(is_of_version_1.then_some(version_1))
    }
}

/// What a member says of itself in every message. Later versions must keep these fields.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Credentials {
    pub version: u32,
    /// The CRC of the founding members' names, or 0 from a member that joined.
    pub founders: u32,
    pub cluster: IdBinding,
    /// The CRC of the founders' addresses, as it was given them, or 0.
    pub addresses: u32,
    /// Its id, unless it has lost that with its metadata.
    pub member: Option<MemberId>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[serde(bound(serialize = "R: Serialize, C: Serialize"))]
pub(crate) enum Body<R, C = Call> {
    #[serde(serialize_with = "serialize_call")]
    Call {
        /// The same in each retransmission.
        id: u64,
        /// When this copy was sent, by the caller's clock.
        sent_us: u64,
        /// From a leader: for how long no majority has responded to it.
        unheard_ms: Option<u64>,
        /// The size of the call's payload, if that was sent ahead in fragments.
        #[serde(rename = "parcel_bytes")]
        fragmented_bytes: Option<u64>,
        call: C,
    },
    /// It repeats the `id` and the `sent_us` of the copy that was served.
    Answer { id: u64, sent_us: u64, answer: Answer<R> },
    /// The answer to a retransmission of a call that is still being served.
    Working,
    /// The sender refuses the receiver's messages, and its credentials show why. If they show no
    /// reason, it has the receiver at another address, and wants a call from it.
    Refusal,
    /// It only announces the sender's name and address. If it is addressed to no id, the receiver
    /// greets back.
    Greeting,
    /// The receiver has been removed from the cluster.
    Removed,
    /// The reply to a greeting: the addresses from which the sender has just heard the other
    /// members.
    Directions(BTreeMap<MemberId, Contact>),
    /// After the receiver's call with this id, another process has answered under its id, from the
    /// address that `members` records. Release 0.2 cannot read it, and drops it with a warning.
    Duplicate { call: u64, members: Listing },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    Append(Append),
    /// Asks whether the callee would vote for a log that ends with `last`. The answer changes no
    /// state.
    PreVote {
        last: Option<WireId>,
    },
    Vote(Candidacy),
    /// Asks whether the callee could lead, and has the disk space for a write of this size.
    CanLead {
        #[serde(rename = "room_bytes")]
        free_bytes: Counter,
    },
    /// The leader, whose log ends with `last`, asks the callee to stand at once.
    #[serde(rename = "take_over")]
    TimeoutNow {
        vote: WireVote,
        last: Option<WireId>,
    },
    /// A fragment of the payload of the call with the id `of`.
    #[serde(rename = "part")]
    Fragment {
        of: u64,
        position: Counter,
        data: Blob,
    },
    /// Clients' writes, for the leader of `term`. `boot` tells the caller's process from earlier
    /// ones.
    Forward {
        boot: u64,
        /// It counts the caller's forwards.
        number: u64,
        /// The number of the first one that the caller still waits for, which may be this.
        oldest: u64,
        term: Counter,
        batch: Blob,
    },
    ReadIndex,
    /// Asks for the callee's term, last entry and last membership.
    #[serde(rename = "canvass")]
    RecoveryProbe,
    /// The caller asks to become a learner, under the id and the contact that its message has.
    Join,
    Change(Change),
    /// Asks for the callee's health and offsets.
    #[serde(rename = "vitals")]
    HealthReport,
    #[serde(rename = "plea")]
    RepairRequest(RepairRequest),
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
    /// The caller has transferred its leadership, and asks whether it can stop without leaving a
    /// request unanswered.
    MayLeave,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Answer<R> {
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
    Willing(bool),
    /// Not all of the call's fragments are here.
    Missing,
    Written(Verdict<R>),
    /// The call had no effect, and no retransmission of it ever will.
    Refused(String),
    /// A read must wait for the entries below this offset.
    ReadIndex(Counter),
    #[serde(rename = "standing")]
    TermAndLastId {
        term: Counter,
        last: Option<WireId>,
        members: Listing,
    },
    /// The caller is a member of the cluster with this id.
    Welcome(IdBinding),
    /// The caller should ask this member, which leads.
    LedBy {
        member: MemberId,
        contact: Contact,
    },
    /// The change of the members will not be made, so there is no use in asking again.
    Rejected(String),
    /// The change of the members may have been made.
    Uncertain(String),
    #[serde(rename = "vitals")]
    HealthReport(HealthReport),
    /// The callee has the snapshot's bytes below this position.
    Resume(Counter),
    /// The callee is checking or installing a snapshot.
    Busy,
    /// The whole snapshot arrived, and failed its checks.
    Corrupt,
    /// The callee's state includes the snapshot, durably.
    Installed(WireVote),
    #[serde(rename = "aid")]
    RepairResponse(RepairResponse),
    /// As `Accepted`, from a member whose clients wait for what is committed.
    AcceptedAndAwaited,
}

/// What an operator asks of the leader.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    Remove(MemberId),
    /// The leader of `term` is to transfer the leadership to `transferee`.
    Lead {
        #[serde(rename = "heir")]
        transferee: MemberId,
        term: Counter,
    },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct HealthReport {
    pub health: Health,
    pub term: Counter,
    /// The log's first and next, and the next to be applied. `None` while the store is closed.
    pub offsets: Option<[Counter; 3]>,
}

/// What a damaged member asks of another.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RepairRequest {
    /// Asks which entries and snapshots the callee holds intact.
    #[serde(rename = "holdings")]
    Inventory,
    /// The first of these entries, as records.
    Entries { term: Counter, from: Counter, end: Counter },
    /// The next bytes of the snapshot at `offset`.
    Snapshot { offset: Counter, position: Counter },
    /// The snapshot at this offset came damaged, so the callee should check it.
    Recheck { snapshot: Counter },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RepairResponse {
    /// `leads` is the term that the callee leads, if it does.
    #[serde(rename = "holdings")]
    Inventory {
        #[serde(rename = "holdings")]
        inventory: Blob,
        leads: Option<Counter>,
        cluster: IdBinding,
        members: Listing,
    },
    /// Empty if the callee has no more.
    Bytes(Blob),
}

/// As serde would, except that a text format leaves out the fields that are `None`.
fn serialize_call<S: Serializer>(
    id: &u64,
    sent_us: &u64,
    unheard_ms: &Option<u64>,
    fragmented_bytes: &Option<u64>,
    call: &impl Serialize,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let is_binary = !serializer.is_human_readable();
    let mut fields = serializer.serialize_struct("Call", 5)?;
    fields.serialize_field("id", id)?;
    fields.serialize_field("sent_us", sent_us)?;
    for (name, value) in [("unheard_ms", unheard_ms), ("parcel_bytes", fragmented_bytes)] {
        if is_binary || value.is_some() {
            fields.serialize_field(name, value)?;
        }
    }
    fields.serialize_field("call", call)?;
    fields.end()
}

impl<R> Outgoing<'_, R> {
    /// Whether it carries entries, or a piece of something large.
    pub fn has_bulk(&self) -> bool {
        match self.body {
            Body::Call { call, fragmented_bytes, .. } => {
                fragmented_bytes.is_some()
                    || call.bulk_bytes() > 0
                    || matches!(call, Call::Fragment { .. })
            }
            _ => false,
        }
    }
}

/// What an answer waits for. Round trips are measured separately for each.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RpcClass {
    /// The network alone, as a rule.
    Network,
    /// The callee's disk.
    Disk,
    /// A majority.
    Quorum,
    /// The bandwidth of the path.
    Bulk,
}

impl RpcClass {
    pub const COUNT: usize = Self::Bulk as usize + 1;
}

impl Call {
    pub fn class(&self) -> RpcClass {
        match self {
            Self::Append(append) if append.entries.0.is_empty() => RpcClass::Network,
            Self::PreVote { .. } | Self::RecoveryProbe | Self::HealthReport | Self::MayLeave => {
                RpcClass::Network
            }
            Self::Join | Self::Change(_) => RpcClass::Quorum,
            Self::Forward { .. } | Self::ReadIndex => RpcClass::Quorum,
            Self::Fragment { .. } | Self::Chunk { .. } => RpcClass::Bulk,
            Self::RepairRequest(RepairRequest::Entries { .. } | RepairRequest::Snapshot { .. }) => {
                RpcClass::Bulk
            }
            _ => RpcClass::Disk,
        }
    }

    /// The bytes that may make a call large.
    pub fn bulk_mut(&mut self) -> Option<&mut Vec<u8>> {
        match self {
            Self::Append(Append { entries: bulk, .. })
            | Self::Forward { batch: bulk, .. }
            | Self::Chunk { data: bulk, .. } => Some(&mut bulk.0),
            _ => None,
        }
    }

    pub fn bulk_bytes(&self) -> usize {
        match self {
            Self::Append(Append { entries: bulk, .. })
            | Self::Forward { batch: bulk, .. }
            | Self::Chunk { data: bulk, .. } => bulk.0.len(),
            _ => 0,
        }
    }

    /// The vote by which the caller leads, for the calls that only a leader makes.
    pub fn leaders_vote(&self) -> Option<WireVote> {
        match self {
            Self::Append(Append { vote, .. })
            | Self::Offer { vote, .. }
            | Self::Install { vote, .. } => Some(*vote),
            _ => None,
        }
    }

    /// Checks what can be told from the call and its sender.
    pub fn check(&self, from: MemberId) -> Result<(), &'static str> {
        let vote_is_sound = match self {
            Self::Append(append) => append.vote.is_own(from) && append.vote.won,
            Self::Offer { vote, snapshot } | Self::Install { vote, snapshot } => {
                vote.is_own(from) && vote.won && vote.term.0 >= snapshot.term.0
            }
            Self::TimeoutNow { vote, .. } => vote.is_own(from) && vote.won,
            Self::Vote(candidacy) => candidacy.vote.is_own(from) && !candidacy.vote.won,
            Self::PreVote { .. } | Self::CanLead { .. } | Self::Fragment { .. } => return Ok(()),
            Self::Forward { number, oldest, .. } => {
                let fits =
                    number.checked_sub(*oldest).is_some_and(|it| it < BATCHES_IN_FLIGHT as u64);
                return fits.then_some(()).ok_or("no member could have that many writes in flight");
            }
            Self::Join | Self::Change(_) | Self::HealthReport | Self::MayLeave => return Ok(()),
            Self::ReadIndex | Self::RecoveryProbe | Self::RepairRequest(_) | Self::Chunk { .. } => {
                return Ok(());
            }
        };
        vote_is_sound.then_some(()).ok_or("its sender could not hold that vote")
    }
}

impl<R> Answer<R> {
    pub fn check(&self, could_be_member: impl Fn(MemberId) -> bool) -> Result<(), &'static str> {
        match self {
            Self::HigherVote(vote) | Self::Voted { vote, .. } | Self::Installed(vote)
                if !could_be_member(vote.member) =>
            {
                Err("its vote is for no member")
            }
            _ => Ok(()),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Append {
    pub vote: WireVote,
    pub previous: Option<WireId>,
    pub committed: Option<WireId>,
    /// The previous entry is in an append that was not yet answered, and may arrive after this one.
    pub pipelined: bool,
    pub entries: Blob,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Candidacy {
    /// The candidate is the transferee of a leadership transfer.
    #[serde(rename = "is_invited")]
    pub is_transfer: bool,
    pub vote: WireVote,
    pub last: Option<WireId>,
}

/// A number from another member. Decoding bounds it, so that adding to it cannot overflow.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "u64")]
pub(crate) struct Counter(pub u64);

impl TryFrom<u64> for Counter {
    type Error = &'static str;

    fn try_from(value: u64) -> Result<Self, Self::Error> {
        (value <= MAX_COUNTER / 2).then_some(Self(value)).ok_or("a number is impossibly large")
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct WireId {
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
pub(crate) struct WireVote {
    pub term: Counter,
    pub member: MemberId,
    pub won: bool,
}

impl WireVote {
    /// Whether `member` could have cast it for itself. Nobody stands in term 0.
    fn is_own(&self, member: MemberId) -> bool {
        self.member == member && self.term.0 > 0
    }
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
pub(crate) struct SnapshotId {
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
pub(crate) struct Blob(pub Vec<u8>);

#[derive(Serialize, Deserialize)]
struct EncodedBlob<'a> {
    crc: u32,
    #[serde(borrow)]
    base64: std::borrow::Cow<'a, str>,
}

struct RawBlob;

impl Visitor<'_> for RawBlob {
    type Value = Blob;

    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("bytes")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Blob, E> {
        Ok(Blob(bytes.to_vec()))
    }
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if !serializer.is_human_readable() {
            return serializer.serialize_bytes(&self.0);
        }
        EncodedBlob {
            crc: crc32fast::hash(&self.0),
            base64: BASE64_STANDARD.encode(&self.0).into(),
        }
        .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return deserializer.deserialize_bytes(RawBlob);
        }
        let encoded = EncodedBlob::deserialize(deserializer)?;
        let bytes = BASE64_STANDARD.decode(&*encoded.base64).map_err(D::Error::custom)?;
        if crc32fast::hash(&bytes) != encoded.crc {
            return Err(D::Error::custom("its data fails the checksum"));
        }
        Ok(Self(bytes))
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
    pub fn decode_entries(&self, accepts: fn(Kind) -> bool) -> Option<Vec<RaftEntry>> {
        let previous = self.previous.map(LogId::from);
        let mut offset = offset_after(previous.as_ref());
        let mut last_term = previous.as_ref().map(term_of).unwrap_or_default();
        let mut fields = Fields(&self.entries.0);
        let mut entries = Vec::new();
        while !fields.0.is_empty() {
            let term = Term(fields.counter()?);
            let kind = Kind(fields.u8()?);
            let payload = fields.bytes()?;
            let is_known = is_for_no_machine(kind) || accepts(kind);
            if term < last_term || !is_known || payload.len() > MAX_ENTRY_BYTES {
                return None;
            }
            let entry = raft_entry(Entry { offset, term, kind, payload })?;
            // Only the entry that founders write for themselves has term 0.
            let is_first = offset == Offset(0);
            let names_voters = matches!(entry.payload, openraft::EntryPayload::Membership(_));
            if term == Term(0) && !(is_first && names_voters) {
                return None;
            }
            entries.push(entry);
            offset += 1;
            last_term = term;
        }
        let committed_term = self.committed.map_or(0, |id| id.term.0);
        (last_term.0.max(committed_term) <= self.vote.term.0).then_some(entries)
    }
}

#[cfg(test)]
mod tests {
    use serde::de::DeserializeOwned;

    use super::*;

    fn assert_round_trip<T: Serialize + DeserializeOwned>(json: &str) {
        let decoded: T = serde_json::from_str(json).expect(json);
        assert_eq!(serde_json::to_string(&decoded).unwrap(), json);
    }

    #[test]
    fn what_has_another_name_in_the_code_keeps_its_released_name_in_json() {
        let vote = r#""vote":{"term":1,"member":0,"won":true},"last":null"#;
        let blob = r#"{"crc":0,"base64":""}"#;
        let members = r#""members":{"term":0,"offset":0,"roster":{"voters":[],"contacts":{}}}"#;
        let cluster = format!(r#""cluster":{{"id":"{:032x}","is_bound":true}}"#, 1);
        for call in [
            r#""canvass""#,
            r#""vitals""#,
            r#"{"plea":"holdings"}"#,
            r#"{"can_lead":{"room_bytes":1}}"#,
            r#"{"change":{"lead":{"heir":1,"term":1}}}"#,
            &format!(r#"{{"take_over":{{{vote}}}}}"#),
            &format!(r#"{{"vote":{{"is_invited":true,{vote}}}}}"#),
            &format!(r#"{{"part":{{"of":1,"position":0,"data":{blob}}}}}"#),
        ] {
            assert_round_trip::<Call>(call);
        }
        for answer in [
            r#"{"written":{"Err":"handing_over"}}"#,
            r#"{"vitals":{"health":"healthy","term":1,"offsets":null}}"#,
            &format!(r#"{{"standing":{{"term":1,"last":null,{members}}}}}"#),
            &format!(
                r#"{{"aid":{{"holdings":{{"holdings":{blob},"leads":null,{cluster},{members}}}}}}}"#
            ),
        ] {
            assert_round_trip::<Answer<()>>(answer);
        }
        assert_round_trip::<Body<()>>(
            r#"{"call":{"id":1,"sent_us":2,"parcel_bytes":3,"call":"join"}}"#,
        );
    }
}
