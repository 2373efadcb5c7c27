//! Backups and restores on the simulated disk.

mod crashes;
mod restores;
pub(crate) mod sample;
mod streams;
