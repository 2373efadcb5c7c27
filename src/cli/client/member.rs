//! `walnode member`: changes to a cluster's members.

use anyhow::bail;
use serde::de::IgnoredAny;
use serde_json::json;

use super::flags::ServerFlags;
use crate::cli::tools::misused;
use crate::client::{Client, Refusal};
use crate::protocol::reply::ClusterStatus;

#[derive(clap::Subcommand)]
pub(crate) enum Change {
    /// Remove a member, alive or dead. Refused if that would leave no live majority
    #[command(after_help = "Example:\n  walnode member remove n2")]
    Remove(Target),

    /// Make a member the leader
    #[command(after_help = "Example:\n  walnode member lead n2")]
    Lead(Target),

    /// Only says how a member is added
    #[command(hide = true)]
    Add {
        #[arg(allow_hyphen_values = true)]
        ignored: Vec<String>,
    },
}

#[derive(clap::Args)]
pub(crate) struct Target {
    /// The member's name, as `walnode status` shows it
    name: String,

    #[command(flatten)]
    server: ServerFlags,
}

/// `command` is the whole command line's, for the message about bad usage.
pub(super) fn run(change: &Change, command: clap::Command) -> anyhow::Result<()> {
    match change {
        Change::Add { .. } => misused(
            command,
            "member",
            "a member adds itself: start it with `walnode serve --name NAME --listen ADDR --join ADDR_OF_A_MEMBER`",
        ),
        Change::Remove(Target { name, server }) => {
            remove(&mut server.client()?, name)?;
            tracing::info!("{name} is no longer a member");
        }
        Change::Lead(Target { name, server }) => {
            server.client()?.ask::<IgnoredAny>(&json!({"type": "member_lead", "name": name}))?;
            tracing::info!("{name} leads");
        }
    }
    Ok(())
}

fn remove(client: &mut Client, name: &str) -> anyhow::Result<()> {
    let was_member = is_member(client, name)?;
    match client.ask::<IgnoredAny>(&json!({"type": "member_remove", "name": name})) {
        Ok(_) => Ok(()),
        // A try whose reply was lost has removed it, so the next found no such member.
        Err(error) if was_member && error.is::<Refusal>() && !is_member(client, name)? => Ok(()),
        Err(error) => bail!("cannot remove {name}: {error:#}"),
    }
}

fn is_member(client: &mut Client, name: &str) -> anyhow::Result<bool> {
    let status: ClusterStatus = client.ask(&json!({"type": "cluster_status", "brief": true}))?;
    Ok(status.members.iter().any(|member| member.name == name))
}
