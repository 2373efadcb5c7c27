//! What a front end asks of the node behind it, which is alone or a member of a cluster.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::answers::queries::Reading;
use super::answers::writes::Prepared;
use super::figures::{Figures, Readiness};
use crate::log::format::metadata::Owner;
use crate::protocol::request::{Admin, Query};
use crate::protocol::server::Server;
use crate::protocol::{Answer, Failure, Request};
use crate::state::State;
use crate::store::cause::Cause;
use crate::units::Offset;

pub(crate) type Later<T> = BoxFuture<'static, T>;

/// The most reads that a front end gives to one [`Service::read`].
pub(crate) const READS_AT_ONCE: usize = 256;

pub(crate) trait Service: Send + Sync {
    fn owner(&self) -> &Owner;

    /// Gives an answer for each of `requests`, which hold `size_bytes`. They enter the log in order,
    /// and after those of earlier calls.
    fn write(
        self: Arc<Self>,
        requests: Vec<Request<Prepared>>,
        size_bytes: usize,
    ) -> Later<Vec<Answer>>;

    /// Whether `query` may stand among the requests of [`Self::write`]. It then sees just the writes before it.
    fn reads_among_writes(&self, query: &Query) -> bool;

    /// Is ready once the state holds every write that was acknowledged before this call.
    fn order_read(self: Arc<Self>) -> Later<Result<(), Failure>>;

    /// Answers the first of `queries`, or more, from a state that holds all that an earlier
    /// [`Self::order_read`] waited for.
    fn read(self: Arc<Self>, queries: Vec<Query>) -> Later<Reading>;

    /// As [`Self::read`], for a query that has waited.
    fn read_again(self: Arc<Self>, query: Query) -> Later<Reading> {
        self.read(vec![query])
    }

    /// This, [`Self::compact`] and [`Self::operate`] start no work until the result is polled, so a
    /// caller can put a read barrier first.
    fn administer(self: Arc<Self>, request: Admin) -> Later<Answer>;

    fn compact(self: Arc<Self>, offset: Option<Offset>, cause: Cause) -> Later<Answer>;

    /// Answers a request that only a server takes. `requester` names the client. Its connection
    /// keeps a clone, so a backup can tell by the reference count that the client has left.
    fn operate(self: Arc<Self>, request: Server, requester: Arc<str>) -> Later<Answer>;

    /// Is ready once the entry at `offset` is applied, or there is no state to apply it to.
    fn applied_past(self: Arc<Self>, offset: Offset) -> Later<()>;

    /// Calls `look` with the state and how far it is applied, if that takes no waiting.
    fn peek(&self, look: &mut dyn FnMut(&State, Offset)) -> Peek;

    /// Never waits for the disk.
    fn figures(&self) -> Figures;

    /// Finds out whether reads and writes can be served just now.
    fn check_health(self: Arc<Self>) -> Later<Readiness>;
}

/// What came of [`Service::peek`].
pub(crate) enum Peek {
    Seen,
    /// Another thread holds the state just now.
    Busy,
    /// The member is healing or stopping.
    NoState,
}

/// The same answer to each of `count` requests.
pub(super) fn all_fail(count: usize, failure: &Failure) -> Vec<Answer> {
    (0..count).map(|_| Err(failure.clone())).collect()
}
