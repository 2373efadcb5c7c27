//! Who the members are, and how the log and the snapshots record it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::contact::Contact;
use crate::codec::{Fields, Put};
use crate::log::{Entry, Kind};
use crate::units::{Offset, Term};

/// The first byte of the snapshot item that holds the membership.
pub(crate) const MEMBERSHIP_TAG: u8 = 5;

/// Permanent. A founder's is its index in the sorted names of the founders, and a joiner's is random.
pub(crate) type MemberId = u64;

/// The members, as one of Raft's own entries names them. A leader's first entry names none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Roster {
    /// There are two sets only during a change (joint consensus). A decision then needs a majority
    /// of each.
    pub voters: Vec<BTreeSet<MemberId>>,
    /// Names and addresses. A member that is listed here and is no voter is a learner. A founder is
    /// listed once its address has been recorded.
    pub contacts: BTreeMap<MemberId, Contact>,
}

/// A roster, with the term and the offset of the entry that holds it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Listing {
    pub term: u64,
    pub offset: u64,
    pub roster: Roster,
}

/// The membership as of the applied entries. The offset and the term are those of the last entry
/// that changed it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Membership {
    pub offset: Offset,
    pub term: Term,
    pub roster: Roster,
    /// The members that have been removed. Their ids are never used again.
    pub removed: BTreeSet<MemberId>,
}

/// The payload of the entry that makes `contact` the only member, with the id of a first founder.
pub(crate) fn sole_member_entry(contact: &Contact) -> Vec<u8> {
    Roster { contacts: [(0, contact.clone())].into(), ..Roster::founding(1) }.encode()
}

/// The membership item for a snapshot that was taken before any entry named members, as in a
/// restored log.
pub(crate) fn no_membership_item() -> Vec<u8> {
    Membership::default().to_item()
}

pub(crate) fn id_among(contacts: &BTreeMap<MemberId, Contact>, name: &str) -> Option<MemberId> {
    contacts.iter().find(|(_, contact)| contact.name == name).map(|(&id, _)| id)
}

