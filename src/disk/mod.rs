//! File access: the one place where the engine meets the operating system.
//!
//! [`Disk`] is a single flat directory. The engine assumes no more of it than this:
//!
//! - A file's bytes and length are durable once its sync returns; a name, once the directory's does.
//! - A rename is atomic.
//! - Losing power during a write harms only the bytes that the write changes.
//!
//! The layers above use it through [`Dir`] and [`File`], which put the path into each error.

mod clock;
mod dir;
mod file;
mod landmark;
mod reopened;
mod traits;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

pub(crate) use dir::Dir;
pub(crate) use file::File;
pub(crate) use landmark::Landmark;
pub(crate) use traits::{Access, Lock};
#[cfg(any(test, fuzzing))]
pub(crate) use traits::{Disk, DiskFile, Limits};
