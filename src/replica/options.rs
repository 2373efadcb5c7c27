//! How a replica is set up, and the checks of that.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use super::errors::{rejected, rejected_by_io};
use crate::cluster::{Contact, ELECTION_TIMEOUTS, Origin, Settings};
use crate::error::Result;
use crate::log::SyncMode;
use crate::net::{Address, Tls};
use crate::store::StoreOptions;

const SNAPSHOT_CHUNK_BYTES: u64 = 64 << 10;

/// Who a [`Replica`](crate::Replica) is, and how it finds its cluster.
///
/// An empty directory needs one of [`found`](Self::found), [`found_alone`](Self::found_alone) and
/// [`join`](Self::join). A directory that is a member's already stays in its cluster whatever they
/// say, so the same options serve for every start.
///
/// ```
/// use walnode::ReplicaOptions;
///
/// let founders = [("a", "10.0.0.1:7470"), ("b", "10.0.0.2:7470"), ("c", "10.0.0.3:7470")];
/// let options =
///     ReplicaOptions::new("a", "0.0.0.0:7470").found(founders).tls("ca.pem", "a.pem", "a.key");
/// ```
#[derive(Clone, Debug)]
pub struct ReplicaOptions {
    name: String,
    listen: String,
    advertise: Option<String>,
    start: Start,
    tls: Option<[PathBuf; 3]>,
    is_insecure: bool,
    election_timeout: Duration,
    store: StoreOptions,
}

#[derive(Clone, Debug)]
enum Start {
    Found(Vec<(String, String)>),
    FoundAlone,
    Join(Vec<String>),
}

