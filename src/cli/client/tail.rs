//! `walnode tail`: a server's entries, as they are committed.

use std::time::Duration;

use anyhow::{bail, ensure};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::flags::ServerFlags;
use super::runtime::keep_roster_fresh;
use crate::cli::tools::lines::Lines;
use crate::client::{Client, Refusal};
use crate::protocol::reply::PAGE_ENTRIES;

/// How long a server holds each request. A server that hangs, and a reader that has left, are
/// noticed only between requests.
const WAIT: Duration = Duration::from_millis(500);

#[derive(Deserialize)]
struct Page {
    entries: Vec<Box<RawValue>>,
    next_offset: u64,
}

/// Prints the entries from `from` to `to`, inclusive, waiting for those that are yet to come.
pub(super) fn run(flags: &ServerFlags, from: Option<u64>, to: Option<u64>) -> anyhow::Result<()> {
    let mut client = flags.client()?;
    keep_roster_fresh(client.failover())?;
    let (mut lines, mut next) = (Lines::default(), from);
    let mut seen = Seen::default();
    loop {
        // The first page does not wait, or the log could grow past a `from` that was beyond its end.
        let wait = if seen.end.is_some() { WAIT } else { Duration::ZERO };
        let mut page = match next {
            Some(offset) => page_at(&mut client, offset, to, wait)?,
            None => first_page(&mut client, to)?,
        };
        if !seen.vouches_for(&page, &mut client)? {
            continue;
        }
        for entry in &page.entries {
            if to.is_none_or(|to| offset_of(entry).is_some_and(|offset| offset <= to)) {
                lines.push(entry);
            }
        }
        if let Some(from) = from.filter(|&from| seen.end.is_none() && from > page.next_offset) {
            tracing::warn!("the log ends at offset {}; waiting for {from}", page.next_offset);
        }
        seen.end = Some(page.next_offset);
        seen.last_entry = page.entries.pop().or(seen.last_entry);
        // A scan from beyond the end of the log names that end, which must not take us back.
        next = next.max(Some(page.next_offset));
        if !lines.flush_to_reader() || to.is_some_and(|to| page.next_offset > to) {
            return lines.finish();
        }
    }
}

/// What is known of the log. A lone node has no identity, so only this shows that it was replaced.
#[derive(Default)]
struct Seen {
    /// The log has reached this offset.
    end: Option<u64>,
    last_entry: Option<Box<RawValue>>,
    /// The connection that is known to lead to this log, as [`Client::connections`] counts.
    connection: u64,
}

impl Seen {
    /// Fails if `page` is of another log. False if its connection broke before that was clear.
    fn vouches_for(&mut self, page: &Page, client: &mut Client) -> anyhow::Result<bool> {
        const CAUSE: &str =
            "it was restored from a backup or has lost entries, so its offsets mean something else";
        if let Some(end) = self.end.filter(|&end| page.next_offset < end) {
            bail!(
                "the log had reached offset {end}, and now ends at {}; {CAUSE}",
                page.next_offset
            );
        }
        let source = client.connections();
        if let Some(entry) = self.last_entry.as_ref().filter(|_| source != self.connection)
            && let Some(offset) = offset_of(entry)
        {
            match scan(client, offset, Some(offset), WAIT) {
                Ok(again) => ensure!(
                    again.entries.first().is_some_and(|found| found.get() == entry.get()),
                    "the log no longer holds what was printed for offset {offset}; {CAUSE}"
                ),
                Err(error) if first_offset(&error).is_some() => {
                    client.accept_refusal();
                    if client.failover().roster().is_of_a_lone_node() {
                        tracing::warn!(
                            "offset {offset} was compacted while the connection was down, so \
                             nothing shows whether this is still the same log"
                        );
                    }
                }
                Err(error) => return Err(error),
            }
        }
        self.connection = client.connections();
        Ok(self.connection == source)
    }
}

/// The page at the start of the log, wherever the server that answers has that.
fn first_page(client: &mut Client, to: Option<u64>) -> anyhow::Result<Page> {
    let mut offset = 0;
    loop {
        let page = scan(client, offset, to, WAIT);
        match page.as_ref().err().and_then(first_offset) {
            Some(first) if first > offset => offset = first,
            _ if to.is_some_and(|to| to < offset) => {
                tracing::warn!("the log starts at offset {offset}, which is beyond --to");
                return page;
            }
            _ => return page,
        }
    }
}

/// Each member compacts for itself, so all are asked before `offset` is given up.
fn page_at(
    client: &mut Client,
    offset: u64,
    to: Option<u64>,
    wait: Duration,
) -> anyhow::Result<Page> {
    let (mut lacking, mut earliest) = (Vec::new(), u64::MAX);
    loop {
        let error = match scan(client, offset, to, wait) {
            Ok(page) => return Ok(page),
            Err(error) => error,
        };
        let Some(first) = first_offset(&error) else {
            return Err(error.context(format!("stopped before offset {offset}")));
        };
        earliest = earliest.min(first);
        lacking.extend(client.address().cloned());
        if client.failover().roster().holders().iter().all(|holder| lacking.contains(holder)) {
            bail!(
                "offsets {offset} to {} were compacted before they could be printed; to go on \
                 without them, run again with --from {earliest}",
                earliest.saturating_sub(1)
            );
        }
        client.move_on(&error);
    }
}

fn scan(client: &mut Client, offset: u64, to: Option<u64>, wait: Duration) -> anyhow::Result<Page> {
    let wanted = to.map_or(PAGE_ENTRIES, |to| to.saturating_sub(offset).saturating_add(1));
    let request = json!({
        "type": "wal_scan",
        "offset": offset,
        "max_entries": wanted,
        "wait_ms": wait.as_millis(),
    });
    client.ask_and_wait(&request, wait)
}

/// Where the server's log starts, if the error is that it has compacted what was asked for.
fn first_offset(error: &anyhow::Error) -> Option<u64> {
    error.downcast_ref::<Refusal>()?.first_offset
}

fn offset_of(entry: &RawValue) -> Option<u64> {
    #[derive(Deserialize)]
    struct Entry {
        offset: u64,
    }
    serde_json::from_str::<Entry>(entry.get()).ok().map(|entry| entry.offset)
}
