//! A disk in memory that does the worst that [the fault model](crate::disk) allows, as a seed decides.
//!
//! [`SimDisk`] is the machine, and outlives crashes. Each [`Dir`] that it hands out belongs to the
//! process that is running then, and fails every call once that process is dead.

mod content;
mod names;
mod process;

use std::collections::{BTreeMap, BTreeSet};
use std::panic::Location;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::disk::Dir;
use content::Content;
use names::{Inode, Names};
use process::Process;

/// A place in the source that syncs.
pub(crate) type Site = &'static Location<'static>;

/// What can happen to a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// It fails, and has no effect. It strikes reads too.
    Io,
    /// It fails, but not cleanly. A write is short. A file's sync drops its pages, which stay
    /// readable though no later sync writes them. A change of a name or a size happens all the same.
    Halfway,
    /// The disk is full from now on, until files shrink or [`SimDisk::make_room`] is called.
    Full,
    /// The process has one descriptor left, or none, until [`SimDisk::make_room`] is called.
    NoDescriptors,
    /// The next file that is to be removed cannot be, until [`SimDisk::make_room`] is called.
    Unremovable,
    /// The process dies, and the page cache lives on.
    Kill,
    PowerLoss,
}

#[derive(Clone)]
pub(crate) struct SimDisk(Arc<Mutex<World>>);

#[derive(Clone, Default)]
struct World {
    rng: Rng,
    /// The directory's own name is durable.
    rooted: bool,
    names: Names,
    contents: BTreeMap<Inode, Content>,
    next_inode: Inode,
    capacity_bytes: Option<u64>,
    block_bytes: Option<u64>,
    pins_next_removed: bool,
    unremovable: BTreeSet<Inode>,
    /// The time since 1970, which stands still unless a test moves it.
    /// Monotonic time.
    now: Duration,
    /// How far the system's clock is ahead of it.
    clock_lead: Duration,

    /// The number of the process that is alive.
    process: u64,
    locked: bool,
    /// One for each handle.
    open: Vec<Inode>,
    max_descriptors: Option<usize>,

    /// A fault, and how many calls it still lets pass.
    planned: Option<(Fault, u64)>,
    skipped_site: Option<Site>,
    sites: BTreeSet<Site>,
    before_sync: Option<Arc<dyn Fn() + Send + Sync>>,
    read_bytes: u64,
}

