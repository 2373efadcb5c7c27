//! Lets appends in only while the disk has room for a snapshot of the state, without which the log
//! could not be compacted.
//!
//! The size of that snapshot is estimated from the last one that was written or measured, as if each
//! entry since had grown the state. Only when that does not fit is the state measured again.

use std::ops::Range;

use super::engine::Engine;
use super::machine::StateMachine;
use crate::error::Result;
use crate::log::{Demand, Kind};
use crate::snapshot::SnapshotWriter;
use crate::snapshot::set::SnapshotInfo;
use crate::units::Offset;

impl<S: StateMachine> Engine<S> {
    /// Gives offsets to a client's `entries`. The caller commits and applies them.
    pub fn admit<'a>(
        &self,
        entries: impl Iterator<Item = (Kind, &'a [u8])> + Clone,
    ) -> Result<Range<Offset>> {
        loop {
            match self.log().try_admit(entries.clone())? {
                Some(offsets) => return Ok(offsets),
                None => self.make_room(Demand::of(entries.clone()))?,
            }
        }
    }

    /// Does whatever it takes for the log to admit `demand`, or says why it cannot.
    pub fn make_room(&self, demand: Demand) -> Result<()> {
        let fits = || self.log().make_room(demand, self.snapshot_estimate_bytes(demand));
        if fits()? {
            return Ok(());
        }
        // This also waits for a snapshot that is under way, whose draft takes room for the moment.
        let _one_at_a_time = self.lock_snapshots();
        self.measure_state();
        if fits()? {
            return Ok(());
        }
        // A member's log is cut by Raft alone.
        if self.options().retention.is_on() && !self.owner().is_replicated() {
            self.cut_as_deep_as_retention_allows();
            if fits()? {
                return Ok(());
            }
        }
        // What the entries that are not yet applied add to the state is only a guess.
        let is_final = self.applied() == self.log().end();
        Err(self.log().no_room(is_final, self.known_state_size().size_bytes))
    }

    /// Whether appends were refused for want of room, and the disk has none to spare even now. It
    /// needs no append to find that there is room again.
    #[cfg(feature = "replica")]
    pub fn lacks_room(&self) -> bool {
        const SPARE_BYTES: u64 = 1 << 20;
        let log = self.log();
        log.is_refusing()
            && !log.fits(self.snapshot_estimate_bytes(Demand::default()) + SPARE_BYTES)
    }

    pub(super) fn snapshot_estimate_bytes(&self, demand: Demand) -> u64 {
        let known = self.known_state_size();
        let appended_bytes = self.log().end().bytes_before.saturating_sub(known.at.bytes_before);
        // An item in a snapshot may be somewhat larger than the entry that made it.
        known.size_bytes + (appended_bytes + demand.record_bytes) * 3 / 2
    }

    /// Writes a snapshot to nowhere, to learn its size.
    pub(super) fn measure_state(&self) {
        let known = self.known_state_size();
        if known.at == self.applied() {
            return;
        }
        let Ok(machine) = self.try_frozen() else { return };
        let mut writer = SnapshotWriter::counting(machine.applied);
        let measured = machine.write_to(&mut writer).and_then(|()| writer.finish());
        // Room would not help a state that cannot be written. A real snapshot reports the failure.
        let size_bytes = measured.unwrap_or(known.size_bytes);
        self.note_state_size(SnapshotInfo { at: machine.applied, size_bytes });
    }
}
