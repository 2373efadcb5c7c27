//! Who may ask for what.

use crate::net::{Caller, Role};
use crate::protocol::request::Admin;
use crate::protocol::server::Server;
use crate::protocol::{Code, Failure, Request};

/// Whether `caller` may make `request`.
pub(super) fn check<W>(caller: &Caller, request: &Request<W>) -> Result<(), Failure> {
    match privilege(request) {
        Some(action) if !caller.may_act_as(Role::Admin) => Err(Code::Forbidden
            .because(format!("only an admin may {action}, and the certificate is for {caller}"))),
        _ => Ok(()),
    }
}

/// Whether `request` changes nothing, and so may be run twice. That holds for every request that is
/// no write and needs no admin.
pub(super) fn is_read_only<W>(request: &Request<W>) -> bool {
    !matches!(request, Request::Write(_)) && privilege(request).is_none()
}

/// What `request` does that only an admin may do.
fn privilege<W>(request: &Request<W>) -> Option<&'static str> {
    match request {
        Request::Session(_) | Request::Write(_) | Request::Query(_) => None,
        Request::Compact(_) => Some("compact"),
        Request::Admin(admin) => match admin {
            Admin::Info | Admin::Stats | Admin::Recover | Admin::DryRun(_) | Admin::SegmentInfo => {
                None
            }
            Admin::Snapshot => Some("take a snapshot"),
            Admin::SegmentConfig { .. } => Some("configure segments"),
            Admin::Benchmark { .. } => Some("run the fsync benchmark"),
        },
        Request::Server(server) => match server {
            Server::ClusterStatus { .. } => None,
            Server::MemberRemove { .. } => Some("remove a member"),
            Server::MemberLead { .. } => Some("move the leadership"),
            Server::BackupBegin | Server::BackupRead { .. } => Some("take a backup"),
        },
    }
}
