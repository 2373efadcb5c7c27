//! Partitions and consumer offsets. Messages stay in the log; memory holds only where they are.

use std::ops::Range;
use std::sync::Arc;

use smol_str::SmolStr;

use super::recent::RecentAppends;
use crate::units::Offset;

/// The group of Maelstrom's `commit_offsets` and `list_committed_offsets`.
pub(crate) const DEFAULT_GROUP: &str = "default";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PartitionId {
    pub topic: SmolStr,
    pub partition: u32,
}

impl PartitionId {
    pub fn new(topic: &str, partition: u32) -> Self {
        Self { topic: topic.into(), partition }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Topics {
    pub partitions: imbl::OrdMap<PartitionId, Partition>,
    /// By group and partition.
    pub committed: imbl::OrdMap<(Arc<str>, PartitionId), u64>,
    pub recent: RecentAppends,
}

/// Messages have dense offsets of their own, which are plain numbers here. An [`Offset`] is the log's.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Partition {
    /// The offset that the next message gets.
    pub end: u64,
    /// The size of all messages ever sent.
    pub bytes_sent: u64,
    /// The messages that the log still holds, the last of which has offset `end - 1`.
    pub places: imbl::Vector<Place>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Place {
    pub entry: Offset,
    /// The size of the partition's earlier messages.
    pub bytes_before: u64,
}

impl Topics {
    /// Returns the message's offset.
    pub fn send(&mut self, id: PartitionId, entry: Offset, size_bytes: u64) -> u64 {
        // The partition's own name is noted, or each recent append would keep a copy of a long one.
        let is_long = id.topic.is_heap_allocated();
        let known = is_long.then(|| self.partitions.get_key_value(&id)).flatten();
        self.recent.note_append(entry, known.map_or(&id.topic, |(known, _)| &known.topic));
        // `entry` would search the map twice, even for a partition that is there.
        match self.partitions.get_mut(&id) {
            Some(partition) => partition.push(entry, size_bytes),
            None => self.partitions.entry(id).or_default().push(entry, size_bytes),
        }
    }

    /// The offset that the partition's next message gets.
    pub fn end(&self, id: &PartitionId) -> u64 {
        self.partitions.get(id).map_or(0, |partition| partition.end)
    }

    pub fn commit(&mut self, group: &str, id: PartitionId, offset: u64, rewind: bool) {
        let committed = self.committed.entry((group.into(), id)).or_default();
        *committed = if rewind { offset } else { offset.max(*committed) };
    }

    pub fn committed(&self, group: &str, id: PartitionId) -> Option<u64> {
        self.committed.get(&(group.into(), id)).copied()
    }

    /// Forgets the messages whose entries are below `first`.
    pub fn expire(&mut self, first: Offset) {
        for (id, partition) in &self.partitions.clone() {
            let expired = partition.count_below(first);
            if expired > 0 {
                self.partitions[id].places = partition.places.skip(expired);
            }
        }
    }
}

impl Partition {
    /// Adds a message, and returns its offset.
    fn push(&mut self, entry: Offset, size_bytes: u64) -> u64 {
        self.places.push_back(Place { entry, bytes_before: self.bytes_sent });
        self.bytes_sent += size_bytes;
        self.end += 1;
        self.end - 1
    }

    /// The offsets of the messages in a log that starts at `first`. That is passed in, since a
    /// compaction moves it a moment before [`Topics::expire`] hears of it.
    pub fn kept(&self, first: Offset) -> Range<u64> {
        self.end - (self.places.len() - self.count_below(first)) as u64..self.end
    }

    pub fn place(&self, offset: u64) -> Option<Place> {
        let from_end = usize::try_from(self.end.checked_sub(offset)?).ok()?;
        self.places.get(self.places.len().checked_sub(from_end)?).copied()
    }

    /// How many of the places are below `entry`.
    pub fn count_below(&self, entry: Offset) -> usize {
        self.places.binary_search_by_key(&entry, |place| place.entry).unwrap_or_else(|count| count)
    }
}
