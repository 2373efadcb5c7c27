//! Flags and variables as env files and manifests deliver them.

use std::process::Command;

use crate::common::{Node, Sandbox, WALNODE, append};
use crate::rig::Server;

/// `arguments` are split at single spaces.
fn walnode(sandbox: &Sandbox, variables: &[(&str, &str)], arguments: &str) -> Command {
    let mut command = sandbox.command(WALNODE);
    command.args(arguments.split_terminator(' ')).envs(variables.iter().copied());
    command
}

/// Without the mistake under test it would exit with 1, for want of that directory.
const SERVE: &str = "serve --listen unix:absent/socket";

const RUNNING: &str = "serve --listen 127.0.0.1:0";

#[track_caller]
fn assert_bad_usage(variables: &[(&str, &str)], arguments: &str, why: &str) {
    let sandbox = Sandbox::new();
    let exit = Node::spawn(&mut walnode(&sandbox, variables, arguments)).finish();
    assert!(exit.code == Some(2) && exit.stderr.contains(why), "{why}: {exit:?}");
    assert!(!exit.stderr.contains('\r'), "{exit:?}");
    assert_eq!(sandbox.files("", ""), ["tmp"]);
}

#[test]
fn a_variable_with_something_left_on_is_bad_usage() {
    for (name, value, arguments, flaw) in [
        ("WALNODE_DATA_DIR", "\"/data\"", SERVE, "quotes left on"),
        ("WALNODE_DATA_DIR", "'data'", "", "quotes left on"),
        ("WALNODE_DATA_DIR", "data\r", "restore tmp", "a carriage return"),
        ("WALNODE_DATA_DIR", "data ", SERVE, "white space"),
        ("WALNODE_DATA_DIR", "data/${HOSTNAME}", SERVE, "a variable that was not expanded"),
        ("WALNODE_DATA_DIR", "~/data", SERVE, "a ~ that was not expanded"),
        ("WALNODE_NAME", "$(POD_NAME)", SERVE, "a variable that was not expanded"),
        ("WALNODE_CLUSTER", "n1=unix:a,$PEER=unix:b", SERVE, "a variable that was not expanded"),
        ("WALNODE_METRICS", "127.0.0.1:0\r", SERVE, "a carriage return"),
        ("WALNODE_SERVER", "unix:\"socket\"", "status --timeout 1s", "quotes left on"),
    ] {
        assert_bad_usage(&[(name, value)], arguments, &format!("{name} has {flaw}"));
    }
}

#[test]
fn a_flag_with_something_left_on_is_bad_usage() {
    for (arguments, why) in [
        (&*format!("{SERVE} --name $(POD_NAME)"), "--name has a variable"),
        (&format!("{SERVE} --tls-ca 'a' --tls-cert b --tls-key c"), "--tls-ca has quotes"),
        ("--data-dir=\"data\"", "--data-dir has quotes"),
        ("certs $DIR --client app", "the directory has a variable"),
        ("backup \"copy\" --timeout 1s --server unix:absent", "the directory has quotes"),
    ] {
        assert_bad_usage(&[], arguments, why);
    }
}

#[test]
fn a_directory_that_has_such_a_name_can_still_be_opened() {
    let sandbox = Sandbox::new();
    let odd = [("WALNODE_DATA_DIR", "\"data\""), ("WALNODE_NAME", "$(POD_NAME)")];
    let mut server = Server::spawn(walnode(&sandbox, &odd, &format!("{RUNNING} --verbatim")));
    server.connect().ok(append("kept"));
    server.stop();

    let exit = Node::spawn(&mut walnode(&sandbox, &odd, SERVE)).finish();
    assert!(exit.code == Some(2) && exit.stderr.contains("--verbatim"), "{exit:?}");
    assert_eq!(sandbox.walnode("verify \"data\"/$(POD_NAME)").finish().code, Some(0));
    let verbatim = [odd[0], odd[1], ("WALNODE_VERBATIM", "1")];
    let server = Server::spawn(walnode(&sandbox, &verbatim, RUNNING));
    assert_eq!(server.connect().payloads(0), ["kept"]);
}

#[test]
fn a_slip_in_a_variables_name_is_bad_usage() {
    for (name, arguments, nearest) in [
        ("WALNODE_CLUSTERS", SERVE, "WALNODE_CLUSTER"),
        ("WALNODE_DATADIR", "", "WALNODE_DATA_DIR"),
        ("walnode_join", SERVE, "WALNODE_JOIN"),
        ("WALNODE_TLS_CRT", SERVE, "WALNODE_TLS_CERT"),
    ] {
        let why = format!("{name} is no setting; the nearest is {nearest}\n");
        assert_bad_usage(&[(name, "x")], arguments, &why);
    }
}

#[test]
fn any_other_unknown_variable_gets_a_warning() {
    let sandbox = Sandbox::new();
    let variables = [("WALNODE_IMAGE_TAG", "1"), ("WALNODE_LISTENS", "x")];
    let mut server = Server::spawn(walnode(&sandbox, &variables, RUNNING));
    for (name, _) in variables {
        assert!(server.log().contains(&format!("warning: {name} is no setting")), "{name}");
    }
    // The thread that has written the warnings must not be open to this signal.
    server.signal("HUP");
    server.stop();
}

#[test]
fn the_variables_of_kubernetes_of_the_tests_and_of_other_commands_are_harmless() {
    let of_a_service = ["PORT", "PORT_7470_TCP", "PORT_7470_TCP_ADDR", "PORT_7470_TCP_PROTO"];
    let of_a_service =
        of_a_service.iter().chain(&["SERVICE_HOST", "SERVICE_PORT", "SERVICE_PORT_RAFT"]);
    let others =
        ["BLESS", "SOAK", "SEED", "SEEDS", "BINARY", "NO_SKIP", "TEST_IS_ISOLATED", "SERVER"];
    let sandbox = Sandbox::new();
    let mut command = walnode(&sandbox, &[("WALNODE", "bin"), ("WALNODE_CLUSTERS", "")], RUNNING);
    for suffix in of_a_service {
        for service in ["WALNODE", "WALNODE_0", "WALNODE_METRICS", "WALNODE_CLUSTER"] {
            command.env(format!("{service}_{suffix}"), "tcp://127.0.0.1:1");
        }
    }
    command.envs(others.map(|name| (format!("WALNODE_{name}"), "1")));
    let log = Server::spawn(command).log();
    assert!(!log.contains("warning"), "{log}");
}
