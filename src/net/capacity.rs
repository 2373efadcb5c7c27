//! How many connections a server holds, so that clients never take the descriptors that the log and
//! the other members need.
//!
//! Each connection holds a [`Place`]. A new one gets a client's place if one is free. Otherwise it
//! gets one of a few overflow places, the *lobby*, and a moment to show that it comes from a
//! member. So clients at their limit cannot keep members out.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// The limit on clients' connections, unless another is given.
pub(crate) const MOST_CLIENTS: usize = 16_384;

/// Clients leave this many descriptors alone, or half of all if that is less.
const RESERVED_DESCRIPTORS: usize = 1024;

const LOBBY_TIME: Duration = Duration::from_secs(1);

pub(super) struct Capacity {
    clients: Occupancy,
    members: Arc<Semaphore>,
    lobby: Arc<Semaphore>,
    /// Tells whoever has waited longest in the lobby to leave.
    crowded: Notify,
}

/// The permit for one connection, which is released when it is dropped.
pub(super) struct Place {
    pub is_in_lobby: bool,
    _permit: OwnedSemaphorePermit,
}

/// A live count of clients' connections, including those that have said nothing yet.
#[derive(Clone)]
pub(crate) struct Occupancy {
    free: Arc<Semaphore>,
    limit: usize,
}

impl Occupancy {
    pub fn connections(&self) -> usize {
        self.limit - self.free.available_permits()
    }

    pub fn limit(&self) -> usize {
        self.limit
    }
}

impl Capacity {
    /// A limit of `most_clients`, or of as many as the process's limit on descriptors allows.
    pub fn new(most_clients: usize) -> Self {
        let descriptors = descriptor_limit().min(Semaphore::MAX_PERMITS);
        let reserved = RESERVED_DESCRIPTORS.min(descriptors / 2);
        let limit = most_clients.min(descriptors - reserved);
        Self {
            clients: Occupancy { free: Arc::new(Semaphore::new(limit)), limit },
            members: Arc::new(Semaphore::new((reserved / 8).max(16))),
            lobby: Arc::new(Semaphore::new((reserved / 8).max(2))),
            crowded: Notify::new(),
        }
    }

    pub fn occupancy(&self) -> &Occupancy {
        &self.clients
    }

    /// A place for a new connection. If the lobby is full too, it evicts the oldest connection
    /// there, and waits for that to close.
    pub async fn place_for_newcomer(&self) -> Place {
        if let Some(place) = self.place_for_client() {
            return place;
        }
        if self.is_lobby_full() {
            self.crowded.notify_one();
        }
        let permit = self.lobby.clone().acquire_owned().await.expect("it is never closed");
        Place { is_in_lobby: true, _permit: permit }
    }

    pub fn is_lobby_full(&self) -> bool {
        self.lobby.available_permits() == 0
    }

    pub fn place_for_client(&self) -> Option<Place> {
        let permit = self.clients.free.clone().try_acquire_owned().ok()?;
        Some(Place { is_in_lobby: false, _permit: permit })
    }

    pub fn place_for_member(&self) -> Option<Place> {
        let permit = self.members.clone().try_acquire_owned().ok()?;
        Some(Place { is_in_lobby: false, _permit: permit })
    }

    /// Returns when `place` is evicted from the lobby. For a client's place it never returns.
    pub async fn turned_out(&self, place: &Place) {
        if !place.is_in_lobby {
            return std::future::pending().await;
        }
        let _ = timeout(LOBBY_TIME, self.crowded.notified()).await;
    }
}

#[cfg(unix)]
fn descriptor_limit() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

#[cfg(not(unix))]
fn descriptor_limit() -> usize {
    usize::MAX
}

/// Raises the process's limit on descriptors, as far as it may, to what `most_clients` need. That is
/// for a program to decide, and so no listener does it.
pub(crate) fn raise_descriptor_limit(most_clients: usize) {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let limit = getrlimit(Resource::Nofile);
        let needed = most_clients.saturating_add(RESERVED_DESCRIPTORS) as u64;
        let wanted = needed.min(limit.maximum.unwrap_or(u64::MAX));
        if limit.current.is_some_and(|current| current < wanted) {
            // If this fails, the listener takes fewer clients, and says how many.
            let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
        }
    }
    #[cfg(not(unix))]
    let _ = most_clients;
}
