//! The newest entries, in memory. Raft reads an entry as soon as it is appended, to send and then to
//! apply it, which the log itself allows only once it is synced.

use std::collections::VecDeque;
use std::ops::Range;

use super::types::{RaftEntry, weight_bytes};
use crate::units::Offset;

/// Entries that are durable are kept up to this much.
const KEPT_BYTES: usize = 8 << 20;

pub(super) struct Recent {
    /// The offset of the first entry, or where it would be. The last is the log's last.
    first: Offset,
    entries: VecDeque<RaftEntry>,
    size_bytes: usize,
}

impl Recent {
    pub fn starting_at(first: Offset) -> Self {
        Self { first, entries: VecDeque::new(), size_bytes: 0 }
    }

    pub fn first(&self) -> Offset {
        self.first
    }

    pub fn push(&mut self, entry: RaftEntry) {
        if Offset(entry.log_id.index) != self.first + self.entries.len() as u64 {
            *self = Self::starting_at(Offset(entry.log_id.index));
        }
        self.size_bytes += weight_bytes(&entry);
        self.entries.push_back(entry);
    }

    /// The entries of `range`, which starts at or after the first.
    pub fn get(&self, range: Range<Offset>) -> impl Iterator<Item = &RaftEntry> {
        let index = |offset: Offset| (offset - self.first).min(self.entries.len() as u64) as usize;
        self.entries.range(index(range.start)..index(range.end))
    }

    pub fn evict(&mut self, durable: Offset) {
        while self.size_bytes > KEPT_BYTES
            && self.first < durable
            && let Some(entry) = self.entries.pop_front()
        {
            self.size_bytes -= weight_bytes(&entry);
            self.first += 1;
        }
    }
}
