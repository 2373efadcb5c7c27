//! How a member that is new, wiped or repaired takes its place without harm.
//!
//! Raft counts on a member never forgetting a vote or an entry. One that may have must first ask the
//! others. Any term that it voted in is known to that term's candidate, and any committed entry that
//! it held is on another member too. So with *all* their answers it can make up for both: it takes
//! the highest term as already voted in, and until its log is as new as the newest of theirs, it
//! stands for nothing and votes only for a candidate whose log is.
//!
//! An empty directory may also be a new cluster's, which should start without every member. So a
//! majority is enough if none of it has ever seen a leader.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::link::Link;
use super::settings::Settings;
use super::types::LogId;
use super::wire::{Answer, Call};
use crate::units::Term;

/// The highest term and the newest last entry among some members.
#[derive(Clone, Copy, Default)]
pub(super) struct Standing {
    pub term: Term,
    pub last: Option<LogId>,
}

impl Standing {
    /// Every member writes entry 0 for itself. All others come from a leader.
    pub fn has_history(&self) -> bool {
        self.last.is_some_and(|last| last.index > 0)
    }
}

/// Asks the other members until enough have answered. `own` is what this one still knows.
pub(super) async fn canvass(
    link: &Arc<Link>,
    settings: &Settings,
    own: Standing,
    knew_a_leader: bool,
) -> Standing {
    let ask = |peer| async move {
        loop {
            if let Answer::Standing { term, last } =
                link.insist(peer, &Call::Canvass, settings.election_timeout / 10).await
            {
                return (peer, Term(term.0), last.map(LogId::from));
            }
        }
    };
    let mut answers: FuturesUnordered<_> = link.peers().map(ask).collect();
    let mut silent: BTreeSet<_> = link.peers().collect();
    let mut grace = pin!(tokio::time::sleep(settings.election_timeout));
    let (mut standing, mut grace_is_over) = (own, false);
    loop {
        let is_new_cluster = grace_is_over
            && !knew_a_leader
            && !standing.has_history()
            && 2 * silent.len() < link.members.len();
        if silent.is_empty() || is_new_cluster {
            return standing;
        }
        if grace_is_over {
            let names: Vec<_> = silent.iter().map(|&peer| link.name(peer)).collect();
            tracing::info!(
                "this member is new, wiped or repaired, and waits to hear from {names:?} before it joins"
            );
        }
        tokio::select! {
            biased;
            Some((peer, term, last)) = answers.next() => {
                silent.remove(&peer);
                standing = Standing { term: standing.term.max(term), last: standing.last.max(last) };
            }
            () = &mut grace, if !grace_is_over => grace_is_over = true,
        }
    }
}
