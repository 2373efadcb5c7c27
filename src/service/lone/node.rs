//! A lone node's store, and its answers on the caller's thread. It needs no Raft and no async runtime.

use std::sync::Arc;

use super::group::{self, Group, MayWrite};
use crate::audit::findings::Findings;
use crate::disk::Dir;
use crate::error::Error;
use crate::log::Reclaim;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::protocol::request::{Admin, Query};
use crate::protocol::{Answer, Request};
use crate::service::answers::writes::Prepared;
use crate::service::answers::{admin, queries, session};
use crate::state::State;
use crate::store::cause::Cause;
use crate::store::compaction::Compaction;
use crate::store::engine::Engine;
use crate::store::{Store, StoreOptions};
use crate::units::Offset;

pub(crate) struct LoneNode {
    store: Store<State>,
    max_entry_bytes: usize,
    findings: Arc<Findings>,
}

pub(crate) fn open(dir: Dir, mut options: StoreOptions) -> Result<Store<State>, Error> {
    // The limit is for what a client gives, to which a precondition may add. So the node applies it.
    options.log.max_entry_bytes = MAX_ENTRY_BYTES;
    Store::open_in(dir, options)
}

impl LoneNode {
    pub fn new(store: Store<State>, max_entry_bytes: usize) -> Self {
        Self { store, max_entry_bytes, findings: Arc::default() }
    }

    pub(in crate::service) fn engine(&self) -> &Engine<State> {
        self.store.engine()
    }

    pub(in crate::service) fn findings(&self) -> &Arc<Findings> {
        &self.findings
    }

    /// Queues the writes among `requests`, or among the first of them, to share one sync.
    pub fn queue(&self, requests: &mut [impl MayWrite]) -> Group<'_> {
        Group::queue(self.engine(), self.max_entry_bytes, requests)
    }

    /// Answers the next request of a `group` that is committed. `requester` is called only for a compaction.
    pub fn answer(
        &self,
        request: Request<Prepared>,
        group: &mut Group<'_>,
        requester: impl FnOnce() -> Cause,
    ) -> Answer {
        match request {
            Request::Session(request) => session::answer(request, self.engine().owner()),
            Request::Write(write) => group.answer(&write),
            Request::Query(query) => self.read(&query),
            Request::Admin(request) => self.administer(request),
            Request::Compact(offset) => self.compact(offset, requester()),
            Request::Server(_) => Err(session::not_a_server()),
        }
    }

    /// Starts a snapshot or retention, if the entries that were applied make one due.
    pub fn notice_applied(&self) {
        self.store.notice_applied();
    }

    /// Applies the writes that went through in the background, after a full disk had held them up.
    pub fn catch_up(&self) {
        group::catch_up(self.engine());
    }

    pub fn read(&self, query: &Query) -> Answer {
        queries::answer(query, self.engine().log(), &self.engine().machine())
    }

    /// This and [`Self::compact`] may run on any thread, while writes go on.
    pub(super) fn administer(&self, request: Admin) -> Answer {
        admin::answer(request, self.engine(), &self.findings, None)
    }

    pub(super) fn compact(&self, offset: Option<Offset>, cause: Cause) -> Answer {
        let engine = self.engine();
        let (old, end) = (engine.log().start_boundary(), engine.applied());
        let offset = offset.unwrap_or(end.offset);
        let new = engine.carry_out(&Compaction { offset, reclaim: Reclaim::Everything, cause })?;
        Ok(admin::compacted(old, new, end))
    }

    pub fn close(&self) -> Result<(), Error> {
        // A snapshot that failed in the background was reported then, and has cost no entry.
        self.store.close_log().map(drop)
    }
}
