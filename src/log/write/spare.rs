//! The file that becomes the next segment, filled with zeros in the background.
//!
//! It is there only for speed, so nothing that goes wrong with it can fail an append.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::format::names::SPARE;
use crate::log::format::signature::vacate;
use crate::units::Position;
use crate::worker::Worker;

/// The spare is filled and synced in steps of this size, so that an append's sync never queues
/// behind a long one.
const STEP_BYTES: u64 = 512 << 10;

pub(crate) struct Spare {
    dir: Dir,
    worker: Worker,
    /// The size to fill the file to. `None` if no filling is wanted.
    ordered: Mutex<Option<Position>>,
    /// The file so far. It is locked for each step of filling, so a roll can take it between two
    /// steps.
    filling: Mutex<Option<Filling>>,
}

struct Filling {
    file: File,
    filled: Position,
}

impl Spare {
    pub fn new(dir: Dir) -> Self {
        let worker = Worker::new("walnode-spare");
        Self { dir, worker, ordered: Mutex::default(), filling: Mutex::default() }
    }

    pub fn work_in_background(self: &Arc<Self>) {
        let spare = self.clone();
        self.worker.assign(move || {
            spare.fill();
            None
        });
    }

    pub fn order(&self, size: Position) {
        *self.ordered.lock() = Some(size);
        self.worker.wake();
    }

    pub fn is_being_filled(&self) -> bool {
        self.ordered.lock().is_some()
    }

    /// Hands the file over to a roll, even if it is only partly filled, and returns its size.
    pub fn take(&self) -> Option<Position> {
        *self.ordered.lock() = None;
        self.filling.lock().take().map(|filling| filling.filled)
    }

    /// Removes the file, to give its space back.
    pub fn discard(&self) {
        *self.ordered.lock() = None;
        self.remove(&mut self.filling.lock());
    }

    pub fn stop(&self) {
        self.discard();
        self.worker.stop();
    }

    /// Fills the file to the ordered size, unless it is taken or discarded meanwhile.
    pub fn fill(&self) {
        let mut filling = self.filling.lock();
        loop {
            let Some(size) = *self.ordered.lock() else { return };
            match self.fill_a_step(&mut filling, size) {
                // A roll that is waiting for the file goes first.
                Ok(filled) if filled < size => MutexGuard::bump(&mut filling),
                Ok(_) => break,
                Err(_) => break self.remove(&mut filling),
            }
        }
        *self.ordered.lock() = None;
    }

    fn fill_a_step(&self, filling: &mut Option<Filling>, size: Position) -> Result<Position> {
        let filling = match filling {
            Some(filling) => filling,
            None => {
                vacate(&self.dir, SPARE, None)?;
                let file = self.dir.open(SPARE, Access::Create)?;
                filling.insert(Filling { file, filled: Position(0) })
            }
        };
        let end = size.min(filling.filled + STEP_BYTES).max(filling.filled);
        filling.file.write_zeros(filling.filled..end)?;
        // Unsynced zeros can come back as garbage, which under a segment's name looks like entries.
        filling.file.sync()?;
        filling.filled = end;
        Ok(end)
    }

    fn remove(&self, filling: &mut Option<Filling>) {
        if filling.take().is_some() {
            // If this fails, the next spare or the next start replaces it.
            let _ = self.dir.remove(SPARE);
        }
    }
}
