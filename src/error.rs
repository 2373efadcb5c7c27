//! What can go wrong, and how it is put to a person.

use std::fmt::{self, Write};
use std::io;
use std::path::{Path, PathBuf};

use crate::units::Offset;

/// The result of a storage operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a storage operation failed. Each message names the cause and, where there is one, the remedy.
///
/// The variant says what became of the call, and [`kind`](Self::kind) says why. The message includes
/// that of the [`source`](std::error::Error::source), so it is whole by itself. `?` converts an error
/// to an [`io::Error`], from which [`io::Error::downcast`] gets it back.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file operation failed.
    #[error("cannot {action} {}: {cause}", Quoted(path))]
    #[non_exhaustive]
    Io {
        /// What was tried, such as `"sync"`.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// What the operating system said.
        #[source]
        cause: io::Error,
    },

    /// Stored data is missing or fails its checks. The files were left as they are.
    #[error(
        "{0}; run `walnode verify {dir}` to see all damage, then `walnode repair {dir}`, unless it \
         is a cluster member's, which heals itself",
        dir = Quoted(.0.directory())
    )]
    Damaged(Box<Damage>),

    /// A file is in a format that this version does not know. The files were left as they are.
    #[error(
        "{} is in format version {version}, which this walnode cannot read; use a newer one",
        Quoted(path)
    )]
    #[non_exhaustive]
    UnknownVersion {
        /// The file.
        path: PathBuf,
        /// The version that it states.
        version: u32,
    },

    /// The directory is already open, in this process or another.
    #[error(
        "{} is in use; stop the process that holds it, or choose another directory",
        Quoted(path)
    )]
    #[non_exhaustive]
    Locked {
        /// The directory.
        path: PathBuf,
    },

    /// The directory belongs to another node, or to a member of a cluster.
    #[error("{} belongs to {owner}, not to {claimant}", Quoted(path))]
    #[non_exhaustive]
    WrongOwner {
        /// The directory.
        path: PathBuf,
        /// Whose it is.
        owner: String,
        /// Who tried to open it.
        claimant: String,
    },

    /// The offset is below the log's first.
    #[error("offset {offset} was compacted; the log starts at {first_offset}")]
    #[non_exhaustive]
    Compacted {
        /// The offset asked for.
        offset: Offset,
        /// The first offset that the log holds.
        first_offset: Offset,
    },

    /// No entry has this offset yet.
    #[error("no entry has offset {offset}; the next append gets {next_offset}")]
    #[non_exhaustive]
    NotFound {
        /// The offset asked for.
        offset: Offset,
        /// The end of the log.
        next_offset: Offset,
    },

    /// The entry was damaged, and `walnode repair` gave it up.
    #[error("the entry at offset {offset} was damaged, and given up by `walnode repair`")]
    #[non_exhaustive]
    Lost {
        /// The offset asked for.
        offset: Offset,
    },

    /// The log was cut off below where a [`Follower`](crate::Follower) stood, so entries that it has
    /// given may be gone or replaced. Or it was cut off below an entry that was still to be waited for.
    #[error("the log was truncated; the entries from offset {offset} on may have been replaced")]
    #[non_exhaustive]
    Truncated {
        /// The entries below this offset are as they were.
        offset: Offset,
    },

    /// A [`Follower`](crate::Follower) has given every entry of a log that is closed, or has failed.
    #[error("the log is closed or has failed, so no more entries will come")]
    Closed,

    /// An entry, a batch or a snapshot item is over its limit. Nothing was written.
    #[error("{what} of {size_bytes} bytes is over the limit of {limit_bytes}")]
    #[non_exhaustive]
    TooLarge {
        /// What was too large.
        what: &'static str,
        /// Its size.
        size_bytes: u64,
        /// The most that is allowed.
        limit_bytes: u64,
    },

    /// This change was refused, and had no effect.
    ///
    /// On a disk that is full or nearly so, and after a failed write, the log carries on once
    /// writing works again. After a failed sync it must be opened anew.
    #[error("writes are refused: {cause}")]
    #[non_exhaustive]
    Refused {
        /// The reason, in words.
        cause: String,
        /// What [`Error::kind`] gives.
        kind: ErrorKind,
        /// What the operating system said, if the failure was its own.
        source: Option<io::Error>,
    },

    /// The entries have offsets but could not be made durable. They may still turn up in the log.
    #[error("the write may or may not have been stored: {cause}")]
    #[non_exhaustive]
    Uncertain {
        /// The failure.
        cause: String,
        /// What [`Error::kind`] gives.
        kind: ErrorKind,
        /// What the operating system said, if the failure was its own.
        source: Option<io::Error>,
    },

    /// A [`StateMachine`](crate::StateMachine) failed or panicked, or called its own store.
    #[error("the state machine failed: {0}")]
    StateMachine(#[source] Box<dyn std::error::Error + Send + Sync>),

    /// A `Replica` cannot serve just now, as when its cluster has no leader. The call had no effect, so
    /// it is safe to try again, on any member.
    #[error("the cluster is unavailable: {cause}")]
    #[non_exhaustive]
    Unavailable {
        /// The reason, in words.
        cause: String,
        /// What [`Error::kind`] gives.
        kind: ErrorKind,
    },

    /// A `Replica` was asked for what it cannot do. The call had no effect, and merely trying again
    /// will not help.
    #[error("{cause}")]
    #[non_exhaustive]
    Rejected {
        /// The reason, in words.
        cause: String,
        /// What [`Error::kind`] gives.
        kind: ErrorKind,
        /// What the operating system said, if the failure was its own.
        source: Option<io::Error>,
    },

    /// A `Replica`'s entry is committed and takes effect, but this member cannot say what applying it
    /// returned. That happens when it is sent a snapshot in the entry's place, or is far behind.
    #[error("the entry at offset {offset} is committed, but its output is not known: {cause}")]
    #[non_exhaustive]
    OutputLost {
        /// The entry's offset.
        offset: Offset,
        /// The reason, in words.
        cause: String,
    },
}

