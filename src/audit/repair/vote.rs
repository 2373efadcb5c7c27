//! Keeps a repaired member from leading alone on a log that was cut back to when it had no peers.
//!
//! A rejoining member believes a log that names it as the only voter if its vote is for itself. A
//! former leader has such a vote too, so it must lose that along with the entries that add the others.

use crate::audit::checked_log::CheckedLog;
use crate::audit::segment_reader::read_segment;
use crate::disk::Dir;
use crate::error::Result;
use crate::log::format::metadata::{Metadata, NOBODY, Vote};
use crate::log::{Entry, Kind};
use crate::units::Offset;

/// Makes a member's vote for itself in `metadata` one for nobody, in the same term, if the last
/// membership among the entries from `cut` on has several voters.
pub(super) fn withdraw_if_voters_are_lost(
    dir: &Dir,
    log: &CheckedLog,
    cut: Offset,
    metadata: &mut Metadata,
) -> Result<()> {
    let Some((vote, member_record)) = metadata.vote.zip(metadata.member_record) else {
        return Ok(());
    };
    if vote.member == member_record.member && has_several_voters_after(dir, log, cut)? {
        metadata.vote = Some(Vote { term: vote.term, member: NOBODY, won: false });
    }
    Ok(())
}

fn has_several_voters_after(dir: &Dir, log: &CheckedLog, cut: Offset) -> Result<bool> {
    // The entry at offset 0 only repeats the list of founders, which the metadata keeps.
    let cut = cut.max(Offset(1));
    let mut has_several = false;
    for (needed, checked) in log.inventory.segments.iter().zip(&log.segments) {
        if checked.shows_raft && checked.contents.end.offset > cut {
            read_segment(dir, &log.inventory, needed, &|_| {}, &mut |entry| {
                if let Some(voters) = voters_in(entry).filter(|_| entry.offset >= cut) {
                    has_several = voters.contains(',');
                }
                Ok(())
            })?;
        }
    }
    Ok(has_several)
}

/// The text of the voters' ids, with commas between them, if `entry` is a membership.
fn voters_in(entry: Entry<'_>) -> Option<&str> {
    let payload = (entry.kind == Kind::RAFT).then_some(entry.payload)?;
    let (voters, _) =
        str::from_utf8(payload).ok()?.strip_prefix(r#"{"voters":[["#)?.split_once("]]")?;
    Some(voters)
}
