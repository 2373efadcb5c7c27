//! The threads that a command's client runs on.

use anyhow::Context;
use tokio::runtime::Runtime;

use crate::client::Failover;

pub(super) fn runtime() -> anyhow::Result<Runtime> {
    let built = tokio::runtime::Builder::new_current_thread().enable_all().build();
    built.context("cannot start the async runtime")
}

/// Follows the cluster's membership on a thread of its own, since the command may be blocked on its output.
pub(super) fn keep_roster_fresh(failover: &Failover) -> anyhow::Result<()> {
    let (failover, runtime) = (failover.clone(), runtime()?);
    let refresh = move || runtime.block_on(failover.keep_roster_fresh());
    let thread = std::thread::Builder::new().name("walnode-roster".to_owned());
    thread.spawn(refresh).map(drop).context("cannot start a thread")
}
