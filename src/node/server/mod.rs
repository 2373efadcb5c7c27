//! `walnode serve`: the node behind a socket.
//!
//! Everything runs on one async thread. Each [`connection`] is a task, which asks the service for its
//! answers. [`roles`] says who may ask for what.

mod clients;
mod connection;
mod pipeline;
mod replies;
mod requests;
mod roles;
mod shared;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

pub(crate) use self::clients::Clients;
use self::shared::Shared;
use super::config::Config;
use super::directory::node_directory;
use super::metrics::Monitor;
use crate::cluster::{Contact, MemberDir, Origin, is_members_directory};
use crate::disk::Dir;
use crate::error::Quoted;
use crate::log::format::metadata::{METADATA_NAMES, Owner};
use crate::log::format::names::SEGMENT;
use crate::net::{
    self, Accepted, Address, Complaints, Listener, MOST_CLIENTS, Occupancy, Refusal, Tls,
};
use crate::protocol::Code;
use crate::replica::{Core, CoreConfig, Ending};
use crate::service::{self, LoneNode, LoneService, MemberService, Scrub, Service};

/// What a lone node tells a member that dials it.
const NO_MEMBER: &str = "this server is a lone node, and no member of a cluster; `walnode restore \
    --cluster` makes a cluster of its log";

pub(crate) struct Options {
    pub name: String,
    pub data_dir: PathBuf,
    pub listen: Address,
    /// `None` for the address that it gets to listen on.
    pub advertise: Option<Address>,
    /// `None` for a lone node.
    pub origin: Option<Origin>,
    pub tls: Option<Tls>,
    /// Whether it may listen beyond loopback without TLS.
    pub is_insecure: bool,
    /// Where to serve `/metrics` and `/health`.
    pub metrics: Option<Address>,
}

/// The server was removed from its cluster, or was not let in. Starting it again will not help.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct NotAMember(String);

/// Whose log a node's directory holds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Contents {
    Nothing,
    LoneNode,
    Member,
}

/// Looks at the directory at `path`, which need not exist, and changes nothing.
pub(crate) fn contents(path: &Path) -> anyhow::Result<Contents> {
    if !path.try_exists().with_context(|| format!("cannot look at {}", Quoted(path)))? {
        return Ok(Contents::Nothing);
    }
    let dir = Dir::at(path)?;
    let names = dir.list()?;
    let has_metadata = names.iter().any(|name| METADATA_NAMES.contains(&&**name));
    Ok(if is_members_directory(&dir)? {
        Contents::Member
    } else if has_metadata && !SEGMENT.among(&names).is_empty() {
        Contents::LoneNode
    } else {
        Contents::Nothing
    })
}

/// Serves until `stop` is cancelled, and then until what was taken is answered.
pub(crate) fn run(
    mut config: Config,
    options: Options,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    net::raise_descriptor_limit(MOST_CLIENTS);
    // Before the store is opened, so that a long recovery shows as one.
    let start_monitor = |address| Monitor::start(address, options.tls.clone(), stop);
    let monitor = options.metrics.as_ref().map(start_monitor).transpose()?;
    let monitor = monitor.as_ref();
    if let Some(monitor) = monitor {
        config.store.log.sync_observer = Some(Arc::new(monitor.syncs()));
    }
    let runtime = service::runtime().enable_io().build().context("cannot start the runtime")?;
    let served = runtime.block_on(async {
        // The socket comes first, so that a server that cannot have it leaves no directory.
        let listener = Listener::bind(&options.listen, options.tls.clone(), options.is_insecure);
        let listener = listener.await?.word_refusals(refusal_line);
        let dir = node_directory(&options.data_dir, &options.name)?;
        match options.origin.clone() {
            None => serve_alone(config, &options, dir, listener, monitor, stop).await,
            Some(origin) => {
                serve_as_member(config, &options, origin, dir, listener, monitor, stop).await
            }
        }
    });
    // An admin request may still be at work for a client that was cut off. The log is closed, and
    // whatever such a request does survives a crash at any point.
    runtime.shutdown_background();
    served
}

