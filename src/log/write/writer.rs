//! The writing side of a log: the newest segment and the metadata. One thread holds it at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::indexer::Indexer;
use super::metadata_files::MetadataFiles;
use super::queue::Step;
use super::recycled::Recycled;
use super::space::Space;
use super::spare::Spare;
use crate::disk::{Access, Dir, File};
use crate::error::{Error, Result};
use crate::log::format::batch::{BATCH_HEADER_BYTES, Batch, BatchHeader};
use crate::log::format::metadata::Metadata;
use crate::log::format::names::{SEGMENT_TEMP, SPARE};
use crate::log::format::segment::{FIRST_BATCH, Segment, SegmentHeader};
use crate::log::format::signature::vacate;
use crate::log::read::index::{Index, Slot};
use crate::log::read::view::View;
use crate::units::{Boundary, Offset, Position};

/// How the writer failed.
pub(in crate::log) enum Failure {
    /// A write failed, as on a full disk, or a file could not be opened. Nothing durable is in doubt,
    /// and it can be tried again.
    Stalled(Error),
    /// A sync or a change of metadata failed. The kernel may have dropped the pages and marked them
    /// clean, so a second try could succeed and mean nothing. Only recovery can tell what is there.
    Broken(Error),
}

/// How far the log's entries have come. Each offset is one past the last entry to reach that stage.
#[derive(Clone, Copy)]
pub(crate) struct Progress {
    /// Handed to the operating system.
    pub written: Boundary,
    pub durable: Offset,
    /// Recorded on disk as durable, by a later batch, a marker or the metadata. Recovery reports
    /// bad bytes below this as damage, and does not trim them as a torn write.
    pub witnessed: Offset,
    /// Recorded as durable in the metadata. That witness survives even the loss of the entries'
    /// block.
    pub confirmed: Offset,
    /// When the oldest entry that is not durable was written.
    pub unsynced_since: Option<Instant>,
}

pub(in crate::log) struct Writer {
    view: Arc<View>,
    metadata: MetadataFiles,
    file: File,
    segment: Segment,
    progress: Progress,
    space: Space,
    spare: Arc<Spare>,
    recycled: Arc<Recycled>,
    indexer: Arc<Indexer>,
    /// How long each sync took, since the holder last collected them.
    sync_times: Vec<Duration>,
}

impl Writer {
    /// `file` is the view's newest segment, durable up to `end` and holding nothing after it.
    pub fn new(view: Arc<View>, metadata: MetadataFiles, file: File, end: Boundary) -> Self {
        let segment = view.newest();
        let confirmed = metadata.current().confirmed;
        let spare = Arc::new(Spare::new(view.dir.clone()));
        let recycled = Arc::new(Recycled::new(view.dir.clone()));
        Self {
            progress: Progress {
                written: end,
                durable: end.offset,
                witnessed: confirmed,
                confirmed,
                unsynced_since: None,
            },
            space: Space::new(view.dir.clone(), spare.clone(), recycled.clone(), segment.size),
            indexer: Arc::new(Indexer::new(view.clone())),
            view,
            metadata,
            file,
            segment,
            spare,
            recycled,
            sync_times: Vec::new(),
        }
    }

    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    pub fn spare(&self) -> &Arc<Spare> {
        &self.spare
    }

    pub fn recycled(&self) -> &Arc<Recycled> {
        &self.recycled
    }

    pub fn indexer(&self) -> &Arc<Indexer> {
        &self.indexer
    }

    pub fn metadata(&self) -> &Metadata {
        self.metadata.current()
    }

    pub fn progress(&self) -> Progress {
        self.progress
    }

    pub fn take_sync_times(&mut self) -> impl Iterator<Item = Duration> {
        self.sync_times.drain(..)
    }

    /// Carries out `steps` from the front, as far as it can, and moves each batch to `written`.
    /// Segments are sealed at about `limit_bytes`.
    pub fn perform(
        &mut self,
        steps: &mut VecDeque<Step>,
        written: &mut Vec<Batch>,
        limit_bytes: u64,
    ) -> Result<(), Failure> {
        while let Some(step) = steps.front_mut() {
            match self.perform_step(step, limit_bytes) {
                Err(Failure::Stalled(error)) if error.is_out_of_space() => {
                    self.release_space();
                    self.perform_step(step, limit_bytes)?;
                }
                Err(Failure::Stalled(error)) if error.is_out_of_descriptors() => {
                    self.spare.discard();
                    self.indexer.finish_waiting();
                    self.perform_step(step, limit_bytes)?;
                }
                result => result?,
            }
            if let Some(Step::Write(batch)) = steps.pop_front() {
                written.push(batch);
            }
        }
        Ok(())
    }

    fn perform_step(&mut self, step: &mut Step, limit_bytes: u64) -> Result<(), Failure> {
        match step {
            Step::Write(batch) => self.write(batch, limit_bytes),
            Step::Roll => self.roll(),
        }
    }

