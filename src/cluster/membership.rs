//! Who votes, and how the log and the snapshots record it.

use crate::codec::{Fields, Put};
use crate::log::Entry;
use crate::units::{Offset, Term};

/// The first byte of the snapshot item that holds the membership.
pub(crate) const MEMBERSHIP_TAG: u8 = 5;

/// A member's index in the sorted names of all members.
pub(crate) type MemberId = u64;

/// Sets of voters. There are two only while one gives way to another.
pub(super) type Voters = Vec<Vec<MemberId>>;

/// An entry that names the voters.
#[derive(Debug, PartialEq)]
pub(super) struct Membership {
    pub offset: Offset,
    pub term: Term,
    pub voters: Voters,
}

impl Membership {
    /// The first entry of a cluster of `size` members, which each of them writes for itself.
    pub fn founding(size: usize) -> Self {
        Self { offset: Offset(0), term: Term(0), voters: vec![(0..size as u64).collect()] }
    }

    /// `None` unless `entry`, one of Raft's own, names voters.
    pub fn named_by(entry: Entry<'_>) -> Option<Self> {
        let voters = decode_voters(entry.payload).filter(|voters| !voters.is_empty())?;
        Some(Self { offset: entry.offset, term: entry.term, voters })
    }

    pub fn to_item(&self) -> Vec<u8> {
        let mut item = vec![MEMBERSHIP_TAG];
        item.put_u64(self.offset.0);
        item.put_u64(self.term.0);
        for set in &self.voters {
            item.put_u32(set.len() as u32);
            set.iter().for_each(|&voter| item.put_u64(voter));
        }
        item
    }

    pub fn from_item(item: &[u8]) -> Option<Self> {
        let mut fields = Fields(item.strip_prefix(&[MEMBERSHIP_TAG])?);
        let offset = fields.offset()?;
        let term = Term(fields.counter()?);
        let mut voters = Vec::new();
        while !fields.0.is_empty() {
            let count = fields.u32()?;
            voters.push((0..count).map(|_| fields.u64()).collect::<Option<_>>()?);
        }
        Some(Self { offset, term, voters })
    }
}

/// The payload of one of Raft's own entries: exactly `{}`, or such as `{"voters":[[0,1,2]]}`.
pub(super) fn encode_voters(voters: &Voters) -> Vec<u8> {
    if voters.is_empty() {
        return b"{}".to_vec();
    }
    let list = |set: &Vec<MemberId>| set.iter().map(u64::to_string).collect::<Vec<_>>().join(",");
    let sets: Vec<String> = voters.iter().map(list).collect();
    format!(r#"{{"voters":[[{}]]}}"#, sets.join("],[")).into_bytes()
}

/// Reads what [`encode_voters`] wrote.
pub(super) fn decode_voters(payload: &[u8]) -> Option<Voters> {
    let text = std::str::from_utf8(payload).ok()?;
    if text == "{}" {
        return Some(Voters::new());
    }
    let sets = text.strip_prefix(r#"{"voters":[["#)?.strip_suffix("]]}")?;
    let parse_set = |set: &str| set.split(',').map(|voter| voter.parse().ok()).collect();
    sets.split("],[").map(parse_set).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rafts_entries_have_their_released_bytes() {
        for (voters, payload) in [
            (vec![], "{}"),
            (vec![vec![0, 1, 2]], r#"{"voters":[[0,1,2]]}"#),
            (vec![vec![0, 1], vec![1, 12]], r#"{"voters":[[0,1],[1,12]]}"#),
        ] {
            assert_eq!(encode_voters(&voters), payload.as_bytes());
            assert_eq!(decode_voters(payload.as_bytes()), Some(voters));
        }
        for payload in ["", r#"{"voters":[[]]}"#, r#"{"voters":[[0,-1]]}"#, r#"{"voters":[[0]"#] {
            assert_eq!(decode_voters(payload.as_bytes()), None, "{payload}");
        }
    }

    #[test]
    fn the_snapshot_item_has_its_released_bytes() {
        let membership = Membership { offset: Offset(7), term: Term(3), voters: vec![vec![9]] };
        let item = b"\x05\x07\0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\x01\0\0\0\x09\0\0\0\0\0\0\0";
        assert_eq!(membership.to_item(), item);
        assert_eq!(Membership::from_item(item), Some(membership));
        assert_eq!(Membership::from_item(&item[..item.len() - 1]), None);
    }
}