async fn serve_alone(
    config: Config,
    options: &Options,
    dir: Dir,
    listener: Listener,
    monitor: Option<&Monitor>,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let mut store_options = config.store.clone();
    store_options.log.owner = Owner::lone(&options.name);
    let node = LoneNode::new(
        service::lone::open(dir.clone(), store_options)?,
        config.store.log.max_entry_bytes,
    );
    service::clean_up_benchmark(&dir);
    let _scrub = Scrub::of_lone_node(&node, config.scrub_rate);
    let address = options.advertise.as_ref().unwrap_or(listener.address());
    let lone = LoneService::new(node, address.to_string());
    let mut committing = tokio::spawn(lone.clone().keep_committing());
    tracing::info!("the lone node {}", whereabouts(options, &listener, &dir));

    let mut clients = open_to_clients(config, lone.clone(), &dir, listener.occupancy(), monitor);
    let (sender, mut accepted) = mpsc::unbounded_channel();
    let complaints = Complaints::default();
    let accept = async {
        while let Some(accepted) = accepted.recv().await {
            match accepted {
                Accepted::Client(connection) => clients.serve(connection),
                Accepted::Member(connection) => {
                    complaints.warn(&format!(
                        "a cluster's member at {} dials this lone node; if this was meant to be a \
                         member too, keep its directory, and start it on a new one with --cluster or --join",
                        connection.from
                    ));
                    tokio::spawn(connection.refuse_member(NO_MEMBER));
                }
            }
        }
    };
    tokio::select! {
        biased;
        () = stop.cancelled() => {}
        _ = &mut committing => bail!("the task that commits has panicked"),
        () = listener.run(move |accepted| _ = sender.send(accepted)) => {}
        () = accept => {}
    }
    tracing::info!("stopping");
    clients.finish().await;
    Ok(lone.node().close()?)
}

async fn serve_as_member(
    config: Config,
    options: &Options,
    origin: Origin,
    dir: Dir,
    listener: Listener,
    monitor: Option<&Monitor>,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let address = options.advertise.as_ref().unwrap_or(listener.address()).to_string();
    let contact = Contact { name: options.name.clone(), address };
    let member_dir =
        MemberDir::open_as(dir.clone(), config.store.clone(), contact.clone(), origin)?;
    service::clean_up_benchmark(&dir);
    let _scrub = Scrub::of_member(&member_dir, config.scrub_rate);
    let whereabouts = whereabouts(options, &listener, &dir);
    let occupancy = listener.occupancy();
    let (tls, settings) = (options.tls.clone(), config.cluster);
    // Members compare these words in their handshake, so no release may change them.
    let machine = "a walnode server";
    let core = Core::start(member_dir, CoreConfig { contact, listener, tls, settings, machine })?;
    tracing::info!("the member {whereabouts}");

    let mut clients = open_to_clients(
        config,
        MemberService::start(core.supervisor().clone()),
        &dir,
        occupancy,
        monitor,
    );
    let accept = async {
        while let Some(connection) = core.accept().await {
            clients.serve(connection);
        }
    };
    let ending = tokio::select! {
        biased;
        () = stop.cancelled() => None,
        ending = core.ended() => Some(ending),
        () = accept => None,
    };
    tracing::info!("stopping");
    core.stop(clients.finish()).await?;
    match ending {
        None => Ok(()),
        Some(Ending::Removed(why)) => Err(NotAMember(why).into()),
        Some(Ending::Failed(why)) => bail!(why),
    }
}

/// From here on `service` counts as started, also for the `monitor`.
fn open_to_clients(
    config: Config,
    service: Arc<dyn Service>,
    dir: &Dir,
    occupancy: Occupancy,
    monitor: Option<&Monitor>,
) -> Clients {
    let Some(monitor) = monitor else { return Clients::unmonitored(config, service) };
    let (measured, checked) = (service.clone(), service.clone());
    monitor.watch(
        dir,
        occupancy,
        move || measured.figures(),
        move || checked.clone().check_health(),
    );
    Clients::new(Shared::new(config, service, Some(monitor.commits())))
}

/// For the line with which a server says that it is ready.
fn whereabouts(options: &Options, listener: &Listener, dir: &Dir) -> String {
    let (name, address, path) = (&options.name, listener.address(), Quoted(dir.path()));
    let security = if options.tls.is_some() { "with TLS" } else { "without TLS" };
    let limit = listener.occupancy().limit();
    format!(
        "{name:?} is listening on {address} {security}, for up to {limit} connections; its files \
         are in {path}"
    )
}

/// What a connection is told that does not get in.
fn refusal_line(refusal: Refusal) -> Vec<u8> {
    let code = match refusal {
        Refusal::Full(_) | Refusal::FullOfMembers => Code::Unavailable,
        Refusal::NeedsTls | Refusal::HasNoTls => Code::Forbidden,
    };
    let failure = code.because(refusal.to_string());
    let mut line = serde_json::to_vec(&failure).expect("a failure is JSON");
    line.push(b'\n');
    line
}
