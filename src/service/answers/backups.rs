//! Answers `backup_begin` and `backup_read`, alone or in a cluster. Both may wait for the disk.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};

use crate::backup::{SessionError, Sessions};
use crate::protocol::{Answer, Code, Failure, Reply};
use crate::store::StateMachine;
use crate::store::engine::Engine;

/// The caller has seen to it that `engine` holds every write that was acknowledged.
pub(crate) fn begin(
    sessions: &Sessions,
    engine: &Engine<impl StateMachine>,
    client: &Arc<str>,
) -> Answer {
    Ok(Reply::BackupBeginOk { backup: sessions.begin(engine, client)? })
}

pub(crate) fn read(sessions: &Sessions, backup: u64, number: u64) -> Answer {
    let (part, last) = sessions.read(backup, number)?;
    let data_base64 = BASE64_STANDARD.encode(&part.data);
    Ok(Reply::BackupReadOk { data_base64, checksum: part.checksum, last })
}

impl From<SessionError> for Failure {
    fn from(error: SessionError) -> Self {
        match error {
            SessionError::Storage(error) => error.into(),
            SessionError::TooMany => Code::Unavailable.because(error.to_string()),
            SessionError::Unknown => Code::NotFound.because(error.to_string()),
            SessionError::OutOfTurn(_) => Code::PreconditionFailed.because(error.to_string()),
        }
    }
}
