//! Checks and answers the calls of other members.
//!
//! A call that cannot be served just now is dropped, as the network might have done.

use std::sync::Arc;

use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest};
use serde_json::value::RawValue;
use tokio::time::{Instant, timeout};

use super::forward::Sighting;
use super::member::Member;
use super::types::{LogId, Raft, Vote, offset_after};
use super::wire::{Answer, Append, Call, Candidacy, Counter, Rpc, SnapshotId, WireVote};
use crate::error::Result;
use crate::log::Kind;
use crate::log::format::record::MAX_ENTRY_BYTES;
use crate::state::{Command, Json};
use crate::units::{Position, Term};

impl Member {
    /// Takes a message from the node called `sender`. The error says what is wrong with it.
    pub fn receive(self: &Arc<Self>, sender: &str, message: &RawValue) -> Result<(), String> {
        let Some(from) = self.link.peers().find(|&peer| self.link.name(peer) == sender) else {
            return Err(format!("{} is not another member of this cluster", Json::string(sender)));
        };
        let bad = |why: &str| format!("dropped a message from {sender}: {why:.120}");
        match serde_json::from_str(message.get()).map_err(|error| bad(&error.to_string()))? {
            Rpc::Answer { id, answer } => {
                self.check_answer(&answer).map_err(bad)?;
                self.link.deliver(from, id, answer);
            }
            Rpc::Call { id, call } => {
                check_call(from, &call).map_err(bad)?;
                let is_from_client = matches!(call, Call::Forward { .. } | Call::ReadIndex);
                let permit = if is_from_client { &self.clients } else { &self.calls }
                    .admit(message.get().len());
                let this = self.clone();
                if permit.is_some() || is_from_client {
                    self.spawn(async move {
                        if let Some(answer) = this.serve(from, id, call, permit.is_some()).await {
                            this.link.answer(from, id, answer);
                        }
                        drop(permit);
                    });
                }
            }
        }
        Ok(())
    }

