//! What signals do to the process.

use std::sync::Arc;

use anyhow::Context;

use crate::node::Inbox;

/// Makes SIGINT and SIGTERM end the node's input, and keeps two others from ending the node. It must
/// run before any thread starts, since threads inherit which signals are blocked.
pub(super) fn handle(inbox: Arc<Inbox>) -> anyhow::Result<()> {
    #[cfg(unix)]
    {
        use nix::sys::signal::{SigSet, Signal};

        // A terminal that hangs up ends the input anyway, if that is where the input came from. A
        // write past `ulimit -f` fails with an error, which can be answered.
        let harmless = SigSet::from_iter([Signal::SIGHUP, Signal::SIGXFSZ]);
        harmless.thread_block().context("cannot block signals")?;
    }
    let mut asked_before = false;
    let stop = move || {
        // The second signal is for a node that cannot finish, because nobody reads its replies.
        if asked_before {
            std::process::exit(1);
        }
        asked_before = true;
        inbox.ask_to_stop();
    };
    ctrlc::set_handler(stop).map_err(|error| match error {
        ctrlc::Error::System(cause) => {
            anyhow::Error::new(cause).context("cannot start a thread for signals")
        }
        other => other.into(),
    })
}
