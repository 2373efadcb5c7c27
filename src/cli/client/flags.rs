//! The flags that every command takes which talks to a server.

use std::time::Duration;

use crate::cli::flags::time;
use crate::cli::tls::TlsFlags;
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
    pub(super) addresses: Vec<Address>,

    /// Give up after this long without progress
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = time, help_heading = "Server")]
    timeout: Duration,

    #[command(flatten)]
    pub(super) tls: TlsFlags,
}

impl ServerFlags {
    /// A longer `--timeout` is cut to this, so that no sum of times overflows.
    const MAX_TIMEOUT: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

    pub(super) fn timeout(&self) -> Duration {
        self.timeout.min(Self::MAX_TIMEOUT)
    }
}
