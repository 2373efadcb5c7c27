//! What `--strict` stops at.

use crate::protocol::{Incoming, Request};
use crate::service::Prepared;

/// If `message` fails whatever the log holds, its line and why.
pub(super) fn fault(message: &Incoming<Prepared>, max_entry_bytes: usize) -> Option<(u64, String)> {
    match message {
        Incoming::Request { reply_to, request: Ok(Request::Write(write)), .. }
            if write.payload_bytes() > max_entry_bytes =>
        {
            Some((reply_to.line_number, "the entry is larger than --max-entry-bytes".to_owned()))
        }
        Incoming::Request { reply_to, request: Err(failure), .. } => {
            Some((reply_to.line_number, failure.text.clone()))
        }
        Incoming::Unanswerable { line_number, problem } => Some((*line_number, problem.clone())),
        Incoming::Request { .. } | Incoming::Peer(_) => None,
    }
}