    fn check_answer(&self, answer: &Answer) -> Result<(), &'static str> {
        match answer {
            Answer::HigherVote(vote) | Answer::Voted { vote, .. } | Answer::Installed(vote) => {
                (vote.member < self.link.members.len() as u64)
                    .then_some(())
                    .ok_or("its vote is for no member")
            }
            _ => Ok(()),
        }
    }

    async fn serve(&self, from: u64, id: u64, call: Call, admitted: bool) -> Option<Answer> {
        if let Call::Canvass = call {
            let standing = self.standing();
            return Some(Answer::Standing {
                term: Counter(standing.term.0),
                last: standing.last.map(Into::into),
            });
        }
        let raft = timeout(self.settings.round_trip(), self.raft()).await.ok()?.ok()?;
        let overloaded = || Some(Answer::Refused("the leader is overloaded".to_owned()));
        match call {
            Call::Canvass => None,
            Call::Append(append) => self.append(&raft, from, append).await,
            Call::PreVote(candidacy) => self.vote(&raft, candidacy, true).await,
            Call::Vote(candidacy) => self.vote(&raft, candidacy, false).await,
            Call::ReadIndex if admitted => Some(self.read_index(&raft).await),
            Call::ReadIndex => overloaded(),
            Call::Forward { boot, term, kind, payload } => {
                // Even a refusal is remembered, so that no later copy can belie it.
                let sighting = self.forwards.lock().sight(Term(term.0), from, boot, id);
                let command = Arc::new(Command { kind: Kind(kind), payload: payload.0 });
                match sighting {
                    Sighting::First if admitted => self.propose(&raft, Term(term.0), command).await,
                    Sighting::First => overloaded(),
                    Sighting::Repeat => None,
                    Sighting::Forgotten => {
                        Some(Answer::Uncertain("the leader has changed".to_owned()))
                    }
                }
            }
            Call::Offer { vote, snapshot } => match self.needs_no_snapshot(vote, snapshot).await {
                Some(answer) => Some(answer),
                None => Some(or_refusal(self.receiver.offer(snapshot).await)),
            },
            Call::Chunk { snapshot, position, data } => {
                Some(or_refusal(self.receiver.chunk(snapshot, Position(position.0), data.0).await))
            }
            Call::Install { vote, snapshot } => {
                match self.needs_no_snapshot(vote, snapshot).await {
                    Some(answer) => Some(answer),
                    None => Some(or_refusal(
                        self.receiver.install(&raft, vote.into(), snapshot, self.voters()).await,
                    )),
                }
            }
        }
    }

    async fn append(&self, raft: &Raft, from: u64, append: Append) -> Option<Answer> {
        let Some(entries) = append.decode_entries() else {
            tracing::warn!(
                "dropped an append from {}: its entries make no sense",
                self.link.name(from)
            );
            return None;
        };
        let (prev_log_id, leader_commit) =
            (append.previous.map(LogId::from), append.committed.map(LogId::from));
        let request =
            AppendEntriesRequest { vote: append.vote.into(), prev_log_id, entries, leader_commit };
        drop(append.entries);
        if !self.log.vote().is_some_and(|ours| ours > request.vote) {
            *self.heard.lock() = Some(Instant::now());
        }
        if append.pipelined {
            // If it has overtaken the append before it, a conflict would send the leader searching.
            timeout(
                self.settings.round_trip(),
                self.log.reached(offset_after(prev_log_id.as_ref())),
            )
            .await
            .ok()?;
        }
        match raft.append_entries(request).await.ok()? {
            AppendEntriesResponse::Success => Some(Answer::Accepted),
            AppendEntriesResponse::Conflict => Some(Answer::Conflict),
            AppendEntriesResponse::HigherVote(vote) => Some(Answer::HigherVote(vote.into())),
            AppendEntriesResponse::PartialSuccess(_) => None,
        }
    }

    async fn vote(&self, raft: &Raft, candidacy: Candidacy, only_asking: bool) -> Option<Answer> {
        let request = VoteRequest::new(candidacy.vote.into(), candidacy.last.map(LogId::from));
        if request.last_log_id < *self.floor.lock() {
            return None;
        }
        let response =
            if only_asking { raft.pre_vote(request).await } else { raft.vote(request).await }
                .ok()?;
        let last = response.last_log_id.map(Into::into);
        Some(Answer::Voted { vote: response.vote.into(), granted: response.vote_granted, last })
    }

    /// The answer to a deposed leader, or for a snapshot that the state has already passed.
    async fn needs_no_snapshot(&self, vote: WireVote, snapshot: SnapshotId) -> Option<Answer> {
        if let Some(ours) = self.log.vote().filter(|ours| *ours > Vote::from(vote)) {
            return Some(Answer::HigherVote(ours.into()));
        }
        let applied = self.machine.applied().borrow().offset;
        // What is applied is committed, but this member's own copy may not be synced yet.
        (snapshot.offset.0 <= applied.0 && self.log.flush().await.is_ok())
            .then_some(Answer::Installed(vote))
    }
}

/// What can be told from the call and its sender alone.
fn check_call(from: u64, call: &Call) -> Result<(), &'static str> {
    let (vote, leads, term_seen) = match call {
        Call::Append(append) => (append.vote, true, 0),
        Call::Offer { vote, snapshot } | Call::Install { vote, snapshot } => {
            (*vote, true, snapshot.term.0)
        }
        Call::PreVote(candidacy) | Call::Vote(candidacy) => (candidacy.vote, false, 0),
        Call::Forward { kind, payload, .. } => {
            let fits = Kind(*kind).is_from_client() && payload.0.len() <= MAX_ENTRY_BYTES;
            return fits.then_some(()).ok_or("no client could make that entry");
        }
        Call::ReadIndex | Call::Canvass | Call::Chunk { .. } => return Ok(()),
    };
    let is_sound = vote.member == from && vote.won == leads && vote.term.0 >= term_seen.max(1);
    is_sound.then_some(()).ok_or("its sender could not hold that vote")
}

fn or_refusal(result: Result<Answer>) -> Answer {
    result.unwrap_or_else(|error| {
        tracing::warn!("cannot take the leader's snapshot: {error}");
        Answer::Refused(error.to_string())
    })
}
