//! walnode's `Log`, with its defaults but for the segment size.

use std::path::Path;

use anyhow::Result;
use walnode::{Log, Options};

use super::{OpenLog, Plan, Writer};
use crate::payloads::Digest;

pub fn create(dir: &Path, plan: Plan) -> Result<Log> {
    Ok(Log::open(dir, Options::default().max_segment_bytes(plan.segment_bytes))?)
}

impl OpenLog for Log {
    fn writer(&self, _thread: u64) -> Writer<'_> {
        let mut entries = Vec::new();
        Box::new(move |batch| {
            entries.clear();
            entries.extend(batch.entries());
            self.append_batch(&entries)?;
            Ok(())
        })
    }

    fn close(self: Box<Self>) -> Result<()> {
        Ok(Log::close(*self)?)
    }
}

pub fn replay(dir: &Path) -> Result<Digest> {
    let log = Log::open(dir, Options::default())?;
    let (mut entries, mut digest) = (log.entries(log.first_offset()), Digest::default());
    while let Some(entry) = entries.next_entry()? {
        digest.add(entry.payload());
    }
    Ok(digest)
}
