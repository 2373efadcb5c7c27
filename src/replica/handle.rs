//! The public face of a replica.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::adapter::Adapter;
use super::calls::{Calls, expect_usable, look_at, wait};
use super::errors::{public, rejected_by_io};
use super::members::MemberStatus;
use super::options::ReplicaOptions;
use super::outputs::Outputs;
use super::thread::ReplicaThread;
use crate::error::Result;
use crate::store::StateMachine;
use crate::units::Offset;

/// One member of a cluster that replicates your [`StateMachine`] with Raft.
///
/// Each member keeps the log in a directory of its own, and applies every entry to its own state. The
/// cluster serves for as long as a majority of its members can reach each other, and any member takes
/// any call. A replica runs on threads of its own: share it between threads as you would a
/// [`Store`](crate::Store), and await its async methods on any executor.
///
/// ```
/// # use walnode::{Entry, Error, SnapshotReader, SnapshotWriter, StateMachine};
/// use std::time::Duration;
/// use walnode::{Replica, ReplicaOptions};
///
/// # #[derive(Clone, Default)]
/// # struct ByteCount(u64);
/// # impl StateMachine for ByteCount {
/// #     type Output = u64;
/// #     fn apply(&mut self, entry: Entry<'_>) -> u64 {
/// #         self.0 += entry.payload().len() as u64;
/// #         self.0
/// #     }
/// #     fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
/// #         writer.put(self.0.to_le_bytes())
/// #     }
/// #     fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
/// #         let item = reader.next_item()?.unwrap_or_default();
/// #         Ok(Self(u64::from_le_bytes(item.try_into().map_err(Error::state_machine)?)))
/// #     }
/// # }
/// # let (here, there) = (tempfile::tempdir()?, tempfile::tempdir()?);
/// // `ByteCount` is the state machine of the example for `Store`.
/// let options = ReplicaOptions::new("a", "127.0.0.1:0").found_alone();
/// let a = Replica::<ByteCount>::open(&here, options)?;
/// let options = ReplicaOptions::new("b", "127.0.0.1:0").join([a.address()]);
/// let b = Replica::<ByteCount>::open(&there, options)?;
/// b.wait_until_ready(Duration::from_secs(60))?;
///
/// let (_offset, total) = b.append("four")?;
/// assert_eq!(total, 4);
/// assert_eq!(a.with_state(|state| state.0)?, 4);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
///
/// Any call that needs the cluster may give these, which all mean that it had no effect:
///
/// - [`Error::Unavailable`](crate::Error::Unavailable): there is no leader, or this member is catching
///   up, healing, or has a failed disk. Try again, here or on another member.
/// - [`Error::Rejected`](crate::Error::Rejected): this member was removed, or was not allowed to join.
/// - [`Error::StateMachine`](crate::Error::StateMachine): [`apply`](StateMachine::apply) has panicked
///   on this member, or the call comes from inside it or from inside [`with_state`](Self::with_state).
pub struct Replica<S: StateMachine<Output: Send>> {
    thread: ReplicaThread,
    calls: Calls<S>,
}

impl<S: StateMachine<Output: Send>> Replica<S> {
    /// Opens the member in `directory`, creating both if need be, and starts to listen. It does not
    /// [wait](Self::wait_until_ready) for the other members.
    ///
    /// # Errors
    ///
    /// [`Error::Rejected`](crate::Error::Rejected) for options that cannot work, such as an address
    /// that is in use. Those of [`Store::open`](crate::Store::open), except that a member heals damage
    /// from the others.
    pub fn open(directory: impl AsRef<Path>, options: ReplicaOptions) -> Result<Self> {
        Self::open_with(directory, options, |_| {})
    }

    /// As [`open`](Self::open), with a `set_up` for each state as [`Store::open_with`](crate::Store::open_with)
    /// has it. That includes a state that the leader sends.
    ///
    /// # Errors
    ///
    /// Those of [`open`](Self::open).
    pub fn open_with(
        directory: impl AsRef<Path>,
        options: ReplicaOptions,
        set_up: impl Fn(&mut S) + Send + Sync + 'static,
    ) -> Result<Self> {
        let outputs = Outputs::new();
        let shared = outputs.clone();
        let set_up = Arc::new(move |adapter: &mut Adapter<S>| {
            adapter.outputs = Some(shared.clone());
            set_up(&mut adapter.state);
        });
        let (thread, started) = ReplicaThread::start(directory.as_ref(), options, set_up)?;
        Ok(Self { thread, calls: Calls::new(started, outputs) })
    }

    /// The address at which other members reach this one, and through which a new one can join.
    pub fn address(&self) -> &str {
        self.calls.address()
    }

    /// Waits until the cluster has a leader, and this member has caught up with it and has a vote.
    /// That takes a round trip to a majority, so `timeout` must allow for one.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`](crate::Error::Unavailable), with what is amiss, once `timeout` has passed.
    pub fn wait_until_ready(&self, timeout: Duration) -> Result<()> {
        wait(self.wait_until_ready_async(timeout))
    }

    /// As [`wait_until_ready`](Self::wait_until_ready), on any executor.
    pub async fn wait_until_ready_async(&self, timeout: Duration) -> Result<()> {
        self.calls.ready(timeout).await
    }

    /// Appends an entry, waits until a majority has synced it, and gives what applying it returned on
    /// this member. Appends that overlap share their messages and syncs. Offsets have gaps, since Raft
    /// writes entries of its own, which your state machine never sees.
    ///
    /// # Errors
    ///
    /// [`Error::Uncertain`](crate::Error::Uncertain) if the entry may or may not take effect, as when
    /// the leader dies. To retry safely, give each entry an id that `apply` remembers.
    /// [`Error::OutputLost`](crate::Error::OutputLost) if it did take effect. After any other error,
    /// such as [`Error::TooLarge`](crate::Error::TooLarge), it did not.
    pub fn append(&self, payload: impl AsRef<[u8]>) -> Result<(Offset, S::Output)> {
        wait(self.append_async(payload))
    }

