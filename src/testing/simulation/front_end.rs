//! The process of a simulated server: the real connections, on the real service of a member.

use std::future::poll_fn;
use std::sync::Arc;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::cluster::Cluster;
use super::network::Network;
use crate::cluster::Supervisor;
use crate::net::{Caller, Connection, Stream};
use crate::node::Config;
use crate::node::server::Clients;
use crate::node::stdin::Inbox;
use crate::service::MemberService;
use crate::state::State;

impl Cluster {
    /// Serves the connections to `host`. No line comes through `inbox`, which only tells the process to end.
    pub fn serve_connections(
        &self,
        host: usize,
        supervisor: Arc<Supervisor<State>>,
        inbox: Arc<Inbox>,
    ) {
        let (listener, accepted) = mpsc::unbounded_channel();
        self.network.0.lock().listeners.insert(host, listener);
        let config = Config {
            data_dir: None,
            is_strict: false,
            // The clock stands still, so that a simulation's bytes follow from its seed.
            clock: || 0,
            scrub_rate: None,
            store: self.options.clone(),
            cluster: self.settings,
        };
        tokio::spawn(async move {
            let killed = poll_fn(|context| inbox.poll_take(context, &mut Vec::new()));
            tokio::select! {
                biased;
                // This comes first, so that a request to stop is not taken for a kill.
                () = serve(config, &supervisor, accepted, &inbox) => {}
                _ = killed => {}
                _ = supervisor.keep_in_service() => {}
            }
            supervisor.stop().await;
        });
    }
}

/// Serves until it is asked to stop, and then stops in the order of a real server.
async fn serve(
    config: Config,
    supervisor: &Arc<Supervisor<State>>,
    mut accepted: mpsc::UnboundedReceiver<Stream>,
    inbox: &Inbox,
) {
    let (lingering, election_timeout) = (inbox.linger(), config.cluster.election_timeout);
    let mut clients = Clients::unmonitored(config, MemberService::start(supervisor.clone()));
    loop {
        tokio::select! {
            biased;
            () = lingering.asked() => break,
            Some(stream) = accepted.recv() => {
                clients.serve(Connection { stream, caller: Caller::anyone(), from: "c1".to_owned() });
            }
        }
    }
    drop(accepted);
    if let Ok(member) = supervisor.member() {
        member.retire().await;
    }
    clients.finish().await;
    if let Ok(member) = supervisor.member() {
        let _ = timeout(election_timeout, member.drained()).await;
    }
}

impl Network {
    /// Hands the server on `host` its end of a new connection. `None` if it does not listen.
    pub fn accept(&self, host: usize, stream: Stream) -> Option<()> {
        self.0.lock().listeners.get(&host)?.send(stream).ok()
    }

    /// Sends `request` on a flawless connection of its own, and gives the reply to whoever waits for `msg_id`.
    pub fn ask_server(&self, host: usize, msg_id: u64, request: &Value) {
        let (mut near_end, far_end) = tokio::io::duplex(64 << 10);
        self.accept(host, Stream::new(far_end));
        let (network, mut line) = (self.clone(), format!("{request}\n"));
        tokio::spawn(async move {
            let _ = near_end.write_all(std::mem::take(&mut line).as_bytes()).await;
            let _ = BufReader::new(near_end).read_line(&mut line).await;
            // Nobody waits any more if the server was killed.
            if let Some((_, client)) = network.0.lock().waiting.remove(&msg_id) {
                let reply = (!line.is_empty()).then(|| serde_json::from_str(&line).unwrap());
                let _ = client.send(reply.unwrap_or_default());
            }
        });
    }
}
