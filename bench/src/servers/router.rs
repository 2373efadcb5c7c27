//! The network between walnode processes: a thread for each, which passes its lines on by `dest`.

use std::io::Write;
use std::process::{ChildStdin, ChildStdout};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use memchr::memmem::Finder;

use super::MEMBERS;
use super::lines::{self, Lines};
use crate::process::Process;

pub const IDS: [&str; MEMBERS] = ["n1", "n2", "n3"];

pub struct Router {
    inputs: Vec<Mutex<ChildStdin>>,
    cut_off: [AtomicBool; MEMBERS],
}

impl Router {
    /// Joins the nodes until they exit. The lines for the client come in bunches, by the receiver.
    pub fn join(nodes: &mut [Process]) -> (Arc<Self>, Receiver<Vec<u8>>) {
        let inputs = nodes.iter_mut().map(|node| Mutex::new(node.stdin())).collect();
        let router = Arc::new(Self { inputs, cut_off: Default::default() });
        let (client, replies) = mpsc::channel();
        for (member, node) in nodes.iter_mut().enumerate() {
            let (router, output, client) = (router.clone(), node.stdout(), client.clone());
            std::thread::spawn(move || router.route(member, output, &client));
        }
        (router, replies)
    }

    pub fn send(&self, member: usize, lines: &[u8]) -> Result<()> {
        Ok(self.inputs[member].lock().expect("no holder panics").write_all(lines)?)
    }

    /// Whether to drop what `member` and its peers send each other. The client still reaches it.
    pub fn set_cut_off(&self, member: usize, cut_off: bool) {
        self.cut_off[member].store(cut_off, Ordering::Relaxed);
    }

    fn route(&self, from: usize, output: ChildStdout, client: &Sender<Vec<u8>>) {
        // A node writes the envelope before the body, so the first match is the envelope's.
        let dest = Finder::new(r#""dest":""#);
        let is_cut_off = |member: usize| self.cut_off[member].load(Ordering::Relaxed);
        let (mut output, mut outboxes) = (Lines::new(output), [const { Vec::new() }; MEMBERS]);
        while let Ok(arrived) = output.read() {
            let mut replies = Vec::new();
            for line in lines::split(arrived) {
                let name = dest.find(line).map_or(&[][..], |at| &line[at + dest.needle().len()..]);
                match IDS.iter().position(|id| name.starts_with(id.as_bytes())) {
                    Some(to) if is_cut_off(from) || is_cut_off(to) => {}
                    Some(to) => outboxes[to].extend_from_slice(line),
                    None => replies.extend_from_slice(line),
                }
            }
            for (to, outbox) in outboxes.iter_mut().enumerate().filter(|(_, it)| !it.is_empty()) {
                // What is sent to a killed node is lost, as on a network.
                let _ = self.send(to, outbox);
                outbox.clear();
            }
            if !replies.is_empty() && client.send(replies).is_err() {
                return;
            }
        }
    }
}