impl ReplicaOptions {
    /// For the member called `name`, which takes the others' connections at `listen`.
    ///
    /// An address is `HOST:PORT` or `unix:PATH`. With port 0 the system chooses one, which
    /// [`Replica::address`](crate::Replica::address) tells.
    pub fn new(name: impl Into<String>, listen: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            listen: listen.into(),
            advertise: None,
            start: Start::Join(Vec::new()),
            tls: None,
            is_insecure: false,
            election_timeout: Duration::from_secs(1),
            store: StoreOptions::default(),
        }
    }

    /// Founds a cluster of these members, by name and address, of which this is one. Founding needs
    /// all of them, each with an empty directory and the same list.
    #[must_use]
    pub fn found(
        self,
        founders: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Self {
        let founders = founders.into_iter().map(|(name, address)| (name.into(), address.into()));
        Self { start: Start::Found(founders.collect()), ..self }
    }

    /// Founds a cluster of one, which others can then [`join`](Self::join). Once they have, start
    /// this member with `join` too: on an empty directory it would found a second cluster.
    ///
    /// On an empty directory it first listens for 1.5 election timeouts, in case members of an earlier
    /// cluster call. Appends and reads wait for that.
    #[must_use]
    pub fn found_alone(self) -> Self {
        Self { start: Start::FoundAlone, ..self }
    }

    /// Joins the cluster that has a member at any of these addresses. The new member is sent the
    /// state, and gets a vote once it has caught up.
    #[must_use]
    pub fn join(self, addresses: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { start: Start::Join(addresses.into_iter().map(Into::into).collect()), ..self }
    }

    /// The address at which the others reach this member. The default is its address among the
    /// founders, or else the one that it listens at.
    #[must_use]
    pub fn advertise(self, address: impl Into<String>) -> Self {
        Self { advertise: Some(address.into()), ..self }
    }

    /// Turns on mutual TLS, with PEM files such as `walnode certs` makes: the authority's certificate,
    /// and this member's own certificate and key.
    #[must_use]
    pub fn tls(
        self,
        authority: impl Into<PathBuf>,
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        Self { tls: Some([authority.into(), certificate.into(), key.into()]), ..self }
    }

    /// Allows listening without TLS beyond loopback and Unix sockets. Whoever can reach the address
    /// can then read and change everything.
    #[must_use]
    pub fn insecure(self) -> Self {
        Self { is_insecure: true, ..self }
    }

    /// How long a member hears nothing from its leader before it stands for election: from 20 ms to an
    /// hour, and 1 s by default. All other timeouts follow from it.
    #[must_use]
    pub fn election_timeout(self, election_timeout: Duration) -> Self {
        Self { election_timeout, ..self }
    }

    /// Snapshots, retention and the log, for this member. The sync mode must be the default.
    #[must_use]
    pub fn store(self, store: StoreOptions) -> Self {
        Self { store, ..self }
    }

    pub(super) fn listen_address(&self) -> Result<Address> {
        parse(&self.listen)
    }

    pub(super) fn is_insecure(&self) -> bool {
        self.is_insecure
    }

    pub(super) fn load_tls(&self) -> Result<Option<Tls>> {
        let load =
            |[authority, certificate, key]: [PathBuf; 3]| Tls::load(authority, certificate, key);
        self.tls.clone().map(load).transpose().map_err(rejected_by_io)
    }

    pub(super) fn settings(&self) -> Result<Settings> {
        if !ELECTION_TIMEOUTS.contains(&self.election_timeout) {
            return Err(rejected("the election timeout must be from 20 ms to an hour"));
        }
        Ok(Settings {
            election_timeout: self.election_timeout,
            snapshot_chunk_bytes: SNAPSHOT_CHUNK_BYTES,
            snapshot_rate_limit: None,
            max_entry_bytes: self.store.log.max_entry_bytes,
        })
    }

    pub(super) fn store_options(&self) -> Result<StoreOptions> {
        if self.store.log.sync != SyncMode::Always {
            return Err(rejected("a cluster must sync each write; use `SyncMode::Always`"));
        }
        let mut store = self.store.clone();
        store.log.is_for_a_replica = true;
        Ok(store)
    }

    /// This member's contact and origin, now that it listens at `bound`.
    pub(super) fn identify(&self, bound: &Address) -> Result<(Contact, Origin)> {
        let listed = match &self.start {
            Start::Found(founders) => {
                let own = founders.iter().find(|(name, _)| *name == self.name);
                let missing = || rejected(format!("{:?} is not among the founders", self.name));
                Some(&own.ok_or_else(missing)?.1)
            }
            Start::FoundAlone | Start::Join(_) => None,
        };
        let advertised = self.advertise.as_ref().or(listed).cloned();
        let own = contact(&self.name, &advertised.unwrap_or_else(|| bound.to_string()))?;
        let origin = match &self.start {
            Start::Found(founders) => Origin::Found(contacts(founders)?),
            Start::FoundAlone => Origin::Found(vec![own.clone()]),
            Start::Join(seeds) => {
                let seeds = seeds.iter().map(|seed| dialable(seed)).collect::<Result<Vec<_>>>()?;
                // All members may be given one list, but none can let itself in.
                Origin::Join(seeds.into_iter().filter(|seed| *seed != own.address).collect())
            }
        };
        Ok((own, origin))
    }
}

fn contacts(founders: &[(String, String)]) -> Result<Vec<Contact>> {
    let contacts = founders.iter().map(|(name, address)| contact(name, address));
    let contacts = contacts.collect::<Result<Vec<_>>>()?;
    let (mut names, mut addresses) = (BTreeSet::new(), BTreeSet::new());
    match contacts.iter().find(|it| !names.insert(&it.name) || !addresses.insert(&it.address)) {
        Some(twice) => {
            Err(rejected(format!("{twice} shares its name or address with another founder")))
        }
        None => Ok(contacts),
    }
}

fn contact(name: &str, address: &str) -> Result<Contact> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
    if !(1..=64).contains(&name.len()) || !name.chars().all(is_allowed) {
        return Err(rejected(format!(
            "{name:?} is no name for a member; use 1 to 64 letters, digits, dots, hyphens and \
             underscores"
        )));
    }
    Ok(Contact { name: name.to_owned(), address: dialable(address)? })
}

fn dialable(text: &str) -> Result<String> {
    let address = parse(text)?;
    if address.is_wildcard() || matches!(address, Address::Tcp { port: 0, .. }) {
        return Err(rejected(format!(
            "no member can be reached at {address}; name the host and the port, with `advertise` \
             for this member's own"
        )));
    }
    Ok(address.to_string())
}

fn parse(text: &str) -> Result<Address> {
    text.parse().map_err(|problem| rejected(format!("{text:?} is no address: {problem}")))
}
