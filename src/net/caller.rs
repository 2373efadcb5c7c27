//! Who is at the other end, as its certificate says.
//!
//! The subject's common name (CN) is the name, and an organizational unit (OU) gives the role.

use std::fmt;

use x509_parser::certificate::X509Certificate;

/// What a caller may do. Each role may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// Reads and writes.
    Client,
    /// Also looks after the log and the cluster.
    Admin,
    /// Also speaks Raft, under its own name.
    Member,
}

impl Role {
    /// The organizational unit that grants it. The prefix keeps an authority that serves other
    /// purposes too from granting a role by accident.
    pub fn unit(self) -> &'static str {
        match self {
            Self::Client => "walnode-client",
            Self::Admin => "walnode-admin",
            Self::Member => "walnode-member",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Client => "client",
            Self::Admin => "admin",
            Self::Member => "member",
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Caller {
    /// Empty without TLS, and never with it.
    pub name: String,
    pub role: Role,
}

impl Caller {
    /// Whoever reaches a server that has no TLS. It may do everything.
    pub fn anyone() -> Self {
        Self { name: String::new(), role: Role::Member }
    }

    pub fn may_act_as(&self, role: Role) -> bool {
        self.role >= role
    }

    /// Whether it may speak as the member called `name`.
    pub(super) fn may_be_member(&self, name: &str) -> bool {
        self.role == Role::Member && (self.name.is_empty() || self.name == name)
    }

    /// The error completes a sentence that starts with "the certificate".
    pub(super) fn named_in(certificate: &X509Certificate<'_>) -> Result<Self, &'static str> {
        let subject = certificate.subject();
        let names: Vec<_> = subject.iter_common_name().map(|name| name.as_str()).collect();
        let name = match names[..] {
            [Ok(name)] if !name.is_empty() => name.to_owned(),
            _ => return Err("must have exactly one common name (CN) in its subject"),
        };
        let is_granted = |role: &Role| {
            let mut units = subject.iter_organizational_unit();
            units.any(|unit| unit.as_str().is_ok_and(|unit| unit == role.unit()))
        };
        let role = [Role::Member, Role::Admin].into_iter().find(is_granted);
        Ok(Self { name, role: role.unwrap_or(Role::Client) })
    }
}

/// As in `the admin "ann"`.
impl fmt::Display for Caller {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the {} {:?}", self.role, self.name)
    }
}
