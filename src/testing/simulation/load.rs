//! Clients that keep a cluster busy, and count how they fare.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tokio::time::Instant;

use super::clock::sleep_ms;
use super::cluster::Cluster;
use super::ledger::is_uncertain;

#[derive(Debug, Default)]
pub(super) struct Fared {
    /// How long each request took that was served.
    pub served: Vec<Duration>,
    pub refused: usize,
    pub uncertain: usize,
}

impl Fared {
    pub fn slowest(&self) -> Duration {
        self.served.iter().copied().max().unwrap_or_default()
    }
}

impl Cluster {
    /// Runs one client at each of `members` for `seconds`. Each reads and writes in turn.
    pub fn load(&self, members: &[usize], seconds: u64) -> impl Future<Output = Fared> + use<> {
        let end = Instant::now() + Duration::from_secs(seconds);
        let client = |&member: &usize| {
            let network = self.network.clone();
            async move {
                let requests = [
                    json!({"type": "write", "key": "load", "value": 1}),
                    json!({"type": "read", "key": "load"}),
                ];
                let mut replies = Vec::new();
                for request in requests.iter().cycle().take_while(|_| Instant::now() < end) {
                    let asked = Instant::now();
                    replies.push((network.ask(member, request.clone()).await, asked.elapsed()));
                    sleep_ms(1).await;
                }
                replies
            }
        };
        let clients = join_all(members.iter().map(client));
        async move {
            let mut fared = Fared::default();
            for (reply, took) in clients.await.into_iter().flatten() {
                if is_uncertain(&reply) {
                    fared.uncertain += 1;
                } else if reply["code"] == 11 {
                    fared.refused += 1;
                } else {
                    fared.served.push(took);
                }
            }
            fared
        }
    }

    /// How long it takes from now until one of `members` leads and serves.
    pub async fn time_to_lead(&self, members: &[usize]) -> Duration {
        let started = Instant::now();
        self.leader_among(members).await;
        started.elapsed()
    }
}
