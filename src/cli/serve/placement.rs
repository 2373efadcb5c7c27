//! Who a server is, where it listens, and which cluster it belongs to.
//!
//! The directory decides whether it is alone or a member. So the flags that found or join a cluster
//! are held to their word only if the directory is empty.

use std::net::IpAddr;

use crate::cluster::{Contact, Origin};
use crate::net::Address;
use crate::node::server::Contents;
use crate::protocol::request::{MAX_MEMBERS, is_node_id};

#[derive(clap::Args)]
pub(super) struct PlacementFlags {
    /// This server's name, which is also that of its directory and its certificate
    #[arg(long, value_name = "NAME", default_value = "n1", value_parser = name, help_heading = "Server")]
    pub name: String,

    /// Where clients and members connect. Port 0 takes any, and logs which
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7470", help_heading = "Server")]
    listen: Address,

    /// Where the other members reach this one [default: its address in --cluster, or --listen]
    #[arg(long, value_name = "ADDR", value_parser = reachable, help_heading = "Server")]
    advertise: Option<Address>,

    /// If the directory is empty, found a cluster with these members. All must be given the same list
    #[arg(long, value_name = "NAME=ADDR,...", value_delimiter = ',', value_parser = founder, help_heading = "Server")]
    cluster: Vec<(String, Address)>,

    /// If the directory is empty, join the cluster that has a member at any of these addresses
    #[arg(long, value_name = "ADDR,...", value_delimiter = ',', value_parser = reachable, conflicts_with = "cluster", help_heading = "Server")]
    join: Vec<Address>,
}

pub(super) struct Placement {
    pub name: String,
    pub listen: Address,
    /// `None` for the address that it gets to listen on.
    pub advertise: Option<Address>,
    /// `None` for a lone node.
    pub origin: Option<Origin>,
}

impl PlacementFlags {
    pub fn asks_for_cluster(&self) -> bool {
        !self.cluster.is_empty() || !self.join.is_empty()
    }

    /// The error says what is wrong with the flags, for a directory with `contents`.
    pub fn decide(self, contents: Contents) -> Result<Placement, String> {
        if contents == Contents::Nothing {
            self.check_founders()?;
            self.check_seeds()?;
        }
        // A member that has moved keeps its old list, whose address then no longer leads here.
        let listed = self.listed_address().filter(|listed| may_lead_to(listed, &self.listen));
        let advertise = self.advertise.clone().or(listed.cloned());
        let is_member = contents == Contents::Member || self.asks_for_cluster();
        if is_member && advertise.is_none() && self.listen.is_wildcard() {
            return Err(format!(
                "the other members cannot connect to {}; give --advertise with an address that \
                 they can reach",
                self.listen
            ));
        }
        let origin = is_member.then(|| self.origin());
        Ok(Placement { name: self.name, listen: self.listen, advertise, origin })
    }

    fn origin(&self) -> Origin {
        if self.cluster.is_empty() {
            return Origin::Join(self.join.iter().map(Address::to_string).collect());
        }
        let contact = |(name, address): &(String, Address)| Contact {
            name: name.clone(),
            address: address.to_string(),
        };
        Origin::Found(self.cluster.iter().map(contact).collect())
    }

    fn listed_address(&self) -> Option<&Address> {
        self.cluster.iter().find(|(name, _)| *name == self.name).map(|(_, address)| address)
    }

    fn check_founders(&self) -> Result<(), String> {
        let Self { name, listen, cluster, .. } = self;
        if cluster.is_empty() {
            return Ok(());
        }
        if cluster.len() > MAX_MEMBERS {
            return Err(format!("--cluster lists more than {MAX_MEMBERS} members"));
        }
        for (index, (name, address)) in cluster.iter().enumerate() {
            if cluster[..index].iter().any(|(earlier, _)| earlier == name) {
                return Err(format!("--cluster lists the name {name:?} twice"));
            }
            if cluster[..index].iter().any(|(_, earlier)| earlier == address) {
                return Err(format!("--cluster lists the address {address} twice"));
            }
        }
        let Some(listed) = self.listed_address() else {
            return Err(format!(
                "--cluster does not list this server, {name:?}; give its name with --name, or use \
                 --join to add it to a cluster that exists"
            ));
        };
        match &self.advertise {
            Some(advertised) if advertised != listed => Err(format!(
                "--cluster lists {name:?} at {listed}, but --advertise says {advertised}"
            )),
            None if !may_lead_to(listed, listen) => Err(format!(
                "--cluster lists {name:?} at {listed}, but it would listen on {listen}; give \
                 `--listen {listed}`, or `--advertise {listed}` if that is forwarded here"
            )),
            _ => Ok(()),
        }
    }

    fn check_seeds(&self) -> Result<(), String> {
        let is_own = |seed: &Address| *seed == self.listen || Some(seed) == self.advertise.as_ref();
        if !self.join.is_empty() && self.join.iter().all(is_own) {
            return Err("--join names only this server itself; give the address of a member of \
                        the cluster, or found one with --cluster"
                .to_owned());
        }
        Ok(())
    }
}

/// False if a connection to `dialled` plainly cannot arrive at `listen` unless it is forwarded.
fn may_lead_to(dialled: &Address, listen: &Address) -> bool {
    let (Address::Tcp { host, port }, Address::Tcp { host: own_host, port: own_port }) =
        (dialled, listen)
    else {
        return dialled == listen;
    };
    let is_other_ip = match (host.parse::<IpAddr>(), own_host.parse::<IpAddr>()) {
        (Ok(ip), Ok(own_ip)) => ip != own_ip && !listen.is_wildcard(),
        _ => false,
    };
    port == own_port && !is_other_ip
}

pub(in crate::cli) fn name(text: &str) -> Result<String, String> {
    if !is_node_id(text) || text.contains([',', '=']) {
        return Err("a name must be a plain file name, without `,` or `=`".to_owned());
    }
    Ok(text.to_owned())
}

fn reachable(text: &str) -> Result<Address, String> {
    let address = text.trim().parse::<Address>().map_err(|error| error.to_string())?;
    if address.is_wildcard() || matches!(address, Address::Tcp { port: 0, .. }) {
        return Err(format!("{address} is no address that another host can reach"));
    }
    Ok(address)
}

pub(in crate::cli) fn founder(text: &str) -> Result<(String, Address), String> {
    let (given_name, address) = text.split_once('=').ok_or("give each member as NAME=ADDR")?;
    Ok((name(given_name.trim())?, reachable(address)?))
}
