//! Keeps one directory in service: a [`Member`] runs on it while it is sound, and a [`Healer`]
//! while it is not.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use super::address_book::Dismissal;
use super::contact::Contact;
use super::error::ClusterError;
use super::healing::{Healer, Home};
use super::host::Host;
use super::machine::Replicable;
use super::member::Member;
use super::settings::Settings;
use super::wire::{Body, Heading, Message};
use crate::disk::Access;
use crate::error::{Error, Result};
use crate::log::format::names::DUPLICATE;

pub(crate) struct Supervisor<S: Replicable> {
    home: Arc<Home<S>>,
    settings: Settings,
    host: Mutex<Host<S::Receipt>>,
    duty: watch::Sender<Duty<S>>,
    is_stopped: AtomicBool,
}

/// Who has the directory.
#[derive(Clone)]
pub(crate) enum Duty<S: Replicable> {
    Member(Arc<Member<S>>),
    Healer(Arc<Healer<S>>),
    /// Nobody: the store is being closed, for healing or for good.
    Closed,
}

impl<S: Replicable> Supervisor<S> {
    /// Starts a member or a healer on the tokio runtime of the caller.
    pub fn start(home: &Arc<Home<S>>, settings: Settings, host: Host<S::Receipt>) -> Result<Self> {
        if !home.book().is_fixed() && home.dir().open_if_present(DUPLICATE, Access::Read)?.is_some()
        {
            home.book().dismiss(Dismissal::Duplicate);
        }
        let supervisor = Self {
            home: home.clone(),
            settings,
            host: Mutex::new(host),
            duty: watch::Sender::new(Duty::Closed),
            is_stopped: AtomicBool::new(false),
        };
        supervisor.begin_duty()?;
        Ok(supervisor)
    }

    pub fn duty(&self) -> Duty<S> {
        self.duty.borrow().clone()
    }

    pub fn home(&self) -> &Arc<Home<S>> {
        &self.home
    }

    /// The member, or why there is none just now. See [`Self::replaced`] before keeping it for long.
    pub fn member(&self) -> Result<Arc<Member<S>>, ClusterError> {
        Err(ClusterError::Unavailable(match self.duty() {
            Duty::Member(member) => return Ok(member),
            Duty::Healer(healer) => healer.status().text,
            Duty::Closed if self.is_stopped.load(Ordering::Relaxed) => {
                "this member is stopping; ask another".to_owned()
            }
            Duty::Closed => "this member is closing its files, to heal them".to_owned(),
        }))
    }

    /// For a message of which only the `heading` can be read. True if that is reason to refuse it.
    pub fn refuses(&self, sender: &Contact, heading: &Heading) -> bool {
        matches!(self.duty(), Duty::Member(member) if member.refuses(sender, heading))
    }

    /// Hands a message from `sender`, which was `size_bytes` long on the way, to whoever has the
    /// duty. The error says what is wrong with it.
    pub fn receive(
        &self,
        sender: &Contact,
        message: Message<S::Receipt>,
        size_bytes: usize,
    ) -> Result<(), &'static str> {
        let may_be_news =
            matches!(message.body, Body::Duplicate { .. }) && !self.home.book().is_duplicate();
        let received = match self.duty() {
            Duty::Member(member) => member.receive(sender, message, size_bytes),
            Duty::Healer(healer) => healer.receive(sender, message),
            // The sender tries again, as if the network had lost it.
            Duty::Closed => Ok(()),
        };
        if may_be_news
            && self.home.book().is_duplicate()
            && let Err(error) = self.mark_as_duplicate()
        {
            tracing::error!("cannot record that this directory is a copy, so delete it: {error}");
        }
        received
    }

    /// Returns once `member` is out of service. Whoever holds it must then let go, since healing waits for that.
    pub async fn replaced(&self, member: &Arc<Member<S>>) {
        let has_it = |duty: &Duty<S>| matches!(duty, Duty::Member(it) if Arc::ptr_eq(it, member));
        let _ = self.duty.subscribe().wait_for(|duty| !has_it(duty)).await;
    }

    /// Returns once this member has been removed, has been refused as a joiner, or has turned out to
    /// be a duplicate, with the words for its operator.
    pub async fn removed(&self) -> String {
        self.home.book().dismissed().await.to_string()
    }

    /// Has the member healed whenever it is damaged, and starts it again. A healer works only while this
    /// is polled. It returns only if the member cannot be started again.
    pub async fn keep_in_service(&self) -> Error {
        loop {
            match self.duty() {
                Duty::Member(member) => {
                    member.needs_healing(&self.home).await;
                    // It has withdrawn, but the leader may still answer for what it forwarded.
                    let _ = timeout(self.settings.election_timeout, member.drained()).await;
                    drop(member);
                    self.stop_member().await;
                    let workers = self.host.lock().disk_workers.clone();
                    self.home.close_store(&*workers).await;
                }
                Duty::Healer(healer) => healer.heal().await,
                Duty::Closed => std::future::pending().await,
            }
            if let Err(error) = self.begin_duty() {
                self.duty.send_replace(Duty::Closed);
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
        if let Duty::Member(member) = self.duty.send_replace(Duty::Closed) {
            member.stop().await;
        }
    }

    /// The mark is a file of its own, since a healer cannot write the metadata. It is made on the async
    /// thread, so that it is durable before any task can end the process.
    fn mark_as_duplicate(&self) -> Result<()> {
        self.home.dir().open(DUPLICATE, Access::Create)?;
        // The next start may come while the original is down, when nobody could tell it again.
        self.home.dir().sync()
    }

    fn begin_duty(&self) -> Result<()> {
        let host = self.host.lock().for_next_start();
        let duty = match self.home.store() {
            Some(store) => Duty::Member(Member::start(&self.home, store, self.settings, host)?),
            None => Duty::Healer(Healer::new(&self.home, self.settings, host)),
        };
        self.duty.send_replace(duty);
        Ok(())
    }
}
