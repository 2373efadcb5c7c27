//! A log joined to a state machine: recovery, snapshots, compaction and retention.
//!
//! An entry is applied only once it is committed, so the state never shows a write that a crash
//! could undo.

mod full_disk;
mod handle;

mod admission;
mod applier;
pub(crate) mod cause;
mod cell;
pub(crate) mod compaction;
mod due;
pub(crate) mod engine;
pub(crate) mod hints;
pub(crate) mod history;
#[cfg(any(test, feature = "replica"))]
mod install;
pub(crate) mod machine;
pub(crate) mod maintenance;
mod options;
mod pipelining;
pub(crate) mod retention;
#[cfg(feature = "replica")]
pub(crate) mod set_aside;

pub use handle::Store;
pub use machine::StateMachine;
pub use options::StoreOptions;
pub use pipelining::Pending;