    /// As [`append`](Self::append), on any executor. With 16,384 appends or 32 MiB in flight, it
    /// stays pending until some have finished.
    ///
    /// After its first poll the append goes on by itself. If the future is dropped before it is ready,
    /// the entry may or may not take effect.
    pub async fn append_async(&self, payload: impl AsRef<[u8]>) -> Result<(Offset, S::Output)> {
        self.calls.append(payload.as_ref().to_vec()).await
    }

    /// Calls `look` on the state, once that holds every append that any member acknowledged before
    /// this call. That takes a round trip to a majority, and writes nothing.
    ///
    /// The whole member waits while `look` runs, so for long work have it return a clone.
    pub fn with_state<T>(&self, look: impl FnOnce(&S) -> T) -> Result<T> {
        // Healing waits while the member is held. Otherwise this thread could pause here, and then
        // look at a store that was opened anew and has applied less than the read was ordered after.
        let _member = wait(self.calls.on_member(|member| async move {
            member.order_read().await.map_err(public)?;
            Ok(member)
        }))?;
        look_at(&*self.calls.store()?, look)
    }

    /// As [`with_state`](Self::with_state), on any executor. `look` runs on a thread of the replica's.
    pub async fn with_state_async<T: Send + 'static>(
        &self,
        look: impl FnOnce(&S) -> T + Send + 'static,
    ) -> Result<T> {
        let looked = self.calls.on_member(|member| async move {
            member.order_read().await.map_err(public)?;
            Ok(member.with_store(|it| catch_unwind(AssertUnwindSafe(|| look_at(it, look)))).await)
        });
        looked.await?.unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// The members of the cluster, by name. It needs no leader, and waits briefly for a dead member.
    pub fn members(&self) -> Result<Vec<MemberStatus>> {
        wait(self.members_async())
    }

    /// As [`members`](Self::members), on any executor.
    pub async fn members_async(&self) -> Result<Vec<MemberStatus>> {
        let overview = self.calls.on_member(|member| async move { Ok(member.overview().await) });
        Ok(overview.await?.members.into_iter().map(MemberStatus::of).collect())
    }

    /// Removes the member called `name`, which may be dead, or this one. To add a member, open it with
    /// [`ReplicaOptions::join`].
    ///
    /// # Errors
    ///
    /// [`Error::Rejected`](crate::Error::Rejected) if there is no such member, or the rest would have
    /// no live majority. [`Error::Uncertain`](crate::Error::Uncertain) if the outcome is not known.
    pub fn remove_member(&self, name: &str) -> Result<()> {
        wait(self.remove_member_async(name))
    }

    /// As [`remove_member`](Self::remove_member), on any executor.
    pub async fn remove_member_async(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.calls
            .on_member(|member| async move { member.remove(&name).await.map_err(public) })
            .await
    }

    /// Has the member called `name` lead, and returns once it does. Appends wait meanwhile.
    ///
    /// # Errors
    ///
    /// [`Error::Rejected`](crate::Error::Rejected) if there is no such member, or it cannot lead.
    pub fn move_leadership(&self, name: &str) -> Result<()> {
        wait(self.move_leadership_async(name))
    }

    /// As [`move_leadership`](Self::move_leadership), on any executor.
    pub async fn move_leadership_async(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.calls.on_member(|member| async move { member.lead(&name).await.map_err(public) }).await
    }

    /// As [`Store::compact`](crate::Store::compact), for this member's log alone. A member that needs
    /// the deleted entries is sent the snapshot instead.
    pub fn compact(&self, offset: Offset) -> Result<Offset> {
        wait(self.calls.on_member(move |member| async move {
            let compacted = member.unless_disk_hangs(member.compact(offset)).await;
            compacted.flatten().map(|(_, start)| start.offset).map_err(public)
        }))
    }

    /// Why this member's last automatic snapshot or deletion failed, or why it cannot restore the
    /// snapshot that the leader sends. No entry is lost by that. It is tried again, and this is `None`
    /// once it has worked.
    ///
    /// With TLS it also says that this member's certificate or its authority has expired.
    pub fn background_failure(&self) -> Option<String> {
        let core = self.calls.core();
        core.expired_certificate()
            .or_else(|| core.member().ok()?.background_failure())
            .or_else(|| self.calls.policy_failure())
    }

    /// Reads the [TLS files](ReplicaOptions::tls) again, for the connections that are made from now on.
    /// Without TLS it does nothing. A member also takes up changed files by itself, within seconds.
    ///
    /// # Errors
    ///
    /// [`Error::Rejected`](crate::Error::Rejected) if they cannot be used. The old ones then still are.
    pub fn reload_tls(&self) -> Result<()> {
        self.calls.core().reload_tls().map_err(rejected_by_io)
    }

    /// Transfers the leadership if this member has it, and closes its log. It stays a member, and
    /// catches up when it is opened again. Dropping it does the same, but cannot report a failure.
    ///
    /// # Errors
    ///
    /// Those of [`Log::close`](crate::Log::close). If the state machine has panicked, the error says
    /// that, and the log is still closed and whole. From inside `apply`, or other code of yours that
    /// the replica's threads run, it cannot wait: it says so, and the replica stops a moment later.
    pub fn close(mut self) -> Result<()> {
        self.thread.stop()?;
        expect_usable(self.calls.core())
    }
}

impl<S: StateMachine<Output: Send>> std::fmt::Debug for Replica<S> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Replica").field("address", &self.address()).finish_non_exhaustive()
    }
}
