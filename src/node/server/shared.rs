//! What all connections of a server have in common.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::memory::Memory;
use super::news::News;
use super::service::Service;
use crate::node::config::Config;
use crate::node::metrics::Latency;

pub(super) struct Shared {
    pub config: Config,
    pub service: Arc<dyn Service>,
    pub memory: Arc<Memory>,
    pub news: Arc<News>,
    /// `None` without `--metrics`.
    pub commits: Option<Latency>,
    /// Once it is cancelled, each connection answers what it has taken, and closes.
    pub stopping: CancellationToken,
}

impl Shared {
    pub fn new(config: Config, service: Arc<dyn Service>, commits: Option<Latency>) -> Arc<Self> {
        Arc::new(Self {
            config,
            service,
            commits,
            memory: Arc::default(),
            news: Arc::default(),
            stopping: CancellationToken::new(),
        })
    }
}
