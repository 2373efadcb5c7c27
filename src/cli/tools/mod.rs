//! The offline tools: [`inspect`], [`verify`], [`dump`] and [`repair`].
//!
//! Each chooses the directory, asks the [audit](crate::audit), and prints. The commands [`backup`]
//! and [`restore`] are here too, and share their way of printing.
pub(super) mod backup;
mod destination;
mod directory;
mod dump;
mod inspect;
mod json;
pub(super) mod lines;
pub(super) mod output;
mod repair;
pub(super) mod restore;
pub(crate) mod summary;
mod verify;
mod void_entries;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::ErrorKind;

use crate::units::Offset;
use directory::Choice;

const INSPECT_HELP: &str = "Examples:
  walnode inspect data
  walnode inspect data/n1 --json | jq .next_offset

Reads what a start would read; `walnode verify` checks the rest. Safe beside a running node.
Exit status: 0, or 1 if it sees damage.";

const VERIFY_HELP: &str = "Examples:
  walnode verify data
  walnode verify backup/n1 --json | jq .damage

Safe beside a running node.
Exit status: 0 if sound (a torn last write or a bad index is only noted), 1 on damage.";

const DUMP_HELP: &str = "Examples:
  walnode dump data --from 100 --to 199
  walnode dump data --follow
  walnode dump data --state
  walnode dump data --set-aside

Safe beside a running node. Damaged entries are named on stderr, and the intact ones still printed.
Exit status: 0, or 1 if anything asked for is damaged or was compacted.";

const REPAIR_HELP: &str = "Examples:
  walnode repair data
  walnode repair data --apply

Stop the node before --apply. Replaced files are kept, as NAME.aside-1 and so on.
If a repair is interrupted, run it again.
Exit status: 0 if the directory is now sound, 1 if damage remains.";

#[derive(clap::Subcommand)]
pub(super) enum Tool {
    /// Show a directory's segments and snapshots, and what recovery would do
    #[command(after_help = INSPECT_HELP)]
    Inspect(Target),

    /// Check every segment, snapshot and metadata copy, and list all damage
    #[command(after_help = VERIFY_HELP)]
    Verify(Target),

    /// Print the entries, or the recovered state, as JSON lines
    #[command(after_help = DUMP_HELP)]
    #[command(mut_arg("json", |json| json.help("Has no effect: a dump is always JSON lines")))]
    Dump {
        #[command(flatten)]
        target: Target,

        /// The first offset to print [default: the log's first]
        #[arg(long, value_name = "OFFSET")]
        from: Option<u64>,

        /// The last offset to print, inclusive [default: the log's last]
        #[arg(long, value_name = "OFFSET")]
        to: Option<u64>,

        /// Print the keys, partitions and committed offsets instead of entries
        #[arg(long, conflicts_with_all = ["from", "to"])]
        state: bool,

        /// Go on printing entries as they are committed, until --to or Ctrl-C
        #[arg(long, short, conflicts_with = "state")]
        follow: bool,

        /// Print the entries that a member has set aside, instead of those in its log
        #[arg(long, conflicts_with_all = ["state", "follow"])]
        set_aside: bool,
    },

    /// Plan how to make a damaged directory sound, and say which entries that loses
    #[command(after_help = REPAIR_HELP)]
    Repair {
        #[command(flatten)]
        target: Target,

        /// Carry the plan out. Without this, nothing is changed
        #[arg(long)]
        apply: bool,
    },
}

#[derive(clap::Args)]
pub(super) struct Target {
    /// A node's directory, or a data directory that holds one node
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,

    /// Print one line of JSON, for programs
    #[arg(long)]
    json: bool,
}

impl Tool {
    /// `command` is the whole command line's, for the message about bad usage.
    pub fn run(self, command: clap::Command) -> anyhow::Result<ExitCode> {
        let (name, target) = match &self {
            Self::Inspect(target) => ("inspect", target),
            Self::Verify(target) => ("verify", target),
            Self::Dump { from: Some(from), to: Some(to), .. } if from > to => {
                misused(command, "dump", &format!("--from {from} is above --to {to}"))
            }
            Self::Dump { target, .. } => ("dump", target),
            Self::Repair { target, .. } => ("repair", target),
        };
        let dir = match directory::choose(&target.directory)? {
            Choice::One(dir) => dir,
            Choice::Several(question) => misused(command, name, &question),
        };
        let sound = match self {
            Self::Inspect(_) => inspect::run(&dir, target.json)?,
            Self::Verify(_) => verify::run(&dir, target.json)?,
            Self::Dump { state: true, .. } => dump::state(&dir)?,
            Self::Dump { from, to, set_aside: true, .. } => {
                dump::set_aside(&dir, from.map(Offset), to.map(Offset))?
            }
            Self::Dump { from, to, follow: true, .. } => {
                dump::follow(dir, from.map(Offset), to.map(Offset))?
            }
            Self::Dump { from, to, .. } => dump::entries(&dir, from.map(Offset), to.map(Offset))?,
            Self::Repair { apply, .. } => repair::run(&dir, apply, target.json)?,
        };
        Ok(if sound { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// Ends the process as for any other bad usage.
pub(super) fn misused(mut command: clap::Command, tool: &str, message: &str) -> ! {
    command.build();
    let tool = command.find_subcommand_mut(tool).expect("each tool passes its own name");
    tool.error(ErrorKind::ValueValidation, message).exit()
}
