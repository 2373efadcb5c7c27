//! A directory in `fixtures/format/`, and the transcript of what its release answered from it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::common::Sandbox;

pub struct Fixture(PathBuf);

impl Fixture {
    /// `name` is such as `"v1/topics"`.
    pub fn named(name: &str) -> Self {
        Self(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format").join(name))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// A sandbox with the fixture as `data/n1`, or with each of its members under `data`.
    pub fn copy(&self) -> Sandbox {
        let sandbox = Sandbox::new();
        let is_one_node = self.0.join("metadata1").exists();
        copy_tree(&self.0, &sandbox.path(if is_one_node { "data/n1" } else { "data" }));
        sandbox
    }

    /// As [`Self::copy`], once the tools have read each directory, found it sound, and left it alone.
    pub fn verified_copy(&self) -> Sandbox {
        let sandbox = self.copy();
        for node in sandbox.files("data", "") {
            let directory = format!("data/{node}");
            let before = files(&sandbox.path(&directory));
            for tool in ["verify", "inspect", "dump"] {
                let exit = sandbox.walnode(&format!("{tool} {directory}")).finish();
                assert_eq!(exit.code, Some(0), "{tool} {}: {exit:?}", self.0.display());
            }
            assert!(files(&sandbox.path(&directory)) == before, "{}", self.0.display());
        }
        sandbox
    }

    /// Asks each request of the transcript. A later release may add fields to a reply.
    pub fn check_replies(&self, mut ask: impl FnMut(&Value) -> Value) {
        let transcript = fs::read_to_string(self.0.with_extension("jsonl")).unwrap();
        let lines: Vec<Value> = transcript.lines().map(|line| line.parse().unwrap()).collect();
        assert!(lines.len() > 4);
        for [request, expected] in lines.as_chunks().0 {
            let reply = ask(request);
            for (field, value) in expected.as_object().unwrap() {
                assert_eq!(reply[field], *value, "{}: {request} got {reply}", self.0.display());
            }
        }
    }

    /// Makes the fixture from `directory`, unless it exists.
    pub fn keep(&self, directory: &Path, transcript: &Transcript) {
        if self.0.exists() {
            return;
        }
        copy_tree(directory, &self.0);
        if !transcript.0.is_empty() {
            fs::write(self.0.with_extension("jsonl"), &transcript.0).unwrap();
        }
    }
}

/// Requests and their replies, on alternate lines.
#[derive(Default)]
pub struct Transcript(String);

impl Transcript {
    /// Leaves out the ids, and the wording of an error.
    pub fn record(
        requests: impl IntoIterator<Item = Value>,
        mut ask: impl FnMut(&Value) -> Value,
    ) -> Self {
        let exchange = |request| {
            let mut reply = ask(&request);
            let is_promised = |field: &str| !["msg_id", "in_reply_to", "text"].contains(&field);
            reply.as_object_mut().unwrap().retain(|field, _| is_promised(field));
            format!("{request}\n{reply}\n")
        };
        Self(requests.into_iter().map(exchange).collect())
    }
}

/// The content of each file in `directory` but the lock.
pub fn files(directory: &Path) -> BTreeMap<String, Vec<u8>> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let name = |path: &Path| path.file_name().unwrap().to_str().unwrap().to_owned();
    let paths = paths.filter(|path| path.is_file() && name(path) != "LOCK");
    paths.map(|path| (name(&path), fs::read(&path).unwrap())).collect()
}

fn copy_tree(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    files(from).iter().for_each(|(name, bytes)| fs::write(to.join(name), bytes).unwrap());
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_tree(&entry.path(), &to.join(entry.file_name()));
        }
    }
}
