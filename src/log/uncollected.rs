//! Remembers which entries a truncation removed before their writers had collected the outcome.
//!
//! Their offsets are given to new entries. So a writer that finds its offset committed cannot
//! conclude that its own entry is.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::error::{Error, Result};
use crate::units::Offset;

/// Locked while entries get their offsets, so that each truncation comes clearly before or after.
#[derive(Default)]
pub(super) struct Uncollected {
    /// Spans the submitted entries that nobody has waited for.
    submitted: Range<Offset>,
    /// The parts of such spans that were removed, unless their offsets were submitted again.
    removed: Vec<Range<Offset>>,
    /// One for each truncation that async appends still wait across. The last is shared by the
    /// appends that began since the last truncation.
    watches: Vec<CutWatch>,
}

/// The lowest offset at which the log was truncated since an async append began.
#[derive(Clone)]
pub(super) struct CutWatch(Arc<AtomicU64>);

impl CutWatch {
    /// An error if an entry below `end` was removed.
    pub fn expect_kept(&self, end: Offset) -> Result<()> {
        let cut = Offset(self.0.load(Ordering::Acquire));
        if cut < end { Err(Error::Truncated { offset: cut }) } else { Ok(()) }
    }
}

impl Uncollected {
    pub fn note_submitted(&mut self, offsets: &Range<Offset>) {
        if self.submitted.is_empty() {
            self.submitted.start = offsets.start;
        }
        self.submitted.end = offsets.end;
        // From here on, a wait for one of these offsets means the new entry.
        if self.removed.iter().any(|it| it.start < offsets.end && offsets.start < it.end) {
            let around = |it: &Range<Offset>| {
                [it.start..it.end.min(offsets.start), it.start.max(offsets.end)..it.end]
            };
            self.removed =
                self.removed.iter().flat_map(around).filter(|it| !it.is_empty()).collect();
        }
    }

    pub fn watch(&mut self) -> CutWatch {
        if self.watches.last().is_none_or(|last| last.0.load(Ordering::Acquire) != u64::MAX) {
            self.watches.push(CutWatch(Arc::new(AtomicU64::new(u64::MAX))));
        }
        self.watches[self.watches.len() - 1].clone()
    }

    /// The entries from `cut` on are removed, from a log that now starts at `start`.
    pub fn note_cut(&mut self, start: Offset, cut: Offset) {
        self.removed.push(self.submitted.start.max(cut)..self.submitted.end);
        self.removed.retain(|removed| !removed.is_empty() && removed.end > start);
        self.submitted.end = self.submitted.end.min(cut);
        self.watches.retain(|watch| Arc::strong_count(&watch.0) > 1);
        self.watches.iter().for_each(|watch| _ = watch.0.fetch_min(cut.0, Ordering::AcqRel));
    }

    /// The outcome of a wait for `offset`, which is committed.
    pub fn collect(&mut self, offset: Offset) -> Result<()> {
        if let Some(removed) = self.removed.iter().find(|removed| removed.contains(&offset)) {
            return Err(Error::Truncated { offset: removed.start });
        }
        self.submitted.start = self.submitted.start.max(offset + 1);
        Ok(())
    }
}
