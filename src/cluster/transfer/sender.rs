//! The leader's side of a transfer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use openraft::StorageError;
use openraft::errors::StreamingError;
use openraft::type_config::TypeConfigExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::raft::types::{SnapshotFile, Types, Vote, unreachable};
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Blob, Call, Counter, SnapshotId};
use crate::cluster::settings::{
    INSTALL_POLL, MAX_CHUNK_BYTES, STALL_TIMEOUT, Settings, WINDOW_CHUNKS,
};
use crate::cluster::storage::Storage;
use crate::disk::{Access, File};
use crate::error::{Error, Result};
use crate::snapshot::format::{SNAPSHOT, stated_checksum};
use crate::store::engine::Engine;
use crate::units::{Offset, Position};

/// A follower is given time to check and install a snapshot at this rate.
const SLOWEST_INSTALL_BYTES_PER_SECOND: u64 = 4 << 20;

type Sent<T> = Result<T, StreamingError<Types>>;

pub(in crate::cluster) struct Sender<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    storage: Storage<S>,
    settings: Settings,
    /// The followers that are catching up from a snapshot, for which retention waits.
    catching_up: Mutex<BTreeMap<MemberId, CatchUp>>,
    /// The furthest that any transfer to each follower has come since its last install.
    furthest: Mutex<BTreeMap<MemberId, Stage>>,
    /// Signalled with the followers that are to get a snapshot in place of the entries under way.
    left_behind: watch::Sender<Vec<MemberId>>,
}

struct CatchUp {
    /// When retention stops waiting, unless the follower makes progress.
    deadline: Instant,
    log_end: Offset,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    /// The follower has the bytes below this position.
    Receiving(u64),
    Installing,
}

impl<S: Replicable> Sender<S> {
    pub fn new(
        link: &Arc<Link<S::Receipt>>,
        storage: &Storage<S>,
        settings: Settings,
    ) -> Arc<Self> {
        let (link, storage) = (link.clone(), storage.clone());
        Arc::new(Self {
            link,
            storage,
            settings,
            catching_up: Mutex::default(),
            furthest: Mutex::default(),
            left_behind: watch::Sender::default(),
        })
    }

    /// The names of the followers for which retention should not cut at `cut` yet. If it cut during
    /// every transfer, they would need one snapshot after another, and never catch up. `log_end`
    /// says where their logs end.
    pub fn catching_up_below(
        &self,
        cut: Offset,
        log_end: impl Fn(MemberId) -> Offset,
    ) -> Vec<String> {
        let mut catching_up = self.catching_up.lock();
        catching_up.retain(|&follower, known| {
            let log_end = log_end(follower);
            if log_end > known.log_end {
                *known = CatchUp { deadline: Instant::now() + STALL_TIMEOUT, log_end };
            }
            known.log_end < cut && Instant::now() < known.deadline
        });
        catching_up.keys().map(|&follower| self.link.name(follower)).collect()
    }

    /// Ends the streams of entries to `followers`, and returns their names. openraft then makes the
    /// cut that it had put off for those streams, and sends the snapshot instead.
    pub fn leave_behind(&self, followers: Vec<MemberId>) -> Vec<String> {
        let names = followers.iter().map(|&follower| self.link.name(follower)).collect();
        self.left_behind.send_replace(followers);
        names
    }

    /// Returns when `follower` is next [left behind](Self::leave_behind).
    pub fn left_behind(&self, follower: MemberId) -> impl Future<Output = ()> + use<S> {
        let mut signal = self.left_behind.subscribe();
        async move { while signal.changed().await.is_ok() && !signal.borrow().contains(&follower) {} }
    }

    /// Returns the follower's vote, once it has installed the snapshot or refused it for that vote.
    pub async fn send(&self, to: MemberId, vote: Vote, base: SnapshotFile) -> Sent<Vote> {
        let at = base.at;
        let (file, snapshot) = match self.storage.run(move |_| open(&base)).await {
            Err(_) if at.offset < self.storage.log().first_offset() => {
                return give_up("there is a newer base");
            }
            opened => self.storage.note_lost_base(opened).map_err(storage_failed)?,
        };

        let offer = Call::Offer { vote: vote.into(), snapshot };
        let from = match self.link.call(to, offer).await {
            Some(Answer::Resume(position)) => position.0,
            Some(Answer::Installed(vote)) => {
                self.furthest.lock().remove(&to);
                return Ok(vote.into());
            }
            Some(Answer::HigherVote(vote)) => return Ok(vote.into()),
            _ => return give_up("the offer of a snapshot was not taken"),
        };
        let (name, size_bytes) = (self.link.name(to), snapshot.size_bytes.0);
        tracing::info!(
            "sending {name} the snapshot at offset {}: bytes {from} to {size_bytes}",
            at.offset
        );
        self.note_progress(to, snapshot, Stage::Receiving(from), Duration::ZERO);
        self.send_chunks(to, &file, snapshot, from).await?;

        let install_time = Duration::from_secs(size_bytes / SLOWEST_INSTALL_BYTES_PER_SECOND);
        self.note_progress(to, snapshot, Stage::Installing, install_time);
        let mut pause = INSTALL_POLL;
        loop {
            match self.ask(to, Call::Install { vote: vote.into(), snapshot }).await? {
                Answer::Installed(vote) => {
                    self.furthest.lock().remove(&to);
                    self.hold_retention(to, Duration::ZERO);
                    return Ok(vote.into());
                }
                Answer::HigherVote(vote) => return Ok(vote.into()),
                Answer::Busy => sleep(pause).await,
                Answer::Corrupt => break,
                _ => return give_up("the follower lost the transfer"),
            }
            pause = self.settings.heartbeat_interval().min(pause * 2);
        }
        // If the fault is in our own file, sending it again would never help.
        self.storage.check_snapshot(at.offset).await.map_err(storage_failed)?;
        give_up("the snapshot arrived damaged")
    }

