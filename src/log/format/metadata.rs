//! What the log knows about itself, kept twice: in `metadata1` and `metadata2`.

use std::fmt;

use super::names::SEGMENT;
use super::segment::SegmentHeader;
use super::timeline::Timeline;
use crate::codec::{Fields, Format, Put, decode_header, encode_header};
use crate::disk::{Access, Dir};
use crate::error::{Error, Result};
use crate::units::{Boundary, Offset, Position, Term};

pub(super) const FORMAT: &Format = &Format { magic: *b"walnodeM", version: 2 };

pub(crate) const METADATA_NAMES: [&str; 2] = ["metadata1", "metadata2"];

/// The ids of founders lie below this, and those of members that joined later do not.
pub(crate) const FIRST_JOINER_ID: u64 = 1 << 52;

/// No member has this id, so a vote for it only rules out any other vote in its term.
#[cfg(feature = "replica")]
pub(crate) const NOBODY: u64 = FIRST_JOINER_ID - 1;

/// Far above what the longest list of members needs.
const MAX_METADATA_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Metadata {
    /// Rises with each change, other than of `confirmed` and `timeline` alone.
    pub sequence: u64,
    /// Where the log starts.
    pub start: Boundary,
    /// A snapshot stands at `start`. Not so for a log at offset 0, nor for one used without a store.
    pub has_base: bool,
    /// The log is known to reach this offset. A clean close sets it to the end.
    pub confirmed: Offset,
    /// The header of the newest segment.
    pub newest: SegmentHeader,
    /// The log was cut off at `newest`, whose file is yet to be made. Any segment file at or above
    /// its offset is void.
    pub newest_pending: bool,
    pub vote: Option<Vote>,
    /// This member may lack entries or a vote that it once acknowledged: it is new, wiped or repaired.
    pub rejoining: bool,
    pub owner: Owner,
    /// A `Store` or a `Replica` of the library keeps its state here, which no other state machine may replace.
    pub is_store: bool,
    /// `None` unless the log is replicated.
    pub member_record: Option<MemberRecord>,
    pub timeline: Timeline,
    /// How often the log's suffix has been truncated, so that readers in other processes notice.
    pub truncations: u64,
    /// The offset of the last such truncation.
    pub last_cut: Offset,
    /// The writer acknowledges entries before it syncs them, so such readers may show them.
    pub syncs_late: bool,
}

/// A member's identity in its cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct MemberRecord {
    /// Permanent, and never given to another member. A founder's is its index in the owner's members.
    pub member: u64,
    /// Random, and the same on all members. 0 until this one has heard it.
    pub cluster: u128,
    /// The cluster's identity is known to be committed, and so never changes again.
    pub is_bound: bool,
    /// The member has been told that it was removed from the cluster.
    pub is_removed: bool,
}

impl MemberRecord {
    fn parse(fields: &mut Fields<'_>) -> Option<Self> {
        let member = fields.u64()?;
        let cluster = u128::from_le_bytes(*fields.take(16)?.first_chunk()?);
        Some(Self { member, cluster, is_bound: fields.flag()?, is_removed: fields.flag()? })
    }

    fn put(&self, body: &mut Vec<u8>) {
        body.put_u64(self.member);
        body.put(&self.cluster.to_le_bytes());
        body.put_flag(self.is_bound);
        body.put_flag(self.is_removed);
    }
}

/// Raft's term, and whom this member voted for in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Vote {
    pub term: Term,
    /// Its permanent id.
    pub member: u64,
    /// That member is known to have won.
    pub won: bool,
}

/// The node that a directory belongs to. Empty for a log made through the library.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Owner {
    pub node: String,
    /// The founders, sorted, and including `node`. Empty for a member that joined later.
    pub members: Vec<String>,
    /// A cluster of one is not a lone node: its last entries may be uncommitted.
    is_replicated: bool,
}

impl Owner {
    /// A node that is no cluster's member.
    pub fn lone(node: &str) -> Self {
        Self::listed(node.to_owned(), vec![node.to_owned()])
    }

    /// The owner of a backup. A node's name cannot hold a slash, so no node can start on one.
    pub fn backup() -> Self {
        Self::lone("/backup")
    }

    pub fn is_backup(&self) -> bool {
        *self == Self::backup()
    }

