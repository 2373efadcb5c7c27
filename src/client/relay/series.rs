//! The producer's name and the sequences that a relay gives to writes.

use std::io::Write;
use std::time::Duration;

use tokio::time::Instant;

/// A busy cluster forgets a producer that is silent for long. That cannot be told from a server that
/// has lost writes, so a name is given up well before.
const MAX_SILENCE: Duration = Duration::from_secs(60);

/// Draws producers' names. No two clients may ever draw the same.
pub(crate) type Random = Box<dyn FnMut() -> u128>;

pub(super) struct Series {
    random: Random,
    /// What comes between a write's own fields and its sequence.
    prefix: String,
    /// The sequence of the oldest write without a reply.
    oldest: u64,
    next: u64,
    last_used: Option<Instant>,
}

impl Series {
    pub fn new(mut random: Random) -> Self {
        let prefix = prefix(random());
        Self { random, prefix, oldest: 0, next: 0, last_used: None }
    }

    /// Takes a new name, and numbers from 0 again.
    pub fn renew(&mut self) {
        self.prefix = prefix((self.random)());
        (self.oldest, self.next, self.last_used) = (0, 0, None);
    }

    pub fn oldest(&self) -> u64 {
        self.oldest
    }

    /// Adds the next number to the write that `wire` ends with.
    pub fn number_next(&mut self, now: Instant, wire: &mut Vec<u8>) {
        wire.extend_from_slice(self.prefix.as_bytes());
        write!(wire, "{}", self.next).expect("a Vec takes all that is written");
        self.next += 1;
        self.last_used = Some(now);
    }

    pub fn retire_oldest(&mut self) {
        self.oldest += 1;
    }

    /// Gives out the numbers again, from the oldest.
    pub fn rewind(&mut self) {
        self.next = self.oldest;
    }

    /// Call it only while every write that has a number is answered.
    pub fn renew_if_stale(&mut self, now: Instant) {
        if self.last_used.is_some_and(|last| now - last > MAX_SILENCE) {
            self.renew();
        }
    }
}

fn prefix(producer: u128) -> String {
    format!(r#","producer":"{producer:032x}","sequence":"#)
}
