//! Harm to the members' files: where a scenario says, or at random.

use super::cluster::Cluster;
use crate::audit::checker::{Checker, Depth};
use crate::log::Kind;
use crate::log::format::metadata::METADATA_NAMES;
use crate::log::open::survey::Survey;

impl Cluster {
    /// The names of a member's files that end in `ending`, in order.
    pub fn names_of(&self, index: usize, ending: &str) -> Vec<String> {
        self.disks[index].files().into_keys().filter(|name| name.ends_with(ending)).collect()
    }

    pub fn change_file(&self, index: usize, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.disks[index].files().remove(name).unwrap();
        change(&mut bytes);
        self.disks[index].put(name, &bytes);
    }

    pub fn delete_metadata(&self, index: usize) {
        METADATA_NAMES.iter().for_each(|name| self.disks[index].delete(name));
    }

    /// The segment and the byte at which a member holds `text`.
    pub fn find_text(&self, index: usize, text: &[u8]) -> Option<(String, usize)> {
        let segments = self.disks[index].files().into_iter().filter(|it| it.0.ends_with(".log"));
        let mut places = segments.map(|(name, bytes)| (name, memchr::memmem::rfind(&bytes, text)));
        places.rfind(|(_, byte)| byte.is_some()).and_then(|(name, byte)| Some((name, byte?)))
    }

    /// Flips a bit in the payload that holds `text`.
    pub fn flip_in(&self, index: usize, text: &str) {
        let (name, byte) = self.find_text(index, text.as_bytes()).unwrap();
        self.change_file(index, &name, |bytes| bytes[byte] ^= 1);
    }

    /// Whether `walnode verify` would call the member's directory sound.
    pub fn verifies(&self, index: usize) -> bool {
        let dir = self.disks[index].dir();
        Checker::new(&dir, Depth::EveryByte, &|_, _| {})
            .check()
            .is_ok_and(|it| it.damage().is_empty())
    }

    /// Does what a pass of each running member's scrub would.
    pub fn scrub(&self) {
        for (index, member_dir) in self.member_dirs.iter().enumerate() {
            member_dir
                .iter()
                .filter(|_| !self.verifies(index))
                .for_each(|member_dir| member_dir.suspect());
        }
    }

    /// Whether a member is running, with all that it ever acknowledged intact.
    pub fn is_intact(&self, index: usize) -> bool {
        let metadata = self.open_engine(index).and_then(|it| it.log().metadata().ok());
        metadata.is_some_and(|metadata| !metadata.rejoining) && self.verifies(index)
    }

    /// Whether every member is intact, and none has the only copy of a committed entry.
    pub fn is_whole(&self) -> bool {
        self.members().all(|index| self.is_intact(index)) && self.servers_back_each_other()
    }

    /// Harms any members, but never all copies of an entry. Some harm is left for a read to find.
    pub fn random_damage(&mut self) {
        // A member that is leaving might take the last copy with it.
        if self.servers.leaving().is_none() && self.is_whole() {
            if self.rng.u32(..4) == 0 {
                self.flip_another_entry_on_each();
            } else {
                self.harm_all_but_the_newest_log();
            }
        }
        if self.rng.bool() {
            self.scrub();
        }
    }

    fn flip_another_entry_on_each(&mut self) {
        let logs = || self.members().map(|index| self.engine(index));
        let start = logs().map(|it| it.log().first_offset()).max().unwrap();
        let end = logs().map(|it| it.applied().offset.min(it.log().durable())).min().unwrap();
        let mut payloads = Vec::new();
        let mut entries = self.engine(self.first_member()).log().entries_in(start..end.max(start));
        while let Ok(Some(entry)) = entries.next_any() {
            // Only plain payloads are all different.
            payloads.extend((entry.kind == Kind::PLAIN).then(|| entry.payload.to_vec()));
        }
        self.rng.shuffle(&mut payloads);
        for (index, payload) in self.members().zip(payloads) {
            self.flip_in(index, std::str::from_utf8(&payload).unwrap());
        }
    }

    /// The newest log has every entry that can be committed.
    fn harm_all_but_the_newest_log(&mut self) {
        let end_of = |index: usize| self.engine(index).log().end();
        let spared = self.members().max_by_key(|&it| (end_of(it).term, end_of(it).offset)).unwrap();
        if self.engine(spared).log().sync_to(end_of(spared).offset).is_err() {
            return;
        }
        for index in self.members().filter(|&index| index != spared) {
            match self.rng.u32(..8) {
                0..3 => {}
                3 => METADATA_NAMES.iter().for_each(|name| self.harm_file(index, name)),
                _ => {
                    let mut names: Vec<_> = self.disks[index].files().into_keys().collect();
                    let outside_the_log = [".torn-", ".aside-", ".incoming"];
                    names.retain(|name| !outside_the_log.iter().any(|tag| name.contains(tag)));
                    self.rng.shuffle(&mut names);
                    names.truncate(self.rng.usize(1..=2));
                    names.iter().for_each(|name| self.harm_file(index, name));
                }
            }
        }
    }

    fn harm_file(&mut self, index: usize, name: &str) {
        let original = self.disks[index].files().remove(name).unwrap();
        let used_bytes = original.iter().rposition(|&byte| byte != 0).unwrap_or(0) + 1;
        let (byte, bit) = (self.rng.usize(..used_bytes), 1 << self.rng.u32(..8));
        if self.rng.bool() && byte < original.len() {
            return self.change_file(index, name, |bytes| bytes[byte] ^= bit);
        }
        // A running member would go on acknowledging entries into a file that is gone.
        let is_newest = self.names_of(index, ".log").last().is_some_and(|newest| newest == name);
        if is_newest {
            self.kill(index);
        }
        let is_torn_or_refused = |cluster: &Self| {
            Survey::take(&cluster.disks[index].dir())
                .map_or(true, |it| it.is_some_and(|it| it.torn.is_some()))
        };
        if self.rng.bool() || is_newest && is_torn_or_refused(self) {
            return self.disks[index].delete(name);
        }
        self.disks[index].put(name, &original[..byte.min(original.len())]);
        // Nothing can tell a log that is cut just where an unconfirmed batch ends from a shorter one.
        if is_newest && !is_torn_or_refused(self) {
            self.disks[index].put(name, &original);
        }
    }
}
