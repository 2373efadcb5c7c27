//! The thread on which a replica's member runs, with a runtime of its own.

use std::cell::Cell;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle, ThreadId};

use tokio::runtime::{Builder, Handle};
use tokio::sync::{Semaphore, oneshot};

use super::core::{Core, CoreConfig, Networked};
use super::errors::{rejected_by_io, unavailable};
use super::options::ReplicaOptions;
use super::policy::GuardedPolicy;
use crate::cluster::{MemberDir, SetUp};
use crate::disk::Dir;
use crate::error::{Error, Misuse, Result};
use crate::net::Listener;

const NAME: &str = "walnode-replica";
const DISK_THREADS: usize = 16;

/// Clients are only turned away, and must not use up the descriptors of the program around us.
const MOST_STRAY_CLIENTS: usize = 16;

/// The memory budget of the appends in flight. An append that would exceed it waits.
pub(super) const IN_FLIGHT_BYTES: u32 = 32 << 20;

/// The refusal for clients. It is in the server's protocol, so that the `walnode` commands print
/// it.
const NO_CLIENTS: &[u8] =
    b"{\"type\":\"error\",\"code\":10,\"text\":\"this is the port of a program \
    that embeds walnode's Replica, which serves only the members of its cluster\"}\n";

thread_local! {
    /// The id of the replica's main thread, set on that thread and on its runtime's other threads.
    static WORKS_FOR: Cell<Option<ThreadId>> = const { Cell::new(None) };
}

/// Stops the member when it is dropped.
pub(super) struct ReplicaThread {
    /// Dropping the sender asks the thread to stop.
    running: Option<(oneshot::Sender<()>, JoinHandle<Result<()>>)>,
}

/// What other threads need of a member that has started.
pub(super) struct Started<S: Networked> {
    pub core: Arc<Core<S>>,
    pub runtime: Handle,
    pub address: String,
    /// Has a permit for each of [`IN_FLIGHT_BYTES`].
    pub in_flight: Arc<Semaphore>,
    pub policy: Arc<GuardedPolicy>,
}

impl ReplicaThread {
    /// Returns once the member listens, and its store is open.
    pub fn start<S: Networked>(
        directory: &Path,
        options: ReplicaOptions,
        set_up: SetUp<S>,
    ) -> Result<(Self, Started<S>)> {
        let (report, reported) = mpsc::channel();
        let (stop, asked_to_stop) = oneshot::channel();
        let directory = directory.to_owned();
        let run = move || {
            let own = Some(thread::current().id());
            WORKS_FOR.set(own);
            let mut builder = Builder::new_current_thread();
            builder.on_thread_start(move || WORKS_FOR.set(own));
            builder.enable_all().max_blocking_threads(DISK_THREADS).thread_name(NAME);
            let runtime = builder.build().map_err(cannot_start)?;
            runtime.block_on(async {
                let started = open(&directory, &options, set_up).await?;
                let (core, in_flight) = (started.core.clone(), started.in_flight.clone());
                let _ = report.send(started);
                serve(&core, asked_to_stop).await;
                core.stop(async { drop(in_flight.acquire_many(IN_FLIGHT_BYTES).await) }).await
            })
        };
        let handle =
            thread::Builder::new().name(NAME.to_owned()).spawn(run).map_err(cannot_start)?;
        let mut thread = Self { running: Some((stop, handle)) };
        match reported.recv() {
            Ok(started) => Ok((thread, started)),
            Err(_) => Err(thread.stop().expect_err("only a failure ends it before its report")),
        }
    }

    /// Waits for the member to stop, and gives the result of closing its store.
    pub fn stop(&mut self) -> Result<()> {
        let Some((stop, handle)) = self.running.take() else { return Ok(()) };
        drop(stop);
        // The user's code runs on these threads, and may let go of the last handle there.
        if WORKS_FOR.get() == Some(handle.thread().id()) {
            return Err(Error::state_machine(Misuse(
                "the replica was closed from one of its own threads, and stops once that returns",
            )));
        }
        handle.join().unwrap_or_else(|panic| Err(Error::from_panic(panic)))
    }
}

impl Drop for ReplicaThread {
    fn drop(&mut self) {
        // A failure was logged when it happened.
        let _ = self.stop();
    }
}

fn cannot_start(error: std::io::Error) -> Error {
    unavailable(format!("cannot start the replica's thread: {error}"))
}

/// Checks all options before it touches the directory.
async fn open<S: Networked>(
    directory: &Path,
    options: &ReplicaOptions,
    set_up: SetUp<S>,
) -> Result<Started<S>> {
    let (settings, mut store, tls) =
        (options.settings()?, options.store_options()?, options.load_tls()?);
    let policy = Arc::new(GuardedPolicy::new(store.policy));
    store.policy = policy.clone();
    let listen = options.listen_address()?;
    let listener = Listener::bind(&listen, tls.clone(), options.is_insecure());
    let listener = listener.await.map_err(rejected_by_io)?.limit_clients(MOST_STRAY_CLIENTS);
    let (contact, origin) = options.identify(listener.address())?;
    let dir = Dir::create(directory)?;
    let member_dir = MemberDir::open_as_with(dir, store, contact.clone(), origin, set_up)?;
    let address = contact.address.clone();
    // Members compare these words in their handshake, so no release may change them.
    let machine = "a library's replica";
    let core = Core::start(member_dir, CoreConfig { contact, listener, tls, settings, machine })?;
    let in_flight = Arc::new(Semaphore::new(IN_FLIGHT_BYTES as usize));
    Ok(Started { core, runtime: Handle::current(), address, in_flight, policy })
}

/// Turns clients away until the member is asked to stop, or cannot go on.
async fn serve<S: Networked>(core: &Core<S>, asked_to_stop: oneshot::Receiver<()>) {
    let refuse_clients = async {
        while let Some(mut client) = core.accept().await {
            tokio::spawn(async move { client.stream.part_with(NO_CLIENTS).await });
        }
    };
    tokio::select! {
        biased;
        _ = asked_to_stop => {}
        ending = core.ended() => tracing::error!("{ending}"),
        () = refuse_clients => {}
    }
}
