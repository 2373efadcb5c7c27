//! All that the threads of a log share, and the decisions that follow from it. Nothing here waits or
//! touches a file; [`commit`](super::commit) holds it under one lock, and acts.

use super::counters::Counters;
use super::group::Group;
use super::queue::Queue;
use super::writer::{Failure, Progress, Writer};
use crate::error::{Error, ErrorKind, SharedError};
use crate::log::format::timeline::Timeline;
use crate::units::Offset;

/// With this much queued, an append must first see it written, which bounds memory.
const MAX_QUEUED_BYTES: u64 = 8 << 20;

pub(super) struct State {
    pub queue: Queue,
    /// `None` while a thread is using it.
    pub writer: Option<Box<Writer>>,
    /// Copies of the writer's progress and timeline, from when it was last given back.
    pub progress: Progress,
    pub timeline: Timeline,
    pub health: Health,
    pub counters: Counters,
    pub group: Group,
    /// How many threads wait for the writer for work other than appends. They go first, or busy
    /// appenders would starve them.
    pub queued_for_writer: usize,
    /// The end of the log is about to move, so no offset can be given out.
    pub is_truncating: bool,
    /// How many bytes may be appended before the disk's free space is checked again.
    pub allowance_bytes: u64,
}

#[derive(Clone, PartialEq)]
pub(super) enum Health {
    Sound,
    /// The queue holds entries whose write failed. They keep their offsets, and are tried again.
    Stalled(SharedError),
    /// A sync has failed, or the log is closed. It takes no more writes until it is opened again.
    Broken(SharedError),
}

/// What a thread that waits for its entries does next.
pub(super) enum Action {
    /// The entries have reached their goal.
    Return,
    Fail(SharedError),
    /// Sleep until the writer is next given back. Another thread will see to the entries.
    Sleep,
    /// Wait a moment for the rest of the group to join, and then write even if it has not.
    Linger,
    /// Take the writer, and write the queue for everyone.
    Write,
}

impl State {
    /// Whether the entries below `end` are written, and synced too if that is asked.
    pub fn has_reached(&self, end: Offset, synced: bool) -> bool {
        let reached = if synced { self.progress.durable } else { self.progress.written.offset };
        // A truncation may have removed the entries since. It made them durable first, so they
        // count.
        reached >= end.min(self.queue.end().offset)
    }

    pub fn next_action(&self, end: Offset, synced: bool, in_group: bool) -> Action {
        if self.has_reached(end, synced) {
            return Action::Return;
        }
        if let Health::Broken(cause) = &self.health {
            return Action::Fail(cause.clone());
        }
        if self.writer.is_none() || self.queued_for_writer > 0 {
            return Action::Sleep;
        }
        if !in_group || self.group.is_complete() {
            return Action::Write;
        }
        if self.group.is_lingering() { Action::Sleep } else { Action::Linger }
    }

    pub fn queued_bytes(&self) -> u64 {
        self.queue.end().bytes_before - self.progress.written.bytes_before
    }

    /// Whether the queue must be written before it takes more.
    pub fn is_backed_up(&self) -> bool {
        self.health != Health::Sound || self.queued_bytes() > MAX_QUEUED_BYTES
    }

    /// Records `failure`, and returns the error for those whose entries it struck.
    pub fn fail(&mut self, failure: Failure) -> Error {
        let (health, cause) = match failure {
            Failure::Stalled(error) => {
                let mut cause = SharedError::of(&error);
                cause.text += "; writing resumes once it can";
                (Health::Stalled(cause.clone()), cause)
            }
            Failure::Broken(error) => {
                let mut cause = SharedError::of(&error);
                cause.text += "; check the disk, then restart";
                // Even if the disk was only full, freeing space does not make the log writable again.
                cause.kind = ErrorKind::SyncFailed;
                (Health::Broken(cause.clone()), cause)
            }
        };
        if self.health != health {
            tracing::error!("{}", cause.text);
            self.health = health;
        }
        cause.to_uncertain()
    }
}
