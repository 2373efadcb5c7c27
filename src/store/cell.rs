//! The lock around the state, and its two defences against the user's code.
//!
//! - A panic in the middle of a change may leave half of it. The state is then *poisoned*, and is
//!   neither shown nor put in a snapshot again. The log is whole, and the next start replays it.
//! - A thread that calls the store while it holds the state would wait for itself. It gets an error.

use std::cell::RefCell;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::OnceLock;

use parking_lot::{MappedRwLockReadGuard, MappedRwLockWriteGuard, Mutex, Once};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::machine::{Machine, StateMachine};
use crate::error::{Error, Misuse, Result, panic_message};
use crate::units::Boundary;

thread_local! {
    /// The cells that this thread holds.
    static HELD: RefCell<Vec<Hold>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct StateCell<S> {
    holder: RwLock<Box<dyn Holder<S>>>,
    /// Run by the first to [share](Self::share) the state.
    sharing: Once,
    /// How far the state is applied: a copy, for callers that must not wait for the state's lock.
    applied: Mutex<Boundary>,
    /// The message of the panic that poisoned the state.
    poison: OnceLock<String>,
}

/// A state need not be `Sync`, and then no two threads may look at it at once. So it starts out in a
/// `Mutex`, which can be shared whatever it holds, and which is never locked. It comes out of that when
/// a caller who knows that it is `Sync` first asks to [share](StateCell::share) it.
trait Holder<S>: Send + Sync {
    fn exclusive(&mut self) -> &mut Machine<S>;
    fn shared(&self) -> Option<&Machine<S>>;
}

impl<S: Send> Holder<S> for Mutex<Machine<S>> {
    fn exclusive(&mut self) -> &mut Machine<S> {
        self.get_mut()
    }

    fn shared(&self) -> Option<&Machine<S>> {
        None
    }
}

impl<S: Send + Sync> Holder<S> for Machine<S> {
    fn exclusive(&mut self) -> &mut Machine<S> {
        self
    }

    fn shared(&self) -> Option<&Machine<S>> {
        Some(self)
    }
}

impl<S: StateMachine> StateCell<S> {
    pub fn new(machine: Machine<S>) -> Self {
        Self {
            applied: Mutex::new(machine.applied),
            holder: RwLock::new(Box::new(Mutex::new(machine))),
            sharing: Once::new(),
            poison: OnceLock::new(),
        }
    }

    pub fn id(&self) -> CellId {
        CellId(std::ptr::from_ref(self).addr())
    }

    pub fn applied(&self) -> Boundary {
        *self.applied.lock()
    }

    /// Whether this thread could have the state, by waiting for it.
    pub fn expect_usable(&self) -> Result<()> {
        self.id().expect_not_held()?;
        self.expect_not_poisoned()
    }

    /// The state, for this thread alone.
    pub fn lock(&self) -> Result<TrackedGuard<MappedRwLockWriteGuard<'_, Machine<S>>>> {
        self.id().expect_not_held()?;
        let machine = RwLockWriteGuard::map(self.holder.write(), |holder| holder.exclusive());
        self.guard(machine, false)
    }

    /// As [`Self::lock`], unless that would wait or fail.
    #[cfg(feature = "node")]
    pub fn try_lock(&self) -> Option<TrackedGuard<MappedRwLockWriteGuard<'_, Machine<S>>>> {
        let machine = RwLockWriteGuard::map(self.holder.try_write()?, |holder| holder.exclusive());
        self.guard(machine, false).ok()
    }

    /// The state, beside other threads that share it.
    pub fn share(&self) -> Result<TrackedGuard<MappedRwLockReadGuard<'_, Machine<S>>>>
    where
        S: Sync,
    {
        let holder = if (Hold { cell: self.id(), is_shared: true }).exists() {
            // A writer that is waiting waits for this very thread, and so cannot go first.
            self.holder.read_recursive()
        } else {
            self.id().expect_not_held()?;
            self.sharing.call_once(|| {
                let mut holder = self.holder.write();
                *holder = Box::new(std::mem::take(holder.exclusive()));
            });
            self.holder.read()
        };
        let machine =
            RwLockReadGuard::map(holder, |it| it.shared().expect("it is shared for good"));
        self.guard(machine, true)
    }

    /// Makes this thread's calls to the store fail while it replays entries into a second state.
    /// Such calls from `apply` failed the first time too, and the replay must give the same result.
    pub fn as_if_held(&self) -> TrackedGuard<()> {
        self.listed((), false)
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Machine<S>) -> T) -> Result<T> {
        let mut machine = self.lock()?;
        let changed = catch_unwind(AssertUnwindSafe(|| change(&mut machine.inner)));
        let result = changed.unwrap_or_else(|panic| {
            self.poison.get_or_init(|| panic_message(&*panic).to_owned());
            resume_unwind(panic)
        });
        *self.applied.lock() = machine.applied;
        Ok(result)
    }

    fn guard<G>(&self, inner: G, is_shared: bool) -> Result<TrackedGuard<G>> {
        self.expect_not_poisoned()?;
        Ok(self.listed(inner, is_shared))
    }

    fn listed<G>(&self, inner: G, is_shared: bool) -> TrackedGuard<G> {
        let hold = Hold { cell: self.id(), is_shared };
        // The list is gone in a thread that is ending, which then goes unchecked.
        let _ = HELD.try_with(|held| held.borrow_mut().push(hold));
        TrackedGuard { inner, hold }
    }

    fn expect_not_poisoned(&self) -> Result<()> {
        let Some(message) = self.poison.get() else { return Ok(()) };
        Err(Error::state_machine(format!(
            "it panicked with {message:?}, and may have applied half of an entry; no entry is \
             lost, so fix the cause and open the directory again"
        )))
    }
}

/// Tells one cell from all others that exist.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct CellId(usize);

impl CellId {
    pub fn expect_not_held(self) -> Result<()> {
        if HELD.try_with(|held| held.borrow().iter().any(|hold| hold.cell == self)) == Ok(true) {
            return Err(Error::state_machine(Misuse(
                "the call came from inside `apply` or `with_state`, or while the guard from `state` \
                 was held, and would have waited for itself",
            )));
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Hold {
    cell: CellId,
    is_shared: bool,
}

impl Hold {
    fn exists(self) -> bool {
        HELD.try_with(|held| held.borrow().contains(&self)) == Ok(true)
    }
}

/// A lock guard that is listed in [`HELD`] for as long as it lives.
pub(super) struct TrackedGuard<G> {
    inner: G,
    hold: Hold,
}

impl<G: Deref> Deref for TrackedGuard<G> {
    type Target = G::Target;

    fn deref(&self) -> &Self::Target {
        &self.inner
    }
}

impl<G> Drop for TrackedGuard<G> {
    fn drop(&mut self) {
        let _ = HELD.try_with(|held| {
            let mut held = held.borrow_mut();
            if let Some(index) = held.iter().rposition(|hold| *hold == self.hold) {
                held.swap_remove(index);
            }
        });
    }
}
