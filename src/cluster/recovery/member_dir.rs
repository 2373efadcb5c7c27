//! A member's directory, and its store for as long as that is open.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::origin::{latest_in_log, latest_in_scan, settle_owner, unusable};
use crate::audit::checker::{Checker, Depth};
use crate::audit::findings::Findings;
use crate::audit::heal::salvage_scan::SalvageScan;
use crate::audit::heal::spool;
use crate::audit::inventory::MetadataSource;
use crate::audit::repair::swap;
use crate::cluster::host::{DiskWorkers, run_on};
use crate::cluster::machine::{Replicable, Replicated};
use crate::cluster::membership::address_book::{AddressBook, Dismissal};
use crate::cluster::membership::contact::{Contact, Origin};
use crate::cluster::settings::RELEASE_POLL;
use crate::cluster::storage::MemberEngine;
use crate::disk::{Dir, Lock};
use crate::error::{Error, Result};
use crate::log::format::metadata::{MemberRecord, Metadata};
use crate::log::format::names::REPAIRING;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::log::open::recovery;
use crate::log::open::survey::Survey;
use crate::store::StoreOptions;
use crate::store::engine::Engine;
use crate::store::set_aside::UNFINISHED_COPY;
use crate::units::Position;

/// A hook that runs on each state that is created or restored.
pub(crate) type SetUp<S> = Arc<dyn Fn(&mut S) + Send + Sync>;

pub(crate) struct MemberDir<S> {
    dir: Dir,
    options: StoreOptions,
    book: Arc<AddressBook>,
    store: Mutex<Option<Arc<MemberEngine<S>>>>,
    /// Keeps other processes out while the store is closed.
    lock: Mutex<Option<Lock>>,
    findings: Findings,
    suspicion: Notify,
    set_up: SetUp<S>,
}

impl<S: Replicable> MemberDir<S> {
    /// Opens the directory of the member `own`, and its store unless that needs healing first. A
    /// directory that is already that member's stays in its cluster, and `origin` then only
    /// supplies addresses.
    pub fn open_as(
        dir: Dir,
        options: StoreOptions,
        own: Contact,
        origin: Origin,
    ) -> Result<Arc<Self>> {
        Self::open_as_with(dir, options, own, origin, Arc::new(|_| {}))
    }

    pub fn open_as_with(
        dir: Dir,
        mut options: StoreOptions,
        own: Contact,
        origin: Origin,
        set_up: SetUp<S>,
    ) -> Result<Arc<Self>> {
        let lock = recovery::lock(&dir)?;
        finish_healing(&dir)?;
        if origin != Origin::Listed {
            options.log.owner = settle_owner(&dir, &own, &origin)?;
        }
        // The limit is for clients. A follower must accept any entry that its leader has accepted.
        options.log.max_entry_bytes = MAX_ENTRY_BYTES;
        let book = Arc::new(AddressBook::new(own, origin, options.log.owner.members.clone()));
        let (store, findings, suspicion) = Default::default();
        let member_dir = Self {
            dir,
            options,
            book,
            store,
            lock: Mutex::new(Some(lock)),
            findings,
            suspicion,
            set_up,
        };
        // Recovery would trim a torn write, which may be entries that this member acknowledged.
        let is_torn = match Survey::take(&member_dir.dir) {
            Ok(survey) => survey.is_some_and(|survey| survey.torn.is_some()),
            Err(Error::Damaged(_)) => false,
            Err(error) => return Err(error),
        };
        if !(is_torn && member_dir.is_ours()?) {
            match member_dir.open_store() {
                Err(Error::Damaged(_)) if member_dir.is_ours()? => {
                    member_dir.lock_and_finish_healing()?
                }
                opened => opened?,
            }
        }
        member_dir.expect_addresses()?;
        Ok(Arc::new(member_dir))
    }

    /// Opens the directory of a member among the fixed ones that the owner in `options` lists.
    pub fn open(dir: Dir, options: StoreOptions) -> Result<Arc<Self>> {
        let own = Contact::named(&options.log.owner.node);
        Self::open_as(dir, options, own, Origin::Listed)
    }

    pub fn book(&self) -> &Arc<AddressBook> {
        &self.book
    }

    pub fn dir(&self) -> &Dir {
        &self.dir
    }

    pub fn options(&self) -> &StoreOptions {
        &self.options
    }

    /// `None` while the member needs healing.
    pub fn store(&self) -> Option<Arc<MemberEngine<S>>> {
        self.store.lock().clone()
    }

    pub fn findings(&self) -> &Findings {
        &self.findings
    }

    /// Has the files checked, because someone has seen damage in them.
    pub fn suspect(&self) {
        self.suspicion.notify_one();
    }

    /// Returns once a check finds damage, after a call of [`Self::suspect`].
    pub(crate) async fn confirmed_damage(&self, workers: &dyn DiskWorkers) {
        loop {
            self.suspicion.notified().await;
            let dir = self.dir.clone();
            let check =
                move || Checker::new(&dir, Depth::EveryByte, &|_, _| {}).check_until_stable();
            match run_on(workers, check).await {
                Ok(log) if log.damage().is_empty() => {}
                Ok(_) => return,
                Err(error) => tracing::warn!("cannot check the files for damage: {error}"),
            }
        }
    }

