//! The real disk, on Unix.
//!
//! A path can come to mean another directory at any moment, by a `chdir` or a `mv`. So the directory
//! is opened once, and every file is reached relative to that descriptor.

mod directory;
mod file;
mod handle;
mod lock;
mod sync;

pub(super) use directory::OsDisk;
