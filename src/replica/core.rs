//! One member with its sockets: the supervisor, the listener and the transport, from start to stop.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{RwLock, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::cluster::{
    BlockingPool, ClusterError, Contact, DiskWorkers, Heading, Host, Member, MemberDir, Message,
    Replicable, Settings, Supervisor,
};
use crate::error::{Error, ErrorKind, Result};
use crate::net::{Accepted, Connection, Listener, Recipient, TcpTransport, Tls};

/// A receipt travels from the leader to the member that was asked.
pub(crate) trait Networked: Replicable<Receipt: Serialize + DeserializeOwned> {}

impl<S: Replicable<Receipt: Serialize + DeserializeOwned>> Networked for S {}

pub(crate) struct CoreConfig {
    /// This member's name, and the address at which the others reach it.
    pub contact: Contact,
    pub listener: Listener,
    pub tls: Option<Tls>,
    pub settings: Settings,
    /// What runs the state machine, in words. Members that differ in it refuse each other.
    pub machine: &'static str,
}

/// Why a member cannot go on, in words for its operator.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Ending {
    /// It was removed from the cluster, or its request to join was refused.
    #[error("{0}")]
    Removed(String),
    #[error("{0}")]
    Failed(String),
}

pub(crate) struct Core<S: Replicable> {
    supervisor: Arc<Supervisor<S>>,
    transport: Arc<TcpTransport>,
    disk: Arc<DiskJobs>,
    tls: Option<Tls>,
    election_timeout: Duration,
    /// The sender for `clients`, until the core stops. The listener's limit bounds that queue.
    client_sender: Mutex<Option<mpsc::UnboundedSender<Connection>>>,
    clients: tokio::sync::Mutex<mpsc::UnboundedReceiver<Connection>>,
    ending: watch::Sender<Option<Ending>>,
    /// The member's tasks. They hold the core, so only [`Self::stop`] or the end of the runtime
    /// frees it.
    supervising: Mutex<JoinSet<()>>,
    listening: Mutex<JoinSet<()>>,
}

impl<S: Networked> Core<S> {
    /// Starts the member's tasks on the caller's runtime, which must have one thread.
    pub fn start(member_dir: Arc<MemberDir<S>>, config: CoreConfig) -> Result<Arc<Self>> {
        let CoreConfig { contact, listener, tls, settings, machine } = config;
        let election_timeout = settings.election_timeout;
        let rejected = |error: io::Error| Error::Rejected {
            cause: error.to_string(),
            kind: ErrorKind::Misuse,
            source: Some(error),
        };
        let transport = TcpTransport::new(&contact, tls.clone(), election_timeout, machine)
            .map_err(rejected)?;
        if let (Some(tls), Ok(address)) = (&tls, contact.address.parse()) {
            tls.advertise(&address).map_err(rejected)?;
        }
        let disk = Arc::new(DiskJobs::default());
        let seed = RandomState::new().hash_one(0);
        let host = Host { transport: transport.clone(), disk_workers: disk.clone(), seed };
        let (client_sender, clients) = mpsc::unbounded_channel();
        let core = Arc::new(Self {
            supervisor: Arc::new(Supervisor::start(&member_dir, settings, host)?),
            transport,
            disk,
            tls,
            election_timeout,
            client_sender: Mutex::new(Some(client_sender)),
            clients: tokio::sync::Mutex::new(clients),
            ending: watch::Sender::default(),
            supervising: Mutex::default(),
            listening: Mutex::default(),
        });
        core.supervising.lock().spawn(core.clone().supervise());
        core.listening.lock().spawn(core.clone().listen(listener));
        Ok(core)
    }

    pub fn supervisor(&self) -> &Arc<Supervisor<S>> {
        &self.supervisor
    }

    /// As [`Supervisor::member`], but none once the member cannot go on.
    pub fn member(&self) -> Result<Arc<Member<S>>, ClusterError> {
        match self.ending() {
            Some(ending) => Err(ClusterError::Unavailable(ending.to_string())),
            None => self.supervisor.member(),
        }
    }

    /// The next client's connection. `None` once the core is stopping.
    pub async fn accept(&self) -> Option<Connection> {
        self.clients.lock().await.recv().await
    }

    /// Reads the TLS files again, for new connections. After a failure the old ones stay in use.
    pub fn reload_tls(&self) -> io::Result<()> {
        self.tls.as_ref().map_or(Ok(()), Tls::reload)
    }

