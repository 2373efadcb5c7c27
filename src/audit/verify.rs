//! The audit as programs call it.

use std::io;
use std::path::Path;

use super::checker::{Checker, Depth};
use super::inventory::MetadataSource;
use crate::disk::Dir;
use crate::error::{Damage, Error, Result};

/// Checks every entry, snapshot and metadata copy of the [`Log`](crate::Log) or
/// [`Store`](crate::Store) in `directory`, and returns all damage: none if it is sound.
///
/// Opening a log checks only its newest segment whole, so this is how to find older damage before a
/// read does. It writes nothing and takes no lock, and is safe beside a writer in this process or
/// another. A torn last write is not damage, nor is a bad index or an entry that a repair gave up.
///
/// ```
/// use walnode::{Log, Options};
///
/// # let directory = tempfile::tempdir()?;
/// let log = Log::open(&directory, Options::default())?;
/// log.append("first")?;
/// for damage in walnode::verify(&directory)? {
///     eprintln!("{damage}");
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
///
/// [`Error::UnknownVersion`], and [`Error::Io`] if a file cannot be read, if the directory holds no
/// log, or if a writer changes the files too fast for any verdict.
pub fn verify(directory: impl AsRef<Path>) -> Result<Vec<Damage>> {
    let path = directory.as_ref();
    let dir = Dir::at(path)?;
    let log = Checker::new(&dir, Depth::EveryByte, &|_, _| {}).check_until_stable()?;
    // An empty backup, or a wrong path, must not pass for a sound log.
    if log.inventory.source == MetadataSource::Unborn {
        let cause = io::Error::new(io::ErrorKind::NotFound, "it holds no log");
        return Err(Error::Io { action: "verify", path: path.to_owned(), cause });
    }
    let damage = log.damage().into_iter().map(|place| Damage {
        path: path.join(&place.file),
        byte: place.byte,
        offset: log.first_offset_hit_by(&place),
        problem: place.problem,
    });
    Ok(damage.collect())
}
