//! The commands that talk to a server: [`connect`], [`tail`], [`status`] and [`member`].

mod connect;
mod flags;
mod member;
mod runtime;
mod status;
mod tail;

use std::process::ExitCode;

pub(super) use flags::ServerFlags;

use super::tools::misused;

const CONNECT_HELP: &str = r#"Examples:
  echo '{"type":"wal_append","payload":"set x=1"}' | walnode connect
  walnode connect --server host1:7470,host2:7470 <requests.jsonl >replies.jsonl

Each write is stored once and in order, whichever members fail, and each request gets one reply.
Exit status: 0 if every request was answered, even with an error. Otherwise 1, and stderr names the
last line that is known to be stored."#;

const TAIL_HELP: &str = "Examples:
  walnode tail
  walnode tail --from 100 | jq -r .payload

Prints each entry once, whichever members fail.
Exit status: 0 at --to or when stdout is closed; 1 after --timeout without a server, or if every
member has compacted the next entry.";

const STATUS_HELP: &str = "Examples:
  walnode status
  walnode status --json | jq -r .leader

Asks each server once, until one knows the leader.
Exit status: 0, or 1 if there is no leader.";

#[derive(clap::Subcommand)]
pub(super) enum ClientCommand {
    /// Send the requests on stdin to a server, and print its replies
    #[command(after_help = CONNECT_HELP)]
    Connect(connect::Flags),

    /// Print a server's entries as JSON lines, and go on as more are committed
    #[command(after_help = TAIL_HELP)]
    Tail {
        /// The first offset to print [default: the log's first]
        #[arg(long, value_name = "OFFSET")]
        from: Option<u64>,

        /// The last offset to print, inclusive [default: go on until Ctrl-C]
        #[arg(long, value_name = "OFFSET")]
        to: Option<u64>,

        #[command(flatten)]
        server: ServerFlags,
    },

    /// Show the members of a server's cluster, and how far each has come
    #[command(after_help = STATUS_HELP)]
    Status {
        /// Print one line of JSON, for programs
        #[arg(long)]
        json: bool,

        #[command(flatten)]
        server: ServerFlags,
    },

    /// Remove a member of a cluster, or move the leadership
    #[command(subcommand)]
    Member(member::Change),
}

impl ClientCommand {
    /// `command` is the whole command line's, for the message about bad usage.
    pub fn run(self, command: clap::Command) -> anyhow::Result<ExitCode> {
        match self {
            Self::Connect(flags) => connect::run(&flags)?,
            Self::Tail { from: Some(from), to: Some(to), .. } if from > to => {
                misused(command, "tail", &format!("--from {from} is above --to {to}"))
            }
            Self::Tail { from, to, server } => tail::run(&server, from, to)?,
            Self::Status { json, server } => {
                if !status::run(&server, json)? {
                    return Ok(ExitCode::FAILURE);
                }
            }
            Self::Member(change) => member::run(&change, command)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}