    /// Closes the store for healing, once the stopped member that ran on it has let go.
    pub async fn close_store(&self, workers: &dyn DiskWorkers) {
        let Some(mut store) = self.store.lock().take() else { return };
        // A job that is still at work, such as a snapshot, would change the files under the healer.
        let store = loop {
            match Arc::try_unwrap(store) {
                Ok(store) => break store,
                Err(shared) => store = shared,
            }
            tokio::time::sleep(RELEASE_POLL).await;
        };
        run_on(workers, move || drop(store)).await;
    }

    /// Closes the store, if it is open, at the end of the process.
    pub fn shut_down(&self) -> Result<()> {
        self.store().map_or(Ok(()), |store| store.log().shut_down())
    }

    /// Checks every byte, and logs the damage. `None` if there is nothing to heal.
    pub(super) fn examine(&self) -> Result<Option<SalvageScan>> {
        self.lock_and_finish_healing()?;
        let log = Checker::new(&self.dir, Depth::EveryByte, &|_, _| {}).check()?;
        let damage = log.damage();
        for place in damage.iter().filter(|place| self.findings.note(place)) {
            tracing::error!("found damage in {place}");
        }
        self.expect_recognised(log.inventory.source)?;
        let is_torn = log.segments.last().is_some_and(|newest| newest.contents.torn.is_some());
        if damage.is_empty() && !is_torn {
            return Ok(None);
        }
        let scan = SalvageScan::gather(&self.dir, log)?;
        if let Some(member_record) = scan.log().inventory.metadata.member_record {
            self.take_record(member_record);
        }
        if self.book.policy().can_change {
            let latest = latest_in_scan(&scan)?;
            if latest.is_newer_than(&self.book.latest()) {
                self.book.set_latest(latest);
            }
        }
        Ok(Some(scan))
    }

    /// Opens the store. That trims a torn write, so a healer must have found this to be safe.
    pub(super) fn open_store(&self) -> Result<()> {
        *self.lock.lock() = None;
        let set_up = self.set_up.clone();
        let set_up = Box::new(move |state: &mut Replicated<S>| set_up(state.inner_mut()));
        let store = Engine::open_with(self.dir.clone(), self.options.clone(), set_up)?;
        self.take_record(store.log().metadata()?.member_record.unwrap_or_default());
        if self.book.policy().can_change {
            let membership = store.machine().state.membership();
            self.book.set_latest(latest_in_log(store.log(), store.applied().offset, &membership)?);
            self.book.set_applied(membership);
        }
        *self.store.lock() = Some(Arc::new(store));
        Ok(())
    }

    fn take_record(&self, member_record: MemberRecord) {
        self.book.set_me(member_record.member);
        if member_record.is_removed {
            self.book.dismiss(Dismissal::Removed);
        }
    }

    /// A cluster that has only ever run without addresses cannot be served until it is given them.
    fn expect_addresses(&self) -> Result<()> {
        let lacks_address =
            |&member: &_| self.book.contact(member).is_some_and(|it| it.address.is_empty());
        let others = self.book.others(Duration::ZERO);
        let has_seeds = matches!(self.book.origin(), Origin::Join(seeds) if !seeds.is_empty());
        if !self.book.policy().has_addresses
            || has_seeds
            || self.store().is_none()
            || !others.iter().any(lacks_address)
        {
            return Ok(());
        }
        let why = format!(
            "it belongs to a cluster that has not recorded its members' addresses; list {:?} with \
             theirs (`--cluster`)",
            self.book.founders()
        );
        Err(unusable(&self.dir, &why))
    }

    /// Takes the lock, and finishes or clears away a healing that was interrupted.
    fn lock_and_finish_healing(&self) -> Result<()> {
        let mut lock = self.lock.lock();
        if lock.is_none() {
            *lock = Some(recovery::lock(&self.dir)?);
        }
        finish_healing(&self.dir)
    }

    fn expect_recognised(&self, source: MetadataSource) -> Result<()> {
        if source == MetadataSource::Unrecognised {
            let problem = "no file has a sound header, so move this directory away, and start this \
                member again";
            return Err(self.dir.damaged("metadata1", Position(0), None, problem));
        }
        Ok(())
    }

    /// Whether the directory is this member's. Another node's must never be healed, as that would
    /// overwrite it.
    fn is_ours(&self) -> Result<bool> {
        match Metadata::read_newer(&self.dir) {
            Ok((metadata, _)) => Ok(metadata.owner == self.options.log.owner),
            Err(Error::Damaged(_)) => {
                let log = Checker::new(&self.dir, Depth::Glance, &|_, _| {}).check()?;
                self.expect_recognised(log.inventory.source)?;
                Ok(log.inventory.source == MetadataSource::Inferred && log.is_member())
            }
            Err(error) => Err(error),
        }
    }
}

fn finish_healing(dir: &Dir) -> Result<()> {
    let names = dir.list()?;
    if names.iter().any(|name| name == REPAIRING) {
        swap::finish(dir)?;
    } else if swap::is_begun(&names) {
        // Sync first. Otherwise a crash could bring back the deleted commit marker of an earlier
        // swap, which would then commit what is left of this one.
        dir.sync()?;
        swap::discard(dir)?;
    }
    if names.iter().any(|name| name == UNFINISHED_COPY) {
        dir.remove_or_warn(UNFINISHED_COPY);
    }
    spool::clean_up_among(dir, &names)
}
