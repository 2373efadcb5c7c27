//! `walnode status`: the members, as a server that is in touch with the leader sees them.

use std::fmt;
use std::time::Duration;

use anyhow::bail;
use futures_util::future::join_all;
use serde::Serialize;
use tokio::time::timeout;

use super::flags::ServerFlags;
use super::runtime::runtime;
use crate::cli::diagnostics::printable;
use crate::cli::tools::output;
use crate::client::{self, Connection, Failover, Greeting, Refusal, Unwanted};
use crate::cluster::{Health, RaftRole};
use crate::net::{Address, Staggered};
use crate::protocol::reply::{ClusterStatus, MemberStatus};

const HEADINGS: [&str; 9] =
    ["NAME", "ADDRESS", "ROLE", "TERM", "FIRST", "NEXT", "APPLIED", "LAG", "HEALTH"];

/// An address that is silent for this long is not checked for belonging to another cluster.
const CHECK_TIME: Duration = Duration::from_millis(500);

/// Returns whether there is a leader.
pub(super) fn run(flags: &ServerFlags, json: bool) -> anyhow::Result<bool> {
    let mut failover = flags.failover()?;
    let runtime = runtime()?;
    let Some(status) = runtime.block_on(survey(&mut failover)) else {
        bail!("no server answers: {}", failover.causes());
    };
    if let Some(cluster) = &status.cluster_id {
        runtime.block_on(warn_of_other_clusters(&failover, cluster));
    }
    let (has_leader, has_cluster) = (status.leader.is_some(), status.cluster_id.is_some());
    output::print(&StatusReport(status), json)?;
    if !has_leader && has_cluster {
        tracing::error!("there is no leader; a majority of the members must reach each other");
    } else if !has_leader {
        tracing::error!(
            "there is no leader, and this server has not yet founded or joined its cluster; \
             founding needs every listed member, and joining needs a cluster with a leader"
        );
    }
    Ok(has_leader)
}

/// Asks each server once, until one knows a leader. Failing that, gives the first answer.
async fn survey(failover: &mut Failover) -> Option<ClusterStatus> {
    let (greeter, mut leaderless) = (failover.clone(), None);
    let mut asked = failover.roster().addresses();
    let mut greetings = Staggered::new(asked.iter().map(|it| greet(&greeter, it.clone())));
    while let Some((address, greeting)) = greetings.next().await {
        let answer = match greeting {
            Ok((connection, _)) => ask(failover, connection).await,
            Err(cause) => Err(cause),
        };
        match answer {
            Ok(status) => {
                let admitted = failover.admit(&address, &status).await;
                match (&status.leader, admitted) {
                    (None, _) => _ = leaderless.get_or_insert(status),
                    (Some(_), Ok(())) => return Some(status),
                    (Some(_), Err(cause)) => failover.note_failure(&address, &cause),
                }
            }
            Err(cause) => failover.note_failure(&address, &cause),
        }
        for learnt in failover.roster().addresses() {
            if !asked.contains(&learnt) {
                asked.push(learnt.clone());
                greetings.push(greet(&greeter, learnt));
            }
        }
    }
    leaderless
}

/// Of the servers that one name stands for, it prefers one that knows a leader.
async fn greet(failover: &Failover, address: Address) -> (Address, Greeting) {
    let greeting = match failover.greet_if(&address, |it| it.leader.is_some()).await {
        Err(cause) if cause.is::<Unwanted>() => failover.greet(&address).await,
        greeting => greeting,
    };
    (address, greeting)
}

/// Members that were left running through a restore would take some of the writes to such a list.
async fn warn_of_other_clusters(failover: &Failover, cluster: &str) {
    let check = async |address: &Address| {
        if let Ok(Ok((_, status))) = timeout(CHECK_TIME, failover.greet(address)).await
            && let Some(other) = status.cluster_id.filter(|other| other != cluster)
        {
            tracing::warn!(
                "{address} belongs to the cluster {other}, and this is the status of {cluster}; a \
                 command that is given both works on whichever answers first"
            );
        }
    };
    let given = failover.roster().given().to_vec();
    if given.len() > 1 {
        join_all(given.iter().map(check)).await;
    }
}

/// A server waits a share of its election timeout for each member, which may outlast our patience.
async fn ask(failover: &Failover, mut connection: Connection) -> anyhow::Result<ClusterStatus> {
    let reply = connection.ask(br#"{"type":"cluster_status"}"#, failover.timeout()).await?;
    let mut status: ClusterStatus = client::decode(&reply)?;
    // A member believes in its leader for a moment after that has died, or lost its majority.
    let is_unreachable =
        |row: &MemberStatus| row.health.as_deref() == Some(Health::Unreachable.as_str());
    if status.leader.is_some() && status.members.iter().any(is_unreachable) {
        let read = br#"{"type":"list_committed_offsets","keys":[]}"#;
        if Refusal::find(&connection.ask(read, failover.timeout()).await?).is_some() {
            status.leader = None;
            for row in status.members.iter_mut().filter(|row| row.role == RaftRole::Leader.as_str())
            {
                row.role = RaftRole::Follower.as_str().to_owned();
            }
        }
    }
    Ok(status)
}

#[derive(Serialize)]
struct StatusReport(ClusterStatus);

impl fmt::Display for StatusReport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows = vec![HEADINGS.map(str::to_owned)];
        rows.extend(self.0.members.iter().map(cells));
        let widths: [usize; HEADINGS.len()] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        });
        for row in rows {
            let mut line = String::new();
            for (cell, width) in row.iter().zip(widths) {
                line += cell;
                line += &" ".repeat(width + 2 - cell.chars().count());
            }
            writeln!(formatter, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

fn cells(member: &MemberStatus) -> [String; HEADINGS.len()] {
    let number = |known: Option<u64>| known.map_or("-".to_owned(), |number| number.to_string());
    [
        printable(&member.name),
        printable(&member.address),
        printable(&member.role),
        number(member.term),
        number(member.first_offset),
        number(member.next_offset),
        number(member.applied_offset),
        number(member.lag),
        printable(member.health.as_deref().unwrap_or("-")),
    ]
}
