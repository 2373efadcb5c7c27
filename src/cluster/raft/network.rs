//! openraft's calls to other members, in our own messages.

use std::sync::Arc;

use futures_util::future::{self, BoxFuture};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use openraft::errors::{ReplicationClosed, StreamingError};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{OptionalSend, RaftNetworkFactory, RaftNetworkV2};

use super::acknowledged::Acknowledged;
use super::log_store::LogStore;
use super::pipeline::{self, Answered, last_id};
use super::types::{Called, Snapshot, SnapshotFile, Types, Vote, unreachable};
use crate::cluster::machine::Replicable;
use crate::cluster::membership::MemberId;
use crate::cluster::membership::contact::Contact;
use crate::cluster::rpc::link::Link;
use crate::cluster::rpc::wire::{Answer, Append, Blob, Call, Candidacy};
use crate::cluster::transfer::Sender;

#[derive(Clone)]
pub(crate) struct Network<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    log: LogStore<S>,
    snapshots: Arc<Sender<S>>,
    acknowledged: Arc<Acknowledged>,
}

pub(crate) struct Connection<S: Replicable> {
    network: Network<S>,
    to: MemberId,
}

impl<S: Replicable> Network<S> {
    pub fn new(link: &Arc<Link<S::Receipt>>, log: &LogStore<S>, sender: &Arc<Sender<S>>) -> Self {
        Self {
            link: link.clone(),
            log: log.clone(),
            snapshots: sender.clone(),
            acknowledged: Arc::default(),
        }
    }
}

impl<S: Replicable> RaftNetworkFactory<Types> for Network<S> {
    type Network = Connection<S>;

    async fn new_client(&mut self, to: MemberId, _: &Contact) -> Connection<S> {
        Connection { network: self.clone(), to }
    }
}

impl<S: Replicable> Connection<S> {
    async fn append(
        &self,
        request: AppendEntriesRequest<Types>,
        pipelined: bool,
    ) -> Called<Answered> {
        let (acknowledged, vote, last) =
            (&self.network.acknowledged, request.vote, last_id(&request));
        let must_have_previous = request.prev_log_id <= acknowledged.last(self.to, vote);
        let previous = request.prev_log_id.map(Into::into);
        let committed = request.leader_commit.map(Into::into);
        let entries = Blob::of_entries(&request.entries);
        drop(request.entries);
        let append = Append { vote: vote.into(), previous, committed, pipelined, entries };
        let answer = self.network.link.call(self.to, Call::Append(append)).await;
        let is_awaited = matches!(answer, Some(Answer::AcceptedAndAwaited));
        let response = match answer {
            Some(Answer::Accepted | Answer::AcceptedAndAwaited) => {
                acknowledged.note(self.to, vote, last);
                AppendEntriesResponse::Success
            }
            Some(Answer::Conflict) if previous.is_some() => {
                if must_have_previous && acknowledged.forget(self.to) {
                    self.warn_of_lost_entries();
                }
                AppendEntriesResponse::Conflict
            }
            Some(Answer::HigherVote(vote)) => AppendEntriesResponse::HigherVote(vote.into()),
            _ => return Err(unreachable("an append was not taken").into()),
        };
        Ok(Answered { response, is_awaited })
    }

    fn warn_of_lost_entries(&self) {
        tracing::warn!(
            "{} has lost entries that it had acknowledged, and is sent them again; that is safe \
             after a wipe, a repair or a healing, but never start a member on an older copy of its \
             directory, which can lose acknowledged writes",
            self.network.link.name(self.to)
        );
    }
}

impl<S: Replicable> RaftNetworkV2<Types> for Connection<S> {
    type SnapshotData = SnapshotFile;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Called<AppendEntriesResponse<Types>> {
        Ok(self.append(request, false).await?.response)
    }

    fn stream_append<'s, R>(
        &'s mut self,
        requests: R,
        _: RPCOption,
    ) -> BoxFuture<'s, Called<BoxStream<'s, Called<StreamAppendResult<Types>>>>>
    where
        R: Stream<Item = AppendEntriesRequest<Types>> + OptionalSend + Unpin + 'static,
    {
        let this = &*self;
        let send = move |request, pipelined| this.append(request, pipelined);
        let left_behind = Box::pin(this.network.snapshots.left_behind(this.to));
        let results = pipeline::results(&this.network.log, requests, send, left_behind);
        Box::pin(future::ok(results.boxed()))
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Called<VoteResponse<Types>> {
        let candidacy = Candidacy {
            is_transfer: request.leadership_transfer,
            vote: request.vote.into(),
            last: request.last_log_id.map(Into::into),
        };
        match self.network.link.call(self.to, Call::Vote(candidacy)).await {
            Some(Answer::Voted { vote, granted, last }) => {
                Ok(VoteResponse::new(Vote::from(vote), last.map(Into::into), granted))
            }
            _ => Err(unreachable("a request for a vote was not answered").into()),
        }
    }

    /// openraft would tell every member, but only the transferee needs to know.
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Called<TransferLeaderResponse<Types>> {
        if *request.to_node_id() == self.to {
            let vote = (*request.from_leader()).into();
            let last = request.last_log_id().copied().map(Into::into);
            let answer = self.network.link.call(self.to, Call::TimeoutNow { vote, last }).await;
            answer.ok_or_else(|| unreachable("the transferee did not answer"))?;
        }
        Ok(Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + OptionalSend + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let sending = self.network.snapshots.send(self.to, vote, snapshot.snapshot);
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            sent = sending => sent.map(SnapshotResponse::new),
        }
    }
}
