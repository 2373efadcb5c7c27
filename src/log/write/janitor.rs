//! Slow work that no append waits for: saving indexes, trimming sealed segments, preparing the next.
//!
//! None of it is needed for safety, so none of it can fail an append.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::space::ZEROS;
use crate::disk::{Access, File};
use crate::error::Result;
use crate::log::format::names::{INDEX, SPARE};
use crate::log::read::index::Index;
use crate::log::read::view::View;
use crate::units::Position;

/// The spare is filled and synced in steps, so that an append's sync never queues behind much of it.
const SPARE_STEP_BYTES: u64 = 512 << 10;

/// With this many sealed segments waiting, the writer does the next itself.
const MAX_WAITING_SEALS: usize = 4;

pub(in crate::log) struct Janitor {
    view: Arc<View>,
    chores: Mutex<Chores>,
    arrived: Condvar,
    /// Locked for each step of filling, so that a roll takes it between two.
    spare: Mutex<Option<Spare>>,
}

#[derive(Default)]
struct Chores {
    sealed: VecDeque<(File, Arc<Index>)>,
    spare_size: Option<Position>,
    closing: bool,
}

struct Spare {
    file: File,
    filled: Position,
}

impl Janitor {
    pub fn new(view: Arc<View>) -> Self {
        Self { view, chores: Mutex::default(), arrived: Condvar::new(), spare: Mutex::default() }
    }

    pub fn finish_sealing(&self, file: File, index: Arc<Index>) {
        let mut chores = self.chores.lock();
        if chores.sealed.len() < MAX_WAITING_SEALS {
            chores.sealed.push_back((file, index));
            self.arrived.notify_one();
        } else {
            drop(chores);
            self.seal(&file, &index);
        }
    }

    pub fn order_spare(&self, size: Position) {
        self.chores.lock().spare_size = Some(size);
        self.arrived.notify_one();
    }

    /// Gives up the spare file, however far it is filled, and says how far that is.
    pub fn take_spare(&self) -> Option<Position> {
        self.chores.lock().spare_size = None;
        self.spare.lock().take().map(|spare| spare.filled)
    }

    /// The janitor's thread.
    pub fn run(&self) {
        loop {
            while self.step() {}
            let mut chores = self.chores.lock();
            if chores.sealed.is_empty() && chores.spare_size.is_none() {
                if chores.closing {
                    return;
                }
                self.arrived.wait(&mut chores);
            }
        }
    }

    /// Does one piece of work, if there is any.
    pub fn step(&self) -> bool {
        let sealed = self.chores.lock().sealed.pop_front();
        if let Some((file, index)) = sealed {
            self.seal(&file, &index);
            return true;
        }
        let mut spare = self.spare.lock();
        // A roll that is waiting for the spare goes first.
        MutexGuard::bump(&mut spare);
        let Some(size) = self.chores.lock().spare_size else { return false };
        match self.fill(&mut spare, size) {
            Ok(filled) if filled < size => return true,
            Ok(_) => {}
            Err(_) => _ = self.discard(&mut spare),
        }
        self.chores.lock().spare_size = None;
        true
    }

    /// Lets the thread end once the sealed segments are done.
    pub fn stop(&self) {
        self.chores.lock().closing = true;
        self.free_space();
        self.arrived.notify_one();
    }

    /// Removes the spare, whose space is better used for entries. Returns whether there was one.
    pub fn free_space(&self) -> bool {
        self.chores.lock().spare_size = None;
        self.discard(&mut self.spare.lock())
    }

    fn discard(&self, spare: &mut Option<Spare>) -> bool {
        spare.take().is_some() && self.view.dir.remove(SPARE).is_ok()
    }

    fn seal(&self, file: &File, index: &Arc<Index>) {
        // No sync: what lies past a sealed segment's size means nothing.
        let _ = file.truncate(index.segment.size);
        // Holding on to the catalog would stall the writer, so a compaction may remove the segment
        // at any moment. Look afterwards, and leave no index behind.
        self.view.save_index(index);
        let oldest = self.view.catalog.read().segments[0].first();
        if index.segment.first() < oldest {
            let _ = self.view.dir.remove(&INDEX.name(index.segment.first()));
        }
    }

    fn fill(&self, spare: &mut Option<Spare>, size: Position) -> Result<Position> {
        let spare = match spare {
            Some(spare) => spare,
            None => {
                let file = self.view.dir.open(SPARE, Access::Create)?;
                spare.insert(Spare { file, filled: Position(0) })
            }
        };
        let step_end = size.min(spare.filled + SPARE_STEP_BYTES);
        while spare.filled < step_end {
            spare.file.write(&ZEROS, spare.filled)?;
            spare.filled += ZEROS.len() as u64;
        }
        // Unsynced zeros can come back as garbage, which under a segment's name looks like entries.
        spare.file.sync()?;
        Ok(spare.filled)
    }
}
