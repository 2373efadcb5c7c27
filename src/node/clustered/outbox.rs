//! The output that a member's tasks share. What they write in one turn goes out in one system call.

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cluster::{Outgoing, Transport};
use crate::protocol::Output;
use crate::state::Receipt;

pub(crate) struct Outbox {
    output: Mutex<Output>,
    written: Notify,
}

impl Outbox {
    pub fn new(output: Output) -> Self {
        Self { output: Mutex::new(output), written: Notify::new() }
    }

    pub fn with<T>(&self, write: impl FnOnce(&mut Output) -> T) -> T {
        self.written.notify_one();
        write(&mut self.output.lock())
    }

    /// Flushes whatever is written, until that fails.
    pub async fn flush_writes(&self) {
        loop {
            self.written.notified().await;
            let mut output = self.output.lock();
            output.flush();
            if output.failure().is_some() {
                return;
            }
        }
    }
}

/// A member's messages go out as lines, among the replies to its clients.
impl Transport<Receipt> for Outbox {
    fn send(&self, to: &str, message: &Outgoing<'_, Receipt>) {
        self.with(|output| output.send_to_peer(to, message));
    }
}
