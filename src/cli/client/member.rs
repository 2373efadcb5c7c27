//! `walnode member`: changes to a cluster's members.

use anyhow::bail;
use serde::de::IgnoredAny;
use serde_json::json;

use super::flags::ServerFlags;
use super::replies::{Overview, Refusal};
use super::requests::Client;

#[derive(clap::Subcommand)]
pub(crate) enum Change {
    /// Remove a member, alive or dead. Refused if that would leave no live majority
    #[command(after_help = "Example:\n  walnode member remove n2")]
    Remove(Target),

    /// Make a member the leader
    #[command(after_help = "Example:\n  walnode member lead n2")]
    Lead(Target),
}

#[derive(clap::Args)]
pub(crate) struct Target {
    /// The member's name, as `walnode status` shows it
    name: String,

    #[command(flatten)]
    server: ServerFlags,
}

pub(super) fn run(change: &Change) -> anyhow::Result<()> {
    let (Change::Remove(Target { name, server }) | Change::Lead(Target { name, server })) = change;
    let mut client = Client::new(server)?;
    match change {
        Change::Remove(_) => {
            remove(&mut client, name)?;
            tracing::info!("{name} is no longer a member");
        }
        Change::Lead(_) => {
            client.ask::<IgnoredAny>(&json!({"type": "member_lead", "name": name}))?;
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
    let overview: Overview = client.ask(&json!({"type": "cluster_status", "brief": true}))?;
    Ok(overview.members.iter().any(|member| member.name == name))
}
