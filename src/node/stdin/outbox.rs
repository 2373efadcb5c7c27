//! Where the node leaves its replies. Only this knows where they go.

use std::io::{self, Write};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::cluster::{Contact, Outgoing, Transport};
use crate::protocol::{Failure, Output, Reply, ReplyTo};
use crate::state::Receipt;

pub(crate) struct Outbox {
    output: Mutex<Output>,
    written: Notify,
}

impl Outbox {
    pub fn new(sink: impl Write + Send + 'static) -> Self {
        Self { output: Mutex::new(Output::new(sink)), written: Notify::new() }
    }

    /// Signs all that follows as `node`.
    pub fn identify(&self, node: &str) {
        self.output.lock().identify(node);
    }

    pub fn reply(&self, to: &ReplyTo, answer: &Result<Reply, Failure>) {
        self.output.lock().reply(to, answer);
        self.written.notify_one();
    }

    /// For a loop that makes many replies, and flushes them itself.
    pub fn lock(&self) -> MutexGuard<'_, Output> {
        self.output.lock()
    }

    /// Sends what has been left here. False once that has failed, since nobody hears the node then.
    pub fn flush(&self) -> bool {
        self.output.lock().flush()
    }

    /// Flushes until that fails. What tasks leave in one turn goes out in one system call.
    pub async fn keep_flushing(&self) {
        while self.flush() {
            self.written.notified().await;
        }
    }

    pub fn finish(&self) -> io::Result<()> {
        self.output.lock().finish()
    }
}

/// A member's messages go out as lines, among the replies to its clients.
impl Transport<Receipt> for Outbox {
    fn send(&self, to: &Contact, message: &Outgoing<'_, Receipt>) {
        self.output.lock().send_to_peer(&to.name, message);
        self.written.notify_one();
    }
}
