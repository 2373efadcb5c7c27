//! The code that a client gets for each error of the layers below.

use crate::cluster::ClusterError;
use crate::error::Error;
use crate::protocol::{Code, Failure, Hint};

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let text = error.to_string();
        match error {
            Error::Compacted { first_offset, .. } => {
                Code::NotFound.because(text).with(Hint::FirstOffset(first_offset.0))
            }
            Error::NotFound { .. } | Error::Lost { .. } => Code::NotFound.because(text),
            Error::TooLarge { .. } => {
                Code::Malformed.because(format!("{text}; see --max-entry-bytes"))
            }
            Error::Refused { .. } => Code::Unavailable.because(text),
            Error::Damaged(_) => Self { is_damage: true, ..Code::Crash.because(text) },
            _ => Code::Crash.because(text),
        }
    }
}

impl From<ClusterError> for Failure {
    fn from(error: ClusterError) -> Self {
        match error {
            ClusterError::Unavailable(why) => Code::Unavailable.because(why),
            ClusterError::Uncertain(why) => Code::Crash.because(why),
            ClusterError::TimedOut(why) => Code::Timeout.because(why),
            ClusterError::NoSuchMember(why) => Code::NotFound.because(why),
            ClusterError::Rejected(why) => Code::PreconditionFailed.because(why),
            ClusterError::Store(error) => error.into(),
        }
    }
}
