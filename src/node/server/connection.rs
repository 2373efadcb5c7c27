//! One client's connection, as one task.
//!
//! [`Requests`] come in, go through the [`Pipeline`], and leave as [`Replies`]. The connection reads
//! only while it has the memory for more, so a client that sends too fast is slowed by its own socket.

use std::future::pending;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::time::{Sleep, sleep, timeout};

use super::pipeline::Pipeline;
use super::replies::Replies;
use super::requests::{MAX_READ_BYTES, Requests};
use super::shared::Shared;
use crate::net::{self, Stream};
use crate::node::requester;
use crate::service::{ALLOWANCE_BYTES, Account};

/// With this much waiting for a reply, no more is read.
const MAX_UNANSWERED_BYTES: usize = 2 << 20;

/// The size of a read while memory is short. Parsed, a few bytes can take a hundred times as many.
const LOW_MEMORY_READ_BYTES: usize = 256;
const TURN_READ_BYTES: usize = 8 << 10;

/// A client has stalled if the server waits this long for it to send or take [`PROGRESS_BYTES`].
const STALL: Duration = Duration::from_secs(3);
const PROGRESS_BYTES: usize = 64 << 10;

/// A connection that has moved this much lets the others have the thread.
const SLICE_BYTES: usize = MAX_READ_BYTES;

/// After the last reply, a client that has sent nothing for this long is taken to be done.
const QUIET: Duration = Duration::from_millis(500);

struct Connection {
    shared: Arc<Shared>,
    /// The client's address, for messages.
    from: String,
    requests: Requests,
    pipeline: Pipeline,
    replies: Replies,
    account: Account,
    is_stopping: bool,
    /// The bytes that were read and written,
    moved_bytes: usize,
    /// and how many that were when the connection last gave way.
    slice_start_bytes: usize,
    /// Runs while the client keeps memory from others, or the server from stopping.
    stall: Option<StallTimer>,
}

struct StallTimer {
    sleep: Pin<Box<Sleep>>,
    moved_bytes_at_start: usize,
}

/// Serves a client until it has gone, or the server stops.
pub(super) async fn serve(shared: Arc<Shared>, client: net::Connection) {
    let net::Connection { stream, caller, from } = client;
    let requester = requester::on_connection(&caller, &from).into();
    let mut connection = Connection {
        requests: Requests::new(&shared.config, caller, shared.large_messages.clone()),
        pipeline: Pipeline::new(shared.clone(), requester),
        replies: Replies::new(&shared.backend.service.owner().node, shared.large_messages.clone()),
        account: Account::new(shared.backend.budget.clone()),
        shared,
        from,
        is_stopping: false,
        moved_bytes: 0,
        slice_start_bytes: 0,
        stall: None,
    };
    if connection.run(stream).await.is_err() {
        let Connection { requests, mut pipeline, replies, mut account, .. } = connection;
        // Either may be queued for a worker's permit. Nothing polls them any more, so a permit that
        // they were granted would stay blocked.
        drop((requests, replies));
        account.hold_replies(0);
        account.give_up_turn();
        pipeline.finish_work().await;
    }
}

impl Connection {
    async fn run(&mut self, stream: Stream) -> io::Result<()> {
        let (mut input, mut output) = tokio::io::split(stream);
        let shared = self.shared.clone();
        let mut stopping = pin!(shared.stopping.cancelled());
        loop {
            let read_bytes = self.advance();
            if self.requests.has_ended() && self.pipeline.is_empty() && self.replies.is_empty() {
                break;
            }
            if self.moved_bytes - self.slice_start_bytes >= SLICE_BYTES {
                self.slice_start_bytes = self.moved_bytes;
                tokio::task::yield_now().await;
                continue;
            }
            tokio::select! {
                biased;
                () = &mut stopping, if !self.is_stopping => {
                    self.is_stopping = true;
                    self.requests.end();
                }
                () = self.account.turn_comes() => {}
                () = self.pipeline.progress() => {}
                sent = self.replies.send(&mut output), if !self.replies.is_empty() => {
                    self.moved_bytes += sent?;
                }
                received = self.requests.receive(&mut input, read_bytes), if read_bytes > 0 || self.requests.is_parsing() => {
                    let (count, taken) = received?;
                    self.moved_bytes += count;
                    self.pipeline.push(taken);
                }
                () = runs_out(&mut self.stall) => self.judge_stall()?,
            }
        }
        self.account.give_up_turn();
        timeout(STALL, output.shutdown()).await??;
        discard_until_quiet(&mut input).await
    }

