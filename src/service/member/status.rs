//! What a member says of itself and of its cluster, in the protocol's terms.

use crate::audit::findings::Findings;
use crate::cluster::{HealingStatus, MemberOverview, MemberState, Overview, Status};
use crate::protocol::Reply;
use crate::protocol::reply::{
    ClusterStats, ClusterStatus, FollowerStats, MemberStatus, OffsetSpan,
};
use crate::service::answers::admin;

pub(super) fn cluster_stats(status: Status) -> ClusterStats {
    let role = match status.role {
        MemberState::Leader => "leader",
        MemberState::Follower => "follower",
        MemberState::Candidate => "candidate",
        MemberState::Joining => "joining",
        MemberState::Stalled => "stalled",
        MemberState::Withdrawn => "withdrawn",
    };
    let followers = status.followers.into_iter();
    let followers = followers.map(|(name, end)| (name, FollowerStats { next_offset: end.0 }));
    ClusterStats {
        cluster_id: status.cluster.map(String::from),
        role,
        leader: status.leader,
        term: status.term.0,
        snapshots_installed: status.snapshots_installed,
        followers: followers.collect(),
        missing: Vec::new(),
    }
}

pub(super) fn stats_while_healing(status: HealingStatus, findings: &Findings) -> Reply {
    let missing = status.missing.iter().map(|it| OffsetSpan { first: it.first, last: it.last });
    let cluster = ClusterStats {
        cluster_id: status.cluster.map(String::from),
        role: "healing",
        term: status.term.0,
        missing: missing.collect(),
        ..ClusterStats::default()
    };
    Reply::WalStatsOk(Box::new(admin::stats_of_process(findings, Some(cluster))))
}

pub(super) fn cluster_status(overview: Overview) -> ClusterStatus {
    ClusterStatus {
        cluster_id: overview.cluster.map(String::from),
        leader: overview.leader,
        term: overview.term.0,
        members: overview.members.into_iter().map(member_status).collect(),
    }
}

fn member_status(member: MemberOverview) -> MemberStatus {
    let MemberOverview { contact, role, health, term, offsets } = member;
    MemberStatus {
        name: contact.name,
        address: contact.address,
        role: role.as_str().to_owned(),
        term: term.map(|term| term.0),
        first_offset: offsets.map(|offsets| offsets.first.0),
        next_offset: offsets.map(|offsets| offsets.next.0),
        applied_offset: offsets.map(|offsets| offsets.applied.0),
        lag: offsets.map(|offsets| offsets.lag),
        health: Some(health.as_str().to_owned()),
    }
}
