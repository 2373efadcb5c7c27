//! A log joined to a state machine: recovery, snapshots, compaction and retention.
//!
//! An entry is applied only once it is committed, so the state never shows what a crash could take back.

mod handle;

mod admission;
mod cell;
mod compaction;
pub(crate) mod engine;
pub(crate) mod history;
#[cfg(any(test, feature = "node"))]
mod install;
mod line;
pub(crate) mod machine;
pub(crate) mod maintenance;
mod options;
mod retention;

pub use handle::Store;
pub use machine::StateMachine;
pub use options::StoreOptions;