    fn write(&mut self, batch: &mut Batch, limit_bytes: u64) -> Result<(), Failure> {
        let position = self.segment.size;
        let written_end = self.write_at(batch, position).map_err(Failure::Stalled)?;
        self.segment.size += batch.header().size_bytes();
        self.segment.end = batch.header().end().offset;
        self.progress.written = batch.header().end();
        self.progress.witnessed = self.progress.durable;
        self.progress.unsynced_since.get_or_insert_with(Instant::now);

        let mut catalog = self.view.catalog.write();
        catalog.slots.extend(Slot::for_batch(position, batch.record_bytes()));
        *catalog.newest_mut() = self.segment;
        drop(catalog);

        self.space.prepare(&self.file, written_end, limit_bytes);
        Ok(())
    }

    /// Returns where the batch ends, or the marker that follows it.
    fn write_at(&self, batch: &mut Batch, position: Position) -> Result<Position> {
        let (seed, synced) = (self.segment.header.seed(), self.progress.durable);
        let mut end = position + batch.header().size_bytes();
        if self.segment.header.is_reused {
            end += BATCH_HEADER_BYTES as u64;
            let padding_bytes = self.space.padding_bytes(position..end);
            batch.write_over_stale_bytes(&self.file, seed, position, synced, padding_bytes)?;
        } else {
            self.file.write(batch.encode(seed, position, synced), position)?;
        }
        Ok(end)
    }

    #[track_caller]
    pub fn sync(&mut self) -> Result<(), Failure> {
        if self.progress.durable < self.progress.written.offset {
            let started = Instant::now();
            // The commit point of an append.
            self.file.sync().map_err(Failure::Broken)?;
            self.sync_times.push(started.elapsed());
            self.progress.durable = self.progress.written.offset;
            self.progress.unsynced_since = None;
            self.space.synced(self.segment.size);
        }
        Ok(())
    }

    /// Fails if the segment file was deleted, replaced or cut short. Writes to it would still
    /// succeed, and be lost.
    pub fn check_segment_is_in_place(&self) -> Result<(), Failure> {
        let name = self.segment.header.name();
        let problem = match self.file.end_if_named(&name).map_err(Failure::Stalled)? {
            None => "it was deleted, moved or replaced while the log was open",
            Some(end) if end < self.segment.size => "it was cut short while the log was open",
            Some(_) => return Ok(()),
        };
        let (path, cause) = (self.file.path().to_owned(), std::io::Error::other(problem));
        Err(Failure::Broken(Error::Io { action: "append to", path, cause }))
    }

    /// Leaves a marker after the last batch, as a witness that it was synced.
    ///
    /// No sync, and no error: without the marker, damage to that batch merely looks like a torn write.
    pub fn write_marker(&mut self) {
        let Progress { written, durable, witnessed, .. } = self.progress;
        if witnessed < durable {
            let marker = BatchHeader::marker(written.offset, durable);
            let position = self.segment.size;
            let _ = self.file.write(&marker.encode(self.segment.header.seed(), position), position);
            self.progress.witnessed = durable;
        }
    }

    /// Seals the newest segment and starts another. The commit point is the metadata: until then the
    /// new file is an empty leftover, and from then on its absence is damage.
    fn roll(&mut self) -> Result<(), Failure> {
        // Synced first, so that recovery never finds a torn write in a sealed segment.
        self.sync()?;
        self.prepare_update()?;
        let header = self.segment.header.successor(
            self.progress.written,
            self.segment.size,
            self.generation(),
        );
        let (file, header, prepared) = self.file_for(header).map_err(Failure::Stalled)?;
        publish_segment(&self.view.dir, &file).map_err(Failure::Broken)?;
        self.commit_update(|metadata| metadata.newest = header)?;

        let mut catalog = self.view.catalog.write();
        let slots = std::mem::take(&mut catalog.slots);
        let index = self.view.hold_index(Index { segment: self.segment, slots });
        catalog.segments.push_back(Segment::empty(header));
        let start = catalog.start;
        catalog.start_at(start);
        drop(catalog);
        let sealed = self.switch_to(file, header, prepared);
        self.indexer.add(sealed, index);
        Ok(())
    }

    /// Creates the file of the segment `header` under its real name, from the spare, or else a
    /// recycled file, or else anew. Returns the file, the header as it was written, and where the
    /// file ends.
    fn file_for(&self, header: SegmentHeader) -> Result<(File, SegmentHeader, Position)> {
        let (dir, name) = (&self.view.dir, header.name());
        vacate(dir, &name, Some(header.log_id))?;
        let spare = self.spare.take().filter(|_| dir.rename(SPARE, &name).is_ok());
        let reused = SegmentHeader { is_reused: true, ..header };
        if spare.is_none()
            && let Some(end) = self.recycled.reuse(&reused)
        {
            return Ok((dir.open(&name, Access::Write)?, reused, end));
        }
        let file = dir.open(&name, if spare.is_some() { Access::Write } else { Access::Create })?;
        header.write(&file)?;
        Ok((file, header, spare.unwrap_or(FIRST_BATCH)))
    }

