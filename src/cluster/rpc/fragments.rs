//! Reassembles the large payloads of one member's calls, which arrive ahead of those calls in
//! fragments.

use crate::cluster::settings::REASSEMBLY_TIMEOUT;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use tokio::time::Instant;

/// More than a member has on the way to another: its clients' budget, or a pipeline of appends.
const MOST_BYTES: usize = 320 << 20;

/// What a fragment is charged at least, so that empty ones are bounded too.
const LEAST_CHARGE_BYTES: usize = 256;

/// The partial payloads, by the id of their call.
#[derive(Default)]
pub(super) struct Reassembler {
    payloads: BTreeMap<u64, PartialPayload>,
    charged_bytes: usize,
}

struct PartialPayload {
    /// By their position in the payload.
    fragments: BTreeMap<u64, Vec<u8>>,
    charged_bytes: usize,
    grown: Instant,
}

impl Reassembler {
    pub fn put(&mut self, id: u64, position: u64, data: Vec<u8>) {
        let grown = Instant::now();
        let empty = || PartialPayload { fragments: BTreeMap::new(), charged_bytes: 0, grown };
        let payload = self.payloads.entry(id).or_insert_with(empty);
        let charge_bytes = data.len().max(LEAST_CHARGE_BYTES);
        if let Entry::Vacant(place) = payload.fragments.entry(position) {
            place.insert(data);
            payload.charged_bytes += charge_bytes;
            payload.grown = grown;
            self.charged_bytes += charge_bytes;
        }
    }

    /// `None` unless all `size_bytes` of it have come.
    pub fn take(&mut self, id: u64, size_bytes: u64) -> Option<Vec<u8>> {
        let payload = self.payloads.get(&id)?;
        let mut end = 0;
        for (&position, fragment) in &payload.fragments {
            if position != end {
                return None;
            }
            end += fragment.len() as u64;
        }
        if end != size_bytes {
            return None;
        }
        let fragments: Vec<_> = self.remove(id)?.fragments.into_values().collect();
        Some(fragments.concat())
    }

    /// Drops the oldest payloads, as long as they are abandoned or too much is held.
    pub fn sweep(&mut self) {
        while let Some((&id, oldest)) = self.payloads.first_key_value()
            && (self.charged_bytes > MOST_BYTES || oldest.grown.elapsed() > REASSEMBLY_TIMEOUT)
        {
            self.remove(id);
        }
    }

    fn remove(&mut self, id: u64) -> Option<PartialPayload> {
        let payload = self.payloads.remove(&id)?;
        self.charged_bytes -= payload.charged_bytes;
        Some(payload)
    }
}
