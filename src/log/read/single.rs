//! Reading one entry by its offset. Only its record is read, and not the batch around it.

use super::extents::Extent;
use super::index::Slot;
use super::scanner::BAD_PAYLOAD;
use super::view::{Located, View};
use crate::codec::Fields;
use crate::disk::File;
use crate::error::{Error, Result};
use crate::log::format::names::INDEX;
use crate::log::format::record::{Kind, RECORD_HEADER_BYTES, Record, record_bytes};
use crate::log::format::segment::Segment;
use crate::units::{Offset, Position};

impl View {
    /// Reads one entry, and checks it.
    pub fn read(&self, offset: Offset) -> Result<(Kind, Vec<u8>)> {
        self.read_record(offset).map_err(|error| self.unless_compacted(offset, error))
    }

    fn read_record(&self, offset: Offset) -> Result<(Kind, Vec<u8>)> {
        let catalog = self.catalog.read();
        catalog.expect_entry(offset)?;
        let segment = *catalog.segment_for(offset);
        let is_sealed = segment.first() < catalog.newest().first();
        if is_sealed && let Some(extent) = self.extents.get(&segment, offset) {
            let file = self.open_segment(&segment, offset)?;
            drop(catalog);
            return read_extent(&file, &segment, extent, offset, Position(0));
        }
        let Located { slot, file, .. } = self.locate_in(catalog, offset)?;
        if is_sealed {
            self.extents.note_miss(&segment, offset, |first, extents| {
                // Whatever fails here, later reads look in the index as this one did.
                if let Ok(index) = self.handles.open(INDEX, &segment.header) {
                    let _ = Slot::read_extents(&index, &segment, first, extents);
                }
            });
        }
        read_extent(&file, &segment, slot.extent(), offset, slot.batch())
    }
}

/// Reads and checks the entry at `offset`. If `extent` does not lead to it, the damage is reported
/// at `batch`.
fn read_extent(
    file: &File,
    segment: &Segment,
    extent: Extent,
    offset: Offset,
    batch: Position,
) -> Result<(Kind, Vec<u8>)> {
    let (tag, size_bytes) = (extent.tag, record_bytes(extent.tag.payload_bytes()));
    let Some(position) = extent.position().filter(|&start| start + size_bytes <= segment.size)
    else {
        return Err(file.damaged(batch, Some(offset), "its batch cannot be read"));
    };
    let mut bytes = file.read_vec(size_bytes as usize, position)?;
    match Record::decode(&mut Fields(&bytes)) {
        Some(record) if record.tag == tag && record.is_intact_in(segment.header.seed()) => {}
        _ => return Err(file.damaged(position, Some(offset), BAD_PAYLOAD)),
    }
    if tag.kind() == Kind::LOST {
        return Err(Error::Lost { offset });
    }
    bytes.drain(..RECORD_HEADER_BYTES);
    Ok((tag.kind(), bytes))
}
