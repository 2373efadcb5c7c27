//! A member's connection, from its first byte to the messages that are delivered.

use std::cell::RefCell;
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use crate::cluster::wire::{Body, Call};
use crate::cluster::{Contact, Heading, Message, batch};
use crate::codec::Fields;
use crate::net::frame::{self, HEADER_BYTES};
use crate::net::handshake::Hello;
use crate::net::opening::{MEMBER_MAGIC, Opening};
use crate::net::{Caller, Connection, Recipient, Role, Stream, TcpTransport};
use crate::state::{Receipt, State};

const MACHINE: &str = "fuzzed";

/// The same must be delivered however the input is cut into reads, and only under the name in the
/// certificate.
///
/// The first byte picks the size of a read. The second picks whether a sound greeting comes first, and
/// whether the rest is sent as it is, or is payloads, each after its length, that get sound headers.
pub fn frames(input: &[u8]) {
    delivered(input);
}

fn delivered(input: &[u8]) -> Vec<Vec<u8>> {
    let [read_bytes, choice, rest @ ..] = input else { return Vec::new() };
    let bytes = connection_bytes(*choice, rest);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let in_pieces = runtime.block_on(serve(&bytes, usize::from(*read_bytes) + 1));
    assert_eq!(in_pieces, runtime.block_on(serve(&bytes, bytes.len() + 1)));
    in_pieces
}

fn connection_bytes(choice: u8, rest: &[u8]) -> Vec<u8> {
    let mut bytes = if choice % 16 == 15 { Vec::new() } else { MEMBER_MAGIC.to_vec() };
    if choice & 0x30 != 0x30 {
        let [name, address, callee, machine] = ["n2", "n2:1", "n1", MACHINE].map(str::to_owned);
        bytes.extend(frame::encode(&Hello { name, address, callee, machine }).unwrap());
    }
    let mut rest = Fields(rest);
    while choice & 0xC0 != 0xC0
        && let Some(length) = rest.u8()
    {
        let payload = rest.take(rest.0.len().min(length.into())).unwrap();
        let mut frame = [&[0; HEADER_BYTES], payload].concat();
        frame::seal(&mut frame);
        bytes.extend(frame);
    }
    [&bytes, rest.0].concat()
}

async fn serve(bytes: &[u8], read_bytes: usize) -> Vec<Vec<u8>> {
    let (mut sending, receiving) = tokio::io::duplex(read_bytes);
    let send = async move { _ = sending.write_all(bytes).await };
    let delivered = Delivered::default();
    let receive = async {
        let mut stream = Stream::new(tokio::io::join(receiving, tokio::io::sink()));
        if stream.opening().await == Some(Opening::Member) {
            let own = Contact { name: "n1".to_owned(), address: "n1:1".to_owned() };
            let transport = TcpTransport::new(&own, None, Duration::from_secs(1), MACHINE).unwrap();
            let caller = Caller { name: "n2".to_owned(), role: Role::Member };
            transport.serve(Connection { stream, caller, from: String::new() }, &delivered).await;
        }
    };
    tokio::join!(send, receive);
    delivered.0.into_inner()
}

/// Each message, encoded again.
#[derive(Default)]
struct Delivered(RefCell<Vec<Vec<u8>>>);

impl Recipient<Receipt> for Delivered {
    fn receive(
        &self,
        sender: &Contact,
        message: Message<Receipt>,
        size_bytes: usize,
    ) -> Result<(), &'static str> {
        assert_eq!(sender.name, "n2");
        if let Body::Call { call, .. } = &message.body {
            assert!(call.bulk_bytes() < size_bytes, "more was decoded than was sent");
            match call {
                Call::Append(append) => _ = append.decode_entries(|_| true),
                Call::Forward { batch: bytes, .. } => _ = batch::decode::<State>(&bytes.0),
                _ => {}
            }
        }
        self.0.borrow_mut().push(postcard::to_stdvec(&message).unwrap());
        Ok(())
    }

    fn refuses(&self, _: &Contact, heading: &Heading) -> bool {
        heading.credentials().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::wire::Blob;
    use crate::testing::messages::{call, chunk};

    #[test]
    fn mutated_messages_are_refused_cleanly_or_delivered() {
        let calls = [Call::RecoveryProbe, chunk(Blob(vec![7; 20]))];
        let sound =
            calls.each_ref().map(|it| postcard::to_stdvec(&call::<Receipt>(1, it)).unwrap());
        let input =
            sound.iter().flat_map(|payload| [&[payload.len() as u8], &payload[..]].concat());
        let input: Vec<_> = [0, 0].into_iter().chain(input).collect();
        assert_eq!(delivered(&input), sound);

        let mut counts = [0; 3];
        for seed in 0..2000 {
            println!("seed {seed}");
            let (mut rng, mut input) = (fastrand::Rng::with_seed(seed), input.clone());
            input[..2].fill_with(|| rng.u8(..));
            for _ in 0..rng.usize(..4) {
                let place = rng.usize(2..input.len());
                input[place] = if rng.bool() { rng.u8(..16) } else { rng.u8(..) };
            }
            counts[delivered(&input).len().min(2)] += 1;
        }
        assert!(counts.iter().all(|&count| count > 100), "{counts:?}");
    }
}
