//! A state machine, and clusters of it in a temporary directory.

use std::path::PathBuf;
use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use walnode::{Entry, Replica, ReplicaOptions, SnapshotReader, SnapshotWriter, StateMachine};

pub const PATIENCE: Duration = Duration::from_secs(120);

/// So long that even a loaded machine holds no election that a test has not asked for.
pub const CALM: Duration = Duration::from_secs(5);

pub const NAMES: [&str; 3] = ["a", "b", "c"];

/// Every payload so far, as text.
#[derive(Clone, Default)]
pub struct Lines {
    pub lines: Vec<String>,
    /// Called before each entry is applied.
    pub hook: Option<std::sync::Arc<Hook>>,
}

pub type Hook = dyn Fn(&str) + Send + Sync;

/// It is neither `Clone` nor `Sync`, as an output need not be.
#[derive(Debug)]
pub struct Added {
    pub line: String,
    pub count: std::cell::Cell<usize>,
}

impl StateMachine for Lines {
    type Output = Added;

    fn apply(&mut self, entry: Entry<'_>) -> Added {
        let line = String::from_utf8_lossy(entry.payload()).into_owned();
        self.hook.iter().for_each(|hook| hook(&line));
        self.lines.push(line.clone());
        Added { line, count: self.lines.len().into() }
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
        self.lines.iter().try_for_each(|line| writer.put(line))
    }

    fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
        let mut lines = Vec::new();
        while let Some(item) = reader.next_item()? {
            lines.push(String::from_utf8_lossy(item).into_owned());
        }
        Ok(Self { lines, hook: None })
    }
}

/// Holds the members' directories and sockets.
pub struct Site(TempDir);

impl Site {
    pub fn new() -> Self {
        // Not in TMPDIR, which may be too long for the path of a socket.
        Self(tempfile::tempdir_in("/tmp").unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn address(&self, name: &str) -> String {
        format!("unix:{}.sock", self.path(name).display())
    }

    pub fn options(&self, name: &str) -> ReplicaOptions {
        ReplicaOptions::new(name, self.address(name)).election_timeout(CALM)
    }

    pub fn founder(&self, name: &str) -> ReplicaOptions {
        self.options(name).found(NAMES.map(|name| (name, self.address(name))))
    }

    pub fn open(&self, name: &str, options: ReplicaOptions) -> Replica<Lines> {
        Replica::open(self.path(name), options).unwrap()
    }

    pub fn open_ready(&self, name: &str, options: ReplicaOptions) -> Replica<Lines> {
        let replica = self.open(name, options);
        replica.wait_until_ready(PATIENCE).unwrap();
        replica
    }

    /// Three members, of which the first leads.
    pub fn cluster(&self) -> [Replica<Lines>; 3] {
        led_by_first(NAMES.map(|name| self.open(name, self.founder(name))))
    }
}

pub fn led_by_first(replicas: [Replica<Lines>; 3]) -> [Replica<Lines>; 3] {
    replicas.iter().for_each(|replica| replica.wait_until_ready(PATIENCE).unwrap());
    await_voters(&replicas[0], &NAMES);
    replicas[0].move_leadership(NAMES[0]).unwrap();
    replicas
}

pub fn lines(replica: &Replica<Lines>) -> Vec<String> {
    replica.with_state(|state| state.lines.clone()).unwrap()
}

pub fn leader(replica: &Replica<Lines>) -> Option<String> {
    replica.members().unwrap().into_iter().find(|it| it.is_leader).map(|it| it.name)
}

/// Waits until the members are exactly these, and all are healthy and vote.
pub fn await_voters(replica: &Replica<Lines>, names: &[&str]) {
    eventually("the members vote", || {
        let members = replica.members().unwrap();
        members.iter().all(|it| it.is_voter && it.is_healthy)
            && members.iter().map(|it| &it.name).eq(names)
    });
}

/// Polls a call once, as a caller does who then turns to something else.
pub fn start(call: Pin<&mut impl Future>) {
    let _ = call.poll(&mut Context::from_waker(Waker::noop()));
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
