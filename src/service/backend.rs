//! A running service, with all that its clients share.

use std::sync::Arc;

use tokio::task::JoinHandle;

use super::budget::Budget;
use super::interface::Service;
use super::waits::Waits;

pub(crate) struct Backend {
    pub service: Arc<dyn Service>,
    pub budget: Arc<Budget>,
    pub waits: Arc<Waits>,
    waking: JoinHandle<()>,
}

impl Backend {
    /// Call it within the runtime.
    pub fn start(service: Arc<dyn Service>) -> Self {
        let budget = Arc::<Budget>::default();
        let waits = Waits::new(&budget);
        let waking = tokio::spawn(waits.clone().keep_waking(service.clone()));
        Self { service, budget, waits, waking }
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.waking.abort();
    }
}
