//! The writes that a lone node commits with one sync.
//!
//! A group is queued in the log, then committed, and then its writes are applied and answered in order.

use std::collections::VecDeque;
use std::iter;

use crate::error::{Error, ErrorKind, SharedError, within};
use crate::log::{Entry, Kind};
use crate::protocol::{Failure, Incoming, Reply, Request};
use crate::service::answers::writes::{self, Prepared};
use crate::state::{Command, Pending, State, Verdict, Withheld};
use crate::store::engine::Engine;
use crate::units::{Offset, Term};

pub(crate) struct Group<'a> {
    engine: &'a Engine<State>,
    max_entry_bytes: usize,
    /// How many requests it covers, writes or not.
    request_count: usize,
    /// `None` in a group without a numbered or conditional write, which then pays nothing for them.
    pending: Option<Pending>,
    /// The end of the entries that were queued.
    end: Option<Offset>,
    /// Why entries in the queue, of this group or an earlier one, could not be committed.
    failure: Option<SharedError>,
    /// For each write that is still to be answered.
    placements: VecDeque<Result<Placed, Error>>,
}

/// What became of a write.
enum Placed {
    Queued(Offset),
    Withheld(Withheld),
}

impl<'a> Group<'a> {
    /// Queues the writes among `requests`, or among the first of them. All earlier groups are answered.
    pub fn queue(
        engine: &'a Engine<State>,
        max_entry_bytes: usize,
        requests: &mut [impl MayWrite],
    ) -> Self {
        let mut group = Self::empty(engine, max_entry_bytes);
        if has_precondition(requests) {
            group.start_deduplication();
        }
        catch_up(engine);
        group.place_all(requests, false);
        group
    }

    /// Queues the group after this committed one, and has the disk work on it while this one is
    /// answered. `None`, and no effect, if it must wait for that.
    pub fn queue_next(&self, requests: &mut [impl MayWrite]) -> Option<Self> {
        // A precondition is judged by a state that holds all earlier groups.
        if self.failure.is_some() || has_precondition(requests) {
            return None;
        }
        let mut next = Self::empty(self.engine, self.max_entry_bytes);
        next.place_all(requests, true);
        next.end?;
        self.engine.log().commit_in_background();
        Some(next)
    }

    pub fn request_count(&self) -> usize {
        self.request_count
    }

    /// Waits until the writes are committed, or have failed.
    pub fn commit(&mut self) {
        if let Some(Err(error)) = self.end.map(|end| self.engine.log().commit_to(end)) {
            self.failure = Some(SharedError::of(&error));
        }
    }

    /// Applies the next write of a committed group, and gives its reply.
    pub fn answer(&mut self, write: &Prepared) -> Result<Reply, Failure> {
        let (engine, ack) = (self.engine, write.ack);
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
        engine.catch_up(offset).map_err(|error| error.to_uncertain())?;
        let entry = Entry { offset, term: Term(0), kind: write.kind, payload: &write.payload };
        writes::acknowledge(ack, engine.apply_with_receipt(entry))
    }

    fn empty(engine: &'a Engine<State>, max_entry_bytes: usize) -> Self {
        Self {
            engine,
            max_entry_bytes,
            request_count: 0,
            pending: None,
            end: None,
            failure: None,
            placements: VecDeque::new(),
        }
    }

    /// A precondition is judged against all entries before it, so those that a full disk has left in the
    /// queue must go through first. One of them may be the very write that is being repeated.
    fn start_deduplication(&mut self) {
        self.pending = Some(Pending::default());
        let end = self.engine.log().next_offset();
        let settled = self.engine.log().commit_to(end).and_then(|()| self.engine.catch_up(end));
        self.failure = settled.err().map(|error| SharedError::of(&error));
    }

    fn place_all(&mut self, requests: &mut [impl MayWrite], follows_unapplied: bool) {
        self.placements.reserve(requests.len());
        for request in requests {
            if let Some(write) = request.write() {
                let placed = self.place(write);
                // The disk space that unapplied writes need is only an estimate. So a refusal
                // behind them ends the group, and the write is tried again in the next.
                let is_guess = follows_unapplied || self.end.is_some();
                if is_guess && matches!(placed, Err(Error::Refused { .. })) {
                    return;
                }
                self.placements.push_back(placed);
            }
            self.request_count += 1;
        }
    }

    fn place(&mut self, write: &mut Prepared) -> Result<Placed, Error> {
        within("a payload", write.payload_bytes() as u64, self.max_entry_bytes as u64)?;
        if self.pending.is_none() {
            return self.admit(write.kind, &write.payload);
        }
        // The deduplication filter completes the precondition, and so needs the payload for itself.
        let payload = std::mem::take(&mut write.payload).into();
        let mut command = Command { kind: write.kind, payload };
        let placed = self.dedup(&mut command);
        write.payload = command.payload.into();
        placed
    }

    fn dedup(&mut self, command: &mut Command) -> Result<Placed, Error> {
        let pending = self.pending.as_ref().expect("the group has a deduplication filter");
        let verdict = pending.judge(&self.engine.machine().state, command);
        let effect = match (verdict, &self.failure) {
            (Verdict::Withhold(repeat @ Withheld::Repeat(_)), _) => {
                return Ok(Placed::Withheld(repeat));
            }
            (_, Some(_)) if command.kind == Kind::CONDITIONAL => return Err(self.uncertainty()),
            (Verdict::Withhold(withheld), _) => return Ok(Placed::Withheld(withheld)),
            (Verdict::Append(effect), _) => effect,
        };
        effect.vet(command, self.engine.log());
        let placed = self.admit(command.kind, &command.payload)?;
        if let Some(pending) = &mut self.pending {
            pending.count(effect);
        }
        Ok(placed)
    }

    fn admit(&mut self, kind: Kind, payload: &[u8]) -> Result<Placed, Error> {
        let queued = self.engine.admit(iter::once((kind, payload)))?;
        self.end = Some(queued.end);
        Ok(Placed::Queued(queued.start))
    }

    /// The error for a write whose entry, or an entry that its answer rests on, is not applied.
    fn uncertainty(&self) -> Error {
        let unapplied = || Error::uncertain(ErrorKind::Io, "an earlier write could not be applied");
        self.failure.as_ref().map_or_else(unapplied, SharedError::to_uncertain)
    }
}

fn has_precondition(requests: &mut [impl MayWrite]) -> bool {
    requests.iter_mut().filter_map(MayWrite::write).any(|write| write.kind == Kind::CONDITIONAL)
}

/// After a full disk, earlier writes may have gone through in the background.
pub(super) fn catch_up(engine: &Engine<State>) {
    if let Err(error) = engine.catch_up(engine.log().committed()) {
        tracing::error!("{error}");
    }
}

/// Something that a client has sent, and that may be a write.
pub(crate) trait MayWrite {
    fn write(&mut self) -> Option<&mut Prepared>;
}

impl MayWrite for Request<Prepared> {
    fn write(&mut self) -> Option<&mut Prepared> {
        match self {
            Self::Write(write) => Some(write),
            _ => None,
        }
    }
}

impl MayWrite for Incoming<Prepared> {
    fn write(&mut self) -> Option<&mut Prepared> {
        match self {
            Self::Request { request: Ok(request), .. } => request.write(),
            _ => None,
        }
    }
}
