//! Answers a healer's repair requests from this member's open store. It needs no running Raft.

use std::sync::Arc;

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::repair_source::{self, REPAIRS_AT_ONCE};
use crate::audit::heal::entry_inventory::Run;
use crate::audit::heal::spool::snapshot_page;
use crate::cluster::machine::Replicable;
use crate::cluster::member::lifecycle::Lifecycle;
use crate::cluster::membership::address_book::AddressBook;
use crate::cluster::raft::log_store::LogStore;
use crate::cluster::rpc::wire::{Blob, Counter, RepairRequest, RepairResponse};
use crate::cluster::settings::Settings;
use crate::cluster::storage::Storage;
use crate::error::Result;
use crate::units::{Offset, Position, Term};

pub(crate) struct RepairHandler<S: Replicable> {
    book: Arc<AddressBook>,
    storage: Storage<S>,
    log: LogStore<S>,
    lifecycle: Arc<Lifecycle<S>>,
    settings: Settings,
    turns: Semaphore,
}

impl<S: Replicable> RepairHandler<S> {
    pub fn new(
        book: &Arc<AddressBook>,
        storage: &Storage<S>,
        log: &LogStore<S>,
        lifecycle: &Arc<Lifecycle<S>>,
        settings: Settings,
    ) -> Self {
        let (storage, log, lifecycle) = (storage.clone(), log.clone(), lifecycle.clone());
        let book = book.clone();
        Self { book, storage, log, lifecycle, settings, turns: Semaphore::new(REPAIRS_AT_ONCE) }
    }

    /// `None` if there is no answer just now. If the read meets damage, this member is healed too.
    pub async fn answer(&self, request: RepairRequest) -> Option<RepairResponse> {
        let _turn = self.turns.try_acquire().ok()?;
        let bytes = match request {
            RepairRequest::Inventory => {
                return self.storage.note_damage(self.inventory().await).ok()?;
            }
            RepairRequest::Entries { term, from, end } => {
                let wanted = Run { term: Term(term.0), offsets: Offset(from.0)..Offset(end.0) };
                self.storage.with_log(|log| repair_source::page_of_log(log, wanted)).await
            }
            RepairRequest::Snapshot { offset, position } => {
                let (offset, position) = (Offset(offset.0), Position(position.0));
                self.storage.with_log(move |log| snapshot_page(log.dir(), offset, position)).await
            }
            RepairRequest::Recheck { snapshot } => {
                self.storage.check_snapshot(Offset(snapshot.0)).await.map(|()| Vec::new())
            }
        };
        Some(RepairResponse::Bytes(Blob(self.storage.note_damage(bytes).unwrap_or_default())))
    }

    async fn inventory(&self) -> Result<Option<RepairResponse>> {
        let term = self.log.term_and_last_id().term;
        let leads = self.leads(term).then_some(Counter(term.0));
        let end = self.storage.log().end();
        // Entries that are still queued for the disk cannot be read, so wait briefly for them. On a
        // full disk they are left out.
        let deadline = Instant::now() + self.settings.inventory_sync_wait();
        while self.storage.log().committed() < end.offset && Instant::now() < deadline {
            sleep(self.settings.inventory_sync_poll()).await;
        }
        let inventory =
            self.storage.run(move |store| repair_source::inventory_of(store, end)).await?;
        // If the term has changed, a new leader may have rewritten the log during the scan, and the
        // inventory could mix two logs.
        let inventory = inventory.filter(|_| self.log.term_and_last_id().term == term);
        let cluster = self.log.identity().binding();
        let members = (*self.book.latest()).clone();
        Ok(inventory.map(|it| RepairResponse::Inventory {
            inventory: Blob(it.encode()),
            leads,
            cluster,
            members,
        }))
    }

    fn leads(&self, term: Term) -> bool {
        self.lifecycle.running().is_some_and(|raft| {
            let server = raft.server_metrics().borrow_watched().clone();
            server.state == ServerState::Leader && server.vote.leader_id.term == term.0
        })
    }
}
