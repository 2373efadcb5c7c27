//! The headers of all segments, or of all snapshots, whether sound or not.

use std::collections::BTreeMap;

use super::damage::DamagedPlace;
use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::format::names::Family;
use crate::units::Offset;

/// The headers of one family's files, by the offsets in their names.
pub(crate) type Headers<H> = BTreeMap<Offset, Result<H, DamagedPlace>>;

/// A file that a running writer deletes meanwhile is left out.
pub(super) fn read_all<H>(
    dir: &Dir,
    family: Family,
    names: &[String],
    read: impl Fn(&File, Offset) -> Result<H>,
) -> Result<Headers<H>> {
    let mut headers = BTreeMap::new();
    for offset in family.among(names) {
        if let Some(file) = dir.open_if_present(&family.name(offset), Access::Read)? {
            headers.insert(offset, DamagedPlace::catch(read(&file, offset))?);
        }
    }
    Ok(headers)
}
