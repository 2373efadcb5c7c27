//! The Python client, the script of `make cluster`, and the checks of `make chaos`.

use std::path::Path;

use super::go_betweens::Cutter;
use super::run;
use crate::common::{Node, Sandbox, skip};
use crate::rig::{Port, Server};

const CLIENT: &str = include_str!("../../../examples/client.py");

fn has_python(sandbox: &Sandbox) -> bool {
    let check = "import sys; sys.exit(sys.version_info < (3, 10))";
    let status = sandbox.command("python3").args(["-c", check]).status();
    let is_there = status.is_ok_and(|status| status.success());
    if !is_there {
        skip("there is no python3 of version 3.10 or later");
    }
    is_there
}

#[test]
fn the_python_client_stores_each_line_once_across_cut_connections_and_a_refusal() {
    let (sandbox, down) = (Sandbox::new(), Port::free());
    if !has_python(&sandbox) {
        return;
    }
    let server = Server::start(&sandbox, "--max-entry-bytes 100");
    let cutter = Cutter::start(&server.address, 0, 700);
    let mut python = sandbox.command("python3");
    let mut client = Node::spawn(python.args(["-c", CLIENT, &down.address, &cutter.address]));
    let mut lines: Vec<_> = (0..30).map(|line| line.to_string()).collect();
    lines[10] = "x".repeat(101);
    client.send_bytes(lines.join("\n").as_bytes());

    let exit = client.finish();
    assert_eq!((exit.code, exit.stdout.len()), (Some(0), 30), "{exit:?}");
    assert!(exit.stdout[10].contains("'code': 12") && cutter.connections() > 8, "{exit:?}");
    lines.remove(10);
    assert_eq!(server.connect().payloads(0), lines);
}

#[test]
fn the_docs_show_the_python_client_as_it_is() {
    assert!(include_str!("../../../docs/clients.md").contains(CLIENT));
}

#[test]
fn the_checks_of_make_chaos_find_what_they_should() {
    let (sandbox, chaos) = (Sandbox::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("chaos"));
    if has_python(&sandbox) {
        let mut python = sandbox.command("python3");
        python.args(["-B", "-m", "unittest", "test_history"]).env("PYTHONPATH", chaos);
        let exit = Node::spawn(&mut python).finish();
        assert_eq!(exit.code, Some(0), "{}", exit.stderr);
    }
}

#[test]
fn make_cluster_starts_three_servers_and_leaves_nothing_behind() {
    let (sandbox, ports) = (Sandbox::new(), Port::three_in_a_row());
    let port = ports[0].address.rsplit(':').next().unwrap();
    let script = include_str!("../../../examples/cluster.sh");
    let mut cluster = Node::spawn(sandbox.command("sh").args(["-c", script]).env("PORT", port));
    let mut printed = std::iter::from_fn(|| cluster.line());
    let export = printed.find(|line| line.contains("export")).expect("it says what to type");
    let connect = printed.next().unwrap();
    let exit = sandbox.shell(&format!("{export}\n{connect}")).finish();
    cluster.signal("TERM");
    assert_eq!(cluster.wait().code, Some(0));

    assert!(exit.stdout[0].contains("wal_append_ok"), "{exit:?}");
    assert!(sandbox.files("tmp", "").is_empty());
    let addresses = ports.each_ref().map(|port| &*port.address).join(",");
    let status = run(&sandbox, &format!("status --server {addresses}"));
    assert!(status.stderr.contains("no server answers"), "{status:?}");
}
