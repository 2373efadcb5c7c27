//! Members of every release that states version 2 of their protocol must understand each other.
//!
//! A frame holds no names, so moving a field or a variant changes its meaning and breaks no other test.
//! If a change here is meant, it needs a new `PROTOCOL_VERSION`.

use serde_json::{Value, json};

use crate::cluster::Message;
use crate::cluster::wire::Body;
use crate::net::frame;
use crate::net::handshake::{Hello, Reply};
use crate::net::opening::MEMBER_MAGIC;
use crate::state::Receipt;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn each_message_has_its_released_bytes_and_its_released_json() {
    let released = include_str!("../../fixtures/format/v2/messages.txt");
    let mut changed = Vec::new();
    for (released_hex, text) in released.lines().map(|line| line.split_once(' ').unwrap()) {
        let bytes = postcard::to_stdvec(&serde_json::from_str::<Body<Receipt>>(text).unwrap());
        let bytes = bytes.unwrap();
        let decoded: Body<Receipt> = postcard::from_bytes(&bytes).unwrap();
        assert_eq!(json!(decoded), text.parse::<Value>().unwrap());
        if hex(&bytes) != released_hex {
            changed.push(format!("{} {text}", hex(&bytes)));
        }
    }
    assert!(changed.is_empty(), "these have changed:\n{}", changed.join("\n"));
}

/// These stay the same in every version, so that a member can tell why it is refused.
#[test]
fn the_handshake_and_the_start_of_a_message_have_their_released_bytes() {
    assert_eq!(MEMBER_MAGIC[..], b"\xF7walnode"[..]);
    let [name, address, callee, machine] = ["a", "b", "c", "d"].map(str::to_owned);
    let greeting = frame::encode(&Hello { name, address, callee, machine }).unwrap();
    assert_eq!(hex(&greeting), "0800000032e90e0dea4ee4aa0161016201630164");
    let replies = [Reply::Welcome, Reply::Refused("no".to_owned()), Reply::Received(300)];
    let payloads = replies.map(|reply| hex(&reply.frame()[frame::HEADER_BYTES..]));
    assert_eq!(payloads, ["00", "01026e6f", "02ac02"]);

    let identity = format!("{:032x}", 0xabc1);
    let cluster = json!({"id": identity, "is_bound": true});
    let sender =
        json!({"version": 2, "founders": 3, "cluster": cluster, "addresses": 4, "member": 5});
    let text = json!({"sender": sender, "to": 6, "body": "working"}).to_string();
    let message: Message<Receipt> = serde_json::from_str(&text).unwrap();
    let expected = [&[2, 3, 32], identity.as_bytes(), &[1, 4, 1, 5, 1, 6, 2]].concat();
    assert_eq!(postcard::to_stdvec(&message).unwrap(), expected);
}
