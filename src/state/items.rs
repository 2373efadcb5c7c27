//! The node's state as a snapshot's items. Each starts with a tag byte.

use imbl::shared_ptr::DefaultSharedPtr;

use super::hashing::KeyHasher;
use super::json::Json;
use super::producers::{Number, Producers};
use super::receipt::Receipt;
use super::sequences::ProducerId;
use super::topics::{Partition, PartitionId, Place, Topics};
use crate::cluster::MEMBERSHIP_TAG;
use crate::codec::{Fields, Put};
use crate::error::{Error, Result};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::units::Offset;

const KEY: u8 = 1;
const PARTITION: u8 = 2;
/// More message positions for a partition whose own item came earlier.
const PLACES: u8 = 3;
const COMMITTED: u8 = 4;
const GENERATION: u8 = 6;
const REPLIES: u8 = 7;
const VOID: u8 = 8;

const PLACES_PER_ITEM: usize = 4096;

/// A list of replies or of void entries is cut into items of about this size.
const LIST_ITEM_BYTES: usize = 64 << 10;

pub(super) type Keys = imbl::GenericHashMap<Json, Json, KeyHasher, DefaultSharedPtr>;

/// What a snapshot holds.
#[derive(Default)]
pub(super) struct Parts {
    pub keys: Keys,
    pub topics: Topics,
    pub producers: Producers,
    pub void: imbl::OrdSet<Offset>,
}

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

/// Writes nothing for a state that has seen no numbered or conditional write.
pub(super) fn write_producers(
    producers: &Producers,
    void: &imbl::OrdSet<Offset>,
    writer: &mut SnapshotWriter,
) -> Result<()> {
    for generation in producers.generations() {
        let mut item = vec![GENERATION];
        for (producer, next) in generation.iter() {
            item.put_u64(producer.0);
            item.put_u64(*next);
        }
        writer.put(&item)?;
    }
    write_list(REPLIES, producers.replies(), writer, |item, (number, receipt)| {
        item.put_u64(number.producer.0);
        item.put_u64(number.sequence);
        receipt.encode(item);
    })?;
    write_list(VOID, void.iter(), writer, |item, offset| item.put_u64(offset.0))
}

fn write_list<T>(
    tag: u8,
    list: impl Iterator<Item = T>,
    writer: &mut SnapshotWriter,
    encode: impl Fn(&mut Vec<u8>, T),
) -> Result<()> {
    let mut list = list.peekable();
    while list.peek().is_some() {
        let mut item = vec![tag];
        while item.len() < LIST_ITEM_BYTES
            && let Some(element) = list.next()
        {
            encode(&mut item, element);
        }
        writer.put(&item)?;
    }
    Ok(())
}

/// Whether `item` is of no use once the entries below its snapshot are gone.
pub(super) fn describes_entries(item: &[u8]) -> bool {
    matches!(item.first(), Some(&(PLACES | VOID)))
}

pub(super) fn read(reader: &mut SnapshotReader) -> Result<Parts> {
    let mut parts = Parts::default();
    while let Some(item) = reader.next_item()? {
        read_item(&mut parts, &mut Fields(item)).ok_or_else(|| {
            Error::state_machine("the snapshot was not written by this version of the walnode node")
        })?;
    }
    Ok(parts)
}

fn read_item(parts: &mut Parts, fields: &mut Fields<'_>) -> Option<()> {
    let Parts { keys, topics, producers, void } = parts;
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
        GENERATION => {
            let mut generation = Vec::new();
            while !fields.0.is_empty() {
                generation.push((ProducerId(fields.u64()?), fields.u64()?));
            }
            producers.restore_generation(generation.into())?;
        }
        REPLIES => {
            while !fields.0.is_empty() {
                let number =
                    Number { producer: ProducerId(fields.u64()?), sequence: fields.u64()? };
                producers.keep_reply(number, Receipt::decode(fields)?);
            }
        }
        VOID => {
            while !fields.0.is_empty() {
                void.insert(fields.offset()?);
            }
        }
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
