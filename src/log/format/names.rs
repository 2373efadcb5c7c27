//! The names of the files that stand for an offset, such as `00001000.log`.

use crate::units::Offset;

/// A family of files, told by their ending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Family(pub &'static str);

pub(crate) const SEGMENT: Family = Family(".log");
pub(crate) const INDEX: Family = Family(".index");
/// A snapshot. The log never reads one, but knows the name so as to refuse a truncation below it.
pub(crate) const SNAPSHOT: Family = Family(".snap");
/// A segment that is being rewritten, or that a truncation is about to need.
pub(crate) const SEGMENT_TEMP: Family = Family(".log.tmp");
/// A snapshot that is being written.
pub(crate) const SNAPSHOT_TEMP: Family = Family(".snap.tmp");
/// A snapshot from the leader: being received, or whole and about to become the base.
pub(crate) const SNAPSHOT_INCOMING: Family = Family(".snap.incoming");
/// The zero-filled file that becomes the next segment.
pub(crate) const SPARE: &str = "spare.tmp";
/// The files of deleted segments that wait to be reused. There are never more than these.
pub(crate) const RECYCLED: [&str; 4] = ["spare-1.tmp", "spare-2.tmp", "spare-3.tmp", "spare-4.tmp"];
/// Exists while `walnode repair` swaps files, during which the directory is not a log.
pub(crate) const REPAIRING: &str = "REPAIRING";
/// Exists until a backup or a restore has written and verified all of its files.
pub(crate) const INCOMPLETE: &str = "INCOMPLETE";
/// Exists in a copy of a member's directory that has been run beside the original.
#[cfg(feature = "replica")]
pub(crate) const DUPLICATE: &str = "DUPLICATE";

impl Family {
    pub fn name(self, offset: Offset) -> String {
        format!("{:08}{}", offset.0, self.0)
    }

    /// The offset that `name` stands for, if it is a name that we would have given: `1.log` is not.
    pub fn offset_of(self, name: &str) -> Option<Offset> {
        let offset = Offset(name.strip_suffix(self.0)?.parse().ok()?);
        (self.name(offset) == name).then_some(offset)
    }

    /// The offsets of this family's files among `names`, in order.
    pub fn among(self, names: &[String]) -> Vec<Offset> {
        let mut offsets: Vec<_> = names.iter().filter_map(|name| self.offset_of(name)).collect();
        offsets.sort_unstable();
        offsets
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_names_count_and_they_are_ordered_as_numbers() {
        let names = ["100000000.log", "99999999.log", "1.log", "+0000001.log", "00000002.log.tmp"];
        let found = SEGMENT.among(&names.map(String::from));
        assert_eq!(found, [Offset(99_999_999), Offset(100_000_000)]);
    }
}
