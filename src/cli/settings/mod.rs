//! Catches settings that did not arrive as they were meant.
//!
//! Env files, unit files and manifests are no shell. They pass on quotes and `$NAME` as they stand,
//! and nothing reads a variable whose name is misspelt. A server would start all the same, with its
//! data in the wrong place or without its cluster.

mod values;
mod variables;

use clap::builder::ValueParser;
use clap::{ArgMatches, Command};

/// The flag that turns off the check of [`values`].
pub(super) const VERBATIM: &str = "verbatim";

/// Checks the arguments and the environment of this process, as `parser` will read them. `whole` is
/// the parser with all its variables, even the empty ones. Gives warnings, or why it must not start.
pub(super) fn check(parser: &Command, whole: &Command) -> Result<Vec<String>, String> {
    // The real parser reports any other mistake, and prints the help.
    let Ok(matches) = with_any_value(parser.clone()).try_get_matches() else {
        return Ok(Vec::new());
    };
    let (command, matches) = innermost(parser, &matches);
    if !matches.get_flag(VERBATIM) {
        values::check(command, matches)?;
    }
    variables::check(whole, command, matches)
}

/// So that a port with a quote after it is reported for the quote, and under its variable's name.
fn with_any_value(command: Command) -> Command {
    let relaxed = |flag: clap::Arg| match flag.get_action().takes_values() {
        true => flag.value_parser(ValueParser::os_string()),
        false => flag,
    };
    command.mut_args(relaxed).mut_subcommands(with_any_value)
}

/// The command that is to run, with its own arguments.
fn innermost<'a>(command: &'a Command, matches: &'a ArgMatches) -> (&'a Command, &'a ArgMatches) {
    let inner =
        matches.subcommand().and_then(|(name, it)| Some((command.find_subcommand(name)?, it)));
    inner.map_or((command, matches), |(command, matches)| innermost(command, matches))
}
