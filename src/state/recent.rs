//! Which topics the newest entries added to, so that only the reads that wait for those are woken.
//!
//! It is no part of the state proper: no snapshot holds it, and it makes no two states differ.

use smol_str::SmolStr;

use crate::units::Offset;

const MOST_APPENDS: usize = 4096;

#[derive(Clone, Debug, Default)]
pub(crate) struct RecentAppends {
    /// Oldest first. Of consecutive appends to one topic, only the last is kept.
    appends: imbl::Vector<(Offset, SmolStr)>,
    /// `appends` has every topic that was added to from this offset on. `None` in a new or restored
    /// state, until it applies an entry.
    complete_from: Option<Offset>,
}

impl RecentAppends {
    pub fn note_entry(&mut self, entry: Offset) {
        self.complete_from.get_or_insert(entry);
    }

    pub fn note_append(&mut self, entry: Offset, topic: &SmolStr) {
        match self.appends.back_mut() {
            Some((last_entry, last_topic)) if last_topic == topic => *last_entry = entry,
            _ => self.appends.push_back((entry, topic.clone())),
        }
        if self.appends.len() > MOST_APPENDS {
            self.complete_from = self.appends.pop_front().map(|(forgotten, _)| forgotten + 1);
        }
    }

    /// The topics that the entries from `offset` on added to. `None` if that is not known.
    pub fn since(&self, offset: Offset) -> Option<impl Iterator<Item = &str>> {
        let appends = self.appends.iter().rev().take_while(move |(entry, _)| *entry >= offset);
        (self.complete_from? <= offset).then(|| appends.map(|(_, topic)| topic.as_str()))
    }
}

impl PartialEq for RecentAppends {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
