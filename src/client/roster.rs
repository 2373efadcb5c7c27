//! Which log a client is talking to, and at which addresses that is served.

use anyhow::bail;

use crate::net::Address;
use crate::protocol::reply::ClusterStatus;

pub(crate) struct Roster {
    given: Vec<Address>,
    /// Those of the cluster's members, as they were last reported.
    members: Vec<Address>,
    /// That of the first server that answered. Offsets and sequences mean nothing to any other.
    identity: Option<Identity>,
}

#[derive(PartialEq)]
enum Identity {
    Cluster(String),
    /// A lone node has no identity but its address.
    Lone(Address),
}

impl Roster {
    pub fn new(given: Vec<Address>) -> Self {
        Self { given, members: Vec::new(), identity: None }
    }

    /// All that are worth trying, each once, and the given ones first.
    pub fn addresses(&self) -> Vec<Address> {
        if let Some(Identity::Lone(address)) = &self.identity {
            return vec![address.clone()];
        }
        let mut addresses = Vec::new();
        for address in self.given.iter().chain(&self.members) {
            if !addresses.contains(address) {
                addresses.push(address.clone());
            }
        }
        addresses
    }

    /// The other given addresses, while it is still open which log the client works on.
    pub fn alternatives_to(&self, address: &Address) -> Vec<Address> {
        let others = self.given.iter().filter(|given| *given != address);
        others.filter(|_| self.identity.is_none()).cloned().collect()
    }

    pub fn given(&self) -> &[Address] {
        &self.given
    }

    pub fn is_of_a_lone_node(&self) -> bool {
        matches!(self.identity, Some(Identity::Lone(_)))
    }

    /// Those of the servers that now hold a copy of the log.
    pub fn holders(&self) -> Vec<Address> {
        if self.members.is_empty() { self.addresses() } else { self.members.clone() }
    }

    /// Learns from what the server at `address` has said, or fails if it serves another log.
    pub fn admit(&mut self, address: &Address, status: &ClusterStatus) -> anyhow::Result<()> {
        let found = match &status.cluster_id {
            Some(id) => Identity::Cluster(id.clone()),
            None if status.is_of_a_lone_node() => Identity::Lone(address.clone()),
            None => bail!("it has not yet founded or joined its cluster"),
        };
        if let Some(known) = self.identity.as_ref().filter(|known| **known != found) {
            bail!("it belongs to {found}, and this command began with {known}");
        }
        if let Identity::Cluster(_) = found {
            self.learn(status);
        }
        self.identity = Some(found);
        Ok(())
    }

    fn learn(&mut self, status: &ClusterStatus) {
        // A member that has no leader may be far behind, so its list only adds to ours.
        if status.leader.is_some() {
            self.members.clear();
        }
        for address in status.members.iter().filter_map(|member| member.address.parse().ok()) {
            if !self.members.contains(&address) {
                self.members.push(address);
            }
        }
    }
}

impl std::fmt::Display for Identity {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Cluster(id) => write!(formatter, "the cluster {id}"),
            Self::Lone(address) => write!(formatter, "the lone node at {address}"),
        }
    }
}
