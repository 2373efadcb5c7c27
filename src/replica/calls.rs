//! Carries a replica's calls to its thread, and their results back.
//!
//! Whatever needs a timer runs there as a task. What the caller awaits needs no runtime, and so works
//! on any executor.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::unconstrained;
use tokio::time::{Instant, sleep};

use super::adapter::Adapter;
use super::core::Core;
use super::errors::{public, rejected};
use super::outputs::{Claim, Outputs};
use super::thread::{IN_FLIGHT_BYTES, Started};
use crate::cluster::{Command, Member, Replicated};
use crate::errands::block_on;
use crate::error::{Error, Result};
use crate::log::Kind;
use crate::store::StateMachine;
use crate::store::engine::Engine;
use crate::units::Offset;

/// Each append is charged at least this much, so at most 16,384 are in flight.
const LEAST_CHARGE_BYTES: usize = 2 << 10;

const READY_POLL: Duration = Duration::from_millis(20);

const STOPPED: &str = "the replica has stopped";

type AdaptedStore<S> = Engine<Replicated<Adapter<S>>>;

pub(super) struct Calls<S: StateMachine<Output: Send>> {
    started: Started<Adapter<S>>,
    outputs: Arc<Outputs<S::Output>>,
}

impl<S: StateMachine<Output: Send>> Calls<S> {
    pub fn new(started: Started<Adapter<S>>, outputs: Arc<Outputs<S::Output>>) -> Self {
        Self { started, outputs }
    }

    pub fn core(&self) -> &Arc<Core<Adapter<S>>> {
        &self.started.core
    }

    pub fn address(&self) -> &str {
        &self.started.address
    }

    pub fn store(&self) -> Result<Arc<AdaptedStore<S>>> {
        let healing = || Error::Unavailable { cause: "this member is healing".to_owned() };
        self.core().home().store().ok_or_else(healing)
    }

    pub async fn append(&self, payload: Vec<u8>) -> Result<(Offset, S::Output)> {
        // A caller inside `apply` must not wait for room, which only applying makes.
        expect_usable(self.core())?;
        let charge = payload.len().clamp(LEAST_CHARGE_BYTES, IN_FLIGHT_BYTES as usize) as u32;
        let room = self.started.in_flight.clone().acquire_many_owned(charge).await;
        let (core, member, claim) =
            (self.core().clone(), member(self.core())?, self.outputs.claim());
        let written = member.write_all(vec![Command { kind: Kind::PLAIN, payload }]);
        let appended = self.started.runtime.spawn(async move {
            let _room = room;
            let receipt = written.await.pop().expect("one command has one result");
            let offset = Offset(receipt.map_err(public)?);
            Ok((offset, output(&core, &member, claim, offset).await?))
        });
        appended.await.unwrap_or_else(|_| Err(Error::Uncertain { cause: STOPPED.to_owned() }))
    }

    /// Runs `call` on the replica's thread.
    pub async fn on_member<T, F>(
        &self,
        call: impl FnOnce(Arc<Member<Adapter<S>>>) -> F,
    ) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        expect_usable(self.core())?;
        let called = self.started.runtime.spawn(call(member(self.core())?));
        called.await.unwrap_or_else(|_| Err(self.stopped()))
    }

    pub async fn ready(&self, timeout: Duration) -> Result<()> {
        expect_usable(self.core())?;
        let core = self.core().clone();
        let ready = self.started.runtime.spawn(async move {
            let began = Instant::now();
            loop {
                let ordered = async {
                    expect_usable(&core)?;
                    member(&core)?.order_read().await.map_err(public)
                };
                match ordered.await {
                    Err(Error::Unavailable { .. }) if began.elapsed() < timeout => {}
                    outcome => return outcome,
                }
                sleep(READY_POLL).await;
            }
        });
        ready.await.unwrap_or_else(|_| Err(self.stopped()))
    }

    /// For a call whose task was dropped with the runtime.
    fn stopped(&self) -> Error {
        self.core().ending().map_or_else(|| rejected(STOPPED), rejected)
    }
}

/// Blocks on a call. Unconstrained, since inside a tokio task that has had its share of time, tokio's
/// channels would wait for that task to yield, which it cannot while it is blocked here.
pub(super) fn wait<T>(call: impl Future<Output = T>) -> T {
    block_on(unconstrained(call))
}

pub(super) fn look_at<S: StateMachine<Output: Send>, T>(
    store: &AdaptedStore<S>,
    look: impl FnOnce(&S) -> T,
) -> Result<T> {
    let machine = store.try_machine()?;
    let adapter: &Adapter<S> = machine.state.borrow();
    Ok(look(&adapter.state))
}

/// An error if the state machine has panicked, or if this thread holds the state.
pub(super) fn expect_usable<S: StateMachine<Output: Send>>(core: &Core<Adapter<S>>) -> Result<()> {
    core.home().store().map_or(Ok(()), |store| store.expect_usable())
}

fn member<S: StateMachine<Output: Send>>(
    core: &Core<Adapter<S>>,
) -> Result<Arc<Member<Adapter<S>>>> {
    core.member().map_err(|why| core.ending().map_or_else(|| public(why), rejected))
}

/// Waits for this member's own output for the committed entry at `offset`.
async fn output<S: StateMachine<Output: Send>>(
    core: &Core<Adapter<S>>,
    member: &Member<Adapter<S>>,
    mut claim: Claim<S::Output>,
    offset: Offset,
) -> Result<S::Output> {
    if let Some(output) = claim.take(offset) {
        return Ok(output);
    }
    let caught_up = member.catch_up(offset + 1).await;
    claim.take(offset).ok_or_else(|| {
        let cause = match (expect_usable(core), caught_up) {
            (Err(failure), _) => failure.to_string(),
            (Ok(()), Err(_)) => "this member has not applied it in time".to_owned(),
            (Ok(()), Ok(())) => "this member was too far behind, and has passed over it".to_owned(),
        };
        Error::OutputLost { offset, cause }
    })
}
