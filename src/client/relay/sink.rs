//! Where a relay's replies go.

use crate::protocol::{Answer, ReplyTo};

/// Is told the outcome of each message of the input, in their order. An error ends the relay.
pub(crate) trait Sink {
    /// A server's reply. `is_stored` says that the request was a write, and is known to be stored.
    fn relay(&mut self, to: &ReplyTo, reply: &[u8], is_stored: bool) -> anyhow::Result<()>;

    /// A reply that the relay has made itself.
    fn answer(&mut self, to: &ReplyTo, answer: &Answer) -> anyhow::Result<()>;

    /// Text that is no request, and so gets no reply.
    fn skip(&mut self, line_number: u64, problem: &str) -> anyhow::Result<()>;

    /// Is called before the relay waits. It may block.
    fn flush(&mut self) -> anyhow::Result<()>;
}
