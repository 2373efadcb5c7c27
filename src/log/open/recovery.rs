//! The second half of recovery: acts on a [`Survey`], and hands over an open log.
//!
//! Every step can be repeated, so a crash during recovery is one more crash to recover from. None
//! needs more space than it frees, so a log opens on a full disk.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::listing::{FOREIGN, Listing};
use super::survey::Survey;
use crate::disk::{Access, Dir, File, Lock};
use crate::error::{Error, Quoted, Result};
use crate::log::format::metadata::{METADATA_NAMES, Metadata};
use crate::log::format::names::{SEGMENT, SNAPSHOT};
use crate::log::format::segment::{Segment, SegmentHeader};
use crate::log::format::signature::vacate;
use crate::log::handle::Log;
use crate::log::options::Options;
use crate::log::read::view::{Catalog, View};
use crate::log::write::metadata_files::MetadataFiles;
use crate::log::write::writer::{Writer, finish_cut, publish_segment};
use crate::units::{Boundary, Offset, Position};

impl Log {
    /// Opens the log in `directory`, creating both if need be, and recovers from any crash.
    ///
    /// A torn last write is trimmed, with a warning through `tracing`. The newest segment is checked
    /// whole; of the others, the headers and sizes. Every entry that is kept is then durable.
    ///
    /// A directory that this creates is open to its owner alone. If root creates it in a directory
    /// that is another user's and not open to all, it becomes that user's too. The log keeps to the
    /// directory that it opened, even if that is moved or the process changes its working directory.
    ///
    /// A file that only has a name like one of the log's is left alone, with a warning.
    ///
    /// # Errors
    ///
    /// [`Error::Locked`], [`Error::WrongOwner`], [`Error::UnknownVersion`] and [`Error::Damaged`],
    /// which all leave the files as they are, and [`Error::Io`], also for an empty path.
    pub fn open(directory: impl AsRef<Path>, options: Options) -> Result<Self> {
        Recovery::begin(Dir::create(directory.as_ref())?, options)?.finish()
    }
}

/// Takes the directory for this process, to change its files.
///
/// New files get the owner and the mode of those that are there. So a node or a repair that is run as
/// root leaves nothing that the service's own user cannot open.
pub(crate) fn lock(dir: &Dir) -> Result<Lock> {
    let mut names = dir.list()?;
    if !names.iter().any(|name| METADATA_NAMES.contains(&name.as_str())) {
        names = Listing::of(dir, names)?.names;
    }
    let metadata = METADATA_NAMES.map(str::to_owned).into_iter().filter(|it| names.contains(it));
    let segments = SEGMENT.among(&names).into_iter().map(|first| SEGMENT.name(first));
    let snapshots = SNAPSHOT.among(&names).into_iter().map(|offset| SNAPSHOT.name(offset));
    if let Some(model) = metadata.chain(segments).chain(snapshots).next() {
        dir.imitate(&model);
    }
    dir.lock()
}

/// A locked directory that has been surveyed, but not changed. The caller may read the log through
/// the survey, and walk away from damage with the files untouched.
pub(crate) struct Recovery {
    dir: Dir,
    lock: Lock,
    options: Options,
    survey: Option<Survey>,
    started: Instant,
}

impl Recovery {
    pub fn begin(dir: Dir, options: Options) -> Result<Self> {
        let started = Instant::now();
        let lock = lock(&dir)?;
        let survey = Survey::take(&dir)?;
        if let Some(survey) = &survey {
            expect_owner(&dir, &survey.metadata, &options)?;
        }
        Ok(Self { dir, lock, options, survey, started })
    }

    /// `None` if the log is yet to be created.
    pub fn survey(&self) -> Option<&Survey> {
        self.survey.as_ref()
    }

    /// Counts a snapshot at `offset` as a witness that the entries below it are durable.
    pub fn add_witness(&mut self, offset: Offset) {
        if let Some(survey) = &mut self.survey {
            survey.witnessed = survey.witnessed.max(offset);
        }
    }

    pub fn finish(self) -> Result<Log> {
        let foreign = match &self.survey {
            Some(survey) => survey.foreign.clone(),
            None => Listing::take(&self.dir)?.foreign,
        };
        for name in foreign {
            tracing::warn!("{}: {FOREIGN}", Quoted(&self.dir.path().join(name)));
        }
        let writer = match self.survey {
            Some(survey) => resume(&self.dir, survey, &self.options)?,
            None => create(&self.dir, &self.options)?,
        };
        Ok(Log::start(writer, self.options, self.lock, self.started.elapsed()))
    }
}

/// The node's state machine and a library user's cannot read each other's snapshots. If one compacted
/// the other's log, that state would be gone.
fn expect_owner(dir: &Dir, found: &Metadata, options: &Options) -> Result<()> {
    let store = if found.owner.is_replicated() {
        "a `Replica` of the library"
    } else {
        "a `Store` of the library"
    };
    let is_node = !options.owner.is_library() && !options.is_for_a_replica;
    let (owner, claimant) = (found.owner.to_string(), options.owner.to_string());
    let (owner, claimant) = if !found.owner.admits(&options.owner) {
        (owner, claimant)
    } else if is_node && found.is_store {
        (store.to_owned(), claimant)
    } else if options.is_library_store() && !found.owner.is_library() && !found.is_store {
        (owner, store.to_owned())
    } else {
        return Ok(());
    };
    Err(Error::WrongOwner { path: dir.path().to_owned(), owner, claimant })
}

