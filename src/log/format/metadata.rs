//! What the log knows about itself, kept twice: in `metadata1` and `metadata2`.
//!
//! A change is written and synced to one copy, then to the other, and takes effect only after both.
//! So a crash can tear only one of them, and one copy that rots later forgets nothing.

use std::fmt;

use super::segment::SegmentHeader;
use crate::codec::{Fields, Magic, Put, decode_header, encode_header};
use crate::disk::{Access, Dir, File};
use crate::error::{Error, Result};
use crate::units::{Boundary, Offset, Position, Term};

const MAGIC: &Magic = b"walnodeM";

pub(crate) const METADATA_NAMES: [&str; 2] = ["metadata1", "metadata2"];

/// Far above what the longest list of members needs.
const MAX_METADATA_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Metadata {
    /// Rises with each change.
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
}

/// Raft's term, and whom this member voted for in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Vote {
    pub term: Term,
    /// An index into the owner's members.
    pub member: u64,
    /// That member is known to have won.
    pub won: bool,
}

/// The node that a directory belongs to. Empty for a log made through the library.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Owner {
    pub node: String,
    /// Sorted, and including `node`.
    pub members: Vec<String>,
}

impl Owner {
    pub fn is_replicated(&self) -> bool {
        self.members.len() > 1
    }

    /// The library and a lone node may open each other's logs. A member's is for that member alone.
    pub fn admits(&self, claimant: &Self) -> bool {
        let either_is_library = self.members.is_empty() || claimant.members.is_empty();
        self == claimant || either_is_library && !self.is_replicated() && !claimant.is_replicated()
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.members.len() {
            0 => write!(formatter, "a program that embeds the library"),
            1 => write!(formatter, "the lone node {:?}", self.node),
            _ => write!(formatter, "node {:?} of the cluster {:?}", self.node, self.members),
        }
    }
}

impl Metadata {
    /// Reads the copy `name`.
    pub fn read(dir: &Dir, name: &str) -> Result<Self> {
        let Some(file) = dir.open_if_present(name, Access::Read)? else {
            return Err(dir.damaged(name, Position(0), None, "the file is missing"));
        };
        let bytes = file.read_vec(file.end()?.0.min(MAX_METADATA_BYTES) as usize, Position(0))?;
        decode_header(MAGIC, &bytes, file.path(), Self::parse)
    }

    /// The newer sound copy, and which one it is.
    pub fn read_newer(dir: &Dir) -> Result<(Self, usize)> {
        match METADATA_NAMES.map(|name| Self::read(dir, name)) {
            [Ok(first), Ok(second)] if second.sequence > first.sequence => Ok((second, 1)),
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

    fn parse(fields: &mut Fields<'_>) -> Option<Self> {
        let (sequence, start) = (fields.counter()?, fields.boundary()?);
        let (has_base, confirmed) = (fields.flag()?, fields.offset()?);
        let (newest, newest_pending) = (SegmentHeader::parse(fields)?, fields.flag()?);
        let voted = fields.flag()?;
        let vote =
            Vote { term: Term(fields.counter()?), member: fields.u64()?, won: fields.flag()? };
        let rejoining = fields.flag()?;
        let node = fields.text()?.to_owned();
        let members = (0..fields.u32()?).map(|_| fields.text().map(str::to_owned));
        let owner = Owner { node, members: members.collect::<Option<_>>()? };
        let vote = voted.then_some(vote);
        (start.offset <= confirmed).then_some(Self {
            sequence,
            start,
            has_base,
            confirmed,
            newest,
            newest_pending,
            vote,
            rejoining,
            owner,
        })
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
        encode_header(MAGIC, &body)
    }
}

/// Both copies, open and in agreement.
pub(crate) struct MetadataFiles {
    files: [File; 2],
    current: Metadata,
}

impl MetadataFiles {
    /// Writes `current`, as read from copy `source`, to both copies. The caller syncs the directory.
    ///
    /// The source goes first: it may exist only in the page cache, and must be durable before the
    /// other is touched. Writing it the bytes that it already has cannot tear it.
    pub fn open(dir: &Dir, current: Metadata, source: usize) -> Result<Self> {
        let open = |name| match dir.open_if_present(name, Access::Write)? {
            Some(file) => Ok(file),
            None => dir.open(name, Access::Create),
        };
        let files = [open(METADATA_NAMES[source])?, open(METADATA_NAMES[1 - source])?];
        write_both(&files, &current)?;
        Ok(Self { files, current })
    }

    pub fn current(&self) -> &Metadata {
        &self.current
    }

    /// After an error one copy may be torn, so the files must not be written again.
    pub fn update(&mut self, change: impl FnOnce(&mut Metadata)) -> Result<()> {
        let mut changed = self.current.clone();
        change(&mut changed);
        if changed != self.current {
            changed.sequence += 1;
            write_both(&self.files, &changed)?;
            self.current = changed;
        }
        Ok(())
    }
}

fn write_both([first, second]: &[File; 2], metadata: &Metadata) -> Result<()> {
    let bytes = metadata.encode();
    first.write(&bytes, Position(0))?;
    // One copy must be whole before the other is put at risk.
    first.sync()?;
    second.write(&bytes, Position(0))?;
    // Either copy alone must hold the change before it is acted on.
    second.sync()
}
