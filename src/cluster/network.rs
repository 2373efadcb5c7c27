//! openraft's calls to other members, in our own messages.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::{self, BoxFuture};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError};
use openraft::impls::EmptyNode;
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult, VoteRequest,
    VoteResponse,
};
use openraft::{OptionalSend, RaftNetworkFactory, RaftNetworkV2};

use super::link::Link;
use super::machine::Replicable;
use super::membership::MemberId;
use super::settings::Settings;
use super::transfer::Sender;
use super::types::{Snapshot, SnapshotFile, Types, Vote, unreachable};
use super::wire::{Answer, Append, Blob, Call, Candidacy};

/// Appends that may await their answers at once, for each follower.
const PIPELINE_DEPTH: usize = 4;

/// A large append is given time to be sent and synced at this rate.
const SLOWEST_BYTES_PER_SECOND: f64 = 4e6;

pub(super) struct Network<S: Replicable> {
    link: Arc<Link<S::Receipt>>,
    snapshots: Arc<Sender<S>>,
    settings: Settings,
}

pub(super) struct Connection<S: Replicable> {
    network: Network<S>,
    to: MemberId,
}

impl<S: Replicable> Network<S> {
    pub fn new(link: &Arc<Link<S::Receipt>>, sender: &Arc<Sender<S>>, settings: Settings) -> Self {
        Self { link: link.clone(), snapshots: sender.clone(), settings }
    }
}

impl<S: Replicable> RaftNetworkFactory<Types> for Network<S> {
    type Network = Connection<S>;

    async fn new_client(&mut self, to: MemberId, _: &EmptyNode) -> Connection<S> {
        Connection { network: Self::new(&self.link, &self.snapshots, self.settings), to }
    }
}

impl<S: Replicable> Connection<S> {
    /// Sends at once, and so in the order of the calls, whenever the result is awaited.
    fn append(
        &self,
        request: &AppendEntriesRequest<Types>,
        pipelined: bool,
    ) -> impl Future<Output = Result<AppendEntriesResponse<Types>, RPCError<Types>>> + use<S> {
        let entries = Blob::of_entries(&request.entries);
        let sending_time = Duration::from_secs_f64(
            (PIPELINE_DEPTH * entries.0.len()) as f64 / SLOWEST_BYTES_PER_SECOND,
        );
        // A pipelined append may first wait a round trip for the one before it.
        let round_trips = if pipelined { 2 } else { 1 };
        let patience = self.network.settings.round_trip() * round_trips + sending_time;
        let previous = request.prev_log_id.map(Into::into);
        let committed = request.leader_commit.map(Into::into);
        let append = Append { vote: request.vote.into(), previous, committed, pipelined, entries };
        let mut sent = self.network.link.send(self.to, &Call::Append(append));
        async move {
            match sent.answer_within(patience).await {
                Some(Answer::Accepted) => Ok(AppendEntriesResponse::Success),
                Some(Answer::Conflict) if previous.is_some() => Ok(AppendEntriesResponse::Conflict),
                Some(Answer::HigherVote(vote)) => {
                    Ok(AppendEntriesResponse::HigherVote(vote.into()))
                }
                _ => Err(unreachable("an append was not answered").into()),
            }
        }
    }

    async fn ask_for_vote(
        &self,
        call: fn(Candidacy) -> Call,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let candidacy =
            Candidacy { vote: request.vote.into(), last: request.last_log_id.map(Into::into) };
        let mut sent = self.network.link.send(self.to, &call(candidacy));
        match sent.answer_within(option.hard_ttl()).await {
            Some(Answer::Voted { vote, granted, last }) => {
                Ok(VoteResponse::new(Vote::from(vote), last.map(Into::into), granted))
            }
            _ => Err(unreachable("a request for a vote was not answered").into()),
        }
    }
}

impl<S: Replicable> RaftNetworkV2<Types> for Connection<S> {
    type SnapshotData = SnapshotFile;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        self.append(&request, false).await
    }

    /// While the pipeline is full openraft reads no further, so what comes meanwhile is one batch.
    fn stream_append<'s, R>(
        &'s mut self,
        requests: R,
        _: RPCOption,
    ) -> BoxFuture<
        's,
        Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        R: Stream<Item = AppendEntriesRequest<Types>> + OptionalSend + Unpin + 'static,
    {
        let unanswered = Arc::new(AtomicUsize::new(0));
        let send = move |request: AppendEntriesRequest<Types>| {
            let unanswered = unanswered.clone();
            let pipelined = unanswered.fetch_add(1, Ordering::Relaxed) > 0;
            let answered = self.append(&request, pipelined);
            let previous = request.prev_log_id;
            let last = request.entries.last().map(|entry| entry.log_id).or(previous);
            async move {
                let response = answered.await?;
                unanswered.fetch_sub(1, Ordering::Relaxed);
                Ok(response.into_stream_result(previous, last))
            }
        };
        Box::pin(future::ok(requests.map(send).buffered(PIPELINE_DEPTH).boxed()))
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(Call::Vote, request, option).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(Call::PreVote, request, option).await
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
