//! Replacing a member's history with a snapshot from its leader.
//!
//! The snapshot arrives under a name that recovery deletes, unless the log starts at its offset. So
//! the commit point is again the log's new start: before it the old state is whole, after it the new.

use parking_lot::Mutex;

use super::engine::Engine;
use super::machine::{Machine, StateMachine};
use crate::disk::Access;
use crate::error::Result;
use crate::log::Reclaim;
use crate::log::format::signature::vacate;
use crate::snapshot::format::{SNAPSHOT, SNAPSHOT_INCOMING, SnapshotHeader};
use crate::snapshot::set::SnapshotInfo;
use crate::units::Boundary;

impl<S: StateMachine> Engine<S> {
    /// Installs the incoming snapshot at `at`, which the caller has checked whole. The entries after
    /// it stay if the log agrees with it on the term there.
    ///
    /// The state is read from the file, unless the caller has `restored` it. That is taken only past
    /// the commit point, and so is still there for another try after a full disk.
    pub fn install(&self, at: Boundary, restored: &Mutex<Option<Machine<S>>>) -> Result<()> {
        let _one_at_a_time = self.lock_snapshots();
        let (dir, name) = (self.log.dir(), SNAPSHOT_INCOMING.name(at.offset));
        let file = dir.open(&name, Access::Write)?;
        SnapshotHeader { log_id: self.log.id(), at }.write(&file)?;
        if at.offset > self.log.first_offset() {
            // Recovery would prefer a snapshot of our own at this offset, which may be damaged.
            self.snapshots.forget(at.offset);
            vacate(dir, &SNAPSHOT.name(at.offset), Some(self.log.id()))?;
            dir.remove(&SNAPSHOT.name(at.offset))?;
        }
        // After the commit point, this file is all that stands for the entries below it,
        file.sync()?;
        // and recovery finds it by this name.
        dir.sync()?;

        self.log.commit_to(self.log.next_offset())?;
        let agrees =
            at.offset <= self.log.next_offset() && self.log.boundary(at.offset)?.term == at.term;
        self.logging_cut(|| if agrees { self.log.start_at(at, true) } else { self.log.reset(at) })?;
        let size_bytes = file.end()?.0;
        self.note_state_size(self.snapshots.publish(&name, SnapshotInfo { at, size_bytes })?);

        let restore = |machine: &mut Machine<S>| {
            // The old state goes first, so that reading the file does not make two in memory.
            *machine = Machine::default();
            let restored = restored.lock().take_if(|restored| restored.applied == at);
            *machine = match restored {
                Some(restored) => restored,
                None => Machine::restore(self.snapshots.read(at.offset)?)?,
            };
            (self.set_up)(&mut machine.state);
            Ok(())
        };
        self.state.change(restore).flatten()?;
        self.delete_compacted(Reclaim::WholeSegments)
    }
}
