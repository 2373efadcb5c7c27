//! The appends that are on their way to one follower, and when openraft may make the next.
//!
//! An append without entries only tells of a commit. It must never be made while an earlier append is
//! unanswered. openraft takes an answer as one to every append that ends with the same entry, and
//! dates it by the newest of those. An old answer would then confirm a read that came after it, on a
//! leader that has since been deposed.

use std::pin::Pin;

use futures_util::stream::{self, FuturesOrdered};
use futures_util::{Stream, StreamExt};
use openraft::raft::AppendEntriesRequest;

use super::log_store::LogStore;
use super::machine::Replicable;
use super::types::{Called, LogId, Types, offset_after, unreachable};
use crate::units::Offset;

/// Appends that may await their answers at once. While that many do, openraft reads no further, so
/// what comes meanwhile is one batch.
const DEPTH: usize = 4;

type Request = AppendEntriesRequest<Types>;

struct Pipeline<'a, S, R, F, A: Future> {
    log: &'a LogStore<S>,
    /// `None` once they have ended.
    requests: Option<R>,
    send: F,
    unanswered: FuturesOrdered<A>,
    /// The end of the entries that were sent.
    sent: Offset,
    overtaken: Pin<Box<dyn Future<Output = ()> + Send>>,
}

/// Has `send` make each of `requests`, and gives the results in their order. `send` is also told
/// whether an earlier one is unanswered.
pub(super) fn results<S: Replicable, T, A: Future<Output = Called<T>>>(
    log: &LogStore<S>,
    requests: impl Stream<Item = Request> + Unpin,
    send: impl Fn(Request, bool) -> A,
) -> impl Stream<Item = Called<T>> {
    let pipeline = Pipeline {
        log,
        requests: Some(requests),
        send,
        unanswered: FuturesOrdered::new(),
        sent: Offset(0),
        overtaken: Box::pin(log.overtaken()),
    };
    stream::unfold(Some(pipeline), |pipeline| async {
        let mut pipeline = pipeline?;
        let result = pipeline.next_result().await?;
        // After an error there is no next result, and so nothing to carry on with.
        let rest = result.is_ok().then_some(pipeline);
        Some((result, rest))
    })
}

/// The last entry that a follower has once it has taken `request`.
pub(super) fn last_id(request: &Request) -> Option<LogId> {
    request.entries.last().map(|entry| entry.log_id).or(request.prev_log_id)
}

impl<S, R, F, A, T> Pipeline<'_, S, R, F, A>
where
    S: Replicable,
    R: Stream<Item = Request> + Unpin,
    F: Fn(Request, bool) -> A,
    A: Future<Output = Called<T>>,
{
    async fn next_result(&mut self) -> Option<Called<T>> {
        while self.requests.is_some() || !self.unanswered.is_empty() {
            let is_idle = self.unanswered.is_empty();
            let may_send = self.requests.is_some() && self.unanswered.len() < DEPTH;
            let next_request = async {
                if !is_idle {
                    self.log.reached(self.sent + 1).await;
                }
                self.requests.as_mut()?.next().await
            };
            tokio::select! {
                biased;
                request = next_request, if may_send => match request {
                    Some(request) => {
                        self.sent = offset_after(last_id(&request).as_ref());
                        self.unanswered.push_back((self.send)(request, !is_idle));
                    }
                    None => self.requests = None,
                },
                result = self.unanswered.next(), if !is_idle => return result,
                () = &mut self.overtaken => {
                    return Some(Err(unreachable("the entries are gone").into()));
                }
            }
        }
        None
    }
}
