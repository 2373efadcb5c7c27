//! The second half of recovery: acts on a [`Survey`], and hands over an open log.
//!
//! Every step can be repeated, so a crash during recovery is one more crash to recover from. None
//! needs more space than it frees, so a log opens on a full disk.

use std::ops::Range;
use std::sync::Arc;

use super::survey::Survey;
use crate::disk::{Access, Dir, File, Lock};
use crate::error::{Error, Quoted, Result};
use crate::log::Log;
use crate::log::format::metadata::{METADATA_NAMES, Metadata, MetadataFiles};
use crate::log::format::segment::{Segment, SegmentHeader};
use crate::log::options::Options;
use crate::log::read::view::{Catalog, View};
use crate::log::write::commit::Shared;
use crate::log::write::writer::{Writer, finish_cut, publish_segment};
use crate::units::{Boundary, Position};

/// A locked directory that has been surveyed, but not changed. The caller may read the log through
/// the survey, and walk away from damage with the files untouched.
pub(crate) struct Recovery {
    dir: Dir,
    lock: Lock,
    options: Options,
    pub survey: Option<Survey>,
}

impl Recovery {
    pub fn begin(dir: Dir, options: Options) -> Result<Self> {
        let lock = dir.lock()?;
        let survey = Survey::take(&dir)?;
        if let Some(Survey { metadata, .. }) = &survey
            && !metadata.owner.admits(&options.owner)
        {
            let (owner, claimant) = (metadata.owner.to_string(), options.owner.to_string());
            return Err(Error::WrongOwner { path: dir.path().to_owned(), owner, claimant });
        }
        Ok(Self { dir, lock, options, survey })
    }

    pub fn finish(self) -> Result<Log> {
        let writer = match self.survey {
            Some(survey) => resume(&self.dir, survey)?,
            None => create(&self.dir, &self.options)?,
        };
        Log::start(Shared::new(writer, self.options), self.lock)
    }
}

fn create(dir: &Dir, options: &Options) -> Result<Writer> {
    let newest = SegmentHeader { log_id: dir.random(), ..Default::default() };
    let file = dir.open(&newest.name(), Access::Create)?;
    newest.write(&file)?;
    publish_segment(dir, &file)?;
    // The directory itself may be new. Once there is metadata, no later start will think so.
    dir.sync_parents()?;
    let owner = options.owner.clone();
    let metadata =
        Metadata { newest, rejoining: owner.is_replicated(), owner, ..Default::default() };
    let metadata = MetadataFiles::open(dir, metadata, 0)?;
    // Entries without metadata would be damage.
    dir.sync()?;
    let catalog = Catalog {
        start: Boundary::default(),
        segments: [Segment::empty(newest)].into(),
        slots: Vec::new(),
        truncations: 0,
    };
    let view = Arc::new(View::new(dir.clone(), catalog, true));
    Ok(Writer::new(view, metadata, file, Boundary::default()))
}

fn resume(dir: &Dir, survey: Survey) -> Result<Writer> {
    for name in METADATA_NAMES {
        if let Err(Error::Damaged(damage)) = Metadata::read(dir, name) {
            tracing::warn!("{damage}; restoring it from the other copy");
        }
    }
    let mut metadata = MetadataFiles::open(dir, survey.metadata, survey.metadata_source)?;
    // A killed process leaves names that only the page cache knows, and we are about to rely on them.
    dir.sync()?;
    // No sync: a leftover that comes back is removed again.
    survey.leftovers.iter().try_for_each(|name| dir.remove(name))?;

    let catalog = survey.view.catalog.read();
    let newest = *catalog.newest();
    let file = if metadata.current().newest_pending {
        let file = dir.open(&newest.header.name(), Access::Create)?;
        newest.header.write(&file)?;
        finish_cut(dir, &file, &mut metadata)?;
        file
    } else {
        let file = dir.open(&newest.header.name(), Access::Write)?;
        if let Some(torn) = survey.torn {
            keep_torn_bytes(dir, &file, &newest, torn);
        }
        // A failed sync can leave pages marked clean that never reached the disk. Writing them again
        // marks them dirty.
        file.read_pieces(survey.unconfirmed, newest.size, |bytes, position| {
            file.write(bytes, position)
        })?;
        file.truncate(newest.size)?;
        // What we serve must be durable, and what we cut must not come back among new batches.
        file.sync()?;
        file
    };
    drop(catalog);
    let mut view = Arc::into_inner(survey.view).expect("the survey's readers are done");
    view.may_write = true;
    let mut writer = Writer::new(Arc::new(view), metadata, file, survey.end);
    writer.mark();
    Ok(writer)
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
