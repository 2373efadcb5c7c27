//! Why a member could not do what it was asked.

use crate::error::Error;

/// How the error of a write ends if its outcome is not known.
pub(crate) const MAY_TAKE_EFFECT: &str = "; the write may or may not take effect";

#[derive(Debug, thiserror::Error)]
pub(crate) enum ClusterError {
    /// The request had no effect, and never will have. For a write, no log ever took it.
    #[error("{0}")]
    Unavailable(String),
    /// Something failed on the way, and the request may have had an effect.
    #[error("{0}")]
    Uncertain(String),
    /// The outcome did not come in time, and the request may have had an effect.
    #[error("{0}")]
    TimedOut(String),
    /// A change of the members names one that the cluster does not have.
    #[error("{0}")]
    NoSuchMember(String),
    /// A change of the members had no effect, and asking again at once would not help.
    #[error("{0}")]
    Rejected(String),
    /// This member's own store refused or failed.
    #[error(transparent)]
    Store(#[from] Error),
}
