//! What a connection asks of the node behind it, which is alone or a member of a cluster.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::log::format::metadata::Owner;
use crate::node::metrics::{Figures, Readiness};
use crate::node::queries::Reading;
use crate::node::writes::Prepared;
use crate::protocol::request::{Admin, Query};
use crate::protocol::server::Server;
use crate::protocol::{Answer, Failure, Request};
use crate::state::State;
use crate::store::cause::Cause;
use crate::units::Offset;

pub(super) type Later<T> = BoxFuture<'static, T>;

pub(super) trait Service: Send + Sync {
    fn owner(&self) -> &Owner;

    /// Whether `query` may stand among writes in [`Self::write`], and sees just those before it there.
    fn reads_among_writes(&self, query: &Query) -> bool;

    /// Gives an answer for each of `requests`, which hold `size_bytes`. They enter the log in order,
    /// and after those of earlier calls.
    fn write(
        self: Arc<Self>,
        requests: Vec<Request<Prepared>>,
        size_bytes: usize,
    ) -> Later<Vec<Answer>>;

    /// Is ready once the state holds every write that was acknowledged before this call.
    fn order_read(self: Arc<Self>) -> Later<Result<(), Failure>>;

    /// Answers the first of `queries`, or more, from a state that holds all that an earlier
    /// [`Self::order_read`] waited for.
    fn read(self: Arc<Self>, queries: Vec<Query>) -> Later<Result<Reading, Failure>>;

    /// Answers a read that has waited from memory alone, where that is quicker than [`Self::read`].
    fn read_news(&self, _query: &Query) -> Option<Reading> {
        None
    }

    /// Is ready once the entry at `offset` is applied, or there is no state to apply it to.
    fn applied_past(self: Arc<Self>, offset: Offset) -> Later<()>;

    /// Shows `look` the state and how far it is applied, if that takes no waiting.
    fn glance(&self, look: &mut dyn FnMut(&State, Offset));

    /// This and the next do nothing until the result is polled.
    fn administer(self: Arc<Self>, request: Admin) -> Later<Answer>;

    fn compact(self: Arc<Self>, offset: Option<Offset>, cause: Cause) -> Later<Answer>;

    /// Answers a request that only a server takes. `client` names who asks.
    fn operate(self: Arc<Self>, request: Server, client: Arc<str>) -> Later<Answer>;

    /// Never waits for the disk.
    fn figures(&self) -> Figures;

    /// Finds out whether reads and writes can be served just now.
    fn check_health(self: Arc<Self>) -> Later<Readiness>;
}

/// The same answer to each of `count` requests.
pub(super) fn all_fail(count: usize, failure: &Failure) -> Vec<Answer> {
    (0..count).map(|_| Err(failure.clone())).collect()
}
