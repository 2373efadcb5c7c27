//! The appends that are on their way to one follower, and when openraft may make the next.
//!
//! An append without entries is a *notice*: it only tells of a commit.
//!
//! - A notice must never be made while an earlier append is unanswered. openraft counts an answer
//!   for every append that ends with the same entry, and gives it the send time of the newest of
//!   those. An old answer would then confirm a read that came after it, on a leader that has since
//!   been deposed.
//! - The next entries tell of the commit too, and at no cost. So a notice waits a moment for them,
//!   unless the follower's clients are waiting.

use std::collections::VecDeque;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, FuturesOrdered};
use futures_util::{Stream, StreamExt};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, StreamAppendResult};
use tokio::time::timeout;

use super::log_store::LogStore;
use super::types::{Called, LogId, Types, offset_after, unreachable};
use crate::cluster::machine::Replicable;
use crate::cluster::settings::COMMIT_NOTICE_DELAY;
use crate::units::Offset;

/// Appends that may await their answers at once. While that many do, openraft reads no further, so
/// what comes meanwhile is one batch.
const DEPTH: usize = 4;

type Request = AppendEntriesRequest<Types>;

/// What a follower has said to an append.
pub(super) struct Answered {
    pub response: AppendEntriesResponse<Types>,
    /// Whether its clients wait for what is committed.
    pub is_awaited: bool,
}

struct Pipeline<'a, S, R, F, A: Future> {
    log: &'a LogStore<S>,
    /// `None` once they have ended.
    requests: Option<R>,
    send: F,
    /// The appends that await their answers, oldest first.
    unanswered: VecDeque<Span>,
    /// The answers to `unanswered`, in the same order.
    answers: FuturesOrdered<A>,
    /// The end of the entries that were sent.
    sent: Offset,
    delays_notice: bool,
    vanished_read: BoxFuture<'static, ()>,
    left_behind: BoxFuture<'static, ()>,
}

/// The last entry before an append, and the last after it.
struct Span {
    previous: Option<LogId>,
    last: Option<LogId>,
}

/// The last entry that a follower is known to have, once it has taken `request`.
pub(super) fn last_id(request: &Request) -> Option<LogId> {
    request.entries.last().map(|entry| entry.log_id).or(request.prev_log_id)
}

/// Has `send` make each of `requests`, and gives the results in their order. `send` is also told
/// whether an earlier one is unanswered. The results end with an error once `left_behind` is ready.
pub(super) fn results<S: Replicable, A: Future<Output = Called<Answered>>>(
    log: &LogStore<S>,
    requests: impl Stream<Item = Request> + Unpin,
    send: impl Fn(Request, bool) -> A,
    left_behind: BoxFuture<'static, ()>,
) -> impl Stream<Item = Called<StreamAppendResult<Types>>> {
    let pipeline = Pipeline {
        log,
        requests: Some(requests),
        send,
        unanswered: VecDeque::new(),
        answers: FuturesOrdered::new(),
        sent: Offset(0),
        delays_notice: false,
        vanished_read: Box::pin(log.vanished_reads().next()),
        left_behind,
    };
    stream::unfold(Some(pipeline), |pipeline| async {
        let mut pipeline = pipeline?;
        let result = pipeline.next_result().await?;
        // After an error there is no next result, and so nothing to carry on with.
        let rest = result.is_ok().then_some(pipeline);
        Some((result, rest))
    })
}

impl<S, R, F, A> Pipeline<'_, S, R, F, A>
where
    S: Replicable,
    R: Stream<Item = Request> + Unpin,
    F: Fn(Request, bool) -> A,
    A: Future<Output = Called<Answered>>,
{
    async fn next_result(&mut self) -> Option<Called<StreamAppendResult<Types>>> {
        while self.requests.is_some() || !self.unanswered.is_empty() {
            let is_idle = self.unanswered.is_empty();
            let may_send = self.requests.is_some() && self.unanswered.len() < DEPTH;
            let next_request = async {
                // Once the log has entries to send, openraft makes no notice.
                let more_entries = self.log.reached(self.sent + 1);
                if !is_idle {
                    more_entries.await;
                } else if self.delays_notice {
                    let _ = timeout(COMMIT_NOTICE_DELAY, more_entries).await;
                }
                self.requests.as_mut()?.next().await
            };
            tokio::select! {
                biased;
                request = next_request, if may_send => match request {
                    Some(request) => self.start(request),
                    None => self.requests = None,
                },
                Some(answer) = self.answers.next() => return Some(answer.map(|it| self.finish(it))),
                () = &mut self.left_behind => {
                    return Some(Err(unreachable("the entries must go, as the disk is low").into()));
                }
                () = &mut self.vanished_read => {
                    return Some(Err(unreachable("the entries are gone").into()));
                }
            }
        }
        None
    }

    fn start(&mut self, request: Request) {
        let (previous, last) = (request.prev_log_id, last_id(&request));
        self.sent = offset_after(last.as_ref());
        self.answers.push_back((self.send)(request, !self.unanswered.is_empty()));
        self.unanswered.push_back(Span { previous, last });
    }

    fn finish(&mut self, answer: Answered) -> StreamAppendResult<Types> {
        let Span { previous, last } =
            self.unanswered.pop_front().expect("each answer has its span");
        // Never delay after a heartbeat. Heartbeats use this stream too, and a read index is
        // confirmed only once their stream has ended.
        self.delays_notice = previous != last && !answer.is_awaited;
        answer.response.into_stream_result(previous, last)
    }
}
