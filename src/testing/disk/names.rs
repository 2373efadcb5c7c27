//! The simulated directory: which names are durable, which are visible, and the changes in between.

use std::collections::BTreeMap;

use fastrand::Rng;

pub(super) type Inode = u64;

#[derive(Clone, Default)]
pub(super) struct Names {
    visible: BTreeMap<String, Inode>,
    durable: BTreeMap<String, Inode>,
    unsynced: Vec<Move>,
}

/// A creation has no `from`, a removal no `to`. Each happens whole or not at all.
#[derive(Clone)]
struct Move {
    inode: Inode,
    from: Option<String>,
    to: Option<String>,
}

impl Names {
    pub fn visible(&self) -> &BTreeMap<String, Inode> {
        &self.visible
    }

    /// Every file that has a name, or may have one after a power loss.
    pub fn inodes(&self) -> impl Iterator<Item = Inode> {
        let named = self.visible.values().chain(self.durable.values()).copied();
        named.chain(self.unsynced.iter().map(|change| change.inode))
    }

    pub fn change(&mut self, inode: Inode, from: Option<&str>, to: Option<&str>) {
        let change = Move { inode, from: from.map(str::to_owned), to: to.map(str::to_owned) };
        change.apply(&mut self.visible);
        self.unsynced.push(change);
    }

    /// Sets what `name` stands for, durably and at once.
    pub fn force(&mut self, name: &str, inode: Option<Inode>) {
        self.unsynced.retain(|change| change.to.as_deref() != Some(name));
        self.unsynced.iter_mut().for_each(|change| _ = change.from.take_if(|from| from == name));
        for names in [&mut self.visible, &mut self.durable] {
            names.remove(name);
            names.extend(inode.map(|inode| (name.to_owned(), inode)));
        }
    }

    pub fn sync(&mut self) {
        self.unsynced.clear();
        self.durable.clone_from(&self.visible);
    }

    pub fn lose_power(&mut self, rng: &mut Rng) {
        for change in self.unsynced.drain(..).filter(|_| rng.bool()) {
            change.apply(&mut self.durable);
        }
        self.visible.clone_from(&self.durable);
    }
}

impl Move {
    fn apply(&self, names: &mut BTreeMap<String, Inode>) {
        if let Some(from) = &self.from
            && names.get(from) == Some(&self.inode)
        {
            names.remove(from);
        }
        names.extend(self.to.clone().map(|to| (to, self.inode)));
    }
}
