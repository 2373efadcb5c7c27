//! Our log as openraft's. An append returns at once, and one task syncs for all that have come.

use std::fmt::Debug;
use std::io;
use std::iter;
use std::ops::{Bound, Range, RangeBounds};
use std::pin::pin;
use std::sync::Arc;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use openraft::storage::{IOFlushed, LogState, RaftLogStorage};
use openraft::{OptionalSend, RaftLogReader};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::recent::Recent;
use super::types::{
    LogId, RaftEntry, Types, Vote, command_of, id_below, offset_after, our_vote, raft_entry,
    raft_vote, term_of, weight_bytes,
};
use super::workarounds::VanishedReads;
use crate::audit::damage::Span;
use crate::cluster::identity::rules;
use crate::cluster::identity::{IdBinding, Identity};
use crate::cluster::machine::{Command, Replicable};
use crate::cluster::membership::MemberId;
use crate::cluster::settings::APPEND_BYTES;
use crate::cluster::storage::Storage;
use crate::cluster::storage::disk_watch::DiskWatch;
use crate::error::{Error, Result};
use crate::log::format::metadata::Metadata;
use crate::log::{Kind, Log};
use crate::units::{Boundary, Offset, Term};

/// The limits on a read from the cache. It runs on the thread that sends heartbeats, so it must be
/// short.
const FEW_ENTRIES: u64 = 256;
const FEW_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub(crate) struct LogStore<S>(Arc<Inner<S>>);

struct Inner<S> {
    storage: Storage<S>,
    vote: Mutex<Option<Vote>>,
    me: MemberId,
    identity: Arc<Identity>,
    /// Held while the vote or the cluster id is being saved, since what is saved for each depends
    /// on the other.
    voting: tokio::sync::Mutex<()>,
    recent: Mutex<Recent>,
    /// openraft's callbacks for the appends that are not yet durable.
    unflushed: Mutex<Vec<IOFlushed<Types>>>,
    appended: Notify,
    /// Held during a flush, so that its callbacks run before any later change is reported to
    /// openraft.
    flushing: tokio::sync::Mutex<()>,
    end: watch::Sender<Offset>,
    disk_watch: DiskWatch,
    vanished_reads: VanishedReads,
}

/// A member's term and last entry, or the highest of each among several members.
#[derive(Clone, Copy)]
pub(crate) struct TermAndLastId {
    pub term: Term,
    pub last: Option<LogId>,
}

impl TermAndLastId {
    /// Whether the log has an entry from a leader. The entry of term 0 does not count, since each
    /// founder writes that one for itself.
    pub fn has_history(&self) -> bool {
        self.last.is_some_and(|last| term_of(&last) > Term(0))
    }
}

impl<S: Replicable> LogStore<S> {
    pub fn new(storage: Storage<S>, metadata: &Metadata, seed: u64) -> Self {
        let end = storage.log().next_offset();
        Self(Arc::new(Inner {
            storage,
            vote: Mutex::new(metadata.vote.map(raft_vote)),
            me: metadata.member_record.unwrap_or_default().member,
            identity: Arc::new(Identity::new(metadata.member_record, seed)),
            voting: tokio::sync::Mutex::default(),
            recent: Mutex::new(Recent::starting_at(end)),
            unflushed: Mutex::default(),
            appended: Notify::new(),
            flushing: tokio::sync::Mutex::default(),
            end: watch::Sender::new(end),
            disk_watch: DiskWatch::default(),
            vanished_reads: VanishedReads::default(),
        }))
    }

    /// The task that makes appended entries durable.
    pub async fn sync_appends(self) {
        loop {
            self.0.appended.notified().await;
            // openraft learns of a failure from the callbacks.
            let _ = self.flush().await;
        }
    }

    pub fn vote(&self) -> Option<Vote> {
        *self.0.vote.lock()
    }

    pub(crate) fn identity(&self) -> &Arc<Identity> {
        &self.0.identity
    }

    /// Stores the cluster id of the leader with `vote`. False if this member has voted again since.
    pub(crate) async fn save_binding(&self, vote: Vote, binding: IdBinding) -> io::Result<bool> {
        let _voting = self.0.voting.lock().await;
        if self.vote() != Some(vote) {
            return Ok(false);
        }
        let save =
            move |log: &Log| log.update_metadata(|it| binding.store_in(&mut it.member_record));
        self.write(save).await?;
        self.0.identity.publish(binding);
        Ok(true)
    }

    /// Records that the cluster of `binding` has let this new member in.
    pub(crate) async fn save_admission(&self, binding: IdBinding) -> io::Result<()> {
        let record = move |metadata: &mut Metadata| {
            binding.store_in(&mut metadata.member_record);
            metadata.rejoining = false;
        };
        self.write(move |log| log.update_metadata(record)).await?;
        self.0.identity.publish(binding);
        Ok(())
    }

