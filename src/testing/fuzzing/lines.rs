//! The node's input, from bytes to requests.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use crate::protocol::{Framer, Incoming};

/// The messages must be the same however the input is cut into reads. The first byte picks the size
/// of a read, and the second the limit on a message.
pub fn input_lines(input: &[u8]) {
    let [read_bytes, limit, text @ ..] = input else { return };
    let messages = |read_bytes: usize| {
        let mut framer = Framer::new(Arc::new(AtomicUsize::new(16 << (limit % 8))));
        let mut messages = Vec::new();
        text.chunks(read_bytes)
            .chain([&[][..]])
            .for_each(|read| framer.feed(read, &mut |message| messages.push(message)));
        messages.iter().map(describe).collect::<Vec<_>>()
    };
    assert_eq!(messages(usize::from(*read_bytes) + 1), messages(usize::MAX));
}

fn describe(incoming: &Incoming) -> String {
    match incoming {
        Incoming::Request { reply_to, request, .. } => format!("{:?} {request:?}", reply_to.msg_id),
        Incoming::Peer(peer) => format!("{}: {}", peer.line_number, peer.rpc),
        Incoming::Unanswerable { line_number, problem } => format!("{line_number}: {problem}"),
    }
}
