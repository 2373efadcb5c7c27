//! Runs the calling test again in a process of its own, where it may change what a whole process shares.

use std::process::Command;

use crate::common::{Node, Sandbox, skip, test_name};

/// Set for the copy of a test that runs in its own process.
const INSIDE: &str = "WALNODE_TEST_IS_ISOLATED";

/// For a test that changes its working directory or its limits, or forks.
pub fn in_own_process(test: impl FnOnce(&Sandbox)) {
    let sandbox = Sandbox::new();
    if std::env::var_os(INSIDE).is_some() {
        return test(&sandbox);
    }
    run_again(sandbox.command("env"));
}

/// Runs `test` with a tmpfs at `data`, mounted with `options` where only the test sees it.
pub fn on_small_disk(options: &str, test: impl FnOnce(&Sandbox)) {
    let sandbox = Sandbox::new();
    let mount = format!("mkdir -p data && mount -t tmpfs -o {options} tmpfs data");
    if std::env::var_os(INSIDE).is_some() {
        assert_eq!(sandbox.shell(&mount).finish().code, Some(0));
        return test(&sandbox);
    }
    let unshare = |flags: &str| {
        let mut command = sandbox.command("unshare");
        command.arg(flags);
        command
    };
    let can_mount = |flags: &&str| {
        unshare(flags).args(["sh", "-c", &mount]).output().is_ok_and(|it| it.status.success())
    };
    match ["-Urm", "-m"].into_iter().find(can_mount) {
        Some(flags) => run_again(unshare(flags)),
        None => skip("`unshare` cannot give a mount namespace with a tmpfs"),
    }
}

fn run_again(mut launcher: Command) {
    launcher.arg(std::env::current_exe().unwrap()).args(["--exact", &test_name()]).env(INSIDE, "1");
    let exit = Node::spawn(&mut launcher).finish();
    let report = exit.stdout.join("\n");
    assert!(exit.code == Some(0) && report.contains(" 1 passed"), "{report}\n{}", exit.stderr);
}
