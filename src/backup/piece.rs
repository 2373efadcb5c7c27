//! A log as a sequence of pieces, which says nothing of whose log it was.
//!
//! ```text
//! Start | Entry … | Snapshot Item … | Snapshot Item … | End
//! ```
//!
//! The entries come before the snapshots, because a compaction can take them away from under a
//! reader, while a snapshot that is open stays readable. Another `Start` voids all that came before.

use crate::log::Kind;
use crate::log::format::record::record_bytes;
use crate::log::format::timeline::Timeline;
use crate::units::Offset;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Piece<'a> {
    Start(&'a Outline),
    /// The next entry.
    Entry {
        kind: Kind,
        payload: &'a [u8],
    },
    /// The items that follow are the base's, unless the log starts at 0, and then the newest snapshot's.
    Snapshot,
    /// One of the state machine's items.
    Item(&'a [u8]),
    End,
}

/// What is to come.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Outline {
    pub start: Offset,
    /// The size of all records below `start`, since offset 0.
    pub bytes_before: u64,
    pub end: Offset,
    /// The offset of the newest snapshot, or `start` if there is none above that.
    pub newest_snapshot: Offset,
    pub timeline: Timeline,
    /// About the sum of [`Piece::size_bytes`].
    pub size_bytes: u64,
}

impl Piece<'_> {
    /// What it takes up in its file, as a measure of progress.
    pub fn size_bytes(&self) -> u64 {
        match self {
            Self::Entry { payload, .. } => record_bytes(payload.len()),
            Self::Item(item) => (size_of::<u32>() + item.len()) as u64,
            Self::Start(_) | Self::Snapshot | Self::End => 0,
        }
    }
}
