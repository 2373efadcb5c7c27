//! The lock around the state, and its two defences against the user's code.
//!
//! - A panic in the middle of a change may leave half of it. The state is then *poisoned*, and is
//!   neither shown nor put in a snapshot again. The log is whole, and the next start replays it.
//! - A thread that calls the store while it holds the state would wait for itself. It gets an error.

use std::cell::RefCell;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::machine::Machine;
use crate::error::{Error, Result};
use crate::units::Boundary;

thread_local! {
    /// The addresses of the cells that this thread holds.
    static HELD: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct StateCell<S> {
    machine: Mutex<Machine<S>>,
    /// A copy, for those who must not wait for the state.
    applied: Mutex<Boundary>,
    is_poisoned: AtomicBool,
}

impl<S> StateCell<S> {
    pub fn new(machine: Machine<S>) -> Self {
        let applied = Mutex::new(machine.applied);
        Self { machine: Mutex::new(machine), applied, is_poisoned: AtomicBool::new(false) }
    }

    pub fn applied(&self) -> Boundary {
        *self.applied.lock()
    }

    /// Whether this thread could have the state, by waiting for it.
    pub fn expect_usable(&self) -> Result<()> {
        if HELD.try_with(|held| held.borrow().contains(&self.address())) == Ok(true) {
            return Err(Error::state_machine(
                "the store was called from inside `apply`, or while the guard from `state` was \
                 held, and would have waited for itself",
            ));
        }
        if self.is_poisoned.load(Ordering::Acquire) {
            return Err(Error::state_machine(
                "it panicked, and may have applied half of an entry; no entry is lost, so open \
                 the store again",
            ));
        }
        Ok(())
    }

    pub fn lock(&self) -> Result<Guard<MutexGuard<'_, Machine<S>>>> {
        self.expect_usable()?;
        let machine = self.machine.lock();
        // The thread that we waited for may have panicked.
        self.expect_usable()?;
        Ok(Guard { inner: machine, _mark: Mark::new(self.address()) })
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Machine<S>) -> T) -> Result<T> {
        let mut machine = self.lock()?;
        let poison = SetOnDrop(&self.is_poisoned);
        let result = change(&mut machine.inner);
        std::mem::forget(poison);
        *self.applied.lock() = machine.applied;
        Ok(result)
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

/// Holds the state, and lets the cell know which thread does.
pub(super) struct Guard<G> {
    inner: G,
    _mark: Mark,
}

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &Self::Target {
        &self.inner
    }
}

/// One item of [`HELD`]. That list is gone in a thread that is ending, which then goes unchecked.
struct Mark(usize);

impl Mark {
    fn new(address: usize) -> Self {
        let _ = HELD.try_with(|held| held.borrow_mut().push(address));
        Self(address)
    }
}

impl Drop for Mark {
    fn drop(&mut self) {
        let _ = HELD.try_with(|held| {
            let mut held = held.borrow_mut();
            if let Some(index) = held.iter().rposition(|&address| address == self.0) {
                held.swap_remove(index);
            }
        });
    }
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Release);
    }
}
