//! A node's stderr, which may be a pipe that nobody reads.
//!
//! Only a thread of its own ever blocks on it. While stderr keeps up, whoever prints waits for that
//! thread, so a line is out before the reply that follows it, and before a kill. When stderr falls
//! behind, lines queue up. When it has stalled and the queue is full, they are dropped and counted.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::blocking::{Blocking, Stream, Wanted};
use crate::service::DIAGNOSTICS_DROPPED;

const MAX_QUEUED_BYTES: usize = 1 << 20;

/// How long a line may take before stderr counts as behind.
const BEHIND_AFTER: Duration = Duration::from_millis(50);

/// How long a line may take before stderr counts as stalled.
const STALLED_AFTER: Duration = Duration::from_secs(1);

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    lines: VecDeque::new(),
    size_bytes: 0,
    writing_since: None,
    unreported_drops: 0,
    has_writer: false,
});
static CHANGED: Condvar = Condvar::new();

struct Queue {
    lines: VecDeque<String>,
    size_bytes: usize,
    /// When the writer took the line that it is writing.
    writing_since: Option<Instant>,
    unreported_drops: u64,
    has_writer: bool,
}

pub(super) fn print(line: String) {
    let mut queue = QUEUE.lock();
    // A node that has nothing to say needs no thread for it.
    if !queue.has_writer {
        let writer = std::thread::Builder::new().name("walnode-stderr".to_owned());
        queue.has_writer = writer.spawn(write_lines).is_ok();
    }
    if !queue.has_writer {
        return print_if_there_is_room(&line);
    }
    if !wait_unless_stalled(&mut queue, |queue| queue.size_bytes < MAX_QUEUED_BYTES) {
        queue.unreported_drops += 1;
        return count_drop();
    }
    let keeps_up = queue.is_idle();
    queue.report_drops();
    queue.push(line);
    if keeps_up {
        CHANGED.wait_while_for(&mut queue, |queue| !queue.is_idle(), BEHIND_AFTER);
    }
}

/// Waits until all lines are out, unless stderr has stalled.
pub(super) fn flush() {
    wait_unless_stalled(&mut QUEUE.lock(), Queue::is_idle);
}

/// Whether `is_done` came true.
fn wait_unless_stalled(queue: &mut MutexGuard<'_, Queue>, is_done: fn(&Queue) -> bool) -> bool {
    while !is_done(queue) {
        let waited = queue.writing_since.map_or(Duration::ZERO, |since| since.elapsed());
        let Some(patience) = STALLED_AFTER.checked_sub(waited) else { return false };
        CHANGED.wait_for(queue, patience);
    }
    true
}

fn write_lines() {
    let mut queue = QUEUE.lock();
    loop {
        if queue.lines.is_empty() {
            queue.report_drops();
        }
        let Some(line) = queue.lines.pop_front() else {
            CHANGED.wait(&mut queue);
            continue;
        };
        queue.size_bytes -= line.len();
        queue.writing_since = Some(Instant::now());
        MutexGuard::unlocked(&mut queue, || print_and_wait(&line));
        queue.writing_since = None;
        CHANGED.notify_all();
    }
}

/// Prints on this thread, however long that takes. A closed stderr is no reason to stop.
pub(super) fn print_and_wait(line: &str) {
    if Blocking::new(io::stderr(), "cannot write to stderr").write_all(line.as_bytes()).is_err() {
        count_drop();
    }
}

/// The last resort of a process that may start no more threads.
fn print_if_there_is_room(line: &str) {
    if io::stderr().wait_for(Wanted::Room, Some(0)) { print_and_wait(line) } else { count_drop() }
}

fn count_drop() {
    DIAGNOSTICS_DROPPED.fetch_add(1, Ordering::Relaxed);
}

impl Queue {
    fn is_idle(&self) -> bool {
        self.lines.is_empty() && self.writing_since.is_none()
    }

    fn push(&mut self, line: String) {
        self.size_bytes += line.len();
        self.lines.push_back(line);
        CHANGED.notify_all();
    }

    /// Marks the place of the lines that were dropped.
    fn report_drops(&mut self) {
        let count = std::mem::take(&mut self.unreported_drops);
        if count > 0 {
            self.push(format!(
                "walnode: warning: stderr was not read; lines dropped here: {count}\n"
            ));
        }
    }
}
