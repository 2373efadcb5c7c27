//! A data directory, and the binary run on it.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};

pub struct Data(tempfile::TempDir);

#[derive(Debug)]
pub struct Ran {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn walnode() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_walnode"));
    command.env_remove("WALNODE_DATA_DIR");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub fn payload(offset: u64) -> String {
    format!("set k{offset:02}=v")
}

impl Data {
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Offsets 5 to 39 in several segments, a base, and a snapshot at 20.
    pub fn sample() -> Self {
        let append = |offset| json!({"type": "wal_append", "payload": payload(offset)});
        let mut requests: Vec<_> = (0..20).map(append).collect();
        requests.push(json!({"type": "wal_compact", "snapshot_at_offset": 5}));
        requests.push(json!({"type": "wal_snapshot"}));
        requests.extend((20..40).map(append));
        // A request that looks at the files ends a batch, so the layout is the same each time.
        let requests = requests.into_iter().flat_map(|it| [it, json!({"type": "wal_info"})]);
        let data = Self::empty();
        data.node(&requests.collect::<Vec<_>>()).expect(0);
        data
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path().join("n1").join(name)
    }

    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let entries = fs::read_dir(self.file("")).unwrap().map(Result::unwrap);
        entries
            .map(|it| (it.file_name().into_string().unwrap(), fs::read(it.path()).unwrap()))
            .collect()
    }

    pub fn node(&self, requests: &[Value]) -> Ran {
        let mut node = walnode();
        node.args(["--max-segment-bytes", "600", "--data-dir"]).arg(self.path());
        let mut node = node.spawn().unwrap();
        let input: String = requests.iter().map(|request| format!("{request}\n")).collect();
        node.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        node.wait_with_output().unwrap().into()
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        walnode().args(arguments).arg(self.path()).output().unwrap().into()
    }

    pub fn flip(&self, name: &str, byte: usize) {
        let mut bytes = fs::read(self.file(name)).unwrap();
        bytes[byte] ^= 1;
        fs::write(self.file(name), bytes).unwrap();
    }

    pub fn segment_with(&self, offset: u64) -> String {
        self.find(offset).0
    }

    /// Flips a bit of an entry's payload. Returns the file, and the byte at which its record starts.
    pub fn damage_entry(&self, offset: u64) -> (String, usize) {
        let (name, byte) = self.find(offset);
        self.flip(&name, byte);
        (name, byte - 8)
    }

    fn find(&self, offset: u64) -> (String, usize) {
        let mut segments = self.files().into_iter().filter(|(name, _)| name.ends_with(".log"));
        let payload = payload(offset);
        segments
            .find_map(|(name, bytes)| {
                Some((name, memchr::memmem::find(&bytes, payload.as_bytes())?))
            })
            .unwrap()
    }
}

impl Ran {
    #[track_caller]
    pub fn expect(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{}{}", self.stdout, self.stderr);
        self
    }

    pub fn lines(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }

    pub fn offsets(&self) -> Vec<u64> {
        self.lines().iter().map(|line| line["offset"].as_u64().unwrap()).collect()
    }
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Self { status: output.status.code(), stdout, stderr }
    }
}
