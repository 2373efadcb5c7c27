//! Appends from many tokio tasks, which share their syncs: `cargo run --example service -- DIRECTORY`

use std::sync::Arc;

use tokio::task::JoinSet;
use walnode::{Log, Options};

const TASKS: u32 = 100;
const ORDERS_PER_TASK: u32 = 20;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = std::env::args_os().nth(1).ok_or("usage: service DIRECTORY")?;
    // Opening and closing block, so a running service would do them with `spawn_blocking`.
    let log = Arc::new(Log::open(directory, Options::default())?);

    let mut tasks = JoinSet::new();
    for task in 0..TASKS {
        tasks.spawn(take_orders(log.clone(), task));
    }
    tasks.join_all().await.into_iter().collect::<walnode::Result<()>>()?;

    let stats = log.stats()?;
    println!("{} orders are durable, after {} syncs", stats.appends, stats.syncs);
    Ok(Arc::into_inner(log).ok_or("a task still holds the log")?.close()?)
}

async fn take_orders(log: Arc<Log>, task: u32) -> walnode::Result<()> {
    for order in 0..ORDERS_PER_TASK {
        // The other tasks run meanwhile. Once this is ready, the order may be acknowledged.
        log.append_async(format!("order {order} of task {task}")).await?;
    }
    Ok(())
}