    /// A lone node if `members` names no other, and otherwise a founder. They must be sorted.
    pub fn listed(node: String, members: Vec<String>) -> Self {
        Self { node, is_replicated: members.len() > 1, members }
    }

    /// One of the `founders` of a cluster, or the only one.
    #[cfg(feature = "replica")]
    pub fn founder(node: &str, mut founders: Vec<String>) -> Self {
        founders.sort();
        Self { node: node.to_owned(), members: founders, is_replicated: true }
    }

    /// A member that joins a cluster which others have founded.
    #[cfg(feature = "replica")]
    pub fn joiner(node: &str) -> Self {
        Self::founder(node, Vec::new())
    }

    pub fn is_replicated(&self) -> bool {
        self.is_replicated
    }

    pub fn is_library(&self) -> bool {
        self.members.is_empty() && !self.is_replicated
    }

    /// The member record with which a founder of a cluster starts.
    pub fn founders_record(&self) -> Option<MemberRecord> {
        let index = self.members.iter().position(|member| *member == self.node)?;
        self.is_replicated()
            .then_some(MemberRecord { member: index as u64, ..MemberRecord::default() })
    }

    /// The member record with which a new log starts. A joiner's id comes from `random`.
    pub fn first_record(&self, random: impl FnOnce() -> u64) -> Option<MemberRecord> {
        if !self.is_replicated || !self.members.is_empty() {
            return self.founders_record();
        }
        // Within 53 bits, which survive a program that reads every number as a float.
        Some(MemberRecord { member: random() >> 12 | FIRST_JOINER_ID, ..MemberRecord::default() })
    }

    /// The library and a lone node may open each other's logs. A member's is for that member alone.
    pub fn admits(&self, claimant: &Self) -> bool {
        let either_is_library = self.is_library() || claimant.is_library();
        self == claimant || either_is_library && !self.is_replicated() && !claimant.is_replicated()
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.members.len(), self.is_replicated) {
            (0, false) => write!(formatter, "a program that embeds the library"),
            (0, true) => write!(formatter, "node {:?}, which joined a cluster", self.node),
            _ if self.is_backup() => {
                write!(formatter, "a backup (`walnode restore` makes a node from it)")
            }
            (1, false) => write!(formatter, "the lone node {:?}", self.node),
            _ => write!(formatter, "node {:?} of the cluster {:?}", self.node, self.members),
        }
    }
}

impl Metadata {
    /// Reads the copy `name`.
    fn read(dir: &Dir, name: &str) -> Result<Self> {
        decode_header(FORMAT, &Self::read_bytes(dir, name)?, &dir.path().join(name), Self::parse)
    }

    pub fn read_bytes(dir: &Dir, name: &str) -> Result<Vec<u8>> {
        let Some(file) = dir.open_if_present(name, Access::Read)? else {
            return Err(dir.damaged(name, Position(0), None, "the file is missing"));
        };
        file.read_vec(file.end()?.0.min(MAX_METADATA_BYTES) as usize, Position(0))
    }

    pub fn is_newer_than(&self, other: &Self) -> bool {
        (self.sequence, self.confirmed) > (other.sequence, other.confirmed)
    }

    /// Whether a node, a `Store` or a `Replica` keeps a state here. False for a bare `Log`.
    pub fn has_state(&self) -> bool {
        self.is_store || self.has_base || !self.owner.is_library()
    }

    /// Reads both copies. If they are of two logs, one is a stray, and that is damage: the one that
    /// no segment belongs with, or both if the segments do not tell.
    pub fn read_both(dir: &Dir) -> Result<[Result<Self>; 2]> {
        let mut copies = METADATA_NAMES.map(|name| Self::read(dir, name));
        let [Ok(first), Ok(second)] = &copies else { return Ok(copies) };
        let log_ids = [first.newest.log_id, second.newest.log_id];
        if log_ids[0] == log_ids[1] {
            return Ok(copies);
        }
        let of_segments = log_ids_of_segments(dir)?;
        let has_segments = log_ids.map(|log_id| of_segments.contains(&log_id));
        for (index, name) in METADATA_NAMES.into_iter().enumerate() {
            let problem = if has_segments[0] == has_segments[1] {
                "the two copies are of different logs, and the segments do not show which is the stray"
            } else if has_segments[index] {
                continue;
            } else {
                "it belongs to another log"
            };
            copies[index] = Err(dir.damaged(name, Position(0), None, problem));
        }
        Ok(copies)
    }

