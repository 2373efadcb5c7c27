//! Replaces a set of files all at once, and keeps the old ones.
//!
//! 1. Each new file is made durable as `NAME.staged-1`. An empty one stands for "no file". A crash
//!    up to here leaves the log as it was.
//! 2. The commit point: the file `REPAIRING` is created. No log opens while it exists.
//! 3. Each `NAME` that has a staged file becomes `NAME.aside-1`, and the staged file becomes `NAME`.
//!    The names say how far this has come, so after a crash it is simply run again.
//! 4. `REPAIRING` is removed.

use crate::codec::MAX_COUNTER;
use crate::disk::{Access, Dir, File};
use crate::error::Result;
use crate::log::format::metadata::METADATA_NAMES;
use crate::log::format::names::{INDEX, REPAIRING, SEGMENT};
use crate::snapshot::format::SNAPSHOT;
use crate::units::Position;

const STAGED: &str = ".staged-";
const ASIDE: &str = ".aside-";

/// A swap that is being prepared.
pub(crate) struct Swap<'a> {
    dir: &'a Dir,
    number: u64,
}

impl<'a> Swap<'a> {
    pub fn begin(dir: &'a Dir, number: u64) -> Result<Self> {
        // The removal of the last swap's marker must be durable. If a crash brought it back, it
        // would commit half of this swap.
        dir.sync()?;
        discard(dir)?;
        Ok(Self { dir, number })
    }

    pub fn staged_name(&self, name: &str) -> String {
        format!("{name}{STAGED}{}", self.number)
    }

    /// Stages a file as `name`. The caller fills and syncs it.
    pub fn create(&self, name: &str) -> Result<File> {
        self.dir.open(&self.staged_name(name), Access::Create)
    }

    /// Stages the account of this repair, for whoever later wonders what became of an entry.
    pub fn put_record(&self, text: &str) -> Result<()> {
        let file = self.create(&record_name(self.number))?;
        file.write(text.as_bytes(), Position(0))?;
        // The swap relies on each staged file being whole.
        file.sync()
    }

    /// Has `name` set aside, with nothing in its place.
    pub fn remove(&self, name: &str) -> Result<()> {
        self.create(name).map(drop)
    }

    pub fn commit(self) -> Result<()> {
        // The marker must never be found without all of the staged files.
        self.dir.sync()?;
        self.dir.open(REPAIRING, Access::Create).map(drop)
    }
}

/// Carries out a committed swap, or the rest of one.
pub(crate) fn finish(dir: &Dir) -> Result<()> {
    // The marker must be durable before the first original moves.
    dir.sync()?;
    let mut names = dir.list()?;
    names.sort_unstable();
    let staged = names.iter().filter_map(|file| Tagged::parse(file, STAGED));
    let (metadata, others): (Vec<_>, Vec<_>) =
        staged.partition(|staged| METADATA_NAMES.contains(&staged.name));
    // The metadata goes first: a member is marked as rejoining before it loses any entry.
    for round in [metadata, others] {
        for staged in &round {
            if names.binary_search_by(|name| name.as_str().cmp(staged.name)).is_ok() {
                dir.rename(staged.name, &aside_name(staged.name, staged.number))?;
            }
        }
        // An original must be safe under its new name before its old one is given away.
        dir.sync()?;
        for staged in round {
            match dir.open(staged.file, Access::Read)?.end()? {
                Position(0) => dir.remove(staged.file)?,
                _ => dir.rename(staged.file, staged.name)?,
            }
        }
        // The next round, and the removal of the marker, rely on this one.
        dir.sync()?;
    }
    dir.remove(REPAIRING)?;
    // The repair is about to be reported as done.
    dir.sync()
}

/// Whether any of `names` is a staged file.
pub(crate) fn is_begun(names: &[String]) -> bool {
    names.iter().any(|file| Tagged::parse(file, STAGED).is_some())
}

/// Removes the files of a swap that was never committed.
pub(crate) fn discard(dir: &Dir) -> Result<()> {
    let names = dir.list()?;
    let mut staged = names.iter().filter_map(|file| Tagged::parse(file, STAGED));
    staged.try_for_each(|staged| dir.remove(staged.file))
}

/// The names that the originals of the finished swap `number` had, in order.
pub(crate) fn originals(dir: &Dir, number: u64) -> Result<Vec<String>> {
    let mut names = dir.list()?;
    names.sort_unstable();
    let originals = names.iter().filter_map(|file| Tagged::parse(file, ASIDE));
    Ok(originals.filter(|it| it.number == number).map(|it| it.name.to_owned()).collect())
}

/// A number that no earlier repair has used in a file's name.
pub(crate) fn next_number(names: &[String]) -> u64 {
    let of_records = names.iter().filter_map(|name| record_number(name));
    let of_originals = names.iter().filter_map(|file| Some(Tagged::parse(file, ASIDE)?.number));
    of_records.chain(of_originals).max().map_or(1, |highest| highest + 1)
}

pub(crate) fn record_name(number: u64) -> String {
    format!("repair-{number}.txt")
}

pub(crate) fn aside_name(name: &str, number: u64) -> String {
    format!("{name}{ASIDE}{number}")
}

pub(crate) fn is_record(name: &str) -> bool {
    record_number(name).is_some()
}

fn record_number(name: &str) -> Option<u64> {
    number(name.strip_prefix("repair-")?.strip_suffix(".txt")?)
}

/// A file such as `00000012.log.staged-1`: one of our own names, a tag, and a repair's number.
struct Tagged<'a> {
    file: &'a str,
    name: &'a str,
    number: u64,
}

impl<'a> Tagged<'a> {
    fn parse(file: &'a str, tag: &str) -> Option<Self> {
        let (name, digits) = file.rsplit_once(tag)?;
        let is_ours = METADATA_NAMES.contains(&name)
            || is_record(name)
            || [SEGMENT, INDEX, SNAPSHOT].iter().any(|it| !it.among(&[name.to_owned()]).is_empty());
        is_ours.then_some(Self { file, name, number: number(digits)? })
    }
}

fn number(digits: &str) -> Option<u64> {
    digits.parse().ok().filter(|&number| number <= MAX_COUNTER)
}
