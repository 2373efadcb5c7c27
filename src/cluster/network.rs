//! openraft's calls to other members, in our own messages.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::{self, BoxFuture};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{OptionalSend, RaftNetworkFactory, RaftNetworkV2};

use super::contact::Contact;
use super::link::Link;
use super::log_store::LogStore;
use super::machine::Replicable;
use super::membership::MemberId;
use super::transfer::Sender;
use super::types::{Snapshot, SnapshotFile, Types, Vote, unreachable};
use super::wire::{Answer, Append, Blob, Call, Candidacy};

/// Appends that may await their answers at once, for each follower.
const PIPELINE_DEPTH: usize = 4;

type Called<T> = Result<T, RPCError<Types>>;

pub(super) struct Network<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    log: LogStore<S>,
    snapshots: Arc<Sender<S>>,
}

pub(super) struct Connection<S: Replicable> {
    network: Network<S>,
    to: MemberId,
}

impl<S: Replicable> Network<S> {
    pub fn new(link: &Arc<Link<S::Receipt>>, log: &LogStore<S>, sender: &Arc<Sender<S>>) -> Self {
        Self { link: link.clone(), log: log.clone(), snapshots: sender.clone() }
    }
}

impl<S: Replicable> RaftNetworkFactory<Types> for Network<S> {
    type Network = Connection<S>;

    async fn new_client(&mut self, to: MemberId, _: &Contact) -> Connection<S> {
        Connection { network: Self::new(&self.link, &self.log, &self.snapshots), to }
    }
}

impl<S: Replicable> Connection<S> {
    async fn append(
        &self,
        request: AppendEntriesRequest<Types>,
        pipelined: bool,
    ) -> Called<AppendEntriesResponse<Types>> {
        let previous = request.prev_log_id.map(Into::into);
        let committed = request.leader_commit.map(Into::into);
        let entries = Blob::of_entries(&request.entries);
        drop(request.entries);
        let append = Append { vote: request.vote.into(), previous, committed, pipelined, entries };
        match self.network.link.call(self.to, Call::Append(append)).await {
            Some(Answer::Accepted) => Ok(AppendEntriesResponse::Success),
            Some(Answer::Conflict) if previous.is_some() => Ok(AppendEntriesResponse::Conflict),
            Some(Answer::HigherVote(vote)) => Ok(AppendEntriesResponse::HigherVote(vote.into())),
            _ => Err(unreachable("an append was not taken").into()),
        }
    }
}

impl<S: Replicable> RaftNetworkV2<Types> for Connection<S> {
    type SnapshotData = SnapshotFile;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Called<AppendEntriesResponse<Types>> {
        self.append(request, false).await
    }

    /// While the pipeline is full openraft reads no further, so what comes meanwhile is one batch.
    fn stream_append<'s, R>(
        &'s mut self,
        requests: R,
        _: RPCOption,
    ) -> BoxFuture<'s, Called<BoxStream<'s, Called<StreamAppendResult<Types>>>>>
    where
        R: Stream<Item = AppendEntriesRequest<Types>> + OptionalSend + Unpin + 'static,
    {
        let this = &*self;
        let unanswered = Arc::new(AtomicUsize::new(0));
        let send = move |request: AppendEntriesRequest<Types>| {
            let unanswered = unanswered.clone();
            let pipelined = unanswered.fetch_add(1, Ordering::Relaxed) > 0;
            let previous = request.prev_log_id;
            let last = request.entries.last().map(|entry| entry.log_id).or(previous);
            async move {
                let response = this.append(request, pipelined).await?;
                unanswered.fetch_sub(1, Ordering::Relaxed);
                Ok(response.into_stream_result(previous, last))
            }
        };
        let results = requests.map(send).buffered(PIPELINE_DEPTH).boxed();
        let overtaken = Box::pin(this.network.log.overtaken());
        // After the error there is no next result, and so nothing to carry on with.
        let until_overtaken = stream::unfold(Some((results, overtaken)), |going| async {
            let (mut results, mut overtaken) = going?;
            tokio::select! {
                biased;
                result = results.next() => Some((result?, Some((results, overtaken)))),
                () = &mut overtaken => Some((Err(unreachable("the entries are gone").into()), None)),
            }
        });
        Box::pin(future::ok(until_overtaken.boxed()))
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Called<VoteResponse<Types>> {
        let candidacy = Candidacy {
            is_invited: request.leadership_transfer,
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

    /// openraft would tell every member, but only the heir needs to know.
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Called<TransferLeaderResponse<Types>> {
        if *request.to_node_id() == self.to {
            let vote = (*request.from_leader()).into();
            let last = request.last_log_id().copied().map(Into::into);
            let answer = self.network.link.call(self.to, Call::TakeOver { vote, last }).await;
            answer.ok_or_else(|| unreachable("the heir did not answer"))?;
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
