//! The flags of `serve`, and careless combinations of them.

use crate::common::{Node, Sandbox, WALNODE, append};
use crate::rig::{Port, Server};

/// Runs a server that must not start, and returns what it says.
#[track_caller]
pub fn refusal(sandbox: &Sandbox, flags: &str, status: i32) -> String {
    let mut command = sandbox.command(WALNODE);
    command.arg("serve").args(flags.split_whitespace()).env("WALNODE_LISTEN", "unix:own");
    let exit = Node::spawn(&mut command).finish();
    assert_eq!(exit.code, Some(status), "{flags}: {exit:?}");
    exit.stderr
}

#[test]
fn careless_flags_are_refused_before_anything_is_created() {
    let sandbox = Sandbox::new();
    let cases = [
        ("--cluster n1=unix:a --join unix:b", "cannot be used with"),
        ("--name n9 --cluster n1=unix:a,n2=unix:b", r#"does not list this server, "n9""#),
        ("--cluster n1=unix:a,n1=unix:b", r#"lists the name "n1" twice"#),
        ("--cluster n1=unix:a,n2=unix:a", "lists the address unix:a twice"),
        ("--cluster unix:a,unix:b", "NAME=ADDR"),
        ("--cluster n1=unix:own,n2=127.0.0.1:0", "no address that another host can reach"),
        ("--cluster n1=unix:a", "give `--listen unix:a`"),
        ("--cluster n1=unix:a --advertise unix:b", "--advertise says unix:b"),
        ("--join unix:a --advertise 0.0.0.0:7470", "no address that another host can reach"),
        ("--join unix:a --listen 0.0.0.0:0", "give --advertise"),
        ("--join unix:a --listen unix:a", "names only this server itself"),
        ("--join unix:a --listen unix:b --sync none", "a cluster must sync each write"),
        ("--name ../up", "a plain file name"),
        ("--listen 7470", "HOST:PORT"),
    ];
    for (flags, expected) in cases {
        let said = refusal(&sandbox, flags, 2);
        assert!(said.contains(expected), "{flags}: {said}");
    }
    assert!(refusal(&sandbox, "--listen 0.0.0.0:0", 1).contains("--insecure"));
    assert!(!sandbox.path("walnode-data").exists());
}

#[test]
fn a_second_server_gets_neither_the_port_nor_the_directory() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let said = refusal(&sandbox, &format!("--name n2 --listen {}", server.address), 1);
    assert!(said.contains(&server.address) && said.contains("in use"), "{said}");
    assert!(refusal(&sandbox, "--listen 127.0.0.1:0", 1).contains("walnode-data/n1"));
    server.connect().ok(append("x"));
}

#[test]
fn a_lone_directory_does_not_pass_for_a_member() {
    let sandbox = Sandbox::new();
    let mut server = Server::start(&sandbox, "");
    server.connect().ok(append("x"));
    server.stop();
    let port = Port::free();
    for flags in [format!("--cluster n1={}", port.address), "--join unix:other".to_owned()] {
        let said = refusal(&sandbox, &format!("--listen {} {flags}", port.address), 1);
        assert!(said.contains("a lone node's log") && said.contains("walnode restore"), "{said}");
    }
    server.restart();
    assert_eq!(server.connect().payloads(0), ["x"]);
}

#[test]
fn each_flag_has_an_environment_variable_but_only_for_a_server() {
    let sandbox = Sandbox::new();
    let help = sandbox.walnode("serve --help").finish().stdout.join("\n");
    let flags = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
    let variables: Vec<_> = flags.map(|flag| flag.to_uppercase().replace('-', "_")).collect();
    assert!(variables.len() > 20, "{help}");
    variables.iter().for_each(|name| assert!(help.contains(&format!("WALNODE_{name}=")), "{name}"));

    let with_environment = || {
        let mut command = sandbox.command(WALNODE);
        command.env("WALNODE_NAME", "named").env("WALNODE_MAX_ENTRY_BYTES", "3");
        command.env("WALNODE_LISTEN", "127.0.0.1:0").env("WALNODE_INSECURE", "1");
        command
    };
    let mut command = with_environment();
    command.arg("serve");
    assert_eq!(Server::spawn(command).connect().ask(append("four"))["code"], 12);
    assert!(sandbox.path("walnode-data/named/metadata1").exists());
    Node::spawn(&mut with_environment()).ok(append("four"));
}

#[test]
fn a_forgotten_name_gets_a_warning() {
    let sandbox = Sandbox::new();
    Server::start(&sandbox, "--name orders").stop();
    let said = Server::start(&sandbox, "").log();
    assert!(said.contains("though walnode-data/orders holds one"), "{said}");
}

#[test]
fn an_empty_variable_is_unset_and_a_flag_wins_over_the_variable_that_it_excludes() {
    let sandbox = Sandbox::new();
    let serve = |variables: &str, flags: &str| {
        let mut command = sandbox.command("sh");
        command
            .args(["-c", &format!("{variables} exec walnode serve --listen 127.0.0.1:0 {flags}")]);
        Server::spawn(command)
    };
    let empty = "WALNODE_CLUSTER= WALNODE_TLS_CA= WALNODE_DATA_DIR=";
    let lone = serve(empty, "");
    let lead = format!("{empty} walnode member lead n1 --server {}", lone.address);
    assert_eq!(sandbox.shell(&lead).finish().code, Some(0));
    let joiner = serve("WALNODE_CLUSTER=n1=unix:a", &format!("--name n2 --join {}", lone.address));
    joiner.await_log("this server is a lone node");
}

#[test]
fn member_add_says_how_to_join() {
    let exit = Sandbox::new().walnode("member add n4 unix:n4 --server unix:n1").finish();
    assert!(exit.code == Some(2) && exit.stderr.contains("--join"), "{exit:?}");
}
