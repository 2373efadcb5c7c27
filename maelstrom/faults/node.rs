//! One life of the node: its process, and the signals that the wrapper sends it.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Child;
use std::sync::mpsc::Sender;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::relay::{self, Event, NodeInput};

pub struct Node {
    child: Child,
    input: NodeInput,
}

impl Node {
    /// The node gets a process group of its own, for two reasons. Signals then reach any program
    /// that it starts. And if the wrapper is killed during a pause, the system hangs up on the
    /// orphaned group and wakes it, so that no stopped process stays behind.
    pub fn start(command: &[OsString], events: Sender<Event>) -> Result<Self> {
        let (child, input) = relay::spawn(relay::command(command)?.process_group(0), events)?;
        Ok(Self { child, input })
    }

    pub fn send(&self, line: String) {
        self.input.send(line);
    }

    pub fn close_input(&mut self) {
        self.input.close();
    }

    pub fn pause(&self) -> Result<()> {
        self.signal(Signal::STOP)
    }

    pub fn resume(&self) -> Result<()> {
        self.signal(Signal::CONT)
    }

    /// Fails if the node had already ended, so that a restart cannot cover up a crash.
    pub fn kill(&mut self) -> Result<()> {
        self.signal(Signal::KILL)?;
        let status = self.child.wait()?;
        let killed = status.signal() == Some(Signal::KILL.as_raw());
        ensure!(killed, "the node ended by itself, with {status}");
        Ok(())
    }

    /// Waits for a node whose output has ended. Only the end of its input gives it cause to.
    pub fn finish(&mut self, input_ended: bool) -> Result<()> {
        self.input.close();
        let status = self.child.wait()?;
        ensure!(input_ended, "the node ended by itself, with {status}");
        ensure!(status.success(), "the node ended with {status}");
        Ok(())
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        kill_process_group(Pid::from_child(&self.child), signal).context("cannot signal the node")
    }
}
