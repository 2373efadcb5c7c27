//! Keeps a view in step with a log that another process writes.
//!
//! While the metadata's sequence stays the same, the writer has only appended, so only the new batches
//! are read. After any other change the whole directory is surveyed again.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::survey::Survey;
use crate::disk::{Access, Dir, File, Landmark};
use crate::error::{Error, Result};
use crate::log::format::metadata::Metadata;
use crate::log::format::record::records;
use crate::log::read::index::Slot;
use crate::log::read::scanner::Scanner;
use crate::log::read::view::{Catalog, View};
use crate::units::{Offset, Position};
use crate::worker::Worker;

/// How often the files are looked at for a follower that waits.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A survey that the writer overtakes can fail. It fails for good only if it does so this often in a
/// row, while the metadata stands still.
const FAILED_SURVEYS: u32 = 3;

/// A writer that rolls without a pause might overtake every survey.
const MAX_SURVEYS: u32 = 1000;

pub(in crate::log) struct Mirror {
    dir: Dir,
    landmark: Landmark,
    view: Arc<View>,
    /// Held throughout a refresh.
    known: Mutex<Known>,
    poller: Worker,
    /// Of the poller's last refresh.
    failure: Mutex<Option<Error>>,
}

/// What the view reflects.
struct Known {
    metadata: Metadata,
    /// Kept open, to tell it from a file of the same name that is put back from a backup.
    newest_segment: Option<File>,
}

impl Known {
    fn new(dir: &Dir, metadata: Metadata) -> Self {
        let name = Some(metadata.newest.name()).filter(|_| !metadata.newest_pending);
        Self { newest_segment: name.and_then(|name| dir.open(&name, Access::Read).ok()), metadata }
    }

    fn has_lost_its_segment(&self) -> bool {
        let name = self.metadata.newest.name();
        self.newest_segment.as_ref().is_some_and(|it| matches!(it.end_if_named(&name), Ok(None)))
    }
}

impl Mirror {
    pub fn open(dir: Dir) -> Result<Arc<Self>> {
        let (metadata, mut catalog, witnessed) = survey(&dir)?;
        keep_committed(&mut catalog, &metadata, witnessed);
        let mirror = Arc::new(Self {
            view: Arc::new(View::new(dir.clone(), catalog)),
            landmark: Landmark::at(dir.path()),
            known: Mutex::new(Known::new(&dir, metadata)),
            dir,
            poller: Worker::new("walnode-follow"),
            failure: Mutex::default(),
        });
        let polled = Arc::downgrade(&mirror);
        mirror.poller.assign(move || {
            let mirror = polled.upgrade()?;
            *mirror.failure.lock() = mirror.refresh().err();
            // Followers that still find nothing to read will ask for another refresh.
            mirror.view.wake_followers();
            None
        });
        Ok(mirror)
    }

    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    /// Has the view refreshed in a moment, and its followers woken. The error is the last refresh's.
    pub fn refresh_soon(self: &Arc<Self>) -> Result<()> {
        if let Some(error) = self.failure.lock().take() {
            return Err(error);
        }
        if !self.poller.wake_within(POLL_INTERVAL) {
            return Err(failed(&self.dir, io::Error::other("no thread can be started")));
        }
        Ok(())
    }

    pub fn refresh(&self) -> Result<()> {
        if self.landmark.is_replaced() {
            let cause = io::Error::other("another directory has taken its place; open it again");
            return Err(failed(&self.dir, cause));
        }
        let mut known = self.known.lock();
        // Whatever goes wrong here, the survey finds the cause or gets past it.
        if !known.has_lost_its_segment() && matches!(self.take_appended(&known.metadata), Ok(true))
        {
            return Ok(());
        }
        self.replace_view(&mut known)
    }

    /// For after a read has failed, perhaps because the writer has replaced the file.
    pub fn survey_again(&self) -> Result<()> {
        self.replace_view(&mut self.known.lock())
    }

    /// Adds the batches that have been committed to the newest segment. False if anything else has
    /// changed, which calls for a full survey.
    fn take_appended(&self, known: &Metadata) -> Result<bool> {
        let is_unchanged =
            |found: &Metadata| (found.sequence, found.newest) == (known.sequence, known.newest);
        let (before, _) = Metadata::read_newer(&self.dir)?;
        if !is_unchanged(&before) || known.newest_pending {
            return Ok(is_unchanged(&before));
        }
        let newest = self.view.newest();
        let file = self.dir.open(&newest.header.name(), Access::Read)?;
        let limit = file.end()?.min(Position(u32::MAX.into()));
        let mut scanner = Scanner::new(Arc::new(file), newest.header.seed(), limit);

        let (mut grown, mut slots, mut witnessed) = (newest, Vec::new(), before.confirmed);
        while let Ok(batch) = scanner.batch(grown.size, grown.end)? {
            witnessed = witnessed.max(batch.synced);
            let bytes = scanner.record_bytes(grown.size, &batch);
            if batch.count == 0 || !records(bytes).all(|record| record.is_intact_in(scanner.seed()))
            {
                break;
            }
            slots.extend(Slot::for_batch(grown.size, bytes));
            (grown.size, grown.end) = (grown.size + batch.size_bytes(), batch.end().offset);
        }
        // What was read may be from after a truncation or a restart, or may stop short at damage.
        if grown.end < witnessed
            || !slots.is_empty() && !is_unchanged(&Metadata::read_newer(&self.dir)?.0)
        {
            return Ok(false);
        }
        let mut catalog = self.view.catalog.write();
        catalog.slots.append(&mut slots);
        *catalog.newest_mut() = grown;
        keep_committed(&mut catalog, known, witnessed.max(newest.end));
        let committed = catalog.newest().end;
        drop(catalog);
        self.view.set_committed(committed);
        Ok(true)
    }

