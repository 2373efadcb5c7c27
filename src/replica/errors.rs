//! The public error for each of the cluster's.

use std::io;

use super::core::Ending;
use crate::cluster::{ClusterError, MAY_TAKE_EFFECT};
use crate::error::{Error, ErrorKind};

/// The layers below advise a server's operator. These are the library's words for the same advice.
const LIBRARY_TERMS: [(&str, &str); 5] = [
    ("`--join`", "`ReplicaOptions::join`"),
    ("`--advertise`", "`ReplicaOptions::advertise`"),
    ("`walnode member remove`", "`Replica::remove_member`"),
    ("give --tls-ca, --tls-cert and --tls-key", "use `ReplicaOptions::tls`"),
    ("give --insecure", "use `ReplicaOptions::insecure`"),
];

pub(super) fn in_library_terms(text: &str) -> String {
    LIBRARY_TERMS.iter().fold(text.to_owned(), |text, (flag, option)| text.replace(flag, option))
}

pub(super) fn public(error: ClusterError) -> Error {
    match error {
        ClusterError::Unavailable(cause) => unavailable(cause),
        ClusterError::Uncertain(why) | ClusterError::TimedOut(why) => {
            // The public error adds its own words about an uncertain outcome.
            Error::uncertain(ErrorKind::Unavailable, why.trim_end_matches(MAY_TAKE_EFFECT))
        }
        ClusterError::NoSuchMember(cause) => rejected_as(ErrorKind::UnknownMember, cause),
        ClusterError::Rejected(cause) => rejected_as(ErrorKind::Rejected, in_library_terms(&cause)),
        ClusterError::Store(error) => error,
    }
}

/// The error for a member that cannot go on.
pub(super) fn ended(ending: Ending) -> Error {
    let kind = match ending {
        Ending::Removed(_) => ErrorKind::Removed,
        _ => ErrorKind::Closed,
    };
    rejected_as(kind, in_library_terms(&ending.to_string()))
}

pub(super) fn unavailable(cause: impl Into<String>) -> Error {
    Error::Unavailable { cause: in_library_terms(&cause.into()), kind: ErrorKind::Unavailable }
}

/// For options that cannot work.
pub(super) fn rejected(cause: impl ToString) -> Error {
    rejected_as(ErrorKind::Misuse, cause)
}

pub(super) fn rejected_as(kind: ErrorKind, cause: impl ToString) -> Error {
    Error::Rejected { cause: cause.to_string(), kind, source: None }
}

/// For a socket or a TLS file that cannot be used.
pub(super) fn rejected_by_io(error: io::Error) -> Error {
    let kind = match error.kind() {
        io::ErrorKind::AddrInUse => ErrorKind::AddressInUse,
        io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => ErrorKind::Misuse,
        _ => ErrorKind::Io,
    };
    Error::Rejected { cause: in_library_terms(&error.to_string()), kind, source: Some(error) }
}