    /// The newer sound copy, and which one it is.
    pub fn read_newer(dir: &Dir) -> Result<(Self, usize)> {
        match Self::read_both(dir)? {
            [Ok(first), Ok(second)] if second.is_newer_than(&first) => Ok((second, 1)),
            [Ok(first), Ok(_) | Err(Error::Damaged(_))] => Ok((first, 0)),
            [Err(Error::Damaged(_)), Ok(second)] => Ok((second, 1)),
            [Err(Error::Damaged(mut damage)), Err(Error::Damaged(other))] => {
                damage.problem += &format!(", and as for the second copy, {}", other.problem);
                Err(Error::Damaged(damage))
            }
            // A copy that cannot be read, or is of another version, may be the newer one.
            [Ok(_) | Err(Error::Damaged(_)), Err(error)] | [Err(error), _] => Err(error),
        }
    }

    fn parse(fields: &mut Fields<'_>, version: u32) -> Option<Self> {
        let (sequence, start) = (fields.counter()?, fields.boundary()?);
        let (has_base, confirmed) = (fields.flag()?, fields.offset()?);
        let (newest, newest_pending) = (SegmentHeader::parse(fields)?, fields.flag()?);
        let voted = fields.flag()?;
        let vote =
            Vote { term: Term(fields.counter()?), member: fields.u64()?, won: fields.flag()? };
        let rejoining = fields.flag()?;
        let node = fields.text()?.to_owned();
        let members = (0..fields.u32()?).map(|_| fields.text().map(str::to_owned));
        let owner = Owner::listed(node, members.collect::<Option<_>>()?);
        let vote = voted.then_some(vote);
        let mut metadata = Self {
            sequence,
            start,
            has_base,
            confirmed,
            newest,
            newest_pending,
            vote,
            rejoining,
            is_store: false,
            member_record: owner.founders_record(),
            timeline: Timeline::default(),
            truncations: 0,
            last_cut: Offset(0),
            syncs_late: false,
            owner,
        };
        if version >= 2 {
            metadata.is_store = fields.flag()?;
            let (has_member_record, member_record) = (fields.flag()?, MemberRecord::parse(fields)?);
            metadata.member_record = has_member_record.then_some(member_record);
            metadata.owner.is_replicated |= has_member_record;
            metadata.timeline = Timeline::parse(fields)?;
            (metadata.truncations, metadata.last_cut) = (fields.counter()?, fields.offset()?);
            metadata.syncs_late = fields.flag()?;
        }
        (start.offset <= confirmed).then_some(metadata)
    }

    /// Always the same size for one owner, so that a change needs no new space on a full disk.
    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u64(self.sequence);
        body.put_boundary(self.start);
        body.put_flag(self.has_base);
        body.put_u64(self.confirmed.0);
        self.newest.put(&mut body);
        body.put_flag(self.newest_pending);
        let vote = self.vote.unwrap_or(Vote { term: Term(0), member: 0, won: false });
        body.put_flag(self.vote.is_some());
        body.put_u64(vote.term.0);
        body.put_u64(vote.member);
        body.put_flag(vote.won);
        body.put_flag(self.rejoining);
        body.put_bytes(self.owner.node.as_bytes());
        body.put_u32(self.owner.members.len() as u32);
        self.owner.members.iter().for_each(|member| body.put_bytes(member.as_bytes()));
        body.put_flag(self.is_store);
        body.put_flag(self.member_record.is_some());
        self.member_record.unwrap_or_default().put(&mut body);
        self.timeline.put(&mut body);
        body.put_u64(self.truncations);
        body.put_u64(self.last_cut.0);
        body.put_flag(self.syncs_late);
        encode_header(FORMAT, &body)
    }
}

/// The logs that the sound headers of the segments in `dir` name.
fn log_ids_of_segments(dir: &Dir) -> Result<Vec<u64>> {
    let mut log_ids = Vec::new();
    for first in SEGMENT.among(&dir.list()?) {
        let Some(file) = dir.open_if_present(&SEGMENT.name(first), Access::Read)? else { continue };
        match SegmentHeader::read(&file, first) {
            Ok(header) => log_ids.push(header.log_id),
            Err(Error::Damaged(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(log_ids)
}
