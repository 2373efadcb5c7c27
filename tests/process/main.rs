//! The real binary as a process: killed, signalled, traced, and short of memory or disk space.

#![cfg(unix)]

#[path = "../common/mod.rs"]
mod common;

mod cluster;
mod directories;
mod exits;
mod full_disk;
mod host;
mod kill;
mod memory;
mod released_formats;
mod syscalls;