fn create(dir: &Dir, options: &Options) -> Result<Writer> {
    let newest = SegmentHeader { log_id: dir.random(), ..Default::default() };
    if !dir.list()?.iter().any(|name| METADATA_NAMES.contains(&name.as_str())) {
        vacate(dir, &newest.name(), None)?;
    }
    // An interrupted creation may have left this file, and half of the metadata. Without the file,
    // even for a moment, that would look like a log whose segments are lost.
    let file = match dir.open_if_present(&newest.name(), Access::Write)? {
        Some(file) => file,
        None => dir.open(&newest.name(), Access::Create)?,
    };
    newest.write(&file)?;
    publish_segment(dir, &file)?;
    // The directory itself may be new. Once there is metadata, no later start will think so.
    dir.sync_parents()?;
    let metadata = Metadata {
        newest,
        rejoining: options.owner.is_replicated(),
        owner: options.owner.clone(),
        is_store: options.is_library_store(),
        syncs_late: options.syncs_late(),
        member_record: options.owner.first_record(|| dir.random()),
        ..Metadata::default()
    };
    let metadata = MetadataFiles::create(dir, metadata)?;
    // Entries without metadata would be damage.
    dir.sync()?;
    let segments = [Segment::empty(newest)].into();
    let catalog = Catalog { start: Boundary::default(), segments, slots: Vec::new() };
    let view = View::new(dir.clone(), catalog).for_writer();
    Ok(Writer::new(Arc::new(view), metadata, file, Boundary::default()))
}

fn resume(dir: &Dir, survey: Survey, options: &Options) -> Result<Writer> {
    // The replay's files must not use up the descriptors that the steps below need.
    survey.view.handles.close_all();
    for copy in Metadata::read_both(dir)? {
        if let Err(Error::Damaged(damage)) = copy {
            tracing::warn!("{damage}; restoring it from the other copy");
        }
    }
    let mut metadata = MetadataFiles::resume(dir, survey.metadata.clone(), survey.metadata_source)?;
    let newest = survey.metadata.newest;
    // Leftover segments above the newest are removed before the sync. If one came back after the
    // log had grown past it, it would be taken for a part of the log, or for a foreign file.
    for first in SEGMENT.among(&survey.leftovers).into_iter().filter(|&it| it > newest.first()) {
        dir.remove(&SEGMENT.name(first))?;
    }
    // A killed process leaves names that only the page cache knows, and we are about to rely on them.
    dir.sync()?;
    remove_leftovers(dir, &survey.leftovers);

    let file = if survey.metadata.newest_pending {
        vacate(dir, &newest.name(), Some(newest.log_id))?;
        let file = dir.open(&newest.name(), Access::Create)?;
        newest.write(&file)?;
        finish_cut(dir, &file, &mut metadata)?;
        file
    } else {
        settle_newest_segment(dir, &survey)?
    };
    let is_store = survey.metadata.is_store || options.is_library_store();
    let declared = (is_store, options.syncs_late());
    if declared != (survey.metadata.is_store, survey.metadata.syncs_late) {
        metadata.update(survey.end.offset, |it| (it.is_store, it.syncs_late) = declared)?;
    }
    let view = Arc::into_inner(survey.view).expect("the survey's readers are done").for_writer();
    let mut writer = Writer::new(Arc::new(view), metadata, file, survey.end);
    writer.write_marker();
    Ok(writer)
}

/// No sync: a leftover that comes back is removed again.
pub(crate) fn remove_leftovers(dir: &Dir, leftovers: &[String]) {
    if !leftovers.is_empty() {
        let (path, names) = (Quoted(dir.path()), leftovers.join(" "));
        tracing::info!("removing what interrupted work has left in {path}: {names}");
    }
    leftovers.iter().for_each(|name| dir.remove_or_warn(name));
}

/// Trims a torn write, and makes all that is left durable.
fn settle_newest_segment(dir: &Dir, survey: &Survey) -> Result<File> {
    let catalog = survey.view.catalog.read();
    let newest = catalog.newest();
    let file = dir.open(&newest.header.name(), Access::Write)?;
    if let Some(torn) = &survey.torn {
        keep_torn_bytes(dir, &file, newest, torn.clone());
    }
    // A sync covers whole batches, so a batch is known to be durable if its first entry is.
    let witnessed_count = survey.witnessed.0.saturating_sub(newest.first().0) as usize;
    let (witnessed, rest) = catalog.slots.split_at(witnessed_count.min(catalog.slots.len()));
    let last_witnessed = witnessed.last().map(|slot| slot.batch());
    let unconfirmed = rest.iter().map(|slot| slot.batch()).find(|&it| Some(it) > last_witnessed);
    // A failed sync can leave pages marked clean that never reached the disk. Writing them again
    // marks them dirty.
    let rewrite = |bytes: &[u8], position| file.write(bytes, position);
    file.read_pieces(unconfirmed.unwrap_or(newest.size), newest.size, rewrite)?;
    file.truncate(newest.size)?;
    // The entries that are kept must be durable before they are served, and the torn bytes must not
    // come back among new batches.
    file.sync()?;
    Ok(file)
}

/// The copy is for a person to look at, so it is neither synced nor required to succeed.
fn keep_torn_bytes(dir: &Dir, file: &File, segment: &Segment, torn: Range<Position>) {
    let name = format!("{}.torn-{}", segment.header.name(), torn.start);
    let copied = dir.open(&name, Access::Create).and_then(|copy| {
        let write = |bytes: &[u8], position| copy.write(bytes, Position(position - torn.start));
        file.read_pieces(torn.start, torn.end, write)
    });
    let kept = match copied {
        Ok(()) => format!("they are kept in {name}"),
        Err(error) => {
            let _ = dir.remove(&name);
            format!("they could not be kept: {error}")
        }
    };
    tracing::warn!(
        "trimmed a torn write of {} bytes from {} at byte {}, offset {}; {kept}",
        torn.end - torn.start,
        Quoted(file.path()),
        torn.start,
        segment.end,
    );
}
