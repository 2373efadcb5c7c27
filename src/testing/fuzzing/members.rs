//! What members record and say of each other: the membership, and what a damaged one still holds.

use super::edited;
use crate::audit::heal::entry_inventory::{EntryInventory, Run, TermHistory};
use crate::cluster::Contact;
use crate::cluster::membership::{Membership, Roster};
use crate::units::{Boundary, Offset, Term};

/// Edits a membership's entry, its snapshot item, or holdings, as the first byte picks. Whatever is
/// taken must come back the same from its own encoding.
pub fn members(input: &[u8]) {
    is_taken(input);
}

pub(super) fn is_taken(input: &[u8]) -> bool {
    let [choice, edits @ ..] = input else { return false };
    match choice % 3 {
        0 => comes_back(&membership().roster, edits, Roster::encode, Roster::decode),
        1 => comes_back(&membership(), edits, Membership::to_item, Membership::from_item),
        _ => comes_back(&inventory(), edits, EntryInventory::encode, EntryInventory::decode),
    }
}

fn comes_back<T: PartialEq>(
    sound: &T,
    edits: &[u8],
    encode: fn(&T) -> Vec<u8>,
    decode: fn(&[u8]) -> Option<T>,
) -> bool {
    let Some(taken) = decode(&edited(&encode(sound), edits)) else { return false };
    assert!(decode(&encode(&taken)) == Some(taken), "it would change in being passed on");
    true
}

/// Amid a change of the voters, with a learner and a removed member.
fn membership() -> Membership {
    let contact = |id| (id, Contact { name: format!("n\"{id}"), address: format!("[::1]:{id}") });
    let voters = vec![[0, 2].into(), [0, 2, 1 << 52].into()];
    let roster = Roster { voters, contacts: [0, 2, 1 << 52, 7 << 50].map(contact).into() };
    Membership { offset: Offset(9), term: Term(3), roster, removed: [1].into() }
}

fn inventory() -> EntryInventory {
    let run = Run { term: Term(2), offsets: Offset(3)..Offset(9) };
    let mut history = TermHistory::default();
    history.note(run.tip());
    EntryInventory {
        snapshots: vec![Boundary::default()],
        histories: vec![history],
        runs: vec![run],
        ..EntryInventory::default()
    }
}
