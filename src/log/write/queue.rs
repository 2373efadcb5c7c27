//! Entries that have offsets but are not yet written, already cut into batches and segments.

use std::collections::VecDeque;

use crate::log::format::batch::{BATCH_HEADER_BYTES, Batch};
use crate::log::format::record::Record;
use crate::log::format::segment::{FIRST_BATCH, MAX_SEGMENT_BYTES, MAX_SEGMENT_ENTRIES, Segment};
use crate::units::{Boundary, Offset, Term};

/// Written batches give their buffers back for reuse, up to this much in all.
const MAX_POOLED_BYTES: usize = 4 << 20;

/// One thing for the writer to do.
pub(in crate::log) enum Step {
    Write(Batch),
    /// Seal the newest segment and start another.
    Roll,
}

pub(in crate::log) struct Queue {
    steps: VecDeque<Step>,
    end: Boundary,
    max_segment_bytes: u64,
    /// The rolls that are queued, or under way.
    rolls: u64,
    /// The size of the newest segment once the queue is written.
    segment_bytes: u64,
    segment_entries: u64,
    pool: Vec<Vec<u8>>,
}

impl Queue {
    pub fn new(end: Boundary, newest: &Segment, max_segment_bytes: u64) -> Self {
        Self {
            steps: VecDeque::new(),
            end,
            max_segment_bytes,
            rolls: 0,
            segment_bytes: newest.size.0,
            segment_entries: newest.entry_count(),
            pool: Vec::new(),
        }
    }

    /// The end of the log, counting what is queued.
    pub fn end(&self) -> Boundary {
        self.end
    }

    pub fn rolls(&self) -> u64 {
        self.rolls
    }

    /// The entries that the newest segment will hold once the queue is written.
    pub fn segment_entries(&self) -> u64 {
        self.segment_entries
    }

    pub fn set_max_segment_bytes(&mut self, max_segment_bytes: u64) {
        self.max_segment_bytes = max_segment_bytes;
    }

    /// Hands all steps to the writer.
    pub fn take_steps(&mut self) -> VecDeque<Step> {
        std::mem::take(&mut self.steps)
    }

    /// Requeues the steps that the writer left `undone`, and reuses the buffers of the `written`
    /// batches.
    pub fn return_steps(&mut self, mut undone: VecDeque<Step>, written: Vec<Batch>) {
        undone.append(&mut self.steps);
        self.steps = undone;
        self.rolls = self.steps.iter().filter(|step| matches!(step, Step::Roll)).count() as u64;
        written.into_iter().for_each(|batch| self.recycle(batch));
    }

    /// Queues `count` records of `record_bytes` in all, within one batch.
    pub fn push<'a>(
        &mut self,
        term: Term,
        records: impl Iterator<Item = Record<'a>>,
        count: u64,
        record_bytes: u64,
    ) {
        if !self.fits_segment(term, count, record_bytes) {
            self.roll();
        }
        if !self.fits_batch(term, record_bytes) {
            self.segment_bytes += BATCH_HEADER_BYTES as u64;
            let buffer = self.pool.pop().unwrap_or_default();
            self.steps.push_back(Step::Write(Batch::new(self.end, term, buffer)));
        }
        let Some(Step::Write(batch)) = self.steps.back_mut() else {
            unreachable!("a batch was just found or queued");
        };
        records.for_each(|record| batch.push(record));
        self.end = batch.header().end();
        self.segment_bytes += record_bytes;
        self.segment_entries += count;
    }

    /// The first offset of the segment that a record of `record_bytes` would go into next.
    pub fn segment_for_next(&self, record_bytes: u64) -> Offset {
        let fits = self.fits_segment(self.end.term, 1, record_bytes);
        Offset(self.end.offset.0 - if fits { self.segment_entries } else { 0 })
    }

    /// Sends later entries to a new segment, unless the newest is still empty.
    pub fn roll(&mut self) {
        if self.segment_entries > 0 {
            self.steps.push_back(Step::Roll);
            self.rolls += 1;
            (self.segment_bytes, self.segment_entries) = (FIRST_BATCH.0, 0);
        }
    }

    pub fn segment_limit_bytes(&self) -> u64 {
        self.max_segment_bytes.min(MAX_SEGMENT_BYTES)
    }

    fn fits_batch(&self, term: Term, record_bytes: u64) -> bool {
        matches!(self.steps.back(), Some(Step::Write(batch)) if batch.takes(term, record_bytes))
    }

    fn fits_segment(&self, term: Term, count: u64, record_bytes: u64) -> bool {
        let header_bytes = if self.fits_batch(term, record_bytes) { 0 } else { BATCH_HEADER_BYTES };
        self.segment_bytes + header_bytes as u64 + record_bytes <= self.segment_limit_bytes()
            && self.segment_entries + count <= MAX_SEGMENT_ENTRIES
    }

    fn recycle(&mut self, batch: Batch) {
        let buffer = batch.into_buffer();
        let pooled_bytes: usize = self.pool.iter().map(Vec::capacity).sum();
        if self.pool.len() < 16 && pooled_bytes + buffer.capacity() <= MAX_POOLED_BYTES {
            self.pool.push(buffer);
        }
    }
}
