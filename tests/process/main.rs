//! The real binary as a process: killed, signalled, traced, and short of memory or disk space.

#![cfg(unix)]

#[path = "../common/mod.rs"]
mod common;

mod clock;
mod cluster;
mod compaction_lines;
mod directories;
mod disk_reserve;
mod exits;
mod followers;
mod foreign_files;
mod full_disk;
mod healing;
mod host;
mod idle;
mod isolation;
mod kill;
mod memory;
mod moved_directories;
mod other_states;
mod reclaiming;
mod retries;
mod router;
mod syscalls;
mod waits;
mod witnesses;
