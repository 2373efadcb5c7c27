//! How a connection between members begins: the dialler says who it is, and is welcomed or told why not.
//!
//! Every release must read these, so fields and variants may only be added at the end. That lets the
//! messages of any version through to the cluster's gate, which judges version and cluster.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::address::Address;
use super::caller::Caller;
use super::frame;
use crate::cluster::Contact;

/// The longest frame of a handshake.
pub(crate) const HANDSHAKE_BYTES: usize = 4096;

/// The listening member acknowledges any received byte within this time.
pub(super) const RECEIPT_DELAY: Duration = Duration::from_millis(100);

/// A dialler closes a connection on which it has had nothing to send for this long.
pub(super) const IDLE_TIME: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    pub name: String,
    /// Where the dialler takes connections, and so its answers.
    pub address: String,
    /// The member that it means to reach. Empty if any will do, as for one that joins.
    pub callee: String,
    /// What runs the dialler's state machine, in words such as "a walnode server".
    pub machine: String,
}

/// What the listening member sends.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Reply {
    Welcome,
    Refused(String),
    /// A receipt for so many bytes since the greeting. It shows the dialler that the connection works.
    Received(u64),
}

impl Hello {
    /// Whether the member `own` has reached itself while it looks for any member, as it does when
    /// the name that it joins by lists it too.
    pub fn is_own_search(&self, own: &Contact) -> bool {
        self.callee.is_empty() && self.name == own.name && self.address == own.address
    }

    /// Why the member with this name and machine refuses this greeting from `caller`, if it does.
    pub fn objection(&self, caller: &Caller, own_name: &str, own_machine: &str) -> Option<String> {
        let quoted = |name: &str| format!("{:.80}", format!("{name:?}"));
        let (name, callee) = (quoted(&self.name), quoted(&self.callee));
        if self.name.is_empty() {
            Some("the dialler gave no name".to_owned())
        } else if !caller.may_be_member(&self.name) {
            Some(format!("the dialler calls itself {name}, and its certificate is for {caller}"))
        } else if !self.callee.is_empty() && self.callee != own_name {
            Some(format!("{name} dialled {callee}, and reached {own_name:?}; check the addresses"))
        } else if self.name == own_name {
            Some(format!("both ends are called {name}; give each member its own name"))
        } else if self.machine != own_machine {
            let machine = quoted(&self.machine);
            Some(format!(
                "{name} is {machine} and {own_name:?} is {own_machine:?}; they cannot mix"
            ))
        } else if let Err(error) = self.address.parse::<Address>() {
            Some(format!("{name} advertises no usable address: {error}"))
        } else {
            None
        }
    }
}

impl Reply {
    pub fn frame(&self) -> Vec<u8> {
        frame::encode(self).expect("postcard encodes any text and any number")
    }
}
