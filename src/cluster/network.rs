//! openraft's calls to other members, in our own messages.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::{self, BoxFuture};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::impls::EmptyNode;
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult, VoteRequest,
    VoteResponse,
};
use openraft::{OptionalSend, RaftNetworkFactory, RaftNetworkV2};

use super::link::Link;
use super::settings::Settings;
use super::state_machine::{Snapshot, SnapshotFile};
use super::transfer::Sender;
use super::types::{Types, Vote};
use super::wire::{Answer, Append, Blob, Call, Candidacy};

/// Appends that may await their answers at once, for each follower.
const PIPELINE_DEPTH: usize = 4;

/// A large append is given time to be sent and synced at this rate.
const SLOWEST_BYTES_PER_SECOND: f64 = 4e6;

#[derive(Clone)]
pub(super) struct Network {
    pub link: Arc<Link>,
    pub settings: Settings,
    pub snapshots: Arc<Sender>,
}

pub(super) struct Connection {
    network: Network,
    to: u64,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, to: u64, _: &EmptyNode) -> Connection {
        Connection { network: self.clone(), to }
    }
}

pub(super) fn unreachable(why: &str) -> Unreachable<Types> {
    Unreachable::new(&io::Error::other(why))
}

impl Connection {
    /// Sends at once, and so in the order of the calls, whenever the result is awaited.
    fn append(
        &self,
        request: &AppendEntriesRequest<Types>,
        pipelined: bool,
    ) -> impl Future<Output = Result<AppendEntriesResponse<Types>, RPCError<Types>>> + use<> {
        let entries = Blob::of_entries(&request.entries);
        let sending_time = Duration::from_secs_f64(
            (PIPELINE_DEPTH * entries.0.len()) as f64 / SLOWEST_BYTES_PER_SECOND,
        );
        let patience =
            self.network.settings.round_trip() * (1 + u32::from(pipelined)) + sending_time;
        let (previous, committed) =
            (request.prev_log_id.map(Into::into), request.leader_commit.map(Into::into));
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
        match self
            .network
            .link
            .send(self.to, &call(candidacy))
            .answer_within(option.hard_ttl())
            .await
        {
            Some(Answer::Voted { vote, granted, last }) => {
                Ok(VoteResponse::new(Vote::from(vote), last.map(Into::into), granted))
            }
            _ => Err(unreachable("a request for a vote was not answered").into()),
        }
    }
}

impl RaftNetworkV2<Types> for Connection {
    type SnapshotData = SnapshotFile;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        self.append(&request, false).await
    }

    /// While the pipeline is full openraft reads no further, so what comes meanwhile is one batch.
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<
        's,
        Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + OptionalSend + Unpin + 'static,
    {
        let unanswered = Arc::new(AtomicUsize::new(0));
        let send = move |request: AppendEntriesRequest<Types>| {
            let answered = self.append(&request, unanswered.fetch_add(1, Ordering::Relaxed) > 0);
            let (previous, unanswered) = (request.prev_log_id, unanswered.clone());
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
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            sent = self.network.snapshots.send(self.to, vote, snapshot.snapshot) => sent.map(SnapshotResponse::new),
        }
    }
}