    /// Cuts the log off at `header`, which becomes its newest segment, and makes it start at `start`.
    /// The commit point is the first change of metadata; recovery finishes the rest.
    pub fn cut(
        &mut self,
        start: Boundary,
        has_base: bool,
        header: SegmentHeader,
    ) -> Result<(), Failure> {
        // Every step that needs disk space or a descriptor comes first, while a failure still has
        // no effect.
        self.prepare_update()?;
        let header = SegmentHeader { generation: self.generation(), is_reused: false, ..header };
        let (dir, temp) = (&self.view.dir, SEGMENT_TEMP.name(header.first()));
        let is_void = |first| first >= header.first();
        let names = self.view.own_files(is_void).map_err(Failure::Stalled)?;
        if self.view.catalog.read().segment_for(header.first()).first() != header.first() {
            vacate(dir, &header.name(), Some(header.log_id)).map_err(Failure::Stalled)?;
        }
        vacate(dir, &temp, Some(header.log_id)).map_err(Failure::Stalled)?;
        let file = dir.open(&temp, Access::Create).map_err(Failure::Stalled)?;
        header.write(&file).inspect_err(|_| _ = dir.remove(&temp)).map_err(Failure::Stalled)?;

        let committed = self.metadata.update(header.first(), |metadata| {
            metadata.has_base |= has_base;
            metadata.start = start;
            metadata.newest = header;
            metadata.newest_pending = true;
            metadata.truncations += 1;
            metadata.last_cut = header.first();
        });
        committed.map_err(Failure::Broken)?;
        self.view.cut(start, header);
        self.progress = Progress {
            written: header.start,
            durable: header.first(),
            witnessed: header.first(),
            confirmed: header.first(),
            unsynced_since: None,
        };

        self.view.remove_files(&names, is_void).map_err(Failure::Broken)?;
        dir.rename(&temp, &header.name()).map_err(Failure::Broken)?;
        finish_cut(dir, &file, &mut self.metadata).map_err(Failure::Broken)?;
        self.switch_to(file, header, FIRST_BATCH);
        Ok(())
    }

    /// Changes the metadata, and with it records how far the log is durable.
    pub fn update(&mut self, change: impl FnOnce(&mut Metadata)) -> Result<(), Failure> {
        self.prepare_update()?;
        self.commit_update(change)
    }

    fn prepare_update(&mut self) -> Result<(), Failure> {
        self.check_segment_is_in_place()?;
        self.metadata.prepare().map_err(Failure::Stalled)
    }

    fn commit_update(&mut self, change: impl FnOnce(&mut Metadata)) -> Result<(), Failure> {
        let durable = self.progress.durable;
        self.metadata.update(durable, change).map_err(Failure::Broken)?;
        (self.progress.witnessed, self.progress.confirmed) = (durable, durable);
        Ok(())
    }

    /// Gives back all space that was only preallocated.
    pub fn release_space(&mut self) {
        self.indexer.finish_waiting();
        self.space.release(&self.file, self.segment.size + BATCH_HEADER_BYTES as u64);
    }

    /// Cuts off what is left of the deleted entries that the newest segment's file once held.
    pub fn trim_stale_bytes(&mut self) {
        if self.segment.header.is_reused {
            self.space.trim(&self.file, self.segment.size + BATCH_HEADER_BYTES as u64);
        }
    }

    /// Frees the preallocated files and the descriptors that an idle log does not need.
    pub fn release_idle_resources(&mut self) {
        self.space.discard_spare();
        self.recycled.discard();
        self.metadata.close_files();
        self.view.handles.close_all();
    }

    /// Records the end of a log at rest, so that no damage to it can pass for a torn write.
    pub fn close(&mut self) -> Result<(), Failure> {
        self.update(|_| {})?;
        // No sync: what this cuts off is a marker, and zeros or stale bytes.
        self.file.truncate(self.segment.size).map_err(Failure::Stalled)
    }

    /// The generation for a new segment: a number that no segment file with entries has had.
    fn generation(&self) -> u64 {
        self.metadata().sequence + 1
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

/// Completes a [cut](Writer::cut): makes `file` durable as the newest segment, which the metadata
/// names as pending. The caller has removed the segments above the cut, and the directory's sync
/// makes that durable too.
pub(in crate::log) fn finish_cut(
    dir: &Dir,
    file: &File,
    metadata: &mut MetadataFiles,
) -> Result<()> {
    publish_segment(dir, file)?;
    metadata.update(metadata.current().confirmed, |metadata| metadata.newest_pending = false)
}
