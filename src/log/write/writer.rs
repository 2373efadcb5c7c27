//! The writing side of a log: the newest segment and the metadata. One thread holds it at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::janitor::Janitor;
use super::space::Space;
use crate::disk::{Access, Dir, File};
use crate::error::{Error, Result};
use crate::log::format::batch::{Batch, BatchHeader};
use crate::log::format::metadata::{Metadata, MetadataFiles};
use crate::log::format::names::{SEGMENT_DRAFT, SPARE};
use crate::log::format::segment::{FIRST_BATCH, Segment, SegmentHeader};
use crate::log::read::index::{Index, Slot};
use crate::log::read::view::View;
use crate::units::{Boundary, Offset, Position};

/// How the writer failed.
pub(in crate::log) enum Failure {
    /// A write failed, as on a full disk. Nothing durable is in doubt, and it can be tried again.
    Stalled(Error),
    /// A sync or a change of metadata failed. The kernel may have dropped the pages and marked them
    /// clean, so a second try could succeed and mean nothing. Only recovery can tell what is there.
    Broken(Error),
}

pub(in crate::log) struct Writer {
    pub view: Arc<View>,
    pub janitor: Arc<Janitor>,
    pub metadata: MetadataFiles,
    file: File,
    segment: Segment,
    space: Space,
    /// The end of what was handed to the operating system.
    pub written: Boundary,
    /// The entries below this offset are durable.
    pub durable: Offset,
    /// The entries below this offset have a witness that says so.
    pub witnessed: Offset,
    /// How long each sync took, since the holder last collected them.
    pub sync_times: Vec<Duration>,
}

impl Writer {
    /// `file` is the view's newest segment, durable up to `end` and holding nothing after it.
    pub fn new(view: Arc<View>, metadata: MetadataFiles, file: File, end: Boundary) -> Self {
        let segment = *view.catalog.read().newest();
        Self {
            janitor: Arc::new(Janitor::new(view.clone())),
            view,
            witnessed: metadata.current().confirmed,
            metadata,
            file,
            segment,
            space: Space::new(segment.size),
            written: end,
            durable: end.offset,
            sync_times: Vec::new(),
        }
    }

    /// Appends `batch` to the newest segment, which is sealed at about `limit_bytes`.
    pub fn write(&mut self, batch: &mut Batch, limit_bytes: u64) -> Result<(), Failure> {
        let position = self.segment.size;
        let bytes = batch.encode(self.segment.header.seed(), position, self.durable);
        self.file.write(bytes, position).map_err(Failure::Stalled)?;
        self.segment.size += bytes.len() as u64;
        self.written = batch.header().end();
        self.segment.end = self.written.offset;
        self.witnessed = self.durable;

        let mut catalog = self.view.catalog.write();
        catalog.slots.extend(Slot::for_batch(position, batch.record_bytes()));
        *catalog.newest_mut() = self.segment;
        drop(catalog);

        self.space.prepare(&self.file, self.segment.size, limit_bytes, &self.janitor);
        Ok(())
    }

    #[track_caller]
    pub fn sync(&mut self) -> Result<(), Failure> {
        if self.durable < self.written.offset {
            let started = Instant::now();
            // The commit point of an append.
            self.file.sync().map_err(Failure::Broken)?;
            self.sync_times.push(started.elapsed());
            self.durable = self.written.offset;
            self.space.synced(self.segment.size);
        }
        Ok(())
    }

    /// Leaves a marker after the last batch, as a witness that it was synced.
    ///
    /// No sync, and no error: without the marker, damage to that batch merely looks like a torn write.
    pub fn mark(&mut self) {
        if self.witnessed < self.durable {
            let marker = BatchHeader {
                first: self.written.offset,
                synced: self.durable,
                ..BatchHeader::default()
            };
            let position = self.segment.size;
            let _ = self.file.write(&marker.encode(self.segment.header.seed(), position), position);
            self.witnessed = self.durable;
        }
    }

