//! Why a backup or a restore failed.

use std::path::PathBuf;

use crate::audit::damage::DamagedPlace;
use crate::error::{Error, Quoted};

#[derive(Debug, thiserror::Error)]
pub(crate) enum CopyError {
    #[error(transparent)]
    Storage(#[from] Error),

    #[error(
        "{} is not empty, and nothing is ever overwritten; move it away, or choose another \
         directory",
        Quoted(.0)
    )]
    NotEmpty(PathBuf),

    #[error(
        "{} belongs to a node that is running; stop it first, or take a copy with `walnode backup` \
         and restore that",
        Quoted(.0)
    )]
    Running(PathBuf),

    #[error("{} holds no log", Quoted(.0))]
    NoLog(PathBuf),

    #[error(
        "{} holds the state of a program that embeds the library, which no node can read; copy its \
         files instead",
        Quoted(.0)
    )]
    NotANode(PathBuf),

    #[error(
        "{dir} is damaged: {first}. Restore from another backup or member if there is one. \
         Otherwise copy the directory, run `walnode repair` on the copy to see what can be saved, \
         and restore from the repaired copy. `walnode verify {dir}` lists all damage",
        dir = Quoted(path)
    )]
    DamagedSource { path: PathBuf, first: Box<DamagedPlace> },

    #[error(
        "the copy in {} does not read back as it was written, so that disk may be faulty: {problem}",
        Quoted(path)
    )]
    BadCopy { path: PathBuf, problem: String },

    #[error("the server sent a backup that makes no sense: {0}")]
    Garbled(&'static str),
}