    fn replace_view(&self, known: &mut Known) -> Result<()> {
        // Checked before the survey: a writer updates the metadata before it deletes a segment, so
        // the survey then sees the reason for any deletion by the writer.
        let has_lost_its_segment = known.has_lost_its_segment();
        let (found, mut catalog, witnessed) = survey(&self.dir)?;
        let cut = if is_another_history(&known.metadata, &found, has_lost_its_segment) {
            Some(Offset(0))
        } else {
            lowest_cut(&known.metadata, &found, &catalog)
        };
        // Entries that were shown stay committed, though their marker may be gone for a moment
        // while a new batch overwrites it.
        let shown = self.view.committed().min(cut.unwrap_or(Offset(u64::MAX)));
        keep_committed(&mut catalog, &found, witnessed.max(shown));
        self.view.replace(catalog, cut);
        *known = Known::new(&self.dir, found);
        Ok(())
    }
}

/// The metadata, the log that goes with it, and how far a witness says that it is durable.
fn survey(dir: &Dir) -> Result<(Metadata, Catalog, Offset)> {
    let sequence = || Metadata::read_newer(dir).ok().map(|(metadata, _)| metadata.sequence);
    let mut failures = 0;
    for _ in 0..MAX_SURVEYS {
        let before = sequence();
        let surveyed = Survey::take(dir);
        if sequence() != before {
            failures = 0;
            continue;
        }
        match surveyed {
            Ok(Some(survey)) => return take_apart(dir, survey),
            Ok(None) => {
                return Err(failed(
                    dir,
                    io::Error::new(io::ErrorKind::NotFound, "it holds no log"),
                ));
            }
            Err(error) if failures + 1 == FAILED_SURVEYS => return Err(error),
            Err(_) => failures += 1,
        }
    }
    Err(failed(dir, io::Error::other("its files change too fast to be read")))
}

fn take_apart(dir: &Dir, survey: Survey) -> Result<(Metadata, Catalog, Offset)> {
    let Survey { metadata, view, witnessed, .. } = survey;
    if metadata.owner.is_replicated() {
        let claimant = "a reader that must know what is committed; ask the cluster".to_owned();
        let owner = metadata.owner.to_string();
        return Err(Error::WrongOwner { path: dir.path().to_owned(), owner, claimant });
    }
    let catalog = Arc::into_inner(view).expect("a survey has no readers").catalog.into_inner();
    Ok((metadata, catalog, witnessed))
}

/// Drops the batches from `witnessed` on, unless the writer acknowledges entries before it syncs them.
/// It may yet fail to sync them, and its next start may replace them.
fn keep_committed(catalog: &mut Catalog, metadata: &Metadata, witnessed: Offset) {
    let newest = *catalog.newest();
    let kept = witnessed.0.saturating_sub(newest.first().0) as usize;
    if let Some(first_dropped) = catalog.slots.get(kept).filter(|_| !metadata.syncs_late) {
        (catalog.newest_mut().size, catalog.newest_mut().end) =
            (first_dropped.batch(), newest.first() + kept as u64);
        catalog.slots.truncate(kept);
    }
}

/// Whether the files have changed in a way that no writer changes them, as by a restore or a repair.
fn is_another_history(known: &Metadata, found: &Metadata, has_lost_its_segment: bool) -> bool {
    let segment_may_be_gone =
        found.truncations > known.truncations || found.start.offset > known.newest.first();
    found.newest.log_id != known.newest.log_id
        || found.sequence < known.sequence
        || found.truncations < known.truncations
        || found.start.offset < known.start.offset
        || has_lost_its_segment && !segment_may_be_gone
}

/// How low the log may have been truncated between the metadata `known` and `found`, if it was.
fn lowest_cut(known: &Metadata, found: &Metadata, catalog: &Catalog) -> Option<Offset> {
    match found.truncations - known.truncations {
        0 => return None,
        1 => return Some(found.last_cut),
        _ => {}
    }
    // A truncation starts a new segment at its cut. So do rolls, but only above what we had seen.
    let first_new =
        catalog.segments.iter().find(|segment| segment.header.generation > known.sequence)?;
    // A compaction may since have taken the cut away, with the segment that showed where it was.
    let may_be_lower = first_new.first() <= catalog.start.offset && catalog.start != known.start;
    Some(if may_be_lower { known.start.offset } else { first_new.first() })
}

fn failed(dir: &Dir, cause: io::Error) -> Error {
    Error::Io { action: "read", path: dir.path().to_owned(), cause }
}
