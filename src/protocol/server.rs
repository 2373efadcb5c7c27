//! The requests that only a server takes. On stdin their types are unknown.

use super::failure::{Code, Failure};
use super::fields::{Envelope, Fields, MAX_NODE_ID_BYTES};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Server {
    /// If it is brief, no other member is asked how it is, so a dead one causes no wait.
    ClusterStatus {
        is_brief: bool,
    },
    MemberRemove {
        name: String,
    },
    MemberLead {
        name: String,
    },
    BackupBegin,
    BackupRead {
        backup: u64,
        part: u64,
    },
}

impl Server {
    /// `None` if `kind` is none of them.
    pub(super) fn parse(kind: &str, envelope: &Envelope<'_>) -> Result<Option<Self>, Failure> {
        let body = envelope.request();
        Ok(Some(match kind {
            "cluster_status" => {
                Self::ClusterStatus { is_brief: body.optional("brief")?.unwrap_or(false) }
            }
            "member_remove" => Self::MemberRemove { name: member_name(body)? },
            "member_lead" => Self::MemberLead { name: member_name(body)? },
            "backup_begin" => Self::BackupBegin,
            "backup_read" => {
                Self::BackupRead { backup: body.get("backup")?, part: body.get("part")? }
            }
            _ => return Ok(None),
        }))
    }
}

fn member_name(body: &Fields<'_>) -> Result<String, Failure> {
    let name: String = body.get("name")?;
    if name.len() > MAX_NODE_ID_BYTES {
        let text = format!("`name` is over the limit of {MAX_NODE_ID_BYTES} bytes");
        return Err(Code::Malformed.because(text));
    }
    Ok(name)
}
