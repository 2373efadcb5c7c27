//! Stands in for a reader's terminal, and leaves no process behind.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};

use crate::common::{Sandbox, eventually};

pub struct Terminal {
    sandbox: Sandbox,
    /// Each command has a shell of its own, which first runs this to get its variables.
    prelude: String,
    /// Leads a new process group, which all commands join. It kills that group when its input ends,
    /// which also happens if the test itself is killed.
    guard: Child,
}

impl Terminal {
    /// In it, `walnode` is `binary`, and its default address is `address`.
    pub fn open(binary: &Path, address: &str) -> Self {
        let sandbox = Sandbox::new();
        let binary = binary.canonicalize().unwrap_or_else(|error| panic!("{binary:?}: {error}"));
        fs::create_dir(sandbox.path("bin")).unwrap();
        symlink(binary, sandbox.path("bin/walnode")).unwrap();
        let prelude = format!(
            "export PATH=\"$PWD/bin:$PATH\" WALNODE_LISTEN={address} WALNODE_SERVER={address}\n"
        );
        let mut guard = sandbox.command("sh");
        guard.args(["-c", "read -r line; kill -s KILL -- -$$"]);
        let guard = guard.stdin(Stdio::piped()).process_group(0).spawn().unwrap();
        Self { sandbox, prelude, guard }
    }

    /// Gives what `command` prints on stdout and stderr, and leaves its background jobs running.
    pub fn run(&mut self, command: &str) -> String {
        // A pipe would not end while a background job has it open.
        let screen = tempfile::NamedTempFile::new_in(self.sandbox.path("tmp")).unwrap();
        let output = || File::options().append(true).open(&screen).unwrap();

        let mut shell = self.sandbox.command("sh");
        shell.args(["-c", &format!("{}{command}", self.prelude)]);
        shell.stdin(Stdio::null()).stdout(output()).stderr(output());
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"WALNODE_") {
                shell.env_remove(name);
            }
        }
        let mut shell = shell.process_group(self.guard.id().cast_signed()).spawn().unwrap();
        eventually(&format!("`{command}` ends"), || shell.try_wait().unwrap().is_some());
        shell.wait().unwrap();

        if command.starts_with("export ") {
            self.prelude.extend([command, "\n"]);
        }
        fs::read_to_string(screen).unwrap()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.guard.wait();
        if std::thread::panicking() {
            for name in self.sandbox.files("", ".log") {
                let log = fs::read_to_string(self.sandbox.path(&name)).unwrap_or_default();
                eprintln!("{name}:\n{log}");
            }
        }
    }
}
