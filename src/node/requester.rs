//! Names the sender of a request, for the lines that log a compaction or a backup.

use crate::net::Caller;
use crate::protocol::ReplyTo;
use crate::store::cause::Cause;

const MAX_SHOWN_NAME: usize = 200;

/// The cause of a compaction that was requested on stdin.
pub(super) fn on_stdin(reply_to: &ReplyTo) -> Cause {
    // The name is the sender's own choice, and can be of any length.
    let name = |src: &str| format!("{:?}", src.chars().take(MAX_SHOWN_NAME).collect::<String>());
    Cause::Request(reply_to.route.as_ref().map_or("stdin".to_owned(), |route| name(&route.src)))
}

/// What the diagnostics call `caller`, on a connection from the address `from`.
pub(super) fn on_connection(caller: &Caller, from: &str) -> String {
    let has_certificate = !caller.name.is_empty();
    if has_certificate { format!("{caller} at {from}") } else { from.to_owned() }
}
