//! The backups that a server is giving out.
//!
//! Each keeps open up to two snapshots and a segment, whose space a compaction cannot give back
//! meanwhile. So one ends when its last part is read, when a read fails, or when nobody has asked
//! for a part for a while. One whose client has disconnected also ends when its slot is needed.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::export::Export;
use super::stream::{Encoder, Part};
use crate::error::Error;
use crate::store::StateMachine;
use crate::store::engine::Engine;
use crate::worker::Worker;

const PART_BYTES: usize = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(30);

/// Bounds the memory and the files that backups take.
const MAX_SESSIONS: usize = 8;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SessionError {
    #[error(transparent)]
    Storage(#[from] Error),
    #[error("this server is giving out {MAX_SESSIONS} backups already; try again later")]
    TooMany,
    #[error(
        "this server has no such backup: it is finished, failed, was left waiting for too long, or \
         was begun before a restart; begin another"
    )]
    Unknown,
    #[error("the next part of this backup is {0}, and each is given once")]
    OutOfTurn(u64),
}

pub(crate) struct Sessions {
    table: Arc<Mutex<BTreeMap<u64, Session>>>,
    part_bytes: usize,
    patience: Duration,
    sweeper: Worker,
}

struct Session {
    /// Locked while a part is read from the disk. The table of sessions is never locked for that
    /// long.
    encoder: Arc<Mutex<Encoder>>,
    last_asked: Instant,
    /// Dangles once the connection that began it is closed.
    client: Weak<str>,
}

impl Default for Sessions {
    fn default() -> Self {
        Self::new(PART_BYTES, PATIENCE)
    }
}

impl Sessions {
    pub fn new(part_bytes: usize, patience: Duration) -> Self {
        let table = Arc::new(Mutex::new(BTreeMap::<u64, Session>::new()));
        let (swept, sweeper) = (table.clone(), Worker::new("walnode-backup"));
        sweeper.assign(move || {
            let is_abandoned = |_: &u64, session: &mut Session| {
                session.last_asked.elapsed() >= patience && Arc::strong_count(&session.encoder) == 1
            };
            // Closing a deleted file can take long, so that is done without the lock.
            let abandoned: Vec<_> = swept.lock().extract_if(.., is_abandoned).collect();
            for (id, _) in abandoned {
                tracing::warn!("gave up backup {id}, whose client asks for no more of it");
            }
            (!swept.lock().is_empty()).then_some(patience / 4)
        });
        Self { table, part_bytes, patience, sweeper }
    }

    /// Begins a backup of all that `engine` has applied, and returns its id. It waits for the disk.
    ///
    /// `client` names the caller, who holds it for as long as it is connected.
    pub fn begin(
        &self,
        engine: &Engine<impl StateMachine>,
        client: &Arc<str>,
    ) -> Result<u64, SessionError> {
        let encoder = Encoder::new(Export::of_running(engine)?, self.part_bytes);
        // Within 53 bits, which survive a program that reads every number as a float.
        let id = engine.log().dir().random() >> 11;
        let mut table = self.table.lock();
        let mut evicted = None;
        if table.len() >= MAX_SESSIONS {
            let abandoned = table.iter().filter(|(_, session)| session.client.strong_count() == 0);
            let stalest = abandoned.min_by_key(|(_, session)| session.last_asked);
            let stalest = *stalest.ok_or(SessionError::TooMany)?.0;
            tracing::warn!("gave up backup {stalest}, whose client has disconnected");
            evicted = table.remove(&stalest);
        }
        tracing::info!("backup {id} has begun, for {client}");
        let client = Arc::downgrade(client);
        table.insert(
            id,
            Session { encoder: Arc::new(encoder.into()), last_asked: Instant::now(), client },
        );
        // Closing a deleted file can take long, so that is done without the lock.
        drop((table, evicted));
        self.sweeper.wake_within(self.patience);
        Ok(id)
    }

    /// The part `number` of the backup `id`, and whether it is the last. It waits for the disk.
    pub fn read(&self, id: u64, number: u64) -> Result<(Part, bool), SessionError> {
        let encoder = self.touch(id).ok_or(SessionError::Unknown)?;
        let mut encoder = encoder.lock();
        if number != encoder.next_number() {
            return Err(SessionError::OutOfTurn(encoder.next_number()));
        }
        let part = encoder.next_part();
        if part.is_err() || encoder.is_done() {
            self.table.lock().remove(&id);
            match &part {
                Ok(_) => tracing::info!("backup {id} has ended: its last part is given out"),
                Err(error) => tracing::warn!("backup {id} has failed: {error}"),
            }
        }
        // Restarts the idle timer, since the time that the disk took does not count against the
        // client.
        self.touch(id);
        Ok((part?, encoder.is_done()))
    }

    fn touch(&self, id: u64) -> Option<Arc<Mutex<Encoder>>> {
        let mut table = self.table.lock();
        let session = table.get_mut(&id)?;
        session.last_asked = Instant::now();
        Some(session.encoder.clone())
    }
}

impl Drop for Sessions {
    fn drop(&mut self) {
        self.sweeper.stop();
    }
}
