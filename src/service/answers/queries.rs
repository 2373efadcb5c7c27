//! Answers to reads of keys and entries. Each sees the log only as far as the state is applied.

use super::topics;
use super::writes::no_such_key;
use crate::error::Error;
use crate::log::{Kind, Log};
use crate::protocol::reply::{Content, PAGE_BYTES, PAGE_ENTRIES, ShownEntry};
use crate::protocol::request::Query;
use crate::protocol::{Answer, Code, Failure, Hint, Reply, answer_bytes};
use crate::state::{State, without_precondition};
use crate::store::machine::Machine;
use crate::units::Offset;

pub(crate) fn answer(query: &Query, log: &Log, machine: &Machine<State>) -> Result<Reply, Failure> {
    let (state, end) = (&machine.state, machine.applied.offset);
    match query {
        Query::Read { key } => match state.keys.get(key) {
            Some(value) => Ok(Reply::ReadOk { value: value.clone() }),
            None => Err(no_such_key(key)),
        },
        Query::WalRead { offset } => read(log, state, *offset, end),
        Query::WalScan { offset, max_entries, .. } => {
            scan(log, Page::new(state, *offset, *max_entries), end)
        }
        Query::Poll { offsets, .. } => topics::poll(&state.topics, log, offsets),
        Query::ListCommittedOffsets { keys } => Ok(topics::list_committed(&state.topics, keys)),
        Query::PartitionRead { id, offset } => topics::read(&state.topics, log, id, *offset),
        Query::PartitionInfo { id } => Ok(topics::info(&state.topics, log, id)),
        Query::FetchOffset { group, id } => Ok(Reply::FetchOffsetOk {
            offset: state.topics.committed(group, id.clone()).unwrap_or(0),
        }),
    }
}

/// The answers to the first of some reads, all from one state.
pub(crate) struct Reading {
    pub answers: Vec<Answer>,
    /// The state held the entries below this.
    pub seen: Offset,
}

impl Reading {
    /// For answers that cannot start a wait, so that `seen` is never used.
    pub fn of(answers: Vec<Answer>) -> Self {
        Self { answers, seen: Offset(0) }
    }
}

/// Answers at least one of `queries`, and goes on until the answers are as large as a page.
pub(crate) fn answer_some(queries: &[Query], log: &Log, machine: &Machine<State>) -> Reading {
    let (mut answers, mut size_bytes) = (Vec::with_capacity(queries.len()), 0);
    for query in queries {
        let answer = answer(query, log, machine);
        size_bytes += answer_bytes(&answer);
        answers.push(answer);
        if size_bytes >= PAGE_BYTES {
            break;
        }
    }
    Reading { answers, seen: machine.applied.offset }
}

/// What users are shown of an entry.
pub(crate) fn content(kind: Kind, payload: &[u8]) -> Content {
    let (kind, payload) = without_precondition(kind, payload);
    Content::new(kind.name(), payload.to_vec())
}

fn read(log: &Log, state: &State, offset: Offset, end: Offset) -> Result<Reply, Failure> {
    if offset >= end {
        let failure = Failure::from(Error::NotFound { offset, next_offset: end });
        return Err(failure.with(Hint::EndOffset(end.0)));
    }
    let content = match log.read_with_kind(offset) {
        Ok(_) if state.is_void(offset) => {
            let text = format!("offset {offset} holds nothing: its write was turned down");
            return Err(Code::NotFound.because(text));
        }
        Ok((kind, mut payload)) => {
            // In place, since a copy of a large entry would double what each reader takes.
            let (kind, shown) = without_precondition(kind, &payload);
            payload.drain(..payload.len() - shown.len());
            Some(Content::new(kind.name(), payload))
        }
        Err(error @ Error::Damaged(_)) => {
            tracing::error!("{error}");
            None
        }
        Err(error) => return Err(error.into()),
    };
    Ok(Reply::WalReadOk { checksum_valid: content.is_some(), content })
}

fn scan(log: &Log, mut page: Page<'_>, end: Offset) -> Result<Reply, Failure> {
    if page.next < end {
        // In a cluster, an entry can be committed before this node has written it.
        log.commit_to(end)?;
    }
    let mut cursor = log.entries_in(page.next..end);
    while page.has_room() {
        match cursor.next_any() {
            Ok(Some(entry)) => page.add(entry.offset, entry.kind, entry.payload),
            // A truncation above the page ends a cursor early.
            Ok(None) if page.next < end => cursor = log.entries_in(page.next..end),
            Ok(None) => {
                page.next = end;
                break;
            }
            // The next page meets the error first, and reports it.
            Err(_) if !page.entries.is_empty() => break,
            Err(error) => return Err(error.into()),
        }
    }
    Ok(page.into_reply())
}

/// The reply to a `wal_scan`, while it is filled.
pub(crate) struct Page<'a> {
    state: &'a State,
    max_entries: u64,
    entries: Vec<ShownEntry>,
    size_bytes: usize,
    next: Offset,
}

impl<'a> Page<'a> {
    pub fn new(state: &'a State, from: Offset, max_entries: Option<u64>) -> Self {
        let max_entries = max_entries.unwrap_or(PAGE_ENTRIES).min(PAGE_ENTRIES);
        Self { state, max_entries, entries: Vec::new(), size_bytes: 0, next: from }
    }

    pub fn has_room(&self) -> bool {
        (self.entries.len() as u64) < self.max_entries && self.size_bytes < PAGE_BYTES
    }

    /// Takes the log's next entry, or passes over one that readers are not shown.
    pub fn add(&mut self, offset: Offset, kind: Kind, payload: &[u8]) {
        self.next = offset + 1;
        if kind != Kind::RAFT && kind != Kind::LOST && !self.state.is_void(offset) {
            self.size_bytes += without_precondition(kind, payload).1.len();
            self.entries.push(ShownEntry { offset: offset.0, content: content(kind, payload) });
        }
    }

    pub fn into_reply(self) -> Reply {
        Reply::WalScanOk { entries: self.entries, next_offset: self.next.0 }
    }
}
