//! How much of its log each follower has acknowledged to this leader, so that it notices one that
//! has lost some. openraft sends such a follower the entries again, and says nothing.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::types::{LogId, Vote};
use crate::cluster::membership::MemberId;

/// For each follower, its last acknowledged entry and the vote by which this member led then.
#[derive(Default)]
pub(super) struct Acknowledged(Mutex<BTreeMap<MemberId, (Vote, Option<LogId>)>>);

impl Acknowledged {
    /// The last entry that `follower` must have, for as long as this member leads by `vote`.
    pub fn last(&self, follower: MemberId, vote: Vote) -> Option<LogId> {
        self.0.lock().get(&follower).filter(|(then, _)| *then == vote)?.1
    }

    pub fn note(&self, follower: MemberId, vote: Vote, last: Option<LogId>) {
        let last = last.max(self.last(follower, vote));
        self.0.lock().insert(follower, (vote, last));
    }

    /// Forgets what `follower` has acknowledged. False if nothing was recorded.
    pub fn forget(&self, follower: MemberId) -> bool {
        self.0.lock().remove(&follower).is_some()
    }
}