impl Roster {
    /// What the first entry of a cluster of `size` founders says. Each of them writes it for itself.
    pub fn founding(size: usize) -> Self {
        Self { voters: vec![(0..size as u64).collect()], contacts: BTreeMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.voters.is_empty()
    }

    /// Voters and learners.
    pub fn members(&self) -> BTreeSet<MemberId> {
        self.voters.iter().flatten().chain(self.contacts.keys()).copied().collect()
    }

    pub fn contains(&self, member: MemberId) -> bool {
        self.is_voter(member) || self.contacts.contains_key(&member)
    }

    /// The id that is recorded for the member called `name`.
    pub fn id_of(&self, name: &str) -> Option<MemberId> {
        id_among(&self.contacts, name)
    }

    pub fn is_voter(&self, member: MemberId) -> bool {
        self.voters.iter().any(|set| set.contains(&member))
    }

    /// The voters once a change that is under way has ended.
    pub fn staying_voters(&self) -> BTreeSet<MemberId> {
        self.voters.last().cloned().unwrap_or_default()
    }

    /// Whether the members that are `in_favour` can elect a leader, or commit an entry.
    pub fn is_majority(&self, in_favour: impl Fn(MemberId) -> bool) -> bool {
        let carries =
            |set: &BTreeSet<_>| 2 * set.iter().filter(|&&it| in_favour(it)).count() > set.len();
        !self.is_empty() && self.voters.iter().all(carries)
    }

    /// Exactly `{}`, or such as `{"voters":[[0,1,2]]}`, or with addresses such as
    /// `{"voters":[[0]],"members":[{"id":0,"name":"n1","address":"db1:7470"}]}`.
    pub fn encode(&self) -> Vec<u8> {
        if self.is_empty() {
            return b"{}".to_vec();
        }
        let list = |set: &BTreeSet<_>| set.iter().map(u64::to_string).collect::<Vec<_>>().join(",");
        let sets: Vec<String> = self.voters.iter().map(list).collect();
        let mut text = format!(r#"{{"voters":[[{}]]"#, sets.join("],["));
        if !self.contacts.is_empty() {
            let describe = |(id, contact): (&MemberId, &Contact)| {
                let (name, address) = (escape(&contact.name), escape(&contact.address));
                format!(r#"{{"id":{id},"name":"{name}","address":"{address}"}}"#)
            };
            let members: Vec<String> = self.contacts.iter().map(describe).collect();
            text += &format!(r#","members":[{}]"#, members.join(","));
        }
        (text + "}").into_bytes()
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(payload: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(payload).ok()?;
        if text == "{}" {
            return Some(Self::default());
        }
        let (sets, rest) = text.strip_prefix(r#"{"voters":[["#)?.split_once("]]")?;
        let parse_set = |set: &str| set.split(',').map(|voter| voter.parse().ok()).collect();
        let voters = sets.split("],[").map(parse_set).collect::<Option<_>>()?;
        if rest == "}" {
            return Some(Self { voters, contacts: BTreeMap::new() });
        }
        let members = rest.strip_prefix(r#","members":[{"id":"#)?.strip_suffix(r#""}]}"#)?;
        let parse_member = |member: &str| {
            let (id, rest) = member.split_once(r#","name":""#)?;
            let (name, address) = rest.split_once(r#"","address":""#)?;
            Some((id.parse().ok()?, Contact { name: unescape(name)?, address: unescape(address)? }))
        };
        let contacts = members.split(r#""},{"id":"#).map(parse_member).collect::<Option<_>>()?;
        Some(Self { voters, contacts })
    }
}

/// As a JSON string's content, in which no quotation mark is left.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        if matches!(character, '"' | '\\') || character.is_control() {
            let _ = write!(escaped, "\\u{:04x}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

fn unescape(escaped: &str) -> Option<String> {
    let mut pieces = escaped.split("\\u");
    let mut text = pieces.next()?.to_owned();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(4)?;
        text.push(char::from_u32(u32::from_str_radix(digits, 16).ok()?)?);
        text += rest;
    }
    Some(text)
}

impl Listing {
    /// `None` unless `entry` names members.
    pub fn in_entry(entry: Entry<'_>) -> Option<Self> {
        let payload = (entry.kind == Kind::RAFT).then_some(entry.payload)?;
        let roster = Roster::decode(payload).filter(|roster| !roster.is_empty())?;
        Some(Self { term: entry.term.0, offset: entry.offset.0, roster })
    }

    pub fn is_newer_than(&self, other: &Self) -> bool {
        let age = |it: &Self| (it.term, it.offset, !it.roster.is_empty());
        age(self) > age(other)
    }
}

impl Membership {
    pub fn listing(&self) -> Listing {
        Listing { term: self.term.0, offset: self.offset.0, roster: self.roster.clone() }
    }

    /// The membership after `entry`, if that entry changes it.
    pub fn changed_by(&self, entry: Entry<'_>) -> Option<Self> {
        let roster = Listing::in_entry(entry)?.roster;
        let mut removed = self.removed.clone();
        removed.extend(self.roster.members().difference(&roster.members()));
        Some(Self { offset: entry.offset, term: entry.term, roster, removed })
    }

    pub fn to_item(&self) -> Vec<u8> {
        let put_set = |item: &mut Vec<u8>, set: &BTreeSet<MemberId>| {
            item.put_u32(set.len() as u32);
            set.iter().for_each(|&member| item.put_u64(member));
        };
        let mut item = vec![MEMBERSHIP_TAG];
        item.put_u64(self.offset.0);
        item.put_u64(self.term.0);
        self.roster.voters.iter().for_each(|set| put_set(&mut item, set));
        if self.roster.contacts.is_empty() && self.removed.is_empty() {
            return item;
        }
        // No set of voters is empty, so an empty set marks the end of the voter sets.
        put_set(&mut item, &BTreeSet::new());
        put_set(&mut item, &self.removed);
        for (&id, contact) in &self.roster.contacts {
            item.put_u64(id);
            item.put_bytes(contact.name.as_bytes());
            item.put_bytes(contact.address.as_bytes());
        }
        item
    }

    pub fn from_item(item: &[u8]) -> Option<Self> {
        let take_set = |fields: &mut Fields<'_>| -> Option<BTreeSet<MemberId>> {
            (0..fields.u32()?).map(|_| fields.u64()).collect()
        };
        let mut fields = Fields(item.strip_prefix(&[MEMBERSHIP_TAG])?);
        let (offset, term) = (fields.offset()?, Term(fields.counter()?));
        let mut membership = Self { offset, term, ..Self::default() };
        while !fields.0.is_empty() {
            let set = take_set(&mut fields)?;
            if set.is_empty() {
                membership.removed = take_set(&mut fields)?;
                break;
            }
            membership.roster.voters.push(set);
        }
        while !fields.0.is_empty() {
            let (id, name, address) = (fields.u64()?, fields.text()?, fields.text()?);
            let contact = Contact { name: name.to_owned(), address: address.to_owned() };
            membership.roster.contacts.insert(id, contact);
        }
        Some(membership)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn roster(voters: &[&[MemberId]]) -> Roster {
        let voters = voters.iter().map(|set| set.iter().copied().collect()).collect();
        Roster { voters, contacts: BTreeMap::new() }
    }

    #[test]
    fn rafts_entries_have_their_released_bytes() {
        for (roster, payload) in [
            (roster(&[]), "{}"),
            (roster(&[&[0, 1, 2]]), r#"{"voters":[[0,1,2]]}"#),
            (roster(&[&[0, 1], &[1, 12]]), r#"{"voters":[[0,1],[1,12]]}"#),
        ] {
            assert_eq!(roster.encode(), payload.as_bytes());
            assert_eq!(Roster::decode(payload.as_bytes()), Some(roster));
        }
        for payload in ["", r#"{"voters":[[]]}"#, r#"{"voters":[[0,-1]]}"#, r#"{"voters":[[0]"#] {
            assert_eq!(Roster::decode(payload.as_bytes()), None, "{payload}");
        }
    }

    #[test]
    fn the_snapshot_item_has_its_released_bytes() {
        let (offset, term, roster) = (Offset(7), Term(3), roster(&[&[9]]));
        let membership = Membership { offset, term, roster, removed: BTreeSet::new() };
        let item = b"\x05\x07\0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\x01\0\0\0\x09\0\0\0\0\0\0\0";
        assert_eq!(membership.to_item(), item);
        assert_eq!(Membership::from_item(item), Some(membership));
        assert_eq!(Membership::from_item(&item[..item.len() - 1]), None);
    }

    #[test]
    fn any_name_and_address_come_back_from_an_entry_and_from_an_item() {
        for text in ["n1", "", r#"a"},{"id":7,"name":"b"#, "]]\\u0041\n\u{85}é", r#"","address":""#]
        {
            let contact = Contact { name: text.to_owned(), address: format!("{text}\\") };
            let contacts = [(0, contact.clone()), (1 << 40, contact)].into();
            let roster = Roster { contacts, ..roster(&[&[0, 2], &[0]]) };
            let json: serde_json::Value = serde_json::from_slice(&roster.encode()).unwrap();
            assert_eq!(json["members"][1]["name"], text);
            assert_eq!(Roster::decode(&roster.encode()).as_ref(), Some(&roster));

            let membership = Membership { roster, removed: [1].into(), ..Membership::default() };
            assert_eq!(Membership::from_item(&membership.to_item()), Some(membership));
        }
    }
}
