//! Follows a log that another process writes, and resumes where it stopped:
//! `cargo run --example consumer -- DIRECTORY BOOKMARK_FILE`

use std::error::Error;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use walnode::{Offset, ReadOnlyLog};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [directory, bookmark] = &arguments[..] else {
        return Err("usage: consumer DIRECTORY BOOKMARK_FILE".into());
    };
    let log = ReadOnlyLog::open(directory)?;
    let from = match std::fs::read_to_string(bookmark) {
        Ok(text) => Offset(text.trim().parse()?),
        Err(error) if error.kind() == ErrorKind::NotFound => log.first_offset()?,
        Err(error) => return Err(error.into()),
    };

    let mut follower = log.follow(from);
    while let Some(entry) = follower.next_entry(Duration::MAX)? {
        println!("{}: {:?}", entry.offset(), String::from_utf8_lossy(entry.payload()));
        // After a crash just here the entry is handled again, so none is ever missed.
        save(bookmark, entry.offset() + 1)?;
    }
    Ok(())
}

/// The rename leaves the old bookmark or the new one, whenever the process is killed.
fn save(bookmark: &Path, next: Offset) -> std::io::Result<()> {
    let temp = bookmark.with_added_extension("tmp");
    std::fs::write(&temp, next.to_string())?;
    std::fs::rename(temp, bookmark)
}
