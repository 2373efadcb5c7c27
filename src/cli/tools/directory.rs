//! From the directory that a person names to the one that holds a log.

use std::path::Path;

use anyhow::bail;

use crate::audit::repair::swap;
use crate::disk::Dir;
use crate::error::{Quoted, Result};
use crate::log::format::metadata::METADATA_NAMES;
use crate::log::format::names::{INCOMPLETE, REPAIRING, SEGMENT};
use crate::log::open::listing::Listing;
use crate::snapshot::format::SNAPSHOT;

pub(super) enum Choice {
    One(Dir),
    /// What to ask of the person.
    Several(String),
}

pub(super) fn choose(path: &Path) -> anyhow::Result<Choice> {
    let dir = Dir::at(path)?;
    if is_a_node(&dir)? {
        return Ok(Choice::One(dir));
    }
    let children = std::fs::read_dir(path)?.flatten().map(|entry| entry.path());
    let mut children: Vec<_> = children.filter(|child| child.is_dir()).collect();
    children.sort();
    let mut nodes = Vec::new();
    let mut unreadable = None;
    for child in children {
        match Dir::at(&child).and_then(|child| Ok((is_a_node(&child)?, child))) {
            Ok((true, child)) => nodes.push(child),
            Ok(_) => {}
            // Such as `lost+found`. It matters only if it may be what was meant.
            Err(error) => unreadable = Some(error),
        }
    }
    match (&nodes[..], unreadable) {
        ([node], _) => Ok(Choice::One(node.clone())),
        ([], Some(error)) => Err(error.into()),
        ([], None) => {
            bail!("{} holds no log; give a node's directory, or its --data-dir", Quoted(path))
        }
        _ => {
            let paths: Vec<_> = nodes.iter().map(|node| Quoted(node.path()).to_string()).collect();
            let (path, paths) = (Quoted(path), paths.join(", "));
            Ok(Choice::Several(format!("{path} holds several nodes; choose one of {paths}")))
        }
    }
}

fn is_a_node(dir: &Dir) -> Result<bool> {
    let is_ours = |name: &String| {
        METADATA_NAMES.contains(&name.as_str())
            || [REPAIRING, INCOMPLETE].contains(&name.as_str())
            || swap::is_record(name)
    };
    let names = dir.list()?;
    if names.iter().any(is_ours) {
        return Ok(true);
    }
    let names = Listing::of(dir, names)?.names;
    Ok(!SEGMENT.among(&names).is_empty() || !SNAPSHOT.among(&names).is_empty())
}
