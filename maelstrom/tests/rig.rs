//! Starts the programs as Maelstrom would, around a real node or a scripted one.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::common::{Node, Sandbox, WALNODE, eventually, init};

/// A real node, whose files are in `data/n1`.
pub const NODE: &str = "walnode --data-dir data";

/// Starts `command`, which may name the examples, with its stderr going to the file `log`.
pub fn spawn(sandbox: &Sandbox, command: &str) -> Node {
    let examples = Path::new(WALNODE).with_file_name("examples");
    for program in ["maelstrom-faults", "maelstrom-txn"] {
        assert!(examples.join(program).exists(), "run `cargo build --examples` first");
    }
    fs::write(sandbox.path("log"), "").unwrap();
    let script = format!("PATH=$0:$PATH; exec {command} 2>>log");
    Node::spawn(sandbox.command("sh").args(["-c", &script]).arg(examples))
}

/// As [`spawn`], and initializes it as the lone node `n1`.
pub fn start(sandbox: &Sandbox, command: &str) -> Node {
    let mut node = spawn(sandbox, command);
    node.ok(init("n1", &["n1"]));
    node
}

/// Returns the command for a node that answers each line with the next of `replies`, and is silent
/// after the last. A reply is its `dest` and its body. What the node hears goes to the file `heard`.
pub fn scripted_node(sandbox: &Sandbox, replies: &[(&str, Value)]) -> &'static str {
    let mut script = String::new();
    for (dest, body) in replies {
        let reply = json!({"src": "n1", "dest": dest, "body": body});
        script += &format!("read -r line; printf '%s\\n' \"$line\" >>heard; echo '{reply}'\n");
    }
    fs::write(sandbox.path("script"), script + "cat >>heard\n").unwrap();
    "sh script"
}

pub fn init_ok() -> (&'static str, Value) {
    ("c0", json!({"type": "init_ok", "in_reply_to": 1}))
}

pub fn error(in_reply_to: u64, code: u64) -> Value {
    json!({"type": "error", "in_reply_to": in_reply_to, "code": code, "text": "scripted"})
}

/// A client's request to `n1`.
pub fn from_client(mut body: Value) -> Value {
    body["msg_id"] = 7.into();
    json!({"src": "c1", "dest": "n1", "body": body})
}

pub fn read(sandbox: &Sandbox, file: &str) -> String {
    fs::read_to_string(sandbox.path(file)).unwrap()
}

pub fn wait_for_log(sandbox: &Sandbox, text: &str) {
    eventually(&format!("the log says {text:?}"), || read(sandbox, "log").contains(text));
}
