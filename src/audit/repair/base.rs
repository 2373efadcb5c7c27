//! What is left of a damaged base snapshot.

use crate::audit::checked_log::CheckedLog;
use crate::audit::damage::DamagedPlace;
use crate::audit::inventory::Inventory;
use crate::disk::{Access, Dir};
use crate::error::Result;
use crate::snapshot::SnapshotReader;
use crate::snapshot::format::{SNAPSHOT, SnapshotHeader};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct SalvagedBase {
    /// How many items lie before the damage.
    pub items: u64,
    /// The trailer proves that those are all, so only the header was damaged.
    pub is_whole: bool,
}

impl SalvagedBase {
    /// `None` if the base is sound, or the log needs none.
    pub fn find(dir: &Dir, log: &CheckedLog) -> Result<Option<Self>> {
        let base_is_damaged = log.snapshots.first().is_some_and(|base| base.verdict.is_err());
        if !log.inventory.needs_base() || !base_is_damaged {
            return Ok(None);
        }
        Self::read(dir, &log.inventory, |_| Ok(())).map(Some)
    }

    /// Hands each item that passes its checks to `visit`.
    pub fn read(
        dir: &Dir,
        inventory: &Inventory,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<Self> {
        let start = inventory.start();
        let expected = SnapshotHeader { log_id: inventory.log_id(), at: inventory.metadata.start };
        // The items of another log, or of another offset, are not remains of this base.
        if let Some(Ok(found)) = inventory.snapshots.get(&start)
            && (found.log_id != expected.log_id || found.at.offset != start)
        {
            return Ok(Self::default());
        }
        let Some(file) = dir.open_if_present(&SNAPSHOT.name(start), Access::Read)? else {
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
