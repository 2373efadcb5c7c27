//! What all connections of a server have in common.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::node::config::Config;
use crate::node::metrics::Latency;
use crate::service::{Backend, Pool, Service};

pub(super) struct Shared {
    pub config: Config,
    pub backend: Backend,
    pub large_messages: Pool,
    /// `None` without `--metrics`.
    pub commits: Option<Latency>,
    /// Once it is cancelled, each connection answers what it has taken, and closes.
    pub stopping: CancellationToken,
}

impl Shared {
    pub fn new(config: Config, service: Arc<dyn Service>, commits: Option<Latency>) -> Arc<Self> {
        Arc::new(Self {
            config,
            backend: Backend::start(service),
            large_messages: Pool::for_large_messages(),
            commits,
            stopping: CancellationToken::new(),
        })
    }
}
