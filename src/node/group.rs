//! The writes that a lone node commits with one sync.

use std::collections::VecDeque;
use std::iter;

use super::writes::{self, Prepared};
use crate::cluster::Replicable;
use crate::error::{Error, within};
use crate::log::{Entry, Kind};
use crate::protocol::{Failure, Incoming, Reply, Request};
use crate::state::{Command, Pending, State, Verdict, Withheld};
use crate::store::engine::Engine;
use crate::units::{Offset, Term};

pub(super) struct Group<'a> {
    engine: &'a Engine<State>,
    max_entry_bytes: usize,
    /// `None` in a group without a guarded write, which then pays nothing for them.
    pending: Option<Pending>,
    /// The end of the entries that were queued.
    end: Option<Offset>,
    /// Why entries in the queue, of this group or an earlier one, could not be committed.
    failure: Option<String>,
    /// For each write that is still to be answered.
    placements: VecDeque<Result<Placed, Error>>,
}

/// What became of a write.
enum Placed {
    Queued(Offset),
    Withheld(Withheld),
}

impl<'a> Group<'a> {
    /// Commits the writes among `requests`, or among the first of them. Returns how many of
    /// `requests` the group covers.
    pub fn commit(
        engine: &'a Engine<State>,
        max_entry_bytes: usize,
        requests: &mut [impl MayWrite],
    ) -> (Self, usize) {
        let placements = VecDeque::with_capacity(requests.len());
        let mut group =
            Self { engine, max_entry_bytes, pending: None, end: None, failure: None, placements };
        let mut commands = requests.iter_mut().filter_map(MayWrite::command);
        if commands.any(|command| command.kind == Kind::GUARDED) {
            group.start_screening();
        }
        catch_up(engine);

        let mut count = requests.len();
        for (index, request) in requests.iter_mut().enumerate() {
            let Some(command) = request.command() else { continue };
            let placed = group.place(command);
            // Until the writes before it are applied, the room that they need is only a guess.
            if group.end.is_some() && matches!(placed, Err(Error::Refused { .. })) {
                count = index;
                break;
            }
            group.placements.push_back(placed);
        }
        if let Some(Err(error)) = group.end.map(|end| engine.log().commit_to(end)) {
            group.failure = Some(cause_of(error));
        }
        (group, count)
    }

    /// Applies the group's next write, and gives its reply.
    pub fn answer(&mut self, write: Prepared) -> Result<Reply, Failure> {
        let (engine, (command, ack)) = (self.engine, write);
        let placed = self.placements.pop_front().expect("each write of the group was placed");
        let offset = match placed? {
            Placed::Queued(offset) => offset,
            Placed::Withheld(withheld) => {
                let receipt = withheld.receipt(&engine.machine().state);
                return writes::acknowledge(ack, receipt.ok_or_else(|| self.uncertainty())?);
            }
        };
        if self.failure.is_some() && offset >= engine.log().committed() {
            return Err(self.uncertainty().into());
        }
        engine.catch_up(offset).map_err(|error| Error::Uncertain { cause: error.to_string() })?;
        let entry = Entry { offset, term: Term(0), kind: command.kind, payload: &command.payload };
        writes::acknowledge(ack, engine.apply_with_receipt(entry))
    }

    /// A guard is judged against all entries before it, so those that a full disk has left in the
    /// queue must go through first. One of them may be the very write that is being repeated.
    fn start_screening(&mut self) {
        self.pending = Some(Pending::default());
        let end = self.engine.log().next_offset();
        let settled = self.engine.log().commit_to(end).and_then(|()| self.engine.catch_up(end));
        self.failure = settled.err().map(cause_of);
    }

    fn place(&mut self, command: &mut Command) -> Result<Placed, Error> {
        within("a payload", State::payload_bytes(command) as u64, self.max_entry_bytes as u64)?;
        let Some(pending) = &self.pending else { return self.queue(command) };
        let verdict = pending.judge(&self.engine.machine().state, command);
        let effect = match (verdict, &self.failure) {
            (Verdict::Withhold(repeat @ Withheld::Repeat(_)), _) => {
                return Ok(Placed::Withheld(repeat));
            }
            (_, Some(_)) if command.kind == Kind::GUARDED => return Err(self.uncertainty()),
            (Verdict::Withhold(withheld), _) => return Ok(Placed::Withheld(withheld)),
            (Verdict::Append(effect), _) => effect,
        };
        effect.vet(command, self.engine.log());
        let placed = self.queue(command)?;
        if let Some(pending) = &mut self.pending {
            pending.count(effect);
        }
        Ok(placed)
    }

    fn queue(&mut self, command: &Command) -> Result<Placed, Error> {
        let queued = self.engine.admit(iter::once((command.kind, &command.payload[..])))?;
        self.end = Some(queued.end);
        Ok(Placed::Queued(queued.start))
    }

    /// The error for a write whose entry, or an entry that its answer rests on, is not applied.
    fn uncertainty(&self) -> Error {
        let cause = self.failure.as_deref().unwrap_or("an earlier write could not be applied");
        Error::Uncertain { cause: cause.to_owned() }
    }
}

fn cause_of(error: Error) -> String {
    match error {
        Error::Uncertain { cause } => cause,
        other => other.to_string(),
    }
}

/// After a full disk, earlier writes may have gone through in the background.
pub(super) fn catch_up(engine: &Engine<State>) {
    if let Err(error) = engine.catch_up(engine.log().committed()) {
        tracing::error!("{error}");
    }
}

/// Something that a client has sent, and that may be a write.
pub(super) trait MayWrite {
    fn command(&mut self) -> Option<&mut Command>;
}

impl MayWrite for Request<Prepared> {
    fn command(&mut self) -> Option<&mut Command> {
        match self {
            Self::Write((command, _)) => Some(command),
            _ => None,
        }
    }
}

impl MayWrite for Incoming<Prepared> {
    fn command(&mut self) -> Option<&mut Command> {
        match self {
            Self::Request { request: Ok(request), .. } => request.command(),
            _ => None,
        }
    }
}
