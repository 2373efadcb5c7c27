//! How old the entries are. They carry no time, so the metadata keeps a few marks that bound it.

use std::time::Duration;

use crate::codec::{Fields, Put};
use crate::units::Offset;

/// The metadata has room for this many, used or not.
const MAX_MARKS: usize = 16;

/// Every entry below `offset` was appended by `time`, which counts from 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark {
    pub offset: Offset,
    pub time: Duration,
}

/// Marks, oldest first. Leaving one out only makes some entries seem younger than they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Timeline {
    /// The unused ones come last, and are at offset 0, where a mark would say nothing.
    slots: [Mark; MAX_MARKS],
}

impl Timeline {
    pub fn marks(&self) -> &[Mark] {
        &self.slots[..self.slots.partition_point(|mark| mark.offset > Offset(0))]
    }

    /// Notes that the log holds `start..end` at the time `now`.
    pub fn note(&mut self, start: Offset, end: Offset, now: Duration) {
        let mut marks = self.marks().to_vec();
        marks.retain(|mark| start < mark.offset && mark.offset <= end);
        let newest = marks.last().copied().unwrap_or(Mark { offset: start, time: Duration::ZERO });
        if end > newest.offset {
            // Rounded up to what is stored, and never before an earlier mark, should the clock go back.
            let time = Duration::from_millis(now.as_millis() as u64 + 1).max(newest.time);
            marks.push(Mark { offset: end, time });
        }
        if marks.len() > MAX_MARKS {
            // The marks stay evenly spread if the one with the closest neighbours goes.
            let gap_left_by = |&index: &usize| marks[index + 1].time - marks[index - 1].time;
            let least_useful = (1..MAX_MARKS).min_by_key(gap_left_by);
            marks.remove(least_useful.expect("there are marks between the first and the last"));
        }
        *self = Self::of(&marks);
    }

    /// The same marks on a clock that is `lead` ahead.
    pub fn later_by(&self, lead: Duration) -> Self {
        let moved = self.marks().iter().map(|mark| Mark { time: mark.time + lead, ..*mark });
        Self::of(&moved.collect::<Vec<_>>())
    }

    pub fn parse(fields: &mut Fields<'_>) -> Option<Self> {
        let mut marks = Vec::new();
        for _ in 0..MAX_MARKS {
            marks.push(Mark {
                offset: fields.offset()?,
                time: Duration::from_millis(fields.counter()?),
            });
        }
        marks.retain(|mark| mark.offset > Offset(0));
        marks.is_sorted_by(|a, b| a.offset < b.offset && a.time <= b.time).then(|| Self::of(&marks))
    }

    pub fn put(&self, body: &mut Vec<u8>) {
        for mark in self.slots {
            body.put_u64(mark.offset.0);
            body.put_u64(mark.time.as_millis() as u64);
        }
    }

    fn of(marks: &[Mark]) -> Self {
        Self { slots: std::array::from_fn(|index| marks.get(index).copied().unwrap_or_default()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_stay_few_true_and_spread_over_the_whole_log() {
        let mut timeline = Timeline::default();
        for second in 1..=10_000 {
            timeline.note(Offset(0), Offset(second), Duration::from_secs(second));
        }
        let marks = timeline.marks();
        assert_eq!((marks.len(), marks[MAX_MARKS - 1].offset), (MAX_MARKS, Offset(10_000)));
        assert!(marks.iter().all(|mark| mark.time.as_secs() == mark.offset.0));
        assert!(marks.windows(2).all(|pair| pair[1].offset - pair[0].offset <= 10_000 / 7));
    }

    #[test]
    fn an_offset_that_is_given_out_again_loses_its_age() {
        let mut timeline = Timeline::default();
        timeline.note(Offset(0), Offset(10), Duration::from_secs(1));
        timeline.note(Offset(0), Offset(5), Duration::from_secs(2));
        timeline.note(Offset(0), Offset(10), Duration::from_secs(3));
        let marks = timeline.marks().iter().map(|mark| (mark.offset.0, mark.time.as_secs()));
        assert_eq!(marks.collect::<Vec<_>>(), [(5, 2), (10, 3)]);
    }
}