impl SimDisk {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(World { rng: Rng::with_seed(seed), ..World::default() })))
    }

    /// Another machine with this one's disk and page cache, and no process.
    pub fn fork(&self, seed: u64) -> Self {
        let mut world = World { rng: Rng::with_seed(seed), ..self.0.lock().clone() };
        world.kill();
        Self(Arc::new(Mutex::new(world)))
    }

    /// Whether `other` is a handle on this very disk.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn reseed(&self, seed: u64) {
        self.0.lock().rng.seed(seed);
    }

    /// The directory, as the present process sees it.
    pub fn dir(&self) -> Dir {
        let process = Process { world: self.0.clone(), number: self.0.lock().process };
        Dir::on(Arc::new(process), Path::new("sim"))
    }

    pub fn kill(&self) {
        self.0.lock().kill();
    }

    pub fn lose_power(&self) {
        self.0.lock().lose_power();
    }

    /// Lets `calls` pass that `fault` could strike, and strikes the next.
    pub fn plan(&self, fault: Fault, calls: u64) {
        self.0.lock().planned = Some((fault, calls));
    }

    /// Calls off the planned fault. Returns whether it was still to come.
    pub fn call_off(&self) -> bool {
        self.0.lock().planned.take().is_some()
    }

    /// Lets the files grow by `room_bytes` in all, and no more.
    pub fn fill(&self, room_bytes: u64) {
        self.0.lock().fill(room_bytes);
    }

    /// Ends every shortage: of space, of descriptors, and of the right to remove a file.
    pub fn make_room(&self) {
        let mut world = self.0.lock();
        (world.capacity_bytes, world.max_descriptors, world.pins_next_removed) =
            (None, None, false);
        world.unremovable.clear();
    }

    pub fn advance_clock(&self, time: Duration) {
        self.0.lock().now += time;
    }

    /// Sets the system's clock to `lead` after the monotonic time. No time passes.
    pub fn set_clock(&self, lead: Duration) {
        self.0.lock().clock_lead = lead;
    }

    /// Makes blocks so small that the small files of a test have many.
    pub fn set_block_bytes(&self, block_bytes: u64) {
        self.0.lock().block_bytes = Some(block_bytes);
    }

    /// Makes the syncs at `site` succeed without doing anything.
    pub fn skip_syncs(&self, site: Option<Site>) {
        self.0.lock().skipped_site = site;
    }

    /// The sites that have synced since this was last asked.
    pub fn take_sync_sites(&self) -> BTreeSet<Site> {
        std::mem::take(&mut self.0.lock().sites)
    }

    /// Runs `hook` at the start of each sync of a file. It may block, to hold the sync back.
    pub fn before_sync(&self, hook: impl Fn() + Send + Sync + 'static) {
        self.0.lock().before_sync = Some(Arc::new(hook));
    }

    pub fn open_files(&self) -> usize {
        self.0.lock().open.len()
    }

    /// How much has been read, ever.
    pub fn read_bytes(&self) -> u64 {
        self.0.lock().read_bytes
    }

    /// Every file, as a process would read it.
    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let world = self.0.lock();
        let file =
            |(name, inode): (&String, _)| (name.clone(), world.contents[inode].bytes().into());
        world.names.visible().iter().map(file).collect()
    }

    /// Durably replaces or creates a file behind the engine's back. Open handles see the change.
    pub fn put(&self, name: &str, bytes: &[u8]) {
        let mut world = self.0.lock();
        let inode = world.names.visible().get(name).copied().unwrap_or_else(|| world.new_inode());
        world.contents.insert(inode, Content::durable(bytes));
        world.names.force(name, Some(inode));
        world.rooted = true;
    }

    /// Durably removes a file behind the engine's back.
    pub fn delete(&self, name: &str) {
        self.0.lock().names.force(name, None);
    }
}

impl World {
    fn kill(&mut self) {
        self.process += 1;
        self.locked = false;
        self.open.clear();
        self.max_descriptors = None;
        self.free_unreachable();
    }

    fn lose_power(&mut self) {
        self.names.lose_power(&mut self.rng);
        if !self.rooted && self.rng.bool() {
            self.names = Names::default();
        }
        self.rooted |= !self.names.visible().is_empty();
        self.kill();
        self.contents.values_mut().for_each(|content| content.lose_power(&mut self.rng));
    }

    fn fill(&mut self, room_bytes: u64) {
        self.capacity_bytes = Some(self.used_bytes() + room_bytes);
    }

    fn room_bytes(&self) -> u64 {
        self.capacity_bytes.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used_bytes()))
    }

    /// A removed file keeps its space until it is closed.
    fn used_bytes(&self) -> u64 {
        let inodes: BTreeSet<_> = self.names.visible().values().chain(&self.open).collect();
        inodes.into_iter().map(|inode| self.contents[inode].bytes().len() as u64).sum()
    }

    fn new_inode(&mut self) -> Inode {
        self.next_inode += 1;
        self.contents.insert(self.next_inode, Content::default());
        self.next_inode
    }

    fn content(&mut self, inode: Inode) -> (&mut Content, &mut Rng) {
        (self.contents.get_mut(&inode).expect("a named or open file has content"), &mut self.rng)
    }

    fn free_unreachable(&mut self) {
        let reachable: BTreeSet<_> = self.names.inodes().chain(self.open.iter().copied()).collect();
        self.contents.retain(|inode, _| reachable.contains(inode));
    }
}

#[cfg(test)]
mod tests;
