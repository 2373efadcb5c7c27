//! What signals do to the process.

#[cfg(unix)]
use anyhow::Context;

/// Keeps two signals from ending the process. It must run before any thread starts, since threads
/// inherit which signals are blocked.
pub(super) fn block_harmless() {
    #[cfg(unix)]
    {
        use nix::sys::signal::{SigSet, Signal};

        // A terminal that hangs up ends the input anyway, if that is where the input came from. A
        // write past `ulimit -f` fails with an error, which can be answered.
        let harmless = SigSet::from_iter([Signal::SIGHUP, Signal::SIGXFSZ]);
        harmless.thread_block().expect("only an unknown operation on the mask can fail");
    }
}

/// Makes SIGINT and SIGTERM call `ask_to_stop`.
pub(super) fn handle(ask_to_stop: impl Fn() + Send + 'static) -> anyhow::Result<()> {
    let mut asked_before = false;
    let stop = move || {
        // The second signal is for a node that cannot finish, because nobody reads its replies.
        if asked_before {
            std::process::exit(1);
        }
        asked_before = true;
        ask_to_stop();
    };
    ctrlc::set_handler(stop).map_err(|error| match error {
        ctrlc::Error::System(cause) => {
            anyhow::Error::new(cause).context("cannot start a thread for signals")
        }
        other => other.into(),
    })
}

/// Calls `action` at each SIGHUP, on a thread of its own. [`block_harmless`] must have run.
pub(super) fn on_hang_up(action: impl Fn() + Send + 'static) -> anyhow::Result<()> {
    #[cfg(unix)]
    {
        use nix::sys::signal::{SigSet, Signal};

        let wait = move || {
            while SigSet::from(Signal::SIGHUP).wait().is_ok() {
                action();
            }
        };
        let thread = std::thread::Builder::new().name("walnode-sighup".to_owned());
        thread.spawn(wait).context("cannot start a thread for signals")?;
    }
    #[cfg(not(unix))]
    drop(action);
    Ok(())
}
