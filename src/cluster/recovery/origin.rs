//! Reads which member owns a server's directory, and the last membership in its files.

use std::io;
use std::ops::ControlFlow;

use crate::audit::checker::{Checker, Depth};
use crate::audit::heal::entry_inventory::Run;
use crate::audit::heal::salvage_scan::SalvageScan;
use crate::cluster::membership::contact::{Contact, Origin};
use crate::cluster::membership::{Listing, Membership};
use crate::disk::{Access, Dir};
use crate::error::{Error, ErrorKind, Result};
use crate::log::format::metadata::{METADATA_NAMES, Metadata, Owner};
use crate::log::format::names::{SEGMENT, SNAPSHOT};
use crate::log::open::survey::Survey;
use crate::log::{Entry, Log};
use crate::snapshot::SnapshotReader;
use crate::units::Offset;

/// Whether `dir` is some cluster member's, and so neither empty nor a lone node's.
pub(crate) fn is_members_directory(dir: &Dir) -> Result<bool> {
    match Metadata::read_newer(dir) {
        Ok((metadata, _)) => Ok(metadata.owner.is_replicated()),
        Err(Error::Damaged(_)) if SEGMENT.among(&dir.list()?).is_empty() => Ok(false),
        Err(Error::Damaged(_)) => {
            Ok(Checker::new(dir, Depth::Glance, &|_, _| {}).check()?.is_member())
        }
        Err(error) => Err(error),
    }
}

/// Decides which owner the member `own` opens `dir` under. The caller holds the lock.
pub(super) fn settle_owner(dir: &Dir, own: &Contact, origin: &Origin) -> Result<Owner> {
    let asked = match origin {
        Origin::Found(founders) => {
            Some(Owner::founder(&own.name, founders.iter().map(|it| it.name.clone()).collect()))
        }
        Origin::Join(seeds) if !seeds.is_empty() => Some(Owner::joiner(&own.name)),
        Origin::Join(_) | Origin::Listed => None,
    };
    let stored = Metadata::read_newer(dir).ok().map(|(metadata, _)| metadata.owner);
    let stored = stored.filter(|stored| stored.is_replicated() && stored.node == own.name);
    match (stored, asked) {
        (Some(stored), Some(asked)) if stored != asked && is_blank(dir) => {
            // A first start with a mistake in its flags must not decide for all later ones. Without
            // its metadata, the directory looks like a creation that was interrupted.
            check_founders(dir, &asked)?;
            METADATA_NAMES.iter().try_for_each(|name| dir.remove(name))?;
            dir.sync()?;
            tracing::info!("replaced the metadata of an earlier start, which never met a cluster");
            Ok(asked)
        }
        (Some(stored), _) => Ok(stored),
        (None, Some(asked)) => check_founders(dir, &asked).map(|()| asked),
        (None, None) if is_members_directory(dir)? => Ok(Owner::joiner(&own.name)),
        (None, None) => {
            let why = "it is no member's, and no cluster is given to found or join";
            let cause = unusable(dir, why).to_string();
            Err(Error::Rejected { cause, kind: ErrorKind::Misuse, source: None })
        }
    }
}

pub(super) fn unusable(dir: &Dir, why: &str) -> Error {
    let cause = io::Error::new(io::ErrorKind::InvalidInput, why);
    Error::Io { action: "start a member in", path: dir.path().to_owned(), cause }
}

fn check_founders(dir: &Dir, owner: &Owner) -> Result<()> {
    if let Some(pair) = owner.members.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(unusable(dir, &format!("the founders include {:?} twice", pair[0])));
    }
    if !owner.members.is_empty() && !owner.members.contains(&owner.node) {
        let why = format!("the founders, {:?}, do not include {:?}", owner.members, owner.node);
        return Err(unusable(dir, &why));
    }
    Ok(())
}

/// Whether the directory has never taken part in a cluster.
fn is_blank(dir: &Dir) -> bool {
    let Ok(Some(Survey { metadata, end, torn: None, .. })) = Survey::take(dir) else {
        return false;
    };
    let has_no_identity =
        metadata.member_record.is_some_and(|member_record| member_record.cluster == 0);
    end.offset == Offset(0) && metadata.vote.is_none() && metadata.rejoining && has_no_identity
}

/// The last membership in `log`. `known` is the membership as of the offset `applied`, so only
/// later entries are read.
pub(super) fn latest_in_log(log: &Log, applied: Offset, known: &Membership) -> Result<Listing> {
    let mut latest = known.listing();
    let mut entries = log.entries_in(applied..log.next_offset());
    while let Some(entry) = entries.next_any()? {
        latest = Listing::in_entry(entry).unwrap_or(latest);
    }
    Ok(latest)
}

/// The last membership that can be read in a damaged directory. Other members may know a later one.
pub(super) fn latest_in_scan(scan: &SalvageScan) -> Result<Listing> {
    // A snapshot's first block may be sound even if the rest is not.
    let in_snapshot = |offset| {
        let file = scan.dir().open(&SNAPSHOT.name(offset), Access::Read).ok()?;
        let membership = Membership::from_item(SnapshotReader::new(file).ok()?.next_item().ok()??)?;
        Some((offset, membership.listing()))
    };
    let snapshots = SNAPSHOT.among(&scan.log().inventory.names);
    let (from, mut latest) = snapshots.into_iter().rev().find_map(in_snapshot).unwrap_or_default();
    for run in scan.entry_inventory().runs.iter().filter(|run| run.offsets.end > from) {
        let rest = Run { term: run.term, offsets: run.offsets.start.max(from)..run.offsets.end };
        scan.read(&rest, |entry: Entry<'_>| {
            if let Some(named) = Listing::in_entry(entry) {
                latest = named;
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(latest)
}