    /// Seals the newest segment and starts another. The commit point is the metadata: until then the
    /// new file is an empty leftover, and from then on its absence is damage.
    pub fn roll(&mut self) -> Result<(), Failure> {
        // A sealed segment is never torn.
        self.sync()?;
        let dir = &self.view.dir;
        let header =
            self.segment.header.successor(self.written, self.segment.size, self.generation());
        let spare = self.janitor.take_spare();
        let file = match spare {
            Some(_) => dir
                .rename(SPARE, &header.name())
                .and_then(|()| dir.open(&header.name(), Access::Write)),
            None => dir.open(&header.name(), Access::Create),
        };
        let file = file.map_err(Failure::Stalled)?;
        header.write(&file).map_err(Failure::Stalled)?;
        publish_segment(dir, &file).map_err(Failure::Broken)?;
        self.update(|metadata| metadata.newest = header)?;

        let mut catalog = self.view.catalog.write();
        let slots = std::mem::take(&mut catalog.slots);
        let index = self.view.hold_index(Index { segment: self.segment, slots });
        catalog.segments.push_back(Segment::empty(header));
        let start = catalog.start;
        catalog.start_at(start);
        drop(catalog);
        let sealed = self.switch_to(file, header, spare.unwrap_or(FIRST_BATCH));
        self.janitor.finish_sealing(sealed, index);
        Ok(())
    }

    /// Cuts the log off at `header`, which becomes its newest segment, and makes it start at `start`.
    /// The commit point is the first change of metadata; recovery finishes the rest.
    pub fn cut(&mut self, start: Boundary, header: SegmentHeader) -> Result<(), Failure> {
        // The file comes first, so that a full disk stops the cut while it still has no effect.
        let (dir, draft) = (&self.view.dir, SEGMENT_DRAFT.name(header.first()));
        let file = dir.open(&draft, Access::Create).map_err(Failure::Stalled)?;
        header.write(&file).inspect_err(|_| _ = dir.remove(&draft)).map_err(Failure::Stalled)?;

        let committed = self.metadata.update(|metadata| {
            // Only an installed snapshot moves the start here.
            metadata.has_base |= start != metadata.start;
            metadata.start = start;
            metadata.confirmed = header.first();
            metadata.newest = header;
            metadata.newest_pending = true;
        });
        committed.map_err(Failure::Broken)?;

        let mut catalog = self.view.catalog.write();
        let slots = std::mem::take(&mut catalog.slots);
        catalog.segments.retain(|segment| segment.first() < header.first());
        if let Some(last) = catalog.segments.back_mut()
            && last.first() == header.previous_first
        {
            (last.end, last.size) = (header.first(), header.previous_size);
            if last.header == self.segment.header {
                self.view.hold_index(Index { segment: *last, slots });
            }
        }
        catalog.segments.push_back(Segment::empty(header));
        catalog.start_at(start);
        catalog.truncations += 1;
        drop(catalog);
        (self.written, self.durable, self.witnessed) =
            (header.start, header.first(), header.first());

        self.view.remove_files(|first| first >= header.first()).map_err(Failure::Broken)?;
        dir.rename(&draft, &header.name()).map_err(Failure::Broken)?;
        finish_cut(dir, &file, &mut self.metadata).map_err(Failure::Broken)?;
        self.switch_to(file, header, FIRST_BATCH);
        Ok(())
    }

    /// Changes the metadata, and with it records how far the log is durable.
    pub fn update(&mut self, change: impl FnOnce(&mut Metadata)) -> Result<(), Failure> {
        let durable = self.durable;
        let updated = self.metadata.update(|metadata| {
            metadata.confirmed = durable;
            change(metadata);
        });
        updated.map_err(Failure::Broken)?;
        self.witnessed = durable;
        Ok(())
    }

    /// Records the end of a log at rest, so that no damage to it can pass for a torn write.
    pub fn close(&mut self) -> Result<(), Failure> {
        self.update(|_| {})?;
        // No sync: what this cuts off is zeros and a marker.
        self.file.truncate(self.segment.size).map_err(Failure::Stalled)
    }

    /// A number that no segment file with entries has had.
    pub fn generation(&self) -> u64 {
        self.metadata.current().sequence + 1
    }

    fn switch_to(&mut self, file: File, header: SegmentHeader, prepared: Position) -> File {
        self.segment = Segment::empty(header);
        self.space.restart(prepared);
        std::mem::replace(&mut self.file, file)
    }
}

/// Makes `file`, which holds a header and has its real name, a durable segment.
pub(in crate::log) fn publish_segment(dir: &Dir, file: &File) -> Result<()> {
    // The metadata is about to say that this header exists,
    file.sync()?;
    // and under this name.
    dir.sync()
}

/// Makes `file` the segment that the metadata has promised. The void segments are already removed,
/// and publishing makes their removal durable too.
pub(in crate::log) fn finish_cut(
    dir: &Dir,
    file: &File,
    metadata: &mut MetadataFiles,
) -> Result<()> {
    publish_segment(dir, file)?;
    metadata.update(|metadata| metadata.newest_pending = false)
}
