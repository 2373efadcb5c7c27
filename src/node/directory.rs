//! Where in the data directory a node keeps its files.

use std::path::Path;

use crate::disk::Dir;
use crate::error::{Error, Quoted};
use crate::log::format::metadata::METADATA_NAMES;

/// Opens the directory of the node called `name`, and creates it if need be.
pub(super) fn node_directory(data_dir: &Path, name: &str) -> Result<Dir, Error> {
    let path = data_dir.join(name);
    if holds_a_log(data_dir) {
        tracing::warn!(
            "{} holds a log itself, but this node keeps its own in {}; `--data-dir` names the \
             directory above a node's",
            Quoted(data_dir),
            Quoted(&path)
        );
    }
    Dir::create(&path)
}

/// Whether `dir` itself has a log's files, as a node's directory does and a data directory does not.
pub(crate) fn holds_a_log(dir: &Path) -> bool {
    METADATA_NAMES.iter().any(|name| dir.join(name).exists())
}
