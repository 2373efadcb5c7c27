//! What is left of a damaged base snapshot.

use crate::audit::checker::CheckedLog;
use crate::audit::damage::DamagedPlace;
use crate::audit::inventory::Inventory;
use crate::disk::{Access, Dir};
use crate::error::Result;
use crate::snapshot::SnapshotReader;
use crate::snapshot::format::{SNAPSHOT, SnapshotHeader};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Remains {
    /// How many items lie before the damage.
    pub items: u64,
    /// The trailer proves that those are all, so only the header was damaged.
    pub is_whole: bool,
}

impl Remains {
    /// `None` if the base is sound, or the log needs none.
    pub fn find(dir: &Dir, findings: &CheckedLog) -> Result<Option<Self>> {
        let is_lost = findings.layout.needs_base()
            && findings.snapshots.first().is_some_and(|base| base.verdict.is_err());
        is_lost.then(|| Self::read(dir, &findings.layout, |_| Ok(()))).transpose()
    }

    /// Hands each item that passes its checks to `visit`.
    pub fn read(
        dir: &Dir,
        layout: &Inventory,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<Self> {
        let expected = SnapshotHeader { log_id: layout.log_id(), at: layout.metadata.start };
        let is_another = |found: &SnapshotHeader| {
            (found.log_id, found.at.offset) != (expected.log_id, expected.at.offset)
        };
        let found = layout.snapshots.get(&layout.start()).and_then(|header| header.as_ref().ok());
        let file = dir.open_if_present(&SNAPSHOT.name(layout.start()), Access::Read)?;
        let Some(file) = file.filter(|_| !found.is_some_and(is_another)) else {
            return Ok(Self::default());
        };
        let mut reader = SnapshotReader::with_header(file, expected)?;
        let mut items = 0;
        loop {
            match DamagedPlace::catch(reader.next_item())? {
                Ok(Some(item)) => visit(item)?,
                end => return Ok(Self { items, is_whole: end.is_ok() }),
            }
            items += 1;
        }
    }
}
