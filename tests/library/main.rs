//! The public API on the real disk, as a program that embeds the library sees it.

mod errors;
mod following;
mod log;
mod models;
mod reuse;
mod sharing;
mod store;
mod threads;
mod user_code;
mod verify;

use std::fs;
use std::path::Path;

use walnode::{Entry, Options, SnapshotReader, SnapshotWriter, StateMachine, StoreOptions};

/// A state that is every payload so far.
#[derive(Clone, Debug, Default, PartialEq)]
struct History(Vec<Vec<u8>>);

impl StateMachine for History {
    /// How many entries came before.
    type Output = u64;

    fn apply(&mut self, entry: Entry<'_>) -> u64 {
        self.0.push(entry.payload().to_vec());
        self.0.len() as u64 - 1
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
        self.0.iter().try_for_each(|payload| writer.put(payload))
    }

    fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
        let mut payloads = Vec::new();
        while let Some(item) = reader.next_item()? {
            payloads.push(item.to_vec());
        }
        Ok(Self(payloads))
    }
}

fn small_segments() -> Options {
    Options::default().max_segment_bytes(1000)
}

fn small_store() -> StoreOptions {
    StoreOptions::default().log(small_segments())
}

/// The offsets in the names of the files that end in `suffix`, in order.
fn offsets_of(directory: impl AsRef<Path>, suffix: &str) -> Vec<u64> {
    let names = fs::read_dir(directory).unwrap().map(|file| file.unwrap().file_name());
    let offset = |name: std::ffi::OsString| name.to_str()?.strip_suffix(suffix)?.parse().ok();
    let mut offsets: Vec<_> = names.filter_map(offset).collect();
    offsets.sort_unstable();
    offsets
}

/// Waits for a background thread. The limit is there only so that a failure is not a hang.
#[track_caller]
fn eventually(condition: impl Fn() -> bool) {
    for _ in 0..60_000 {
        if condition() {
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    panic!("it never happened");
}