/// Why a call failed, for a program to match on. See [`Error::kind`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The disk or the quota is full, or nearly so. Writing works again once space is freed.
    DiskFull,
    /// A sync failed, or another failure left in doubt what the files hold. Open the log again.
    SyncFailed,
    /// Another operation on a file or a socket failed.
    Io,
    /// The call can never work as it was made: its arguments or options are wrong, or it came from a
    /// fork or from inside the state machine.
    Misuse,
    /// Another socket has the address that a `Replica` was to listen on.
    AddressInUse,
    /// The cluster has no member of that name.
    UnknownMember,
    /// This member was removed from its cluster, or was not allowed to join.
    Removed,
    /// The cluster turned down a change of its members.
    Rejected,
    /// The cluster has no leader or did not answer in time, or this member is healing.
    Unavailable,
    /// The state machine or the snapshot policy failed or panicked.
    StateMachine,
    /// See [`Error::Damaged`].
    Damaged,
    /// See [`Error::UnknownVersion`].
    UnknownVersion,
    /// See [`Error::Locked`].
    Locked,
    /// See [`Error::WrongOwner`].
    WrongOwner,
    /// See [`Error::Compacted`].
    Compacted,
    /// See [`Error::NotFound`].
    NotFound,
    /// See [`Error::Lost`].
    Lost,
    /// See [`Error::Truncated`].
    Truncated,
    /// The log or the replica is closed.
    Closed,
    /// See [`Error::TooLarge`].
    TooLarge,
    /// See [`Error::OutputLost`].
    OutputLost,
}