    /// Does all that takes no waiting, and returns how much may be read now.
    fn advance(&mut self) -> usize {
        self.account.hold_replies(self.replies.size_bytes());
        self.account.hold_requests(self.request_bytes());
        self.pipeline.advance(&mut self.replies, &mut self.account, !self.requests.has_ended());
        self.account.hold_requests(self.request_bytes());

        let is_working = self.pipeline.is_working() || self.requests.is_parsing();
        self.account.review_turn(is_working || !self.replies.is_empty());
        let read_bytes = self.read_bytes();
        let needs_rest_of_message = !self.requests.has_ended() && self.may_read();
        if read_bytes == 0 && needs_rest_of_message && !is_working && self.replies.is_empty() {
            self.account.ask_for_turn();
        }

        let waits_for_client = if self.replies.is_empty() {
            !is_working && !self.account.awaits_turn()
        } else {
            !self.replies.awaits_worker()
        };
        self.time_stall(waits_for_client && (self.is_stopping || self.account.draws_on_budget()));
        read_bytes
    }

    fn request_bytes(&self) -> usize {
        self.requests.size_bytes() + self.pipeline.size_bytes()
    }

    /// Whether this connection's own limit lets it read. It always does while a read waits, since
    /// the next request must be able to end that wait.
    fn may_read(&self) -> bool {
        self.pipeline.size_bytes() < MAX_UNANSWERED_BYTES || self.pipeline.is_waiting()
    }

    fn read_bytes(&self) -> usize {
        if self.requests.has_ended() || !self.may_read() {
            0
        } else if !self.shared.backend.budget.is_used_up() {
            MAX_READ_BYTES
        } else if self.request_bytes() <= ALLOWANCE_BYTES {
            LOW_MEMORY_READ_BYTES
        } else if self.account.may_grow()
            && (self.pipeline.is_empty() || self.pipeline.is_waiting())
        {
            TURN_READ_BYTES
        } else {
            0
        }
    }

    fn time_stall(&mut self, is_held_up: bool) {
        let moved_bytes = self.moved_bytes;
        self.stall.take_if(|timer| {
            !is_held_up || moved_bytes - timer.moved_bytes_at_start >= PROGRESS_BYTES
        });
        if is_held_up && self.stall.is_none() {
            let sleep = Box::pin(sleep(STALL));
            self.stall = Some(StallTimer { sleep, moved_bytes_at_start: moved_bytes });
        }
    }

    /// Closes a stalled connection only if the server is stopping, or the budget is used up.
    fn judge_stall(&mut self) -> io::Result<()> {
        self.stall = None;
        let harm = if self.is_stopping {
            "the server is stopping"
        } else if self.shared.backend.budget.is_used_up() {
            "it held memory that others need"
        } else {
            return Ok(());
        };
        let from = &self.from;
        tracing::warn!("closed a connection from {from}: the client has stalled, and {harm}");
        Err(io::ErrorKind::TimedOut.into())
    }
}

async fn runs_out(timer: &mut Option<StallTimer>) {
    match timer {
        Some(timer) => timer.sleep.as_mut().await,
        None => pending().await,
    }
}

/// A socket that is closed with unread input is reset, which destroys the replies still on their way.
async fn discard_until_quiet(input: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
    let mut buffer = vec![0; ALLOWANCE_BYTES];
    while timeout(QUIET, input.read(&mut buffer)).await?? > 0 {}
    Ok(())
}
