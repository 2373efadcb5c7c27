//! Tells damage from the work of a running writer.
//!
//! A writer adds, replaces and deletes files between two reads of them, which can look like damage.
//! But it only moves on, so the next look finds the directory changed and that impression gone,
//! while real damage stays where it is.

use std::io;
use std::time::Duration;

use super::damage::DamagedPlace;
use crate::disk::Dir;
use crate::error::{Error, Result};
use crate::units::Position;

const MAX_LOOKS: usize = 500;
/// Gives a write that was caught halfway the time to finish.
const PAUSE: Duration = Duration::from_millis(10);

/// Repeats `look` until it finds no damage, or damage in the same places twice in a row.
pub(crate) fn until_stable<T>(
    dir: &Dir,
    mut look: impl FnMut() -> Result<T>,
    damage_in: impl Fn(&T) -> Vec<DamagedPlace>,
) -> Result<T> {
    let mut places_before = Vec::new();
    for _ in 0..MAX_LOOKS {
        let seen = look();
        let damage = match &seen {
            Ok(seen) => damage_in(seen),
            Err(Error::Damaged(damage)) => vec![DamagedPlace::from(&**damage)],
            Err(error) if error.is_missing_file() => {
                vec![DamagedPlace::new(&error.to_string(), Position(0), "")]
            }
            Err(_) => Vec::new(),
        };
        let places: Vec<_> = damage.into_iter().map(|place| (place.file, place.byte)).collect();
        if places.is_empty() || places == places_before {
            return seen;
        }
        places_before = places;
        std::thread::sleep(PAUSE);
    }
    let cause = "the files change too fast to be read; try again, or stop the node first";
    let cause = io::Error::new(io::ErrorKind::ResourceBusy, cause);
    Err(Error::Io { action: "check", path: dir.path().to_owned(), cause })
}
