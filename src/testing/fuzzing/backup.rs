//! A backup's stream, from its bytes to the directory that they become.

use std::sync::LazyLock;
use std::time::Duration;

use super::{SOUND, edited, open};
use crate::backup::{CopyError, Decoder, Import, NewOwner, Part, Sessions};
use crate::error::Error;
use crate::testing::disk::SimDisk;

/// A log with a base, entries and a newer snapshot.
static STREAM: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let engine = open(&SOUND.fork(0)).expect("the directory is sound");
    let sessions = Sessions::new(1 << 20, Duration::from_secs(3600));
    let read = sessions.begin(&engine, &"test".into()).and_then(|id| sessions.read(id, 0));
    let Ok((part, true)) = read else { panic!("the backup does not fit in one part") };
    part.data
});

/// Edits a sound stream, which must then be refused cleanly, or give a directory that verifies. The
/// first byte picks the size of a part.
pub fn backup(input: &[u8]) {
    is_taken(input);
}

pub(super) fn is_taken(input: &[u8]) -> bool {
    let [part_bytes, edits @ ..] = input else { return false };
    let stream = edited(&STREAM, edits);
    let receive = || {
        let mut import = Import::begin(&SimDisk::new(0).dir(), NewOwner::Backup, 400)?;
        let mut decoder = Decoder::default();
        for data in stream.chunks(usize::from(*part_bytes) + 1) {
            let checksum = crc32fast::hash(&[&decoder.next_number().to_le_bytes(), data].concat());
            decoder.feed(&Part { data: data.to_vec(), checksum }, |piece| import.take(piece))?;
        }
        import.finish(&|_, _| {})
    };
    match receive() {
        Ok(_) => true,
        Err(CopyError::Storage(error @ Error::Io { .. })) => panic!("no file has failed: {error}"),
        Err(error) => {
            assert!(stream != *STREAM, "a sound stream was refused: {error}");
            false
        }
    }
}
