//! Answers a damaged member's pleas from this member's open store. It needs no running Raft.

use std::sync::Arc;

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::lifecycle::Lifecycle;
use crate::audit::heal::holdings::Run;
use crate::audit::heal::spool::snapshot_page;
use crate::cluster::address_book::AddressBook;
use crate::cluster::healing::donor::{self, DONATIONS_AT_ONCE};
use crate::cluster::log_store::LogStore;
use crate::cluster::machine::Replicable;
use crate::cluster::settings::Settings;
use crate::cluster::storage::Storage;
use crate::cluster::wire::{Aid, Blob, Counter, Plea};
use crate::error::Result;
use crate::units::{Offset, Position, Term};

pub(super) struct Giving<S: Replicable> {
    book: Arc<AddressBook>,
    storage: Storage<S>,
    log: LogStore<S>,
    lifecycle: Arc<Lifecycle<S>>,
    settings: Settings,
    turns: Semaphore,
}

impl<S: Replicable> Giving<S> {
    pub fn new(
        book: &Arc<AddressBook>,
        storage: &Storage<S>,
        log: &LogStore<S>,
        lifecycle: &Arc<Lifecycle<S>>,
        settings: Settings,
    ) -> Self {
        let (storage, log, lifecycle) = (storage.clone(), log.clone(), lifecycle.clone());
        let book = book.clone();
        Self { book, storage, log, lifecycle, settings, turns: Semaphore::new(DONATIONS_AT_ONCE) }
    }

    /// `None` if there is no answer just now. Damage that it meets has this member healed in turn.
    pub async fn answer(&self, plea: Plea) -> Option<Aid> {
        let _turn = self.turns.try_acquire().ok()?;
        let bytes = match plea {
            Plea::Holdings => return self.storage.note_damage(self.holdings().await).ok()?,
            Plea::Entries { term, from, end } => {
                let wanted = Run { term: Term(term.0), offsets: Offset(from.0)..Offset(end.0) };
                self.storage.with_log(|log| donor::page_of_log(log, wanted)).await
            }
            Plea::Snapshot { offset, position } => {
                let (offset, position) = (Offset(offset.0), Position(position.0));
                self.storage.with_log(move |log| snapshot_page(log.dir(), offset, position)).await
            }
            Plea::Recheck { snapshot } => {
                self.storage.check_snapshot(Offset(snapshot.0)).await.map(|()| Vec::new())
            }
        };
        Some(Aid::Bytes(Blob(self.storage.note_damage(bytes).unwrap_or_default())))
    }

    async fn holdings(&self) -> Result<Option<Aid>> {
        let term = self.log.standing().term;
        let leads = self.leads(term).then_some(Counter(term.0));
        let end = self.storage.log().end();
        // Entries that are only queued cannot be given. On a full disk they are left out.
        let deadline = Instant::now() + self.settings.election_timeout / 4;
        while self.storage.log().committed() < end.offset && Instant::now() < deadline {
            sleep(self.settings.election_timeout / 200).await;
        }
        let holdings = self.storage.run(move |store| donor::holdings_of(store, end)).await?;
        // Within one term, what a log has dropped never comes back. So the holdings are of one log.
        let holdings = holdings.filter(|_| self.log.standing().term == term);
        let cluster = self.log.identity().claim();
        let members = (*self.book.latest()).clone();
        Ok(holdings.map(|it| Aid::Holdings {
            holdings: Blob(it.encode()),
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
