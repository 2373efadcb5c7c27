//! Carries a replica's calls to its thread, and their results back.
//!
//! Whatever needs a timer runs there as a task. What the caller awaits needs no runtime, and so works
//! on any executor.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::unconstrained;
use tokio::time::{self, sleep};

use super::adapter::Adapter;
use super::core::Core;
use super::errors::{ended, in_library_terms, public, rejected_as, unavailable};
use super::outputs::{Claim, Outputs};
use super::thread::{IN_FLIGHT_BYTES, Started};
use crate::cluster::{Command, Member, Replicated};
use crate::error::{Error, ErrorKind, Result};
use crate::jobs::block_on;
use crate::log::Kind;
use crate::store::StateMachine;
use crate::store::engine::Engine;
use crate::units::Offset;

/// Each append is charged at least this much, so at most 16,384 are in flight.
const LEAST_CHARGE_BYTES: usize = 2 << 10;

const READY_POLL: Duration = Duration::from_millis(20);

const NO_VOTE: &str = "this member has caught up, but has yet to be given its vote";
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

    pub fn policy_failure(&self) -> Option<String> {
        self.started.policy.failure()
    }

    pub fn address(&self) -> &str {
        &self.started.address
    }

    pub fn store(&self) -> Result<Arc<AdaptedStore<S>>> {
        let healing = || unavailable("this member is healing");
        self.core().supervisor().member_dir().store().ok_or_else(healing)
    }

    pub async fn append(&self, payload: Vec<u8>) -> Result<(Offset, S::Output)> {
        // A caller inside `apply` must not wait for the memory budget, which only applying frees.
        expect_usable(self.core())?;
        // The runtime of a member that has ended would drop the task without a reason.
        member(self.core())?;
        let charge = payload.len().clamp(LEAST_CHARGE_BYTES, IN_FLIGHT_BYTES as usize) as u32;
        let permits = self.started.in_flight.clone().acquire_many_owned(charge);
        let (core, outputs) = (self.core().clone(), self.outputs.clone());
        let (mut reply, replied) = oneshot::channel();
        // A task waits for the budget, since a future that nobody polls would hold its permits for
        // ever.
        self.started.runtime.spawn(async move {
            let _permits = tokio::select! {
                biased;
                permits = permits => permits,
                () = reply.closed() => return,
            };
            let _ = reply.send(write(&core, &outputs, payload).await);
        });
        let appended = replied.await.map_err(|_| Error::uncertain(ErrorKind::Closed, STOPPED))?;
        appended.map_err(|error| self.explained(error))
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
        called.await.map_err(|_| self.stopped())?.map_err(|error| self.explained(error))
    }

    pub async fn ready(&self, timeout: Duration) -> Result<()> {
        expect_usable(self.core())?;
        let core = self.core().clone();
        let ready = self.started.runtime.spawn(async move {
            let mut obstacle = None;
            let waiting = async {
                loop {
                    match check_ready(&core).await {
                        Err(Error::Unavailable { cause, .. }) => obstacle = Some(cause),
                        outcome => return outcome,
                    }
                    sleep(READY_POLL).await;
                }
            };
            if let Ok(outcome) = time::timeout(timeout, waiting).await {
                return outcome;
            }
            let member = member(&core)?;
            Err(unavailable(obstacle.unwrap_or_else(|| member.why_no_read())))
        });
        ready.await.map_err(|_| self.stopped())?.map_err(|error| self.explained(error))
    }

    /// Adds this member's known problems to `error`. A server only logs them, but the program that
    /// embeds a replica may show no logs.
    fn explained(&self, mut error: Error) -> Error {
        if let Error::Unavailable { cause, .. } | Error::OutputLost { cause, .. } = &mut error {
            let troubles = self.core().troubles();
            if !troubles.is_empty() {
                *cause = format!("{cause} ({})", in_library_terms(&troubles.join("; ")));
            }
        }
        if let Error::Unavailable { kind, .. } | Error::Uncertain { kind, .. } = &mut error {
            *kind = self.disk_trouble().unwrap_or(*kind);
        }
        error
    }

    /// What is wrong with this member's own disk. Another member's disk failure arrives only as
    /// text.
    fn disk_trouble(&self) -> Option<ErrorKind> {
        let store = self
            .core()
            .supervisor()
            .member_dir()
            .store()
            .filter(|_| self.core().ending().is_none())?;
        if store.log().is_broken() {
            return Some(ErrorKind::SyncFailed);
        }
        store.log().is_refusing().then_some(ErrorKind::DiskFull)
    }

    /// For a call whose task was dropped with the runtime.
    fn stopped(&self) -> Error {
        self.core().ending().map_or_else(|| rejected_as(ErrorKind::Closed, STOPPED), ended)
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
    core.supervisor().member_dir().store().map_or(Ok(()), |store| store.expect_usable())
}

fn member<S: StateMachine<Output: Send>>(
    core: &Core<Adapter<S>>,
) -> Result<Arc<Member<Adapter<S>>>> {
    core.member().map_err(|why| core.ending().map_or_else(|| public(why), ended))
}

async fn check_ready<S: StateMachine<Output: Send>>(core: &Core<Adapter<S>>) -> Result<()> {
    expect_usable(core)?;
    let member = member(core)?;
    member.order_read().await.map_err(public)?;
    if !member.votes() {
        return Err(unavailable(NO_VOTE));
    }
    Ok(())
}

async fn write<S: StateMachine<Output: Send>>(
    core: &Core<Adapter<S>>,
    outputs: &Arc<Outputs<S::Output>>,
    payload: Vec<u8>,
) -> Result<(Offset, S::Output)> {
    let (member, claim) = (member(core)?, outputs.claim());
    let mut receipts = member.write_all(vec![Command { kind: Kind::PLAIN, payload }]).await;
    let offset = Offset(receipts.pop().expect("one command has one result").map_err(public)?);
    Ok((offset, output(core, &member, claim, offset).await?))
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
