//! The command line: the node's flags, the server, its clients, and the offline tools.

mod blocking;
mod certs;
mod client;
mod diagnostics;
mod flags;
mod serve;
mod settings;
mod signals;
mod stderr;
mod tls;
pub(crate) mod tools;

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use clap::builder::BoolishValueParser;
use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, FromArgMatches, Parser};

use self::blocking::Blocking;
use crate::node;
use crate::node::stdin::Inbox;
use crate::state::hash_keys_secretly;

const EXAMPLES: &str = r#"Examples:
  echo '{"type":"wal_append","payload":"set x=1"}' | walnode --data-dir data
  echo '{"type":"read","key":"x"}' | walnode --data-dir data
  walnode inspect data

A SIZE is plain bytes or has a unit, as in 64MiB. A TIME has a unit, as in 500ms or 30s.
Exit status: 0 on success, 1 if storage cannot be opened, fails or is damaged, or if --strict
stops the input, 2 for bad usage."#;

/// A write-ahead log that answers Maelstrom's JSON messages on stdin and stdout.
///
/// Without a command it runs a node: alone, or as a member of a Raft cluster if `init` names several.
#[derive(Parser)]
#[command(version, after_help = EXAMPLES, args_conflicts_with_subcommands = true, max_term_width = 100)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,

    #[command(flatten)]
    flags: flags::Flags,

    /// Take names and paths as they are given, even with quotes or a `$` in them
    #[arg(long, id = settings::VERBATIM, global = true, hide = true, env = "WALNODE_VERBATIM", value_parser = BoolishValueParser::new())]
    _verbatim: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    Serve(Box<serve::Serve>),

    #[command(flatten)]
    Client(client::ClientCommand),

    #[command(flatten)]
    Tool(tools::Tool),

    /// Make the certificates for mutual TLS
    #[command(after_help = certs::HELP)]
    Certs(certs::Certs),

    /// Copy the committed data of a running server into a directory, and verify it
    Backup(tools::backup::Flags),

    /// Make a lone node or a new cluster from a backup, or from a stopped node's directory
    Restore(tools::restore::Flags),

    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(walnode completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// The `walnode` binary.
pub fn main() -> ExitCode {
    let (arguments, warnings) = parse_arguments();
    hash_keys_secretly();
    match arguments.command {
        None => diagnostics::start_for_node(),
        Some(Command::Serve(_)) => diagnostics::start_for_server(),
        Some(_) => diagnostics::start_for_tool(),
    }
    if matches!(arguments.command, None | Some(Command::Serve(_))) {
        // Their first warning starts a thread.
        signals::block_harmless();
    }
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let result = match arguments.command {
        None => run_node(&arguments.flags.into()),
        Some(Command::Serve(serve)) => serve.run(Arguments::command()),
        Some(Command::Client(command)) => command.run(Arguments::command()),
        Some(Command::Tool(tool)) => tool.run(Arguments::command()),
        Some(Command::Certs(certs)) => certs.run(),
        Some(Command::Backup(flags)) => tools::backup::run(&flags),
        Some(Command::Restore(flags)) => tools::restore::run(&flags, Arguments::command()),
        Some(Command::Completions { shell }) => print_completions(shell),
    };
    let status = result.unwrap_or_else(|error| {
        // Whoever read stdout has left, as `head` does.
        if error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        {
            return ExitCode::SUCCESS;
        }
        tracing::error!("{}", crate::error::with_sources(&*error));
        ExitCode::FAILURE
    });
    stderr::flush();
    status
}

/// Exits with 2 after bad usage. Also gives warnings, for when they can be logged.
fn parse_arguments() -> (Arguments, Vec<String>) {
    let mut parser = Arguments::command();
    // Not for the node on stdin, which without its directory would quietly keep nothing.
    if std::env::args_os().nth(1).is_some_and(|word| parser.find_subcommand(word).is_some()) {
        parser = ignore_empty_variables(parser);
    }
    let warnings = settings::check(&parser, &Arguments::command())
        .unwrap_or_else(|why| clap::Error::raw(ErrorKind::ValueValidation, why + "\n").exit());
    let matches = parser.try_get_matches_from_mut(std::env::args_os()).unwrap_or_else(|error| {
        // clap would say that the command cannot be used with that flag at all.
        if error.kind() == ErrorKind::ArgumentConflict
            && let Some(name) = error.get(ContextKind::InvalidSubcommand)
        {
            let advice = format!("flags go after the command, as in `walnode {name} --FLAG`");
            parser.error(ErrorKind::ArgumentConflict, advice).exit();
        }
        error.exit()
    });
    (Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()), warnings)
}

/// A template for a service or a container leaves those variables empty that it does not set.
fn ignore_empty_variables(command: clap::Command) -> clap::Command {
    let is_empty = |name| std::env::var_os(name).is_some_and(|value| value.is_empty());
    let is_unset =
        move |flag: &clap::Arg| flag.get_env().map(ToOwned::to_owned).is_some_and(is_empty);
    command
        .mut_args(|flag| if is_unset(&flag) { flag.env(None) } else { flag })
        .mut_subcommands(ignore_empty_variables)
}

fn run_node(config: &node::Config) -> anyhow::Result<ExitCode> {
    let inbox = Arc::new(Inbox::default());
    let stopped = inbox.clone();
    signals::handle(move || stopped.ask_to_stop())?;
    diagnostics::prompt_for_messages();
    let input = Blocking::new(io::stdin(), "cannot read stdin");
    let output = Blocking::new(io::stdout(), "cannot write to stdout");
    node::stdin::run(config, &inbox, input, output)?;
    Ok(ExitCode::SUCCESS)
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "walnode", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}
