//! The flags that every command takes which talks to a server.

use std::sync::Arc;
use std::time::Duration;

use super::runtime::runtime;
use crate::cli::flags::time;
use crate::cli::tls::TlsFlags;
use crate::client::{Client, Failover, Sockets};
use crate::net::Address;

#[derive(clap::Args)]
pub(crate) struct ServerFlags {
    /// Where a server listens, as HOST:PORT or unix:PATH. Several are tried in their order
    #[arg(
        long = "server",
        value_name = "ADDR,...",
        env = "WALNODE_SERVER",
        default_value = "127.0.0.1:7470",
        value_delimiter = ',',
        help_heading = "Server"
    )]
    addresses: Vec<Address>,

    /// Give up after this long without progress
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = time, help_heading = "Server")]
    timeout: Duration,

    #[command(flatten)]
    tls: TlsFlags,
}

impl ServerFlags {
    /// A longer `--timeout` is cut to this, so that no sum of times overflows.
    const MAX_TIMEOUT: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

    pub(super) fn failover(&self) -> anyhow::Result<Failover> {
        let sockets = Arc::new(Sockets { tls: self.tls.load()? });
        Ok(Failover::new(self.addresses.clone(), sockets, self.timeout.min(Self::MAX_TIMEOUT)))
    }

    pub fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::new(self.failover()?, runtime()?))
    }
}
