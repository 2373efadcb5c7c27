//! Makes a file's checksums fit its edited bytes. Each gives up where the layout is past following.

use crc32fast::hash;

use crate::codec::Fields;
use crate::log::format::batch::BATCH_HEADER_BYTES;
use crate::log::format::record::{RECORD_HEADER_BYTES, Tag};
use crate::log::format::segment::{FIRST_BATCH, SegmentHeader};

/// Where a header's body starts.
const BODY: usize = 20;

fn get(bytes: &[u8], start: usize) -> Option<usize> {
    Some(Fields(bytes.get(start..)?).u32()? as usize)
}

fn set(bytes: &mut [u8], start: usize, crc: u32) -> Option<()> {
    bytes.get_mut(start..start + 4).map(|field| field.copy_from_slice(&crc.to_le_bytes()))
}

pub(super) fn header(bytes: &mut [u8]) -> Option<()> {
    set(bytes, 12, hash(bytes.get(..12)?))?;
    let end = BODY + get(bytes, 16)?;
    set(bytes, end, hash(bytes.get(16..end)?))
}

fn segment_header(bytes: &[u8]) -> Option<SegmentHeader> {
    SegmentHeader::parse(&mut Fields(bytes.get(BODY..)?))
}

pub(super) fn segment(bytes: &mut [u8]) -> Option<()> {
    header(bytes)?;
    let seed = segment_header(bytes)?.seed();
    let mut batch = FIRST_BATCH.0 as usize;
    while bytes.get(batch) != Some(&0) {
        let mut record = batch + BATCH_HEADER_BYTES;
        let (checked, end) = (batch..record - 4, record + get(bytes, batch + 8)?);
        let mut frame = Vec::new();
        while record < end
            && let Some(tag) = get(bytes, record)
            && let Some(payload) = bytes.get(record + RECORD_HEADER_BYTES..)
            && let Some(payload) = payload.get(..Tag(tag as u32).payload_bytes())
        {
            let (crc, size_bytes) = (hash(payload), RECORD_HEADER_BYTES + payload.len());
            set(bytes, record + 4, crc)?;
            frame.extend(&bytes[record..][..RECORD_HEADER_BYTES]);
            record += size_bytes;
        }
        set(bytes, batch + 12, hash(&frame))?;
        set(bytes, checked.end, seed.crc(batch as u64, bytes.get(checked)?))?;
        batch = end;
    }
    Some(())
}

pub(super) fn snapshot(bytes: &mut [u8]) -> Option<()> {
    header(bytes)?;
    let mut tallied = bytes.get(BODY + 8..BODY + 32)?.to_vec();
    let mut block = BODY + 36;
    while let data_bytes @ 1.. = get(bytes, block)? {
        set(bytes, block + 4, hash(bytes.get(block + 8..block + 8 + data_bytes)?))?;
        tallied.extend(&bytes[block..block + 8]);
        block += 8 + data_bytes;
    }
    tallied.extend(bytes.get(block + 4..block + 12)?);
    set(bytes, block + 12, hash(&tallied))
}

pub(super) fn index(bytes: &mut [u8], segment: &[u8]) -> Option<()> {
    let header = segment_header(segment)?;
    for (offset, slot) in (header.first().0..).zip(bytes.chunks_exact_mut(16)) {
        set(slot, 12, header.seed().crc(offset, &slot[..12]))?;
    }
    Some(())
}
