//! Input that is no request, and requests that no server survives.

use serde_json::json;

use super::go_betweens::Puppet;
use crate::common::{Sandbox, append};
use crate::rig::Server;

#[test]
fn a_bare_message_that_looks_like_a_reply_is_not_dropped_in_silence() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let input = [json!({"type": "payment_ok", "id": 7}), append("a")];
    for (flags, code, replies) in [("--strict", 1, 0), ("", 0, 1)] {
        let mut client = sandbox.walnode(&format!("connect {flags} --server {}", server.address));
        client.send(input.clone());
        let exit = client.finish();
        assert_eq!((exit.code, exit.stdout.len()), (Some(code), replies), "{exit:?}");
        assert!(exit.stderr.contains("line 1") && exit.stderr.contains("payment_ok"), "{exit:?}");
    }
    let mut client = server.connect();
    client.send(input);
    assert_eq!(client.reply()["code"], 12);
    assert_eq!(client.reply()["offset"], 1);
}

#[test]
fn a_request_that_breaks_every_connection_is_given_up() {
    let (mut puppet, sandbox) = (Puppet::start(), Sandbox::new());
    let mut client = sandbox.walnode(&format!("connect --timeout 1h --server {}", puppet.address));
    client.send([json!({"type": "read", "key": "k"}), append("a")]);
    for kind in ["read", "wal_append"] {
        for _ in 0..16 {
            assert_eq!(puppet.request()["type"], kind);
            puppet.hang_up();
        }
    }
    assert_eq!(client.reply()["code"], 13);
    let exit = client.wait();
    assert!(exit.code == Some(1) && exit.stderr.contains("line 2 was sent alone"), "{exit:?}");
}
