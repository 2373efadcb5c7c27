//! Keeps one directory in service: a [`Member`] runs on it while it is sound, and a [`Healer`]
//! while it is not.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::contact::Contact;
use super::healing::{Healer, Home};
use super::host::Host;
use super::machine::Replicable;
use super::member::Member;
use super::settings::Settings;
use super::wire::Message;
use crate::error::Result;

pub(crate) struct Supervisor<S: Replicable> {
    home: Arc<Home<S>>,
    settings: Settings,
    host: Mutex<Host<S::Receipt>>,
    duty: watch::Sender<Duty<S>>,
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
        let supervisor = Self {
            home: home.clone(),
            settings,
            host: Mutex::new(host),
            duty: watch::Sender::new(Duty::Closed),
        };
        supervisor.begin_duty()?;
        Ok(supervisor)
    }

    pub fn duty(&self) -> Duty<S> {
        self.duty.borrow().clone()
    }

    /// Hands a message from `sender`, which was `size_bytes` long on the way, to whoever has the
    /// duty. The error says what is wrong with it.
    pub fn receive(
        &self,
        sender: &Contact,
        message: Message<S::Receipt>,
        size_bytes: usize,
    ) -> Result<(), &'static str> {
        match self.duty() {
            Duty::Member(member) => member.receive(sender, message, size_bytes),
            Duty::Healer(healer) => healer.receive(sender, message),
            // The sender tries again, as if the network had lost it.
            Duty::Closed => Ok(()),
        }
    }

    /// Returns once `member` no longer has the duty.
    pub async fn replaced(&self, member: &Arc<Member<S>>) {
        let has_it = |duty: &Duty<S>| matches!(duty, Duty::Member(it) if Arc::ptr_eq(it, member));
        let _ = self.duty.subscribe().wait_for(|duty| !has_it(duty)).await;
    }

    /// Returns once this member has been removed, or its request to join has been refused, with the
    /// words for its operator.
    pub async fn removed(&self) -> String {
        self.home.book().dismissed().await.to_string()
    }

    /// Returns once the member needs healing and has withdrawn, or the healer has healed. A healer
    /// works only while this is polled.
    pub async fn duty_done(&self) {
        match self.duty() {
            Duty::Member(member) => member.needs_healing(&self.home).await,
            Duty::Healer(healer) => healer.heal().await,
            Duty::Closed => std::future::pending().await,
        }
    }

    /// Goes on to the next duty, after [`Self::duty_done`]. A member's store is closed first, which
    /// waits until nobody holds that member any more.
    pub async fn switch(&self) -> Result<()> {
        if self.stop().await {
            let workers = self.host.lock().disk_workers.clone();
            self.home.close_store(&*workers).await;
        }
        self.begin_duty()
    }

    /// Ends the present duty at once, and leaves the store as it is. True if it was a member's.
    pub async fn stop(&self) -> bool {
        let Duty::Member(member) = self.duty.send_replace(Duty::Closed) else { return false };
        member.stop().await;
        true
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
