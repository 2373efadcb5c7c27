//! Answers to reads of topics. Each message is one read of the log.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::error::{Error, Result};
use crate::log::Log;
use crate::protocol::reply::{PAGE_BYTES, PAGE_ENTRIES};
use crate::protocol::{Code, Failure, Hint, Reply};
use crate::state::topics::{DEFAULT_GROUP, Partition, PartitionId, Topics};
use crate::state::{Json, command, without_precondition};

pub(super) fn poll(
    topics: &Topics,
    log: &Log,
    offsets: &BTreeMap<String, u64>,
) -> Result<Reply, Failure> {
    let first = log.first_offset();
    let with_messages = offsets.iter().filter_map(|(key, &from)| {
        let partition = topics.partitions.get(&PartitionId::new(key, 0))?;
        let kept = partition.kept(first);
        let unread = from.max(kept.start)..kept.end;
        let share = Share { key, partition, unread, messages: Vec::new(), size_bytes: 0 };
        (!share.unread.is_empty()).then_some(share)
    });
    let mut shares: Vec<_> = with_messages.collect();
    // A page may be full before each key has had a message. The consumer's next offsets are then higher
    // by one for each key that had one, so its next poll starts with the first key that had none.
    let turn = offsets.values().fold(0, |sum, &offset| offset.wrapping_add(sum));
    let first_key = turn.checked_rem(shares.len() as u64).unwrap_or(0);
    shares.rotate_left(first_key as usize);
    fill_page(&mut shares, log)?;
    // An empty list can crash Jepsen's checker.
    let served = shares.into_iter().filter(|share| !share.messages.is_empty());
    let msgs = served.map(|share| (share.key.to_owned(), share.messages)).collect();

    let (mut start_offsets, mut end_offsets) = (BTreeMap::new(), BTreeMap::new());
    for (key, &from) in offsets {
        let partition = topics.partitions.get(&PartitionId::new(key, 0));
        let kept = partition.map_or(0..0, |partition| partition.kept(log.first_offset()));
        if from < kept.start {
            start_offsets.insert(key.clone(), kept.start);
        } else if from > kept.end {
            end_offsets.insert(key.clone(), kept.end);
        }
    }
    Ok(Reply::PollOk { end_offsets, msgs, start_offsets })
}

/// One key's part of a page.
struct Share<'a> {
    key: &'a str,
    partition: &'a Partition,
    /// The offsets of the messages that it can still take.
    unread: Range<u64>,
    messages: Vec<(u64, Json)>,
    size_bytes: usize,
}

/// Gives each key one message, and then more up to an equal share, so that none can starve another.
fn fill_page(shares: &mut [Share<'_>], log: &Log) -> Result<()> {
    let keys = shares.len().max(1);
    let (share_entries, share_bytes) = (PAGE_ENTRIES as usize / keys, PAGE_BYTES / keys);
    let mut page_bytes = 0;
    for share in shares.iter_mut().take(PAGE_ENTRIES as usize) {
        if page_bytes < PAGE_BYTES {
            page_bytes += share.take_next(log)?;
        }
    }
    for share in shares {
        while !share.unread.is_empty()
            && share.messages.len() < share_entries
            && share.size_bytes < share_bytes
            && page_bytes < PAGE_BYTES
        {
            page_bytes += share.take_next(log)?;
        }
    }
    Ok(())
}

impl Share<'_> {
    /// Takes the next message if there is one, and returns what it counts for.
    fn take_next(&mut self, log: &Log) -> Result<usize> {
        while let Some(offset) = self.unread.next() {
            match message(self.partition, log, offset) {
                Ok(message) => {
                    // Each entry holds the key too, so a long key makes even a short message costly.
                    let size_bytes = message.text().len().max(self.key.len());
                    self.size_bytes += size_bytes;
                    self.messages.push((offset, message));
                    return Ok(size_bytes);
                }
                // A member heals damage as soon as it is told of it.
                Err(error @ Error::Damaged(_)) if log.is_replicated() => return Err(error),
                // What is returned must be contiguous. The next poll starts at the trouble.
                Err(Error::Compacted { .. } | Error::Lost { .. } | Error::Damaged(_))
                    if !self.messages.is_empty() =>
                {
                    self.unread = 0..0;
                }
                Err(Error::Compacted { .. } | Error::Lost { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(0)
    }
}

pub(super) fn list_committed(topics: &Topics, keys: &[String]) -> Reply {
    let committed = |key: &String| {
        Some((key.clone(), topics.committed(DEFAULT_GROUP, PartitionId::new(key, 0))?))
    };
    Reply::ListCommittedOffsetsOk { offsets: keys.iter().filter_map(committed).collect() }
}

pub(super) fn read(
    topics: &Topics,
    log: &Log,
    id: &PartitionId,
    offset: u64,
) -> Result<Reply, Failure> {
    let partition = topics.partitions.get(id).cloned().unwrap_or_default();
    let name = || format!("partition {} of topic {}", id.partition, Json::excerpt(&id.topic));
    if offset >= partition.end {
        let text =
            format!("{} has no offset {offset}; its next message gets {}", name(), partition.end);
        return Err(Code::NotFound.because(text).with(Hint::EndOffset(partition.end)));
    }
    match message(&partition, log, offset) {
        Ok(message) => Ok(Reply::PartitionReadOk { message, offset, next_offset: offset + 1 }),
        Err(Error::Compacted { first_offset, .. }) => {
            let start = partition.kept(first_offset).start;
            let text = format!("offset {offset} was compacted; {} starts at {start}", name());
            Err(Code::NotFound.because(text).with(Hint::FirstOffset(start)))
        }
        Err(error) => Err(error.into()),
    }
}

pub(super) fn info(topics: &Topics, log: &Log, id: &PartitionId) -> Reply {
    let partition = topics.partitions.get(id).cloned().unwrap_or_default();
    let kept = partition.kept(log.first_offset());
    let oldest = partition.place(kept.start);
    // Hop from each segment that holds a message to the next that does.
    let segments = std::iter::successors(oldest, |place| {
        let segment_end = log.segment_for(place.entry).end.max(place.entry + 1);
        partition.places.get(partition.count_below(segment_end)).copied()
    });
    Reply::PartitionInfoOk {
        start_offset: kept.start,
        end_offset: kept.end,
        segments: segments.count() as u64,
        total_bytes: oldest.map_or(0, |place| partition.bytes_sent - place.bytes_before),
    }
}

/// The message at `offset`, which is below the partition's end.
fn message(partition: &Partition, log: &Log, offset: u64) -> Result<Json> {
    let Some(place) = partition.place(offset) else {
        let first_offset = log.first_offset();
        return Err(Error::Compacted {
            offset: first_offset.previous().unwrap_or_default(),
            first_offset,
        });
    };
    let (kind, payload) = log.read_with_kind(place.entry)?;
    let stored: command::Message<'_> =
        serde_json::from_slice(without_precondition(kind, &payload).1)
            .map_err(Error::state_machine)?;
    Ok(Json::from_text(stored.message.get()))
}