    pub(crate) async fn save_removal(&self) -> io::Result<()> {
        let record = |metadata: &mut Metadata| {
            metadata
                .member_record
                .iter_mut()
                .for_each(|member_record| member_record.is_removed = true);
        };
        self.write(move |log| log.update_metadata(record)).await
    }

    /// Whether no client has ever written to this log.
    pub(crate) async fn holds_only_rafts_entries(&self) -> bool {
        let mut entries = pin!(self.pages(self.clamp(..)));
        while let Some(entry) = entries.next().await {
            if !entry.is_ok_and(|entry| command_of(&entry).kind == Kind::RAFT) {
                return false;
            }
        }
        self.log().first_offset() == Offset(0)
    }

    pub(crate) fn first_offset(&self) -> Offset {
        self.log().first_offset()
    }

    pub fn last_id(&self) -> Option<LogId> {
        id_below(self.log().end())
    }

    pub(crate) fn term_and_last_id(&self) -> TermAndLastId {
        let term = self.vote().map_or(Term(0), |vote| our_vote(&vote).term);
        TermAndLastId { term, last: self.last_id() }
    }

    pub(crate) fn disk_watch(&self) -> &DiskWatch {
        &self.0.disk_watch
    }

    /// Whether a write has failed, most likely on a full disk, and has not yet gone through.
    pub fn is_stalled(&self) -> bool {
        self.log().is_stalled()
    }

    /// Whether entries cannot be written, or are turned away to keep space for a compaction.
    pub fn is_full(&self) -> bool {
        self.is_stalled() || self.0.storage.lacks_space()
    }

    pub(super) fn vanished_reads(&self) -> &VanishedReads {
        &self.0.vanished_reads
    }

    /// Returns once the log reaches `end`.
    pub async fn reached(&self, end: Offset) {
        let _ = self.0.end.subscribe().wait_for(|&reached| reached >= end).await;
    }

    /// The committed entries from `start` up to `end`, if they are few and still in memory.
    pub fn recent(&self, start: Offset, end: Boundary) -> Option<Vec<Arc<Command>>> {
        if start < self.first_offset() || end.offset > start + FEW_ENTRIES {
            return None;
        }
        let commands: Vec<_> =
            self.0.recent.lock().leading_to(start, end)?.map(command_of).collect();
        let size_bytes: usize = commands.iter().map(|command| command.payload.len()).sum();
        (size_bytes <= FEW_BYTES).then_some(commands)
    }

    /// Makes all that is appended durable, waiting out a full disk.
    pub async fn flush(&self) -> io::Result<()> {
        let _flushing = self.0.flushing.lock().await;
        let callbacks = std::mem::take(&mut *self.0.unflushed.lock());
        let end = self.log().next_offset();
        let mut synced = Ok(());
        if self.log().durable() < end {
            synced = self.write(move |log| log.sync_to(end)).await;
        }
        // An `io::Error` cannot be cloned, so each callback gets its own.
        let outcome =
            || synced.as_ref().map(|_| ()).map_err(|error| io::Error::other(error.to_string()));
        callbacks.into_iter().for_each(|callback| callback.io_completed(outcome()));
        self.0.recent.lock().evict(self.log().durable());
        outcome()
    }

    fn log(&self) -> &Log {
        self.0.storage.log()
    }

    /// Runs a change that is not an append, after all the appends before it.
    async fn change(
        &self,
        change: impl Fn(&Log) -> Result<()> + Clone + Send + 'static,
    ) -> io::Result<()> {
        self.flush().await?;
        self.write(change).await
    }

    async fn write(
        &self,
        change: impl Fn(&Log) -> Result<()> + Clone + Send + 'static,
    ) -> io::Result<()> {
        let _timing = self.0.disk_watch.begin_write();
        self.0.storage.change_log(change).await
    }

    /// Empties the cache, after a truncation or a snapshot install has moved the end of the log.
    fn forget_recent(&self) {
        let end = self.log().next_offset();
        *self.0.recent.lock() = Recent::starting_at(end);
        self.0.end.send_replace(end);
    }

    /// The part of `range` that the log holds.
    fn clamp(&self, range: impl RangeBounds<u64>) -> Range<Offset> {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        Offset(start).max(self.log().first_offset())..Offset(end).min(self.log().next_offset())
    }

    /// The first entries of `range`, up to about the size of one append.
    async fn page(&self, range: Range<Offset>) -> Result<Vec<RaftEntry>> {
        let cached_from = {
            let recent = self.0.recent.lock();
            if range.is_empty() {
                return Ok(Vec::new());
            } else if range.start >= recent.first() {
                return take_page(recent.get(range).cloned().map(Ok));
            }
            recent.first()
        };
        let range = range.start..range.end.min(cached_from);
        let page = self.0.storage.with_log(move |log| read_page(log, range)).await;
        self.0.storage.note_damage(page)
    }