    /// Says what has expired, if this member's certificate has, or an authority that it depends on.
    pub fn expired_certificate(&self) -> Option<String> {
        self.tls.as_ref()?.expired()
    }

    /// What this member knows to be wrong, as clauses for the error of a call that was not served.
    pub fn troubles(&self) -> Vec<String> {
        let mut troubles = self.transport.dial_failures();
        troubles.extend(self.member().ok().and_then(|member| member.background_failure()));
        troubles.extend(self.expired_certificate());
        troubles
    }

    pub fn ending(&self) -> Option<Ending> {
        self.ending.borrow().clone()
    }

    /// Returns once this member cannot go on. All that is left to do is to [stop](Self::stop).
    pub async fn ended(&self) -> Ending {
        let mut ending = self.ending.subscribe();
        let _ = ending.wait_for(Option::is_some).await;
        self.ending().expect("an ending is final")
    }

    /// Takes no more clients, transfers the leadership, waits until the accepted requests are
    /// `answered`, and closes the store. The other members are served until the last step.
    pub async fn stop(&self, answered: impl Future<Output = ()>) -> Result<()> {
        *self.client_sender.lock() = None;
        if let Ok(member) = self.member() {
            member.retire().await;
        }
        answered.await;
        if let Ok(member) = self.supervisor.member() {
            // These are the requests that other members have forwarded.
            let _ = timeout(self.election_timeout, member.drained()).await;
        }
        shut_down(&self.supervising).await;
        self.supervisor.stop().await;
        self.transport.flush().await;
        shut_down(&self.listening).await;

        self.disk.finish().await;
        let member_dir = self.supervisor.member_dir().clone();
        let closed = tokio::task::spawn_blocking(move || member_dir.shut_down()).await;
        closed
            .unwrap_or_else(|failure| Err(Error::uncertain(ErrorKind::Closed, failure.to_string())))
    }

    async fn supervise(self: Arc<Self>) {
        let ending = tokio::select! {
            biased;
            why = self.supervisor.removed() => Ending::Removed(why),
            error = self.supervisor.keep_in_service() => {
                Ending::Failed(format!("the member cannot start again: {error}"))
            }
        };
        self.ending.send_replace(Some(ending));
    }

    async fn listen(self: Arc<Self>, listener: Listener) {
        let (sorted, mut accepted) = mpsc::unbounded_channel();
        let hand_out = async {
            let mut peers = JoinSet::new();
            while let Some(accepted) = accepted.recv().await {
                while peers.try_join_next().is_some() {}
                match accepted {
                    Accepted::Client(connection) => {
                        let _ = self
                            .client_sender
                            .lock()
                            .as_ref()
                            .map(|client_sender| client_sender.send(connection));
                    }
                    Accepted::Member(connection) => {
                        let this = self.clone();
                        peers.spawn(async move { this.transport.serve(connection, &*this).await });
                    }
                }
            }
        };
        tokio::join!(listener.run(move |accepted| _ = sorted.send(accepted)), hand_out);
    }
}

async fn shut_down(tasks: &Mutex<JoinSet<()>>) {
    let mut tasks = std::mem::take(&mut *tasks.lock());
    tasks.shutdown().await;
}

impl<S: Replicable> Recipient<S::Receipt> for Core<S> {
    fn receive(
        &self,
        sender: &Contact,
        message: Message<S::Receipt>,
        size_bytes: usize,
    ) -> Result<(), &'static str> {
        self.supervisor.receive(sender, message, size_bytes)
    }

    fn refuses(&self, sender: &Contact, heading: &Heading) -> bool {
        self.supervisor.refuses(sender, heading)
    }
}

/// tokio's threads for blocking work, with a way to wait until none of them uses the files.
#[derive(Default)]
struct DiskJobs {
    /// Each job holds this for reading while it runs.
    at_work: Arc<RwLock<()>>,
    is_finished: AtomicBool,
}

impl DiskJobs {
    /// Waits for the jobs that have begun. No other begins afterwards.
    async fn finish(&self) {
        self.is_finished.store(true, Ordering::Relaxed);
        drop(self.at_work.write().await);
    }
}

impl DiskWorkers for DiskJobs {
    fn run(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        match self.at_work.clone().try_read_owned() {
            Ok(at_work) if !self.is_finished.load(Ordering::Relaxed) => {
                BlockingPool.run(Box::new(move || {
                    job();
                    drop(at_work);
                }))
            }
            // The member has stopped, and the task that asks is about to be dropped.
            _ => Box::pin(std::future::pending()),
        }
    }
}
