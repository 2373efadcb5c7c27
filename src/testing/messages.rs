//! Members' messages, for tests of what carries them.

use crate::cluster::wire::{Blob, Body, Call, Counter, SnapshotId};
use crate::cluster::{Credentials, Message, Outgoing};

pub fn call<R>(id: u64, call: &Call) -> Outgoing<'_, R> {
    let body = Body::Call { id, sent_us: 0, unheard_ms: None, fragmented_bytes: None, call };
    Message { sender: Credentials::default(), to: None, body }
}

pub fn chunk(data: Blob) -> Call {
    let zero = Counter(0);
    let snapshot = SnapshotId { offset: zero, term: zero, size_bytes: zero, checksum: 0 };
    Call::Chunk { snapshot, position: zero, data }
}
