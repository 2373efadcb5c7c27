//! A caller's writes, from when they are queued until each has a result.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::batch::{self, BATCH_BYTES, BATCH_COMMANDS, Batch, WriteFailure};
use crate::cluster::error::ClusterError;
use crate::cluster::machine::{Command, Replicable};
use crate::cluster::settings::Settings;
use crate::error::{Error, within};
use crate::log::format::record::MAX_ENTRY_BYTES;

/// One for each command, in their order. `R` is the state machine's receipt.
pub(crate) type Results<R> = Vec<Result<R, ClusterError>>;

/// Commands of one call, which are few enough for one batch.
pub(crate) struct Submission<R> {
    /// Those that have no result yet.
    commands: Batch,
    results: Results<R>,
    reply: oneshot::Sender<Results<R>>,
    /// When to stop retrying. It is set when the submission first has to wait.
    deadline: Option<Instant>,
    awaits_a_transfer: bool,
}

/// The way into the queue of writes.
pub(crate) struct Submitter<S: Replicable> {
    queue: mpsc::UnboundedSender<Submission<S::Receipt>>,
    settings: Settings,
}

/// Where the results of some of a call's commands come from.
enum Part<R> {
    TooLarge(Error),
    Queued { count: usize, results: oneshot::Receiver<Results<R>> },
}

impl<S: Replicable> Submitter<S> {
    /// The queue has no bound of its own: each caller already holds a share of the memory budget.
    pub fn new(settings: Settings) -> (Self, mpsc::UnboundedReceiver<Submission<S::Receipt>>) {
        let (queue, arrivals) = mpsc::unbounded_channel();
        (Self { queue, settings }, arrivals)
    }

    pub fn submit(
        &self,
        commands: Vec<Command>,
    ) -> impl Future<Output = Results<S::Receipt>> + use<S> {
        let mut parts = Vec::new();
        let mut batch = Vec::with_capacity(commands.len().min(BATCH_COMMANDS));
        let mut size_bytes = 0;
        for command in commands {
            let checked = self.check_size(&command);
            let is_full =
                batch.len() == BATCH_COMMANDS || size_bytes + command.payload.len() > BATCH_BYTES;
            if is_full || checked.is_err() {
                parts.extend(self.enqueue(std::mem::take(&mut batch)));
                size_bytes = 0;
            }
            match checked {
                Ok(()) => {
                    size_bytes += command.payload.len();
                    batch.push(Arc::new(command));
                }
                Err(too_large) => parts.push(Part::TooLarge(too_large)),
            }
        }
        parts.extend(self.enqueue(batch));
        collect(parts)
    }

    fn check_size(&self, command: &Command) -> Result<(), Error> {
        let limit_bytes = self.settings.max_entry_bytes as u64;
        within("a payload", S::payload_bytes(command) as u64, limit_bytes)?;
        within("an entry", command.payload.len() as u64, MAX_ENTRY_BYTES as u64)
    }

    fn enqueue(&self, commands: Batch) -> Option<Part<S::Receipt>> {
        let count = commands.len();
        if count == 0 {
            return None;
        }
        let (reply, results) = oneshot::channel();
        let submission = Submission {
            commands,
            results: Vec::with_capacity(count),
            reply,
            deadline: None,
            awaits_a_transfer: false,
        };
        if let Err(unsent) = self.queue.send(submission) {
            unsent.0.turn_away("this member is stopping");
        }
        Some(Part::Queued { count, results })
    }
}

async fn collect<R>(parts: Vec<Part<R>>) -> Results<R> {
    let stopped =
        |_| Err(WriteFailure::Uncertain("this member has stopped".to_owned()).into_error());
    let mut all = Vec::new();
    for part in parts {
        match part {
            Part::TooLarge(error) => all.push(Err(error.into())),
            Part::Queued { count, results } => match results.await {
                Ok(results) if all.is_empty() => all = results,
                Ok(results) => all.extend(results),
                Err(_) => all.extend((0..count).map(stopped)),
            },
        }
    }
    all
}

impl<R> Submission<R> {
    pub fn commands(&self) -> &[Arc<Command>] {
        &self.commands
    }

    pub fn size_bytes(&self) -> usize {
        batch::payload_bytes(&self.commands)
    }

    /// Its deadline. If it has none yet, that becomes `first`.
    pub fn deadline_or(&mut self, first: Instant) -> Instant {
        *self.deadline.get_or_insert(first)
    }

    /// Extends its deadline to outlast a leadership transfer. It does so only once, so that the
    /// wait is bounded.
    pub fn await_transfer(&mut self, deadline: Instant) {
        if !std::mem::replace(&mut self.awaits_a_transfer, true) {
            self.deadline = Some(deadline);
        }
    }

    /// Gives its first commands these outcomes.
    pub fn settle(&mut self, outcomes: impl ExactSizeIterator<Item = Result<R, WriteFailure>>) {
        self.commands.drain(..outcomes.len());
        self.results.extend(outcomes.map(|outcome| outcome.map_err(WriteFailure::into_error)));
    }

    /// Answers the caller, once every command has its result.
    pub fn finish(self) {
        let _ = self.reply.send(self.results);
    }

    /// Ends the commands that are left with `failure`.
    pub fn fail(mut self, failure: &WriteFailure) {
        self.settle(std::iter::repeat_with(|| Err(failure.clone())).take(self.commands.len()));
        self.finish();
    }

    /// Ends the commands that are left, none of which a log has taken.
    pub fn turn_away(mut self, why: &str) {
        let unavailable = |_| Err(ClusterError::Unavailable(why.to_owned()));
        self.results.extend(self.commands.drain(..).map(unavailable));
        self.finish();
    }
}
