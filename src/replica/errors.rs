//! The public error for each of the cluster's.

use super::core::Ending;
use crate::cluster::{ClusterError, MAY_TAKE_EFFECT};
use crate::error::Error;

pub(super) fn public(error: ClusterError) -> Error {
    match error {
        ClusterError::Unavailable(cause) => Error::Unavailable { cause },
        ClusterError::Uncertain(why) | ClusterError::TimedOut(why) => {
            // The public error says that itself.
            Error::Uncertain { cause: why.trim_end_matches(MAY_TAKE_EFFECT).to_owned() }
        }
        ClusterError::NoSuchMember(cause) | ClusterError::Rejected(cause) => rejected(cause),
        ClusterError::Store(error) => error,
    }
}

/// The cluster words its remedies for the server's operator.
pub(super) fn ended(ending: Ending) -> Error {
    rejected(ending.to_string().replace("`--join`", "`ReplicaOptions::join`"))
}

pub(super) fn rejected(cause: impl ToString) -> Error {
    Error::Rejected { cause: cause.to_string() }
}
