//! Tells from a file's bytes whether walnode wrote it.
//!
//! A name proves nothing: `20261224.log` is a segment's name, and also a usual one for a text log. So
//! no file is deleted, replaced or reused for its name alone.

use super::batch::{BATCH_HEADER_BYTES, BATCH_MAGIC};
use super::metadata::{self, METADATA_NAMES};
use super::names::{
    Family, INDEX, RECYCLED, SEGMENT, SEGMENT_TEMP, SNAPSHOT, SNAPSHOT_INCOMING, SNAPSHOT_TEMP,
    SPARE,
};
use super::segment::{self, FIRST_BATCH, MAX_SEGMENT_ENTRIES};
use crate::codec::{Fields, Format, decode_header, encode_header};
use crate::disk::{Access, Dir, File};
use crate::error::{Quoted, Result};
use crate::units::{Offset, Position};

pub(crate) const SNAPSHOT_FORMAT: &Format = &Format { magic: *b"walnodeS", version: 1 };

/// How much of a segment whose header is unrecognisable is searched for a batch.
const SEARCHED_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signature {
    /// walnode wrote it, though it may be damaged. Only a sound header tells for which log.
    Walnode {
        log_id: Option<u64>,
    },
    /// It is empty, or has zeros where its header belongs. A crash leaves such files, but so can anyone.
    Blank,
    /// It holds something else, is no regular file, or may not be read.
    Foreign,
    Missing,
}

impl Signature {
    pub fn of(dir: &Dir, name: &str) -> Result<Self> {
        let file = match dir.open_if_present(name, Access::Read) {
            Ok(Some(file)) => file,
            Ok(None) => return Ok(Self::Missing),
            Err(error) if error.is_foreign_file() => return Ok(Self::Foreign),
            Err(error) => return Err(error),
        };
        let head = file.read_vec(FIRST_BATCH.0 as usize, Position(0))?;
        Ok(match Role::of(name) {
            Some(Role::Numbered(SEGMENT, first)) => Self::of_segment(&file, &head, first)?,
            Some(Role::Numbered(INDEX, _)) => Self::of_index(&head),
            Some(Role::Numbered(SEGMENT_TEMP, _) | Role::Spare) => {
                Self::of_header(segment::FORMAT, &file, &head)
            }
            Some(Role::Numbered(..)) => Self::of_header(SNAPSHOT_FORMAT, &file, &head),
            // A copy of the metadata is longer than `head`, so no log id is read from it.
            Some(Role::Metadata) => Self::of_header(metadata::FORMAT, &file, &head),
            None => Self::Foreign,
        })
    }

    /// Whether walnode wrote the file, and not for another log than `own_id`.
    pub fn is_of_log(self, own_id: u64) -> bool {
        matches!(self, Self::Walnode { log_id } if log_id.is_none_or(|found| found == own_id))
    }

    /// Either half of a header's first 16 bytes identifies it, so that damage to one does not matter.
    fn of_header(format: &Format, file: &File, head: &[u8]) -> Self {
        let has_version = |version| {
            let expected = encode_header(&Format { version, ..*format }, &[]);
            head.get(8..16) == expected.get(8..16)
        };
        if head.starts_with(&format.magic) || (1..=format.version).any(has_version) {
            let log_id = decode_header(format, head, file.path(), |fields, _| fields.u64()).ok();
            return Self::Walnode { log_id };
        }
        // A torn write may have got as far as a part of the magic.
        let is_blank =
            head.iter().zip(format.magic).all(|(&found, ours)| [0, ours].contains(&found));
        if is_blank { Self::Blank } else { Self::Foreign }
    }

    /// A segment that has lost all of its header is still known by its batches.
    fn of_segment(file: &File, head: &[u8], first: Offset) -> Result<Self> {
        let by_header = Self::of_header(segment::FORMAT, file, head);
        if matches!(by_header, Self::Walnode { .. }) {
            return Ok(by_header);
        }
        let body = file.read_vec(file.end()?.0.min(SEARCHED_BYTES) as usize, FIRST_BATCH)?;
        // A batch's checksum needs the header's seed, but its first offset must fit the file's name.
        let is_batch = |index: usize| {
            let stated = Fields(body.get(index + 16..)?).u64()?;
            Some(stated.checked_sub(first.0)? <= MAX_SEGMENT_ENTRIES)
        };
        if memchr::memmem::find_iter(&body, &BATCH_MAGIC).any(|index| is_batch(index) == Some(true))
        {
            return Ok(Self::Walnode { log_id: None });
        }
        Ok(if body.iter().all(|&byte| byte == 0) { by_header } else { Self::Foreign })
    }

    /// An index has no header, but its first slot points at a segment's first batch and first record.
    fn of_index(head: &[u8]) -> Self {
        let (mut fields, batch) = (Fields(head), FIRST_BATCH.0 as u32);
        if fields.u32() == Some(batch) || fields.u32() == Some(batch + BATCH_HEADER_BYTES as u32) {
            return Self::Walnode { log_id: None };
        }
        if head.iter().all(|&byte| byte == 0) { Self::Blank } else { Self::Foreign }
    }
}

/// What a file would be to a log, by its name.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Numbered(Family, Offset),
    Spare,
    Metadata,
}

impl Role {
    pub fn of(name: &str) -> Option<Self> {
        if name == SPARE || RECYCLED.contains(&name) {
            return Some(Self::Spare);
        }
        if METADATA_NAMES.contains(&name) {
            return Some(Self::Metadata);
        }
        [SEGMENT, INDEX, SNAPSHOT, SEGMENT_TEMP, SNAPSHOT_TEMP, SNAPSHOT_INCOMING]
            .into_iter()
            .find_map(|family| Some(Self::Numbered(family, family.offset_of(name)?)))
    }
}

/// Frees the name `name` for a new file, by renaming any foreign file that has it. With an
/// `own_id`, a file of another log counts as foreign too.
///
/// No sync: the sync that makes the new file's name durable covers this one too.
pub(crate) fn vacate(dir: &Dir, name: &str, own_id: Option<u64>) -> Result<()> {
    match Signature::of(dir, name)? {
        Signature::Missing | Signature::Blank => return Ok(()),
        found @ Signature::Walnode { .. } if own_id.is_none_or(|id| found.is_of_log(id)) => {
            return Ok(());
        }
        Signature::Walnode { .. } | Signature::Foreign => {}
    }
    let names = dir.list()?;
    let mut candidates = (1_u64..).map(|number| format!("{name}.foreign-{number}"));
    let new_name = candidates.find(|it| !names.contains(it)).expect("not every number is taken");
    dir.rename(name, &new_name)?;
    tracing::warn!(
        "{} is not recognised as this log's, and the log needs its name; it is kept as {new_name}",
        Quoted(&dir.path().join(name))
    );
    Ok(())
}
