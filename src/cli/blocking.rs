//! Standard streams that wait, even if another process has made them non-blocking.
//!
//! That flag belongs to the pipe or terminal, which others share, so it is not ours to clear.

use std::io::{self, Read, Write};

pub(super) struct Blocking<S> {
    stream: S,
    /// Starts the text of each error, as in "cannot read stdin".
    failing: &'static str,
}

impl Read for Blocking<io::Stdin> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.patiently(Wanted::Input, |stream| stream.read(buffer))
    }
}

impl<S: Stream + Write> Write for Blocking<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.patiently(Wanted::Room, |stream| stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.patiently(Wanted::Room, Write::flush)
    }
}

impl<S: Stream> Blocking<S> {
    pub fn new(stream: S, failing: &'static str) -> Self {
        Self { stream, failing }
    }

    fn patiently<T>(
        &mut self,
        wanted: Wanted,
        mut attempt: impl FnMut(&mut S) -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            match attempt(&mut self.stream) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.stream.wait_for(wanted, None);
                }
                Err(error) => {
                    return Err(io::Error::new(error.kind(), format!("{}: {error}", self.failing)));
                }
                done => return done,
            }
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Wanted {
    Input,
    Room,
    /// That the reader at the other end has gone.
    HangUp,
}

pub(super) trait Stream {
    /// Whether `wanted` came within the timeout, if there is one. A signal may end the wait early.
    fn wait_for(&self, wanted: Wanted, timeout_ms: Option<u16>) -> bool;
}

#[cfg(unix)]
impl<S: std::os::fd::AsFd> Stream for S {
    fn wait_for(&self, wanted: Wanted, timeout_ms: Option<u16>) -> bool {
        use nix::poll::{PollFd, PollFlags, poll};

        let event = match wanted {
            Wanted::Input => PollFlags::POLLIN,
            Wanted::Room => PollFlags::POLLOUT,
            Wanted::HangUp => PollFlags::empty(),
        };
        poll(&mut [PollFd::new(self.as_fd(), event)], timeout_ms).is_ok_and(|ready| ready > 0)
    }
}

/// Elsewhere the standard streams always block.
#[cfg(not(unix))]
impl<S> Stream for S {
    fn wait_for(&self, wanted: Wanted, _: Option<u16>) -> bool {
        !matches!(wanted, Wanted::HangUp)
    }
}
