//! One piece of damage: where it is, and which entries it takes.

use std::fmt;
use std::ops::Range;

use crate::error::{Damage, Error, Result};
use crate::units::{Offset, Position};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DamagedPlace {
    pub file: String,
    pub byte: u64,
    /// The entries that a replay cannot read because of it.
    pub offsets: Option<Span>,
    /// It took the end of the log, so later entries may be gone without a trace.
    pub open_ended: bool,
    /// The nearest intact entry before it, if it is in a segment and there is one.
    pub last_intact_offset: Option<u64>,
    /// The check that failed, in words.
    pub problem: String,
}

impl DamagedPlace {
    pub fn new(file: &str, position: Position, problem: impl Into<String>) -> Self {
        Self {
            file: file.to_owned(),
            byte: position.0,
            offsets: None,
            open_ended: false,
            last_intact_offset: None,
            problem: problem.into(),
        }
    }

    /// Parts damage, which the audit goes on after, from the errors that end it.
    pub fn catch<T>(result: Result<T>) -> Result<Result<T, Self>> {
        match result {
            Err(Error::Damaged(damage)) => Ok(Err(Self::from(&*damage))),
            result => result.map(Ok),
        }
    }
}

impl From<&Damage> for DamagedPlace {
    fn from(damage: &Damage) -> Self {
        let file = damage.path.file_name().unwrap_or_default().to_string_lossy();
        Self::new(&file, Position(damage.byte), &damage.problem)
    }
}

impl fmt::Display for DamagedPlace {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} at byte {}: {}", self.file, self.byte, self.problem)?;
        match self.offsets {
            Some(offsets) if self.open_ended => write!(out, "; affects {offsets} and any after")?,
            Some(offsets) => write!(out, "; affects {offsets}")?,
            None if self.open_ended => write!(out, "; affects any entries that it held")?,
            None => return Ok(()),
        }
        self.last_intact_offset
            .map_or(Ok(()), |offset| write!(out, "; last intact offset {offset}"))
    }
}

/// One or more offsets in a row. Both ends count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub first: u64,
    pub last: u64,
}

impl Span {
    pub fn of(offsets: &Range<Offset>) -> Option<Self> {
        (!offsets.is_empty()).then(|| Self { first: offsets.start.0, last: offsets.end.0 - 1 })
    }

    pub fn count(self) -> u64 {
        self.last - self.first + 1
    }
}

impl fmt::Display for Span {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.count() {
            1 => write!(out, "offset {}", self.first),
            _ => write!(out, "offsets {} to {}", self.first, self.last),
        }
    }
}
