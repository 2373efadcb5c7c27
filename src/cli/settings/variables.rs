//! Environment variables that carry walnode's name, and are no setting.

use std::collections::BTreeSet;

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};

const PREFIX: &str = "WALNODE";

/// What this project's tests read, after `WALNODE_`. A name that starts with `TEST_` is theirs too.
const OF_THE_TESTS: [&str; 6] = ["BINARY", "BLESS", "NO_SKIP", "SEED", "SEEDS", "SOAK"];

/// A setting that is less like an unknown name than this would be no help as a hint. 1 is the same name.
const LEAST_LIKENESS: f64 = 0.8;

/// A slip in the name of a setting that `command` would then lack is an error. Any other unknown name
/// gets a warning, since it may be a script's own. `whole` is the parser of all commands.
pub(super) fn check(
    whole: &Command,
    command: &Command,
    matches: &ArgMatches,
) -> Result<Vec<String>, String> {
    let (known, mut warnings) = (variables_of(whole), Vec::new());
    if variables_of(command).is_empty() {
        return Ok(warnings);
    }
    let is_lacking = |setting: &str| {
        let flag = command.get_arguments().find(|it| it.get_env().is_some_and(|it| it == setting));
        flag.is_some_and(|flag| {
            matches
                .value_source(flag.get_id().as_str())
                .is_none_or(|it| it == ValueSource::DefaultValue)
        })
    };
    for (name, _) in std::env::vars_os().filter(|(_, value)| !value.is_empty()) {
        let name = name.to_string_lossy();
        let Some(given) = letters_after_prefix(&name) else { continue };
        // Windows ignores the case of a variable's name.
        let is_known =
            known.contains(&*name) || cfg!(windows) && known.contains(&*name.to_uppercase());
        if is_known || belongs_to_another(&name) {
            continue;
        }
        let letters = |setting: &str| letters_after_prefix(setting).unwrap_or_default();
        let words: Vec<_> = name.split('_').skip(1).collect();
        let likeness = |setting: &str| {
            let shares_a_word = setting.split('_').skip(1).any(|word| words.contains(&word));
            strsim::jaro_winkler(&given, &letters(setting)) + if shares_a_word { 1.0 } else { 0.0 }
        };
        let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let nearest = nearest.expect("this command has variables");
        let mut complaint = format!("{} is no setting; ", name.escape_debug());
        if likeness(nearest) < LEAST_LIKENESS {
            complaint += "--help lists them";
        } else {
            complaint += &format!("the nearest is {nearest}");
        }
        let is_slip = strsim::osa_distance(&given, &letters(nearest)) <= (given.len() / 4).max(1);
        if is_slip && is_lacking(nearest) {
            return Err(complaint);
        }
        warnings.push(complaint);
    }
    Ok(warnings)
}

/// Those of its subcommands too.
fn variables_of(command: &Command) -> BTreeSet<&str> {
    let own = command.get_arguments().filter_map(|flag| flag.get_env()?.to_str());
    own.chain(command.get_subcommands().flat_map(variables_of)).collect()
}

/// `WALNODE_DATA_DIR` and `wal_node_datadir` both give `DATADIR`.
fn letters_after_prefix(name: &str) -> Option<String> {
    let letters = name.to_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "");
    letters.strip_prefix(PREFIX).filter(|rest| !rest.is_empty()).map(str::to_owned)
}

fn belongs_to_another(name: &str) -> bool {
    let is_of_tests = |rest: &str| OF_THE_TESTS.contains(&rest) || rest.starts_with("TEST_");
    // Kubernetes sets these in every pod, for each service whose name starts with walnode.
    let is_of_service = name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || name.ends_with("_PORT")
        || name.split("_PORT_").skip(1).any(|it| it.starts_with(|c: char| c.is_ascii_digit()));
    is_of_service || name.strip_prefix("WALNODE_").is_some_and(is_of_tests)
}
