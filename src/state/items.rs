//! The node's state as a snapshot's items. Each starts with a tag byte.

use super::json::Json;
use super::topics::{Partition, PartitionId, Place, Topics};
use crate::cluster::MEMBERSHIP_TAG;
use crate::codec::{Fields, Put};
use crate::error::{Error, Result};
use crate::snapshot::{SnapshotReader, SnapshotWriter};

const KEY: u8 = 1;
const PARTITION: u8 = 2;
/// Some of the places of a partition that came earlier.
const PLACES: u8 = 3;
const COMMITTED: u8 = 4;

const PLACES_PER_ITEM: usize = 4096;

type Keys = imbl::HashMap<Json, Json>;

pub(super) fn write(keys: &Keys, topics: &Topics, writer: &mut SnapshotWriter) -> Result<()> {
    let mut buffer = Vec::new();
    let mut put = |tag: u8, fill: &mut dyn FnMut(&mut Vec<u8>)| {
        buffer.clear();
        buffer.push(tag);
        fill(&mut buffer);
        writer.put(&buffer)
    };
    for (key, value) in keys {
        put(KEY, &mut |item| {
            item.put_bytes(key.text().as_bytes());
            item.put_bytes(value.text().as_bytes());
        })?;
    }
    for (id, partition) in &topics.partitions {
        put(PARTITION, &mut |item| {
            put_id(item, id);
            item.put_u64(partition.end);
            item.put_u64(partition.bytes_sent);
        })?;
        let mut places = partition.places.iter();
        for _ in 0..partition.places.len().div_ceil(PLACES_PER_ITEM) {
            put(PLACES, &mut |item| {
                put_id(item, id);
                for place in places.by_ref().take(PLACES_PER_ITEM) {
                    item.put_u64(place.entry.0);
                    item.put_u64(place.bytes_before);
                }
            })?;
        }
    }
    for ((group, id), &offset) in &topics.committed {
        put(COMMITTED, &mut |item| {
            item.put_bytes(group.as_bytes());
            put_id(item, id);
            item.put_u64(offset);
        })?;
    }
    Ok(())
}

pub(super) fn read(reader: &mut SnapshotReader) -> Result<(Keys, Topics)> {
    let (mut keys, mut topics) = (Keys::default(), Topics::default());
    while let Some(item) = reader.next_item()? {
        read_item(&mut keys, &mut topics, &mut Fields(item)).ok_or_else(|| {
            Error::state_machine("the snapshot was not written by this version of the walnode node")
        })?;
    }
    Ok((keys, topics))
}

fn read_item(keys: &mut Keys, topics: &mut Topics, fields: &mut Fields<'_>) -> Option<()> {
    match fields.u8()? {
        KEY => _ = keys.insert(Json::from_text(fields.text()?), Json::from_text(fields.text()?)),
        PARTITION => {
            let id = read_id(fields)?;
            let (end, bytes_sent) = (fields.counter()?, fields.counter()?);
            topics.partitions.insert(id, Partition { end, bytes_sent, ..Partition::default() });
        }
        PLACES => {
            let partition = topics.partitions.get_mut(&read_id(fields)?)?;
            while !fields.0.is_empty() {
                let place = Place { entry: fields.offset()?, bytes_before: fields.counter()? };
                let fits = place.bytes_before <= partition.bytes_sent
                    && (partition.places.len() as u64) < partition.end;
                partition.places.push_back(fits.then_some(place)?);
            }
        }
        COMMITTED => topics.commit(fields.text()?, read_id(fields)?, fields.u64()?, true),
        // The cluster's own item, met when a member's snapshot is read for the state alone.
        MEMBERSHIP_TAG => return Some(()),
        _ => return None,
    }
    fields.0.is_empty().then_some(())
}

fn put_id(item: &mut Vec<u8>, id: &PartitionId) {
    item.put_bytes(id.topic.as_bytes());
    item.put_u32(id.partition);
}

fn read_id(fields: &mut Fields<'_>) -> Option<PartitionId> {
    Some(PartitionId::new(fields.text()?, fields.u32()?))
}
