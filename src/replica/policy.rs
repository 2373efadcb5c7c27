//! Keeps a panic of the user's snapshot policy from ending the task that asks it.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::snapshot::{Backlog, SnapshotPolicy};
use crate::store::machine::catching_panics;
use crate::store::maintenance::FAILED;

/// Says that no snapshot is due when the policy panics. The member asks again at its next round.
#[derive(Debug)]
pub(super) struct GuardedPolicy {
    policy: Arc<dyn SnapshotPolicy>,
    failure: Mutex<Option<String>>,
}

impl GuardedPolicy {
    pub fn new(policy: Arc<dyn SnapshotPolicy>) -> Self {
        Self { policy, failure: Mutex::default() }
    }

    /// The panic, if the policy panicked when it was last asked.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }
}

impl SnapshotPolicy for GuardedPolicy {
    fn is_due(&self, backlog: &Backlog) -> bool {
        let answer = catching_panics(|| Ok(self.policy.is_due(backlog)));
        let failure = answer.as_ref().err().map(ToString::to_string);
        let last = std::mem::replace(&mut *self.failure.lock(), failure.clone());
        if let (Some(failure), None) = (failure, last) {
            tracing::warn!("{FAILED}: {failure}");
        }
        answer.unwrap_or(false)
    }
}
