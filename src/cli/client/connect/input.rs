//! Reads and parses the requests on stdin, on a thread of its own.

use std::io::{self, Read};

use anyhow::Context;
use tokio::sync::mpsc;

use crate::client::{Batch, Parser};

const READ_BYTES: usize = 64 << 10;

/// The channel closes at the end of `input`.
pub(super) fn spawn(
    mut input: impl Read + Send + 'static,
    limit_bytes: usize,
) -> anyhow::Result<mpsc::Receiver<Batch>> {
    let (sender, receiver) = mpsc::channel(1);
    let read = move || {
        let mut parser = Parser::new(limit_bytes);
        let mut buffer = vec![0; READ_BYTES];
        loop {
            let read = input.read(&mut buffer);
            if read.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {
                continue;
            }
            let is_last = !matches!(read, Ok(1..));
            let batch = read.map(|count| parser.parse(&buffer[..count]));
            if sender.blocking_send(batch).is_err() || is_last {
                return;
            }
        }
    };
    let thread = std::thread::Builder::new().name("walnode-reader".to_owned());
    thread.spawn(read).context("cannot start a thread")?;
    Ok(receiver)
}
