//! Carries lines to and from the node, and takes it through the rounds of the plan.
//!
//! A round logs `struck` when its fault begins on this member, and `recovered` when the node runs
//! again. `maelstrom/run` counts those lines.

use std::fs;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::clients::Clients;
use crate::node::Node;
use crate::options::Options;
use crate::plan::{self, Action, Fault, Target};
use crate::relay::{self, Event, Message};

/// The `src` of the wrapper's own requests. Their replies go no further.
const OWN_NAME: &str = "faults";

/// Runs until the input ends, or the node does something that the plan did not ask for.
pub fn run(options: Options) -> Result<()> {
    let wipes = options.plan.iter().any(|fault| fault.action == Action::Wipe);
    ensure!(!wipes || options.data_dir.is_some(), "a plan that wipes needs --data-dir");

    let (sender, events) = mpsc::channel();
    relay::read_input(sender.clone());
    let mut wrapper = Wrapper {
        node: Node::start(&options.command, sender.clone())?,
        clients: Clients::new(options.indefinite.clone()),
        options,
        events: sender,
        init: Init::default(),
        start: Instant::now(),
        round: 1,
        phase: Phase::Starting,
        input_ended: false,
    };
    while !wrapper.is_finished() {
        wrapper.step(&events)?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Phase {
    /// The node has not answered Maelstrom's `init` yet.
    Starting,
    /// It runs, until the next round if there is one.
    Running,
    /// It has been asked whether it leads.
    Asked,
    Paused {
        until: Instant,
    },
    /// It is dead, and the last of its output is still on the way.
    Killed {
        until: Instant,
    },
    Down {
        until: Instant,
    },
    /// It has been started again, and has not answered the replayed `init` yet.
    Restarting,
    /// It has exited at the end of the input.
    Exited,
}

#[derive(Default, Deserialize)]
struct Init {
    node_id: String,
    node_ids: Vec<String>,
}

struct Wrapper {
    options: Options,
    events: Sender<Event>,
    node: Node,
    clients: Clients,
    init: Init,
    /// Rounds are timed from here.
    start: Instant,
    /// The round that is under way or comes next, counted from 1.
    round: u32,
    phase: Phase,
    input_ended: bool,
}

impl Wrapper {
    fn is_finished(&self) -> bool {
        self.input_ended && matches!(self.phase, Phase::Exited | Phase::Down { .. })
    }

    /// Handles one deadline or one event. Deadlines go first, so that traffic cannot delay them.
    fn step(&mut self, events: &Receiver<Event>) -> Result<()> {
        let now = Instant::now();
        let event = match self.deadline() {
            Some(deadline) if deadline <= now => return self.on_deadline(),
            Some(deadline) => events.recv_timeout(deadline - now).ok(),
            None => events.recv().ok(),
        };
        match event {
            Some(Event::Input(line)) => self.on_input(line),
            Some(Event::InputEnded) => self.on_input_ended(),
            Some(Event::NodeOutput(line)) => self.on_output(&line),
            Some(Event::NodeOutputEnded) => self.on_output_ended(),
            None => Ok(()),
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let rounds_remain = self.round as usize <= self.options.plan.len() && !self.input_ended;
        match self.phase {
            Phase::Running if rounds_remain => Some(self.round_start()),
            Phase::Paused { until } | Phase::Down { until } => Some(until),
            _ => None,
        }
    }

    fn on_deadline(&mut self) -> Result<()> {
        match self.phase {
            Phase::Paused { .. } => self.resume(),
            Phase::Down { .. } => self.restart(),
            _ => self.begin_round(),
        }
    }

    fn on_input(&mut self, line: String) -> Result<()> {
        let message = Message::parse(&line);
        if let Some(message) = &message
            && message.kind() == "init"
            && matches!(self.phase, Phase::Starting)
        {
            self.init = Init::deserialize(&message.body).context("cannot read `init`")?;
        }

        // Other members get no errors from the wrapper: to them, a dead node is silent.
        let request = message.filter(|message| !self.init.node_ids.contains(&message.src));
        if matches!(self.phase, Phase::Killed { .. } | Phase::Down { .. }) {
            return request.map_or(Ok(()), |request| self.clients.refuse(&request));
        }
        if let Some(request) = request {
            self.clients.remember(request);
        }
        self.node.send(line);
        Ok(())
    }

    fn on_input_ended(&mut self) -> Result<()> {
        self.input_ended = true;
        self.node.close_input();
        if matches!(self.phase, Phase::Paused { .. }) {
            self.resume()?;
        }
        Ok(())
    }

    fn on_output(&mut self, line: &str) -> Result<()> {
        let Some(message) = Message::parse(line) else { return relay::output(line) };
        if message.dest == OWN_NAME {
            return self.on_own_reply(&message);
        }
        if message.kind() == "init_ok" && matches!(self.phase, Phase::Starting) {
            self.start = match &self.options.clock {
                Some(clock) => plan::shared_start(clock)
                    .with_context(|| format!("cannot use {clock:?} as the clock"))?,
                None => Instant::now(),
            };
            self.phase = Phase::Running;
        }
        self.clients.pass_on(message, line)
    }

    fn on_own_reply(&mut self, reply: &Message) -> Result<()> {
        if matches!(self.phase, Phase::Restarting) {
            ensure!(reply.kind() == "init_ok", "the node did not start again: {}", reply.body);
            self.log("recovered");
        } else if reply.body["role"] == "leader" && !self.input_ended {
            return self.strike();
        }
        self.end_round();
        Ok(())
    }

    fn on_output_ended(&mut self) -> Result<()> {
        if let Phase::Killed { until } = self.phase {
            self.phase = Phase::Down { until };
            return self.clients.abandon_all();
        }
        self.phase = Phase::Exited;
        self.node.finish(self.input_ended)
    }

    fn begin_round(&mut self) -> Result<()> {
        let members = &self.init.node_ids;
        let member_in_turn = members.iter().cycle().nth(self.round as usize - 1);
        match self.fault().target {
            Target::All => self.strike()?,
            Target::One if member_in_turn == Some(&self.init.node_id) => self.strike()?,
            Target::One => self.end_round(),
            Target::Leader => {
                self.ask(json!({"type": "wal_stats"}));
                self.phase = Phase::Asked;
            }
        }
        Ok(())
    }

    fn strike(&mut self) -> Result<()> {
        let until = Instant::now() + self.options.lasting;
        if self.fault().action == Action::Pause {
            self.node.pause()?;
            self.phase = Phase::Paused { until };
        } else {
            self.node.kill()?;
            self.phase = Phase::Killed { until };
        }
        // No member recovers before `round_end`, so all that are struck by then are out together.
        let round_end = self.round_start() + self.options.lasting;
        self.log(if Instant::now() < round_end { "struck" } else { "struck late" });
        Ok(())
    }

    fn resume(&mut self) -> Result<()> {
        self.node.resume()?;
        self.log("recovered");
        self.end_round();
        Ok(())
    }

    fn restart(&mut self) -> Result<()> {
        if self.fault().action == Action::Wipe {
            self.wipe()?;
        }
        self.node = Node::start(&self.options.command, self.events.clone())?;
        let Init { node_id, node_ids } = &self.init;
        self.ask(json!({"type": "init", "node_id": node_id, "node_ids": node_ids}));
        self.phase = Phase::Restarting;
        Ok(())
    }

    /// Fails if there is nothing to delete, so that a wrong `--data-dir` cannot pass for a wipe.
    fn wipe(&self) -> Result<()> {
        let name = &self.init.node_id;
        let is_plain = Path::new(name).file_name() == Some(name.as_ref());
        ensure!(is_plain, "cannot wipe {name:?}, which is not a plain file name");
        let directory = self.options.data_dir.as_ref().expect("`run` checked it").join(name);
        fs::remove_dir_all(&directory).with_context(|| format!("cannot wipe {directory:?}"))
    }

    fn end_round(&mut self) {
        self.round += 1;
        self.phase = Phase::Running;
    }

    fn fault(&self) -> Fault {
        self.options.plan[self.round as usize - 1]
    }

    fn round_start(&self) -> Instant {
        self.start + self.options.every * self.round
    }

    fn ask(&self, mut body: Value) {
        body["msg_id"] = self.round.into();
        self.node.send(relay::line(OWN_NAME, &self.init.node_id, body));
    }

    fn log(&self, what: &str) {
        relay::log(&format!("faults: round {} {} {what}", self.round, self.fault()));
    }
}
