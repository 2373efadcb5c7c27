//! Keeps one directory in service: a [`Member`] runs on it while it is sound, and a [`Healer`]
//! while it is not.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use super::error::ClusterError;
use super::host::Host;
use super::machine::Replicable;
use super::member::Member;
use super::membership::address_book::Dismissal;
use super::membership::contact::Contact;
use super::recovery::{Healer, MemberDir};
use super::rpc::wire::{Body, Heading, Message};
use super::settings::Settings;
use crate::disk::Access;
use crate::error::{Error, Result};
use crate::log::format::names::DUPLICATE;

pub(crate) struct Supervisor<S: Replicable> {
    member_dir: Arc<MemberDir<S>>,
    settings: Settings,
    host: Mutex<Host<S::Receipt>>,
    mode: watch::Sender<Mode<S>>,
    is_stopped: AtomicBool,
}

/// What is running on the directory.
#[derive(Clone)]
pub(crate) enum Mode<S: Replicable> {
    Member(Arc<Member<S>>),
    Healer(Arc<Healer<S>>),
    /// Nothing: the store is being closed, for healing or for good.
    Closed,
}

impl<S: Replicable> Supervisor<S> {
    /// Starts a member or a healer on the tokio runtime of the caller.
    pub fn start(
        member_dir: &Arc<MemberDir<S>>,
        settings: Settings,
        host: Host<S::Receipt>,
    ) -> Result<Self> {
        if member_dir.book().policy().has_addresses
            && member_dir.dir().open_if_present(DUPLICATE, Access::Read)?.is_some()
        {
            member_dir.book().dismiss(Dismissal::Duplicate);
        }
        let supervisor = Self {
            member_dir: member_dir.clone(),
            settings,
            host: Mutex::new(host),
            mode: watch::Sender::new(Mode::Closed),
            is_stopped: AtomicBool::new(false),
        };
        supervisor.begin_mode()?;
        Ok(supervisor)
    }

    pub fn mode(&self) -> Mode<S> {
        self.mode.borrow().clone()
    }

    pub fn member_dir(&self) -> &Arc<MemberDir<S>> {
        &self.member_dir
    }

    /// The member, or why there is none just now. See [`Self::replaced`] before keeping it for long.
    pub fn member(&self) -> Result<Arc<Member<S>>, ClusterError> {
        Err(ClusterError::Unavailable(match self.mode() {
            Mode::Member(member) => return Ok(member),
            Mode::Healer(healer) => healer.status().text,
            Mode::Closed if self.is_stopped.load(Ordering::Relaxed) => {
                "this member is stopping; ask another".to_owned()
            }
            Mode::Closed => "this member is closing its files, to heal them".to_owned(),
        }))
    }

    /// For a message of which only the `heading` can be read. True if that is reason to refuse it.
    pub fn refuses(&self, sender: &Contact, heading: &Heading) -> bool {
        matches!(self.mode(), Mode::Member(member) if member.refuses(sender, heading))
    }

    /// Hands a message from `sender`, which was `size_bytes` long on the way, to the member or the
    /// healer. The error says what is wrong with it.
    pub fn receive(
        &self,
        sender: &Contact,
        message: Message<S::Receipt>,
        size_bytes: usize,
    ) -> Result<(), &'static str> {
        let is_first_notice = matches!(message.body, Body::Duplicate { .. })
            && !self.member_dir.book().is_duplicate();
        let received = match self.mode() {
            Mode::Member(member) => member.receive(sender, message, size_bytes),
            Mode::Healer(healer) => healer.receive(sender, message),
            // The sender tries again, as if the network had lost it.
            Mode::Closed => Ok(()),
        };
        if is_first_notice
            && self.member_dir.book().is_duplicate()
            && let Err(error) = self.mark_as_duplicate()
        {
            tracing::error!(
                "cannot record that this directory is a copy, so move it away: {error}"
            );
        }
        received
    }

    /// Returns once `member` is out of service. Whoever holds it must then let go, since healing
    /// waits for that.
    pub async fn replaced(&self, member: &Arc<Member<S>>) {
        let has_it = |mode: &Mode<S>| matches!(mode, Mode::Member(it) if Arc::ptr_eq(it, member));
        let _ = self.mode.subscribe().wait_for(|mode| !has_it(mode)).await;
    }

    /// Returns once this member has been removed, has been refused as a joiner, or has turned out to
    /// be a duplicate, with the words for its operator.
    pub async fn removed(&self) -> String {
        self.member_dir.book().dismissed().await.to_string()
    }

    /// Has the member healed whenever it is damaged, and starts it again. A healer works only while
    /// this is polled. It returns only if the member cannot be started again.
    pub async fn keep_in_service(&self) -> Error {
        loop {
            match self.mode() {
                Mode::Member(member) => {
                    member.needs_healing(&self.member_dir).await;
                    // It has withdrawn, but the leader may still answer for what it forwarded.
                    let _ = timeout(self.settings.election_timeout, member.drained()).await;
                    drop(member);
                    self.stop_member().await;
                    let workers = self.host.lock().disk_workers.clone();
                    self.member_dir.close_store(&*workers).await;
                }
                Mode::Healer(healer) => healer.heal().await,
                Mode::Closed => std::future::pending().await,
            }
            if let Err(error) = self.begin_mode() {
                self.mode.send_replace(Mode::Closed);
                return error;
            }
        }
    }

    /// Stops the member or the healer for good, and leaves the store as it is.
    pub async fn stop(&self) {
        self.is_stopped.store(true, Ordering::Relaxed);
        self.stop_member().await;
    }

    async fn stop_member(&self) {
        if let Mode::Member(member) = self.mode.send_replace(Mode::Closed) {
            member.stop().await;
        }
    }

    /// Records that this directory is a duplicate. The mark is a file of its own, since a healer
    /// cannot write the metadata. It is made on the async thread, so that it is durable before any
    /// task can end the process.
    fn mark_as_duplicate(&self) -> Result<()> {
        self.member_dir.dir().open(DUPLICATE, Access::Create)?;
        // The next start may come while the original is down, when nobody could tell it again.
        self.member_dir.dir().sync()
    }

    fn begin_mode(&self) -> Result<()> {
        let host = self.host.lock().for_next_start();
        let mode = match self.member_dir.store() {
            Some(store) => {
                Mode::Member(Member::start(&self.member_dir, store, self.settings, host)?)
            }
            None => Mode::Healer(Healer::new(&self.member_dir, self.settings, host)),
        };
        self.mode.send_replace(mode);
        Ok(())
    }
}
