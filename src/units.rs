//! The numbers that must never be mixed up: offsets, byte positions and terms.

use std::fmt;
use std::ops::{Add, AddAssign, Sub};

/// An entry's number in the log, from 0. Subtracting two offsets gives a count of entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Offset(pub u64);

/// A byte's place in a file. Subtracting two positions gives a size in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position(pub u64);

/// The Raft term in which an entry was made. Always 0 in a log that is not replicated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Term(pub u64);

/// The place between two entries, with what must be remembered of the entries below it once they
/// are gone. A log starts and ends at a boundary, and a snapshot stands at one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Boundary {
    /// The offset of the entry above.
    pub offset: Offset,
    /// The term of the entry below.
    pub term: Term,
    /// The size of all records below, since offset 0.
    pub bytes_before: u64,
}

macro_rules! arithmetic {
    ($unit:ident) => {
        impl Add<u64> for $unit {
            type Output = Self;
            fn add(self, count: u64) -> Self {
                Self(self.0 + count)
            }
        }

        impl AddAssign<u64> for $unit {
            fn add_assign(&mut self, count: u64) {
                self.0 += count;
            }
        }

        impl Sub for $unit {
            type Output = u64;
            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }

        impl fmt::Display for $unit {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

arithmetic!(Offset);
arithmetic!(Position);

impl Offset {
    /// The offset before this one, if there is any.
    pub(crate) fn previous(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }
}
