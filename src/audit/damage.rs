//! One piece of damage, and how to tell it from a running node's work.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

use crate::cli::tools::output::Span;
use crate::error::{Damage, Error, Result};
use crate::units::{Offset, Position};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct DamagedPlace {
    pub file: String,
    pub byte: u64,
    /// The entries that a replay cannot read because of it.
    pub offsets: Option<Span>,
    /// It took the end of the log, so later entries may be gone without a trace.
    pub open_ended: bool,
    /// The nearest intact entry before it, if it is in a segment and there is one.
    pub last_intact_offset: Option<u64>,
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

    pub fn affecting(self, offsets: &Range<Offset>) -> Self {
        Self { offsets: Span::of(offsets), ..self }
    }

    /// Parts damage, which the tools go on after, from the errors that end them.
    pub fn catch<T>(result: Result<T>) -> Result<Result<T, Self>> {
        match result {
            Err(Error::Damaged(damage)) => Ok(Err(Self::from(*damage))),
            result => result.map(Ok),
        }
    }

    pub fn place(&self) -> (String, u64) {
        (self.file.clone(), self.byte)
    }
}

impl From<Damage> for DamagedPlace {
    fn from(damage: Damage) -> Self {
        let file = damage.path.file_name().unwrap_or_default().to_string_lossy();
        Self::new(&file, Position(damage.byte), damage.problem)
    }
}

impl fmt::Display for DamagedPlace {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} at byte {}: {}", self.file, self.byte, self.problem)?;
        match (self.offsets, self.open_ended) {
            (Some(offsets), false) => write!(formatter, "; affects {offsets}")?,
            (Some(offsets), true) => write!(formatter, "; affects {offsets} and any after")?,
            (None, true) => write!(formatter, "; affects any entries that it held")?,
            (None, false) => return Ok(()),
        }
        self.last_intact_offset.map_or(Ok(()), |it| write!(formatter, "; last intact offset {it}"))
    }
}

/// Repeats `look` until it finds no damage, or the same twice in a row.
///
/// A running node adds, replaces and deletes files between two reads of them, which can look like
/// damage. But the node only moves on, so the next look finds the directory changed and that
/// impression gone, while real damage stays where it is.
pub(crate) fn settle<T>(
    mut look: impl FnMut() -> Result<T>,
    places: impl Fn(&T) -> Vec<(String, u64)>,
) -> anyhow::Result<T> {
    const MAX_LOOKS: usize = 500;
    /// Gives a write that was caught halfway the time to finish.
    const PAUSE: Duration = Duration::from_millis(10);

    let mut before = Vec::new();
    for _ in 0..MAX_LOOKS {
        let seen = look();
        let now = match &seen {
            Ok(seen) => places(seen),
            Err(Error::Damaged(damage)) => vec![DamagedPlace::from((**damage).clone()).place()],
            Err(error) if error.is_missing_file() => vec![(error.to_string(), 0)],
            Err(_) => Vec::new(),
        };
        if now.is_empty() || now == before {
            return Ok(seen?);
        }
        before = now;
        std::thread::sleep(PAUSE);
    }
    anyhow::bail!("the files change too fast to be read; try again, or stop the node first")
}