    fn pages(&self, range: Range<Offset>) -> impl Stream<Item = io::Result<RaftEntry>> + use<S> {
        let pages = stream::try_unfold((self.clone(), range), |(store, range)| async move {
            // Stop only at the end of the range, and not at a short page. A truncation above the
            // range can cut a page short, even to nothing, and openraft would not notice that
            // entries were skipped.
            let range = range.start..range.end.min(store.log().next_offset());
            if range.is_empty() {
                return io::Result::Ok(None);
            }
            let page = store.page(range.clone()).await.map_err(io::Error::other)?;
            if page.is_empty() {
                tokio::task::yield_now().await;
            }
            let rest = range.start + page.len() as u64..range.end;
            Ok(Some((stream::iter(page).map(Ok), (store, rest))))
        });
        pages.try_flatten()
    }
}

fn read_page(log: &Log, range: Range<Offset>) -> Result<Vec<RaftEntry>> {
    let unknown =
        || Error::state_machine("the log holds a Raft entry that this version does not know");
    let mut entries = log.entries_in(range);
    take_page(iter::from_fn(|| {
        let entry = entries.next_any().transpose()?;
        Some(entry.and_then(|entry| raft_entry(entry).ok_or_else(unknown)))
    }))
}

fn take_page(entries: impl Iterator<Item = Result<RaftEntry>>) -> Result<Vec<RaftEntry>> {
    let (mut page, mut size_bytes) = (Vec::new(), 0);
    for entry in entries {
        let entry = entry?;
        size_bytes += weight_bytes(&entry);
        if size_bytes > APPEND_BYTES && !page.is_empty() {
            break;
        }
        page.push(entry);
    }
    Ok(page)
}

impl<S: Replicable> RaftLogReader<Types> for LogStore<S> {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<RaftEntry>>
    where
        R: RangeBounds<u64> + Clone + Debug + OptionalSend,
    {
        self.pages(self.clamp(range)).try_collect().await
    }

    /// Applying a long backlog holds only a page of it in memory.
    async fn entries_stream<R>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<RaftEntry>> + OptionalSend
    where
        R: RangeBounds<u64> + Clone + Debug + OptionalSend,
    {
        self.pages(self.clamp(range))
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<RaftEntry>> {
        match self.page(Offset(start)..self.clamp(start..end).end).await {
            Ok(page) if !page.is_empty() || start >= end => return Ok(page),
            Ok(_) | Err(Error::Compacted { .. } | Error::NotFound { .. }) => {}
            Err(error) => return Err(io::Error::other(error)),
        }
        // A compaction or a truncation has removed the entries.
        self.0.vanished_reads.hang().await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.vote())
    }
}

impl<S: Replicable> RaftLogStorage<Types> for LogStore<S> {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        Ok(LogState {
            last_purged_log_id: id_below(self.log().start_boundary()),
            last_log_id: self.last_id(),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let _voting = self.0.voting.lock().await;
        let stored = our_vote(vote);
        let mut binding = self.0.identity.binding();
        if stored.won && stored.member == self.0.me {
            let has_history = self.term_and_last_id().has_history();
            binding = rules::as_leader(binding, has_history, self.0.identity.drawn());
        }
        let record = move |metadata: &mut Metadata| {
            metadata.vote = Some(stored);
            binding.store_in(&mut metadata.member_record);
        };
        self.change(move |log| log.update_metadata(record)).await?;
        self.0.identity.publish(binding);
        *self.0.vote.lock() = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = RaftEntry> + OptionalSend,
        I::IntoIter: OptionalSend,
    {
        for entry in entries {
            assert_eq!(
                Offset(entry.log_id.index),
                self.log().next_offset(),
                "Raft appends at the end"
            );
            let (term, command) = (term_of(&entry.log_id), command_of(&entry));
            if !self.log().has_queue_capacity() {
                // The write queue is full. On a stuck disk this blocks Raft, and so its heartbeats,
                // which lets another member take the lead.
                self.write(Log::write_queue).await?;
            }
            let queued = self.log().enqueue(term, iter::once((command.kind, &command.payload[..])));
            queued.map_err(io::Error::other)?;
            self.0.recent.lock().push(entry);
        }
        self.0.unflushed.lock().push(callback);
        self.0.appended.notify_one();
        self.0.end.send_replace(self.log().next_offset());
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let offset = offset_after(last.as_ref());
        let dropped = Span::of(&(offset..self.log().next_offset()));
        self.change(move |log| log.truncate_from(offset)).await?;
        if let Some(span) = dropped {
            tracing::info!("truncated {span}, as this member's log conflicts with the leader's");
        }
        self.forget_recent();
        Ok(())
    }

    /// Only the commit point of a compaction. The deleting is slow, and is done off Raft's own task.
    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        // This does not flush the pending appends first: on a full disk, they wait for the space
        // that it frees.
        self.0.storage.cut(offset_after(Some(&last)), term_of(&last)).await?;
        if *self.0.end.borrow() != self.log().next_offset() {
            self.forget_recent();
        }
        Ok(())
    }
}
