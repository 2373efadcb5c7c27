//! Reads all of a node's files, slowly and over and over, to find damage before a read needs them.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use super::lone::LoneNode;
use crate::audit::checker::{Checker, Depth};
use crate::audit::damage::DamagedPlace;
use crate::cluster::MemberDir;
use crate::disk::Dir;
use crate::error::Quoted;
use crate::state::State;

/// The pauses before a pass. The first lets the node start up, and the later ones keep a small log
/// from being read without a break.
const FIRST_REST: Duration = Duration::from_secs(1);
const REST: Duration = Duration::from_secs(10);

/// Shorter pauses are saved up, since each costs a system call.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

/// Ends the scrub when it is dropped. Nobody waits for the thread, which only reads.
pub(crate) struct Scrub {
    _alive: Sender<()>,
}

impl Scrub {
    /// Damage has the member healed.
    pub fn of_member(
        member_dir: &Arc<MemberDir<State>>,
        bytes_per_second: Option<u64>,
    ) -> Option<Self> {
        let damaged = Arc::downgrade(member_dir);
        Self::start(member_dir.dir(), bytes_per_second, move |_| {
            damaged.upgrade().inspect(|member_dir| member_dir.suspect());
        })
    }

    /// There is no other copy, so damage is only counted, and reported once.
    pub fn of_lone_node(node: &LoneNode, bytes_per_second: Option<u64>) -> Option<Self> {
        let dir = node.engine().log().dir();
        let (findings, path) = (node.findings().clone(), dir.path().to_owned());
        Self::start(dir, bytes_per_second, move |damage| {
            for place in damage.iter().filter(|place| findings.note(place)) {
                let directory = Quoted(&path);
                tracing::error!("found damage in {place}; run `walnode verify {directory}`");
            }
        })
    }

    /// `found` is given all damage after each pass that finds some. No rate means no scrub.
    fn start(
        dir: &Dir,
        bytes_per_second: Option<u64>,
        found: impl Fn(&[DamagedPlace]) + Send + 'static,
    ) -> Option<Self> {
        let (_alive, ended) = mpsc::channel();
        // The scrub pauses in the middle of files, which a compaction may delete meanwhile.
        let dir = dir.without_holding_files();
        let scrubber = Scrubber { dir, bytes_per_second: bytes_per_second?, ended };
        let thread = thread::Builder::new().name("walnode-scrub".to_owned());
        if let Err(error) = thread.spawn(move || scrubber.run(found)) {
            tracing::warn!("cannot start the thread that scrubs the files: {error}");
        }
        Some(Self { _alive })
    }
}

struct Scrubber {
    dir: Dir,
    bytes_per_second: u64,
    ended: Receiver<()>,
}

impl Scrubber {
    fn run(self, found: impl Fn(&[DamagedPlace])) {
        let mut rest = FIRST_REST;
        let mut last_failure = None;
        while self.pause(rest) {
            let (paid_bytes, all_bytes) = (Cell::new(0), Cell::new(0));
            let pace = |done_bytes: u64, total_bytes: u64| {
                all_bytes.set(total_bytes);
                // When the checker repeats a pass, `done_bytes` starts again from 0.
                paid_bytes.set(done_bytes.min(paid_bytes.get()));
                let owed = self.time_for(done_bytes - paid_bytes.get());
                if owed >= SHORTEST_PAUSE {
                    paid_bytes.set(done_bytes);
                    self.pause(owed);
                }
            };
            let checked = Checker::new(&self.dir, Depth::EveryByte, &pace).check_until_stable();
            // A scratch directory is removed at the end, which is no damage.
            if !self.pause(Duration::ZERO) {
                return;
            }
            match checked.map(|log| log.damage()).map_err(|error| error.to_string()) {
                Ok(damage) if damage.is_empty() => {}
                Ok(damage) => found(&damage),
                Err(failure) if last_failure.as_ref() == Some(&failure) => {}
                Err(failure) => {
                    tracing::warn!("the scrub could not check the files: {failure}");
                    last_failure = Some(failure);
                }
            }
            rest = REST.max(self.time_for(all_bytes.get().saturating_sub(paid_bytes.get())));
        }
    }

    fn time_for(&self, size_bytes: u64) -> Duration {
        Duration::from_secs_f64(size_bytes as f64 / self.bytes_per_second as f64)
    }

    /// False, at once, if the scrub has been ended.
    fn pause(&self, time: Duration) -> bool {
        self.ended.recv_timeout(time) == Err(RecvTimeoutError::Timeout)
    }
}
