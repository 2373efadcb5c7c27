//! `walnode restore`: makes a new node from a backup, or from a stopped node's directory.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;

use super::directory::{self, Choice};
use super::summary::LINE_WIDTH;
use super::{destination, misused, output};
use crate::backup::{NewOwner, Original, Provenance};
use crate::cli::serve::placement::{founder, name};
use crate::cluster::Contact;
use crate::error::Quoted;

const HELP: &str = "Examples:
  walnode restore backup --data-dir data
  walnode restore old-data/n3 --data-dir data --cluster n1=host1:7470

FROM is only read, and nothing is overwritten. If a restore is interrupted, run it again.
Exit status: 0 once the new directory is whole and verified, else 1.";

const DEFAULT_NAME: &str = "n1";

#[derive(clap::Args)]
#[command(after_help = HELP)]
pub(in crate::cli) struct Flags {
    /// A backup, a stopped node's directory, or a data directory that holds one node
    #[arg(value_name = "FROM", value_hint = clap::ValueHint::DirPath)]
    from: PathBuf,

    /// Put the new node's files in DIR/<name>/, which must be empty or missing
    #[arg(long, value_name = "DIR", env = "WALNODE_DATA_DIR", value_hint = clap::ValueHint::DirPath)]
    data_dir: PathBuf,

    /// The new node's name [default: the one in --cluster, or n1]
    #[arg(long, value_name = "NAME", value_parser = name)]
    name: Option<String>,

    /// Make a new cluster with this one member, which others can join [default: make a lone node]
    #[arg(long, value_name = "NAME=ADDR", value_parser = sole_member)]
    cluster: Option<Contact>,
}

fn sole_member(text: &str) -> Result<Contact, String> {
    if text.contains(',') {
        return Err("give one member only; the others then start empty, with --join".to_owned());
    }
    let (name, address) = founder(text)?;
    Ok(Contact { name, address: address.to_string() })
}

/// `command` is the whole command line's, for the message about bad usage.
pub(in crate::cli) fn run(flags: &Flags, command: clap::Command) -> anyhow::Result<ExitCode> {
    let (name, new_owner) = match (&flags.name, &flags.cluster) {
        (Some(name), Some(member)) if *name != member.name => {
            let problem = format!("--name is {name:?}, but --cluster names {:?}", member.name);
            misused(command, "restore", &problem)
        }
        (_, Some(member)) => (member.name.as_str(), NewOwner::Founder(member.clone())),
        (name, None) => {
            let name = name.as_deref().unwrap_or(DEFAULT_NAME);
            (name, NewOwner::Lone(name.to_owned()))
        }
    };
    let from = match directory::choose(&flags.from)? {
        Choice::One(dir) => dir,
        Choice::Several(question) => misused(command, "restore", &question),
    };
    let to = flags.data_dir.join(name);
    expect_outside(&to, from.path())?;
    destination::check(&to)?;

    let original = Original::open(&from, &output::progress(&output::bar("checking")))?;
    let provenance = original.provenance().clone();
    let mut import = destination::claim(&to, new_owner)?;
    let copied = original.copy_to(&mut import, &output::progress(&output::bar("copying")));
    let offsets = copied.map_err(Into::into).and_then(|()| destination::finish(import));
    let content =
        destination::content(&offsets.context("the restore failed, and can be run again")?);

    output::print_text(&RestoreReport { flags, name, from: from.path(), content, provenance })?;
    Ok(ExitCode::SUCCESS)
}

/// The original is never changed, not even by a directory made inside it.
fn expect_outside(to: &Path, from: &Path) -> anyhow::Result<()> {
    let absolute = std::path::absolute(to)?;
    let existing_part = absolute.ancestors().find_map(|path| path.canonicalize().ok());
    let original = from.canonicalize().with_context(|| format!("cannot find {}", Quoted(from)))?;
    anyhow::ensure!(
        !existing_part.is_some_and(|path| path.starts_with(original)),
        "{} lies within {}, which a restore only reads; choose another --data-dir, or move the \
         original away first",
        Quoted(to),
        Quoted(from)
    );
    Ok(())
}

struct RestoreReport<'a> {
    flags: &'a Flags,
    name: &'a str,
    from: &'a Path,
    content: String,
    provenance: Provenance,
}

impl RestoreReport<'_> {
    /// What may be lost, or may surprise.
    fn warnings(&self) -> Vec<String> {
        let Provenance { owner, was_rejoining, torn_bytes, bad_metadata_copy } = &self.provenance;
        let mut warnings = Vec::new();
        if owner.is_replicated() {
            warnings.push(
                "This was one member's copy of the log. Writes that the cluster acknowledged \
                 without this member are lost. Its last entries may never have been committed, and \
                 now take effect, though their clients got an error or no reply. Never start a \
                 member of the old cluster again."
                    .to_owned(),
            );
        }
        if *was_rejoining {
            warnings.push(
                "This member was new, wiped or repaired, and had not yet caught up, so it may lack \
                 much of the log. Restore from another member if one is left."
                    .to_owned(),
            );
        }
        if *torn_bytes > 0 {
            warnings.push(format!(
                "The log ended in {torn_bytes} bytes of a write that a crash interrupted. They are \
                 left out, as a start would trim them."
            ));
        }
        if let Some(place) = bad_metadata_copy {
            warnings.push(format!("The other copy of the metadata made up for damage to {place}."));
        }
        warnings
    }
}

impl fmt::Display for RestoreReport<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { flags, name, content, .. } = self;
        let to = flags.data_dir.join(name);
        writeln!(out, "Restored {} into {}: {content}.", Quoted(self.from), Quoted(&to))?;
        for warning in self.warnings() {
            writeln!(out, "\n{}", textwrap::fill(&format!("Warning: {warning}"), LINE_WIDTH))?;
        }
        let (data_dir, name) = (Quoted(&flags.data_dir), Quoted(Path::new(name)));
        let serve = format!("walnode serve --data-dir {data_dir} --name {name}");
        let Some(member) = &flags.cluster else {
            return writeln!(out, "\nIt is a lone node. To start it:\n  {serve}");
        };
        let address = Quoted(Path::new(&member.address));
        writeln!(out, "\nIt is the only member of a new cluster. To start it:")?;
        writeln!(out, "  {serve} --listen {address}")?;
        writeln!(out, "Then start each other member on an empty directory, with --join {address}")
    }
}
