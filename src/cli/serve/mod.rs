//! `walnode serve`: its flags and its signals.

pub(super) mod placement;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::bail;
use clap::builder::BoolishValueParser;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction};
use tokio_util::sync::CancellationToken;

use self::placement::{Placement, PlacementFlags};
use super::flags::Flags;
use super::signals;
use super::tls::TlsFlags;
use crate::error::Quoted;
use crate::log::SyncMode;
use crate::net::{Address, Tls};
use crate::node::server::{self, Contents, NotAMember, Options};
use crate::node::{Config, holds_a_log};

const EXAMPLES: &str = "Examples:
  walnode serve
  walnode serve --name n1 --listen 127.0.0.1:7471 \\
      --cluster n1=127.0.0.1:7471,n2=127.0.0.1:7472,n3=127.0.0.1:7473
  walnode serve --name n4 --listen 127.0.0.1:7474 --join 127.0.0.1:7471

An ADDR is HOST:PORT or unix:PATH. SIGTERM stops the server. It takes up changed TLS files by
itself, and at once after SIGHUP.
Exit status: 0 after SIGTERM, 1 if the socket or the storage fails, 2 for bad usage, 3 if the
server was removed from its cluster or is not let in.";

/// The exit status after which a service manager should not start the server again.
const NOT_A_MEMBER: u8 = 3;

/// Run a server: a lone node, or a member of a cluster
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_args = for_server)]
pub(super) struct Serve {
    #[command(flatten)]
    placement: PlacementFlags,

    /// Serve /metrics, /health and /live over plain HTTP at this address [default: off]
    #[arg(long, value_name = "ADDR", help_heading = "Monitoring")]
    metrics: Option<Address>,

    /// Listen beyond loopback even without TLS. Whoever reaches the port may then do everything
    #[arg(long, help_heading = "TLS")]
    insecure: bool,

    #[command(flatten)]
    tls: TlsFlags,

    #[command(flatten)]
    node: Flags,
}

/// Gives a flag its environment variable, and what else differs from the node on stdin.
fn for_server(flag: Arg) -> Arg {
    let Some(name) = flag.get_long().map(str::to_owned) else { return flag };
    let variable = format!("WALNODE_{}", name.to_uppercase().replace('-', "_"));
    // The parser is built once, and keeps only static text.
    let mut flag = flag.env(&*variable.leak());
    if matches!(flag.get_action(), ArgAction::SetTrue) {
        flag = flag.value_parser(BoolishValueParser::new());
    }
    match &*name {
        "data-dir" => flag.default_value("walnode-data").help("Keep the files in DIR/NAME/"),
        // They exclude each other, and a flag wins over a variable.
        "cluster" if is_typed("--join") => flag.env(None),
        "join" if is_typed("--cluster") => flag.env(None),
        "strict" => flag.help("Close a connection after its first broken or malformed message"),
        _ => flag,
    }
}

fn is_typed(flag: &str) -> bool {
    std::env::args_os().any(|word| word.to_string_lossy().split('=').next() == Some(flag))
}

impl Serve {
    /// `command` is the parser, for reporting bad usage.
    pub fn run(self, mut command: clap::Command) -> anyhow::Result<ExitCode> {
        let stop = CancellationToken::new();
        let asked = stop.clone();
        signals::handle(move || asked.cancel())?;

        let config = Config::from(self.node);
        let data_dir = config.data_dir.clone().expect("the flag has a default");
        let path = data_dir.join(&self.placement.name);
        let contents = server::contents(&path)?;
        if contents == Contents::Nothing && holds_a_log(&data_dir) {
            bail!(
                "{data_dir} holds a log itself, and --data-dir names the directory above a node's. \
                 If it is a backup, run `walnode restore {data_dir} --data-dir NEW_DIR`, and serve that",
                data_dir = Quoted(&data_dir)
            );
        }
        if contents == Contents::LoneNode && self.placement.asks_for_cluster() {
            bail!(
                "{path} holds a lone node's log, which --cluster and --join do not turn into a \
                 member's. To grow it into a cluster, run `walnode restore {path} --data-dir \
                 NEW_DIR --cluster NAME=ADDR`, serve that, and let the others --join. To do \
                 without its entries, give another --data-dir",
                path = Quoted(&path)
            );
        }
        let placement = self.placement.decide(contents).and_then(|it| expect_sync(it, &config));
        let Placement { name, listen, advertise, origin } = placement.unwrap_or_else(|why| {
            command.build();
            let serve = command.find_subcommand_mut("serve").expect("it is running");
            serve.error(ErrorKind::ArgumentConflict, why).exit()
        });

        if contents == Contents::Nothing && origin.is_none() {
            warn_of_neighbour(&data_dir, &name);
        }
        let tls = self.tls.load()?;
        if let Some(tls) = tls.clone() {
            signals::on_hang_up(move || reload(&tls))?;
        }
        let (is_insecure, metrics) = (self.insecure, self.metrics);
        let options =
            Options { name, data_dir, listen, advertise, origin, tls, is_insecure, metrics };
        match server::run(config, options, &stop) {
            Err(error) if error.is::<NotAMember>() => {
                tracing::error!("{error}");
                Ok(ExitCode::from(NOT_A_MEMBER))
            }
            served => served.map(|()| ExitCode::SUCCESS),
        }
    }
}

fn expect_sync(placement: Placement, config: &Config) -> Result<Placement, String> {
    if placement.origin.is_some() && config.store.log.sync != SyncMode::Always {
        return Err("a cluster must sync each write; use `--sync always`".to_owned());
    }
    Ok(placement)
}

/// A server whose `--name` was forgotten would start on an empty log, and look as if it had lost all.
fn warn_of_neighbour(data_dir: &Path, name: &str) {
    let paths = data_dir.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let holds_log = |path: &PathBuf| server::contents(path).is_ok_and(|it| it != Contents::Nothing);
    if let Some(neighbour) = paths.filter(holds_log).min() {
        tracing::warn!(
            "starting {name:?} with an empty log, though {} holds one; to serve that, give its \
             name with --name",
            Quoted(&neighbour)
        );
    }
}

fn reload(tls: &Tls) {
    match tls.reload() {
        Ok(()) => tracing::info!("reloaded the TLS files"),
        Err(error) => tracing::error!("{error}"),
    }
}
