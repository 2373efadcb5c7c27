//! The tasks of all connections.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::timeout;

use super::connection;
use super::shared::Shared;
use crate::net::Connection;
use crate::node::config::Config;
use crate::service::Service;

/// How long a stopping server gives its connections to finish.
const GRACE: Duration = Duration::from_secs(10);

pub(crate) struct Clients {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
}

impl Clients {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, tasks: JoinSet::new() }
    }

    pub fn unmonitored(config: Config, service: Arc<dyn Service>) -> Self {
        Self::new(Shared::new(config, service, None))
    }

    pub fn serve(&mut self, client: Connection) {
        // A panic has been logged, and has ended only that connection.
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(connection::serve(self.shared.clone(), client));
    }

    /// Has each connection answer what it has taken, and close.
    pub async fn finish(mut self) {
        self.shared.stopping.cancel();
        let all_done = async { while self.tasks.join_next().await.is_some() {} };
        if timeout(GRACE, all_done).await.is_err() {
            let (count, seconds) = (self.tasks.len(), GRACE.as_secs());
            tracing::warn!("connections that were cut off after {seconds} s: {count}");
        }
        self.tasks.shutdown().await;
    }
}
