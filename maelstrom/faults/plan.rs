//! The faults that a plan can name, and the moment from which its rounds count.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::str::FromStr;
use std::time::Instant;

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    /// `kill -9`, and a restart on the same directory.
    Kill,
    /// `kill -9`, and a restart without the directory.
    Wipe,
    /// SIGSTOP, and SIGCONT.
    Pause,
}

#[derive(Clone, Copy)]
pub enum Target {
    /// The member whose turn it is, by the round's number.
    One,
    /// Each member that calls itself the leader when the round starts.
    Leader,
    All,
}

/// What happens in one round, spelt like `kill-leader`.
#[derive(Clone, Copy)]
pub struct Fault {
    pub action: Action,
    pub target: Target,
}

impl FromStr for Fault {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (action, target) = text.split_once('-').unwrap_or((text, ""));
        let action = match action {
            "kill" => Action::Kill,
            "wipe" => Action::Wipe,
            "pause" => Action::Pause,
            _ => return Err("a fault starts with kill, wipe or pause"),
        };
        let target = match target {
            "one" => Target::One,
            "leader" => Target::Leader,
            "all" => Target::All,
            _ => return Err("a fault ends with -one, -leader or -all"),
        };
        Ok(Self { action, target })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = match self.action {
            Action::Kill => "kill",
            Action::Wipe => "wipe",
            Action::Pause => "pause",
        };
        let target = match self.target {
            Target::One => "one",
            Target::Leader => "leader",
            Target::All => "all",
        };
        write!(formatter, "{action}-{target}")
    }
}

/// The moment at which the first wrapper to call this created the file `clock`.
pub fn shared_start(clock: &Path) -> io::Result<Instant> {
    if let Err(error) = File::create_new(clock)
        && error.kind() != ErrorKind::AlreadyExists
    {
        return Err(error);
    }
    let age = fs::metadata(clock)?.modified()?.elapsed().unwrap_or_default();
    Instant::now().checked_sub(age).ok_or_else(|| io::Error::other("the file is too old"))
}
