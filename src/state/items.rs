//! The node's state as a snapshot's items. Each starts with a tag byte.

use super::json::Json;
use super::topics::{Partition, PartitionId, Place};
use super::{Membership, State};
use crate::codec::{Fields, Put};
use crate::error::{Error, Result};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::units::Term;

const KEY: u8 = 1;
const PARTITION: u8 = 2;
/// Some of the places of a partition that came earlier.
const PLACES: u8 = 3;
const COMMITTED: u8 = 4;
const MEMBERSHIP: u8 = 5;

const PLACES_PER_ITEM: usize = 4096;

pub(super) fn write(state: &State, writer: &mut SnapshotWriter) -> Result<()> {
    let mut buffer = Vec::new();
    let mut put = |tag: u8, fill: &mut dyn FnMut(&mut Vec<u8>)| {
        buffer.clear();
        buffer.push(tag);
        fill(&mut buffer);
        writer.put(&buffer)
    };
    if let Some(membership) = &state.membership {
        put(MEMBERSHIP, &mut |item| {
            item.put_u64(membership.offset.0);
            item.put_u64(membership.term.0);
            for voters in &membership.voters {
                item.put_u32(voters.len() as u32);
                voters.iter().for_each(|&voter| item.put_u64(voter));
            }
        })?;
    }
    for (key, value) in &state.keys {
        put(KEY, &mut |item| {
            item.put_bytes(key.text().as_bytes());
            item.put_bytes(value.text().as_bytes());
        })?;
    }
    for (id, partition) in &state.topics.partitions {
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
    for ((group, id), &offset) in &state.topics.committed {
        put(COMMITTED, &mut |item| {
            item.put_bytes(group.as_bytes());
            put_id(item, id);
            item.put_u64(offset);
        })?;
    }
    Ok(())
}

pub(super) fn read(reader: &mut SnapshotReader) -> Result<State> {
    let mut state = State::default();
    while let Some(item) = reader.next_item()? {
        read_item(&mut state, &mut Fields(item)).ok_or_else(|| {
            Error::state_machine("the snapshot was not written by this version of the walnode node")
        })?;
    }
    Ok(state)
}

fn read_item(state: &mut State, fields: &mut Fields<'_>) -> Option<()> {
    match fields.u8()? {
        KEY => {
            _ = state.keys.insert(Json::from_text(fields.text()?), Json::from_text(fields.text()?))
        }
        PARTITION => {
            let id = read_id(fields)?;
            let (end, bytes_sent) = (fields.counter()?, fields.counter()?);
            state
                .topics
                .partitions
                .insert(id, Partition { end, bytes_sent, ..Partition::default() });
        }
        PLACES => {
            let partition = state.topics.partitions.get_mut(&read_id(fields)?)?;
            while !fields.0.is_empty() {
                let place = Place { entry: fields.offset()?, bytes_before: fields.counter()? };
                let fits = place.bytes_before <= partition.bytes_sent
                    && (partition.places.len() as u64) < partition.end;
                partition.places.push_back(fits.then_some(place)?);
            }
        }
        COMMITTED => state.topics.commit(fields.text()?, read_id(fields)?, fields.u64()?, true),
        MEMBERSHIP => {
            let (offset, term) = (fields.offset()?, Term(fields.counter()?));
            let mut voters = Vec::new();
            while !fields.0.is_empty() {
                voters.push((0..fields.u32()?).map(|_| fields.u64()).collect::<Option<_>>()?);
            }
            state.membership = Some(Membership { offset, term, voters });
        }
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
