//! Admits appends only while the disk has space for a snapshot of the state, without which the log
//! could not be compacted.
//!
//! The size of that snapshot is estimated from the last one that was written or measured, as if each
//! entry since had grown the state. Only when that does not fit is the state measured again.
//!
//! Space is found in three steps, on a member too: [`Engine::find_space`], the compaction that
//! [`Engine::cut_to_free_space`] gives, and [`Engine::admit_or_refuse`].

use std::ops::Range;

use super::engine::Engine;
use super::machine::StateMachine;
use crate::error::Result;
use crate::log::{Demand, Kind, ReserveSize};
use crate::snapshot::SnapshotWriter;
use crate::snapshot::set::SnapshotInfo;
use crate::units::Offset;

/// The headroom for deletions is this many blocks,
const HEADROOM_BLOCKS: u64 = 16;
/// and one part in this many of the state, since a larger state takes more deletions to shrink.
const HEADROOM_SHARE_OF_STATE: u64 = 16;

impl<S: StateMachine> Engine<S> {
    /// Gives offsets to a client's `entries`. The caller commits and applies them.
    pub fn admit<'a>(
        &self,
        entries: impl Iterator<Item = (Kind, &'a [u8])> + Clone,
    ) -> Result<Range<Offset>> {
        loop {
            match self.log().try_admit(entries.clone())? {
                Some(offsets) => return Ok(offsets),
                None => {
                    let has_priority = Self::are_deletions(entries.clone());
                    self.ensure_space(Demand { has_priority, ..Demand::of(entries.clone()) })?;
                }
            }
        }
    }

    /// Whether `entries` can only shrink the state, and so have priority on a full disk.
    pub fn are_deletions<'a>(mut entries: impl Iterator<Item = (Kind, &'a [u8])>) -> bool {
        let Some(is_deletion) = S::HINTS.is_deletion else { return false };
        entries.all(|(kind, payload)| is_deletion(kind, payload))
    }

    /// Does whatever it takes for a lone store's log to admit `demand`, or says why it cannot.
    pub fn ensure_space(&self, demand: Demand) -> Result<()> {
        if self.find_space(demand)? {
            return Ok(());
        }
        let _one_at_a_time = self.lock_snapshots();
        if let Some(compaction) = self.cut_to_free_space(demand)?
            && let Err(error) = self.carry_out(&compaction)
        {
            self.note_failure_to_free_space(&error.to_string());
        }
        self.admit_or_refuse(demand)
    }

    /// Reserves disk space for `demand`, if that is possible without deleting anything.
    pub fn find_space(&self, demand: Demand) -> Result<bool> {
        let fits = || self.log().reserve_space(demand, self.reserve(demand));
        if fits()? {
            return Ok(true);
        }
        // The lock also waits for any snapshot under way, whose temp file takes space for the
        // moment.
        let _one_at_a_time = self.lock_snapshots();
        self.measure_state();
        fits()
    }

    /// Reserves space for `demand` after retention has cut all that it may. As a last resort it
    /// removes snapshots that only speed up recovery.
    pub fn admit_or_refuse(&self, demand: Demand) -> Result<()> {
        let _one_at_a_time = self.lock_snapshots();
        if self.find_space(demand)? {
            return Ok(());
        }
        let needed_bytes = self.reserve(demand).snapshot_bytes + demand.record_bytes;
        if self.displace_snapshots(needed_bytes) && self.find_space(demand)? {
            return Ok(());
        }
        // What the entries that are not yet applied add to the state is only a guess.
        let is_final = self.applied() == self.log().end();
        // A client's large write may be refused by a disk that is fine. A leader's entries must fit.
        self.note_required(if demand.has_priority { demand } else { Demand::default() });
        #[cfg(feature = "replica")]
        let note = self.note_on_set_aside();
        #[cfg(not(feature = "replica"))]
        let note = String::new();
        Err(self.log().disk_full_error(is_final, self.known_state_size().size_bytes, &note))
    }

    /// Whether appends were refused for lack of disk space, and the disk is still that full. It
    /// checks the disk itself, so it turns false without waiting for an append.
    #[cfg(feature = "replica")]
    pub fn lacks_space(&self) -> bool {
        const SPARE_BYTES: u64 = 1 << 20;
        let log = self.log();
        let required = self.required();
        let ReserveSize { snapshot_bytes, headroom_bytes } = self.reserve(required);
        let spare_bytes = required.record_bytes.max(SPARE_BYTES);
        log.is_refusing() && !log.fits(snapshot_bytes + headroom_bytes + spare_bytes)
    }

    /// Whether the log has taken four fifths of the space that it can have before appends are refused.
    #[cfg(feature = "replica")]
    pub fn is_disk_low(&self) -> bool {
        let log = self.log();
        let is_low = || {
            let held_bytes =
                log.end().bytes_before.saturating_sub(log.start_boundary().bytes_before);
            let ReserveSize { snapshot_bytes, headroom_bytes } = self.reserve(Demand::default());
            !log.fits(snapshot_bytes + headroom_bytes + held_bytes / 4)
        };
        is_low() && {
            let _one_at_a_time = self.lock_snapshots();
            self.measure_state();
            is_low()
        }
    }

    fn reserve(&self, demand: Demand) -> ReserveSize {
        let headroom_bytes = HEADROOM_BLOCKS * self.log().dir().limits().block_bytes
            + self.known_state_size().size_bytes / HEADROOM_SHARE_OF_STATE;
        ReserveSize {
            snapshot_bytes: self.snapshot_estimate_bytes(demand),
            headroom_bytes: if S::HINTS.is_deletion.is_some() { headroom_bytes } else { 0 },
        }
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
        // If the state cannot be written, keep the old size. The next real snapshot reports the
        // failure.
        let size_bytes = measured.unwrap_or(known.size_bytes);
        self.note_state_size(SnapshotInfo { at: machine.applied, size_bytes });
    }
}