impl Error {
    /// Why the call failed. A full disk is [`ErrorKind::DiskFull`], for example, whether the write was
    /// refused, is uncertain, or was a snapshot's.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Io { action, .. } if action.starts_with("sync") => ErrorKind::SyncFailed,
            Self::Io { .. } if self.is_out_of_space() => ErrorKind::DiskFull,
            Self::Io { cause, .. } if cause.get_ref().is_some_and(|it| it.is::<Misuse>()) => {
                ErrorKind::Misuse
            }
            Self::Io { .. } => ErrorKind::Io,
            Self::StateMachine(cause) if cause.is::<Misuse>() => ErrorKind::Misuse,
            Self::StateMachine(_) => ErrorKind::StateMachine,
            Self::Refused { kind, .. }
            | Self::Uncertain { kind, .. }
            | Self::Unavailable { kind, .. }
            | Self::Rejected { kind, .. } => *kind,
            Self::Damaged(_) => ErrorKind::Damaged,
            Self::UnknownVersion { .. } => ErrorKind::UnknownVersion,
            Self::Locked { .. } => ErrorKind::Locked,
            Self::WrongOwner { .. } => ErrorKind::WrongOwner,
            Self::Compacted { .. } => ErrorKind::Compacted,
            Self::NotFound { .. } => ErrorKind::NotFound,
            Self::Lost { .. } => ErrorKind::Lost,
            Self::Truncated { .. } => ErrorKind::Truncated,
            Self::Closed => ErrorKind::Closed,
            Self::TooLarge { .. } => ErrorKind::TooLarge,
            Self::OutputLost { .. } => ErrorKind::OutputLost,
        }
    }

    /// Wraps a state machine's own error, for [`StateMachine`](crate::StateMachine) methods to return.
    pub fn state_machine(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::StateMachine(cause.into())
    }

    /// The error for a panic of the user's code, which has been caught.
    pub(crate) fn from_panic(panic: Box<dyn std::any::Any + Send>) -> Self {
        Self::state_machine(format!("it panicked: {}", panic_message(&*panic)))
    }

    pub(crate) fn refused(kind: ErrorKind, cause: impl Into<String>) -> Self {
        Self::Refused { cause: cause.into(), kind, source: None }
    }

    pub(crate) fn uncertain(kind: ErrorKind, cause: impl Into<String>) -> Self {
        Self::Uncertain { cause: cause.into(), kind, source: None }
    }

    /// This failure, for a caller whose entries have offsets.
    pub(crate) fn to_uncertain(&self) -> Self {
        SharedError::of(self).to_uncertain()
    }

    /// For a caller whose own entries never got an offset: the failure was of earlier ones.
    pub(crate) fn into_refusal(self) -> Self {
        match self {
            Self::Uncertain { cause, kind, source } => Self::Refused { cause, kind, source },
            error => error,
        }
    }

    fn io_error(&self) -> Option<&io::Error> {
        std::error::Error::source(self)?.downcast_ref()
    }

    pub(crate) fn is_out_of_descriptors(&self) -> bool {
        // `ENFILE` and `EMFILE`, which are the same on every Unix, and have no `ErrorKind`.
        cfg!(unix)
            && matches!(self, Self::Io { cause, .. } if matches!(cause.raw_os_error(), Some(23 | 24)))
    }

    pub(crate) fn is_out_of_space(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), StorageFull | QuotaExceeded))
    }

    /// Whether what has the file's name is another user's, or no file at all.
    pub(crate) fn is_foreign_file(&self) -> bool {
        use io::ErrorKind::{InvalidInput, PermissionDenied};
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), PermissionDenied | InvalidInput))
    }

    pub(crate) fn is_missing_file(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        use ErrorKind::*;
        let kind = match (error.io_error(), error.kind()) {
            (Some(source), _) => source.kind(),
            (None, DiskFull) => io::ErrorKind::StorageFull,
            (None, Misuse | TooLarge | WrongOwner) => io::ErrorKind::InvalidInput,
            (None, Damaged | Lost) => io::ErrorKind::InvalidData,
            (None, NotFound | Compacted | Truncated | UnknownMember) => io::ErrorKind::NotFound,
            (None, UnknownVersion) => io::ErrorKind::Unsupported,
            (None, Locked) => io::ErrorKind::ResourceBusy,
            (None, _) => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// Gives the [`Error::Io`] or [`Error::StateMachine`] that holds it the kind [`ErrorKind::Misuse`].
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Misuse(pub &'static str);

/// A failure that strikes many callers, each of whom needs an [`Error`] of its own.
#[derive(Clone, PartialEq)]
pub(crate) struct SharedError {
    pub kind: ErrorKind,
    pub text: String,
    /// The operating system's error number, if the failure was its own.
    errno: Option<i32>,
}

impl SharedError {
    pub fn new(kind: ErrorKind, text: &str) -> Self {
        Self { kind, text: text.to_owned(), errno: None }
    }

    pub fn of(error: &Error) -> Self {
        let text = match error {
            Error::Uncertain { cause, .. } => cause.clone(),
            error => error.to_string(),
        };
        Self { kind: error.kind(), text, errno: error.io_error().and_then(io::Error::raw_os_error) }
    }

    pub fn to_uncertain(&self) -> Error {
        let source = self.errno.map(io::Error::from_raw_os_error);
        Error::Uncertain { cause: self.text.clone(), kind: self.kind, source }
    }
}

/// The messages of `error` and its sources, without those that are already quoted, as an [`Error`]
/// quotes its own source.
pub(crate) fn with_sources(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = error.to_string();
    for source in std::iter::successors(error.source(), |it| it.source()) {
        let message = source.to_string();
        if !text.contains(&message) {
            text = format!("{text}: {message}");
        }
    }
    text
}

pub(crate) fn panic_message(panic: &(dyn std::any::Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}

/// [`Error::TooLarge`], unless `what` is within its limit.
pub(crate) fn within(what: &'static str, size_bytes: u64, limit_bytes: u64) -> Result<()> {
    if size_bytes > limit_bytes {
        return Err(Error::TooLarge { what, size_bytes, limit_bytes });
    }
    Ok(())
}

/// Where stored data is damaged, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The damaged or missing file.
    pub path: PathBuf,
    /// The byte of the file at which the failed check starts.
    pub byte: u64,
    /// The first entry that cannot be read, if the damage is to entries.
    pub offset: Option<Offset>,
    /// The check that failed, in words.
    pub problem: String,
}

impl Damage {
    fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} is damaged at byte {}", Quoted(&self.path), self.byte)?;
        if let Some(offset) = self.offset {
            write!(formatter, ", offset {offset}")?;
        }
        write!(formatter, ": {}", self.problem)
    }
}

/// Shows a path so that it can neither steer a terminal nor run as a command when pasted.
pub(crate) struct Quoted<'a>(pub &'a Path);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self.0.to_string_lossy();
        if !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "/._-+".contains(c)) {
            return formatter.write_str(&text);
        }
        formatter.write_char('\'')?;
        for character in text.chars() {
            match character {
                '\'' => formatter.write_str(r"'\''")?,
                '"' | '\\' => formatter.write_char(character)?,
                _ => write!(formatter, "{}", character.escape_debug())?,
            }
        }
        formatter.write_char('\'')
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_quoted_only_when_a_shell_or_terminal_would_act_on_it() {
        let shown = |path: &str| Quoted(Path::new(path)).to_string();
        assert_eq!(shown("data/n1"), "data/n1");
        assert_eq!(shown("$(it's) \x1b[2J"), r"'$(it'\''s) \u{1b}[2J'");
    }
}