    async fn send_chunks(
        &self,
        to: MemberId,
        file: &Arc<File>,
        snapshot: SnapshotId,
        from: u64,
    ) -> Sent<()> {
        let rate = self.settings.snapshot_rate_limit;
        // Under a rate limit, a chunk is at most a second's worth, so that waiting is no stall.
        let chunk_bytes = self.settings.snapshot_chunk_bytes.min(rate.unwrap_or(u64::MAX)) as usize;
        let window = (MAX_CHUNK_BYTES as usize / chunk_bytes).clamp(1, WINDOW_CHUNKS);
        let started = Instant::now();
        let send_chunk = |position: u64| async move {
            if let Some(rate) = rate {
                let due = Duration::from_secs_f64((position - from) as f64 / rate as f64);
                sleep_until(started + due).await;
            }
            if self.is_superseded(snapshot) && self.storage.run(Engine::is_disk_low).await {
                return give_up("the disk needs the space that this deleted snapshot still takes");
            }
            let file = file.clone();
            let data =
                self.storage.run(move |_| file.read_vec(chunk_bytes, Position(position))).await;
            let data = Blob(data.map_err(storage_failed)?);
            let end = position + data.0.len() as u64;
            match self.ask(to, Call::Chunk { snapshot, position: Counter(position), data }).await? {
                Answer::Accepted => {
                    self.note_progress(to, snapshot, Stage::Receiving(end), Duration::ZERO);
                    Ok(())
                }
                _ => give_up("the follower lost the transfer"),
            }
        };
        let positions = (from..snapshot.size_bytes.0).step_by(chunk_bytes);
        stream::iter(positions).map(send_chunk).buffered(window).try_collect().await
    }

    async fn ask(&self, to: MemberId, call: Call) -> Sent<Answer<S::Receipt>> {
        match self.link.call(to, call).await {
            Some(answer) => Ok(answer),
            None => give_up("the transfer stalled, and resumes when the follower answers"),
        }
    }

    /// Makes retention wait for `follower`, but only if it has come further than in any earlier
    /// attempt. One that keeps failing at the same place, as on a disk that is too small, must not
    /// make the leader's disk fill up.
    fn note_progress(
        &self,
        follower: MemberId,
        snapshot: SnapshotId,
        stage: Stage,
        extra_time: Duration,
    ) {
        if self.is_superseded(snapshot) {
            // The follower needs another snapshot after this one, whatever retention keeps now.
            self.catching_up.lock().remove(&follower);
            return;
        }
        let mut furthest = self.furthest.lock();
        if furthest.get(&follower).is_none_or(|&furthest| furthest < stage) {
            furthest.insert(follower, stage);
            self.hold_retention(follower, extra_time);
        }
    }

    /// Whether the log has been cut above `snapshot` since its transfer began.
    fn is_superseded(&self, snapshot: SnapshotId) -> bool {
        Offset(snapshot.offset.0) < self.storage.log().first_offset()
    }

    fn hold_retention(&self, follower: MemberId, extra_time: Duration) {
        let deadline = Instant::now() + STALL_TIMEOUT + extra_time;
        self.catching_up.lock().insert(follower, CatchUp { deadline, log_end: Offset(0) });
    }
}

/// The open file outlives a compaction that deletes it.
fn open(SnapshotFile { dir, at }: &SnapshotFile) -> Result<(Arc<File>, SnapshotId)> {
    let file = dir.open(&SNAPSHOT.name(at.offset), Access::Read)?;
    let snapshot = SnapshotId {
        offset: Counter(at.offset.0),
        term: Counter(at.term.0),
        size_bytes: Counter(file.end()?.0),
        checksum: stated_checksum(&file)?,
    };
    Ok((Arc::new(file), snapshot))
}

/// openraft pauses, and tries again with the base as it then is.
fn give_up<T>(why: &str) -> Sent<T> {
    Err(unreachable(why).into())
}

/// This stops Raft, so that a member with a damaged base neither leads nor votes.
fn storage_failed(error: Error) -> StreamingError<Types> {
    StorageError::read_snapshot(None, Types::err_from_error(&error)).into()
}
