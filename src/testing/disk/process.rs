//! The calls of a process on the simulated disk, and how a fault strikes each.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::names::Inode;
use super::{Fault, Site, World};
use crate::disk::{Access, Disk, DiskFile, Limits, Lock};

#[derive(Clone)]
pub(super) struct Process {
    pub world: Arc<Mutex<World>>,
    pub number: u64,
}

impl Process {
    fn alive(&self) -> io::Result<MutexGuard<'_, World>> {
        let world = self.world.lock();
        if world.process != self.number {
            return Err(io::Error::other("the simulated process is dead"));
        }
        Ok(world)
    }

    /// A call that changes nothing.
    fn look<T>(&self, call: impl FnOnce(&mut World) -> io::Result<T>) -> io::Result<T> {
        let mut world = self.alive()?;
        let strikes_reads = matches!(world.planned, Some((Fault::Io | Fault::NoDescriptors, _)));
        match strikes_reads.then(|| world.due_fault()).flatten() {
            None => {}
            Some(Fault::NoDescriptors) => world.run_out_of_descriptors(),
            Some(_) => return Err(simulated()),
        }
        call(&mut world)
    }

    /// A call that changes something. It is told whether it is to stop halfway.
    fn change<T>(&self, call: impl FnOnce(&mut World, bool) -> io::Result<T>) -> io::Result<T> {
        let mut world = self.alive()?;
        match world.due_fault() {
            None => return call(&mut world, false),
            Some(Fault::Full) => {
                let room_bytes = [0, world.rng.u64(..100)][world.rng.usize(..2)];
                world.fill(room_bytes);
                return call(&mut world, false);
            }
            Some(Fault::NoDescriptors) => {
                world.run_out_of_descriptors();
                return call(&mut world, false);
            }
            Some(Fault::Unremovable) => {
                world.pins_next_removed = true;
                return call(&mut world, false);
            }
            Some(Fault::Io) => {}
            Some(Fault::Halfway) => _ = call(&mut world, true),
            Some(Fault::Kill) => world.kill(),
            Some(Fault::PowerLoss) => world.lose_power(),
        }
        Err(simulated())
    }

    fn sync(&self, site: Site, call: impl FnOnce(&mut World, bool)) -> io::Result<()> {
        self.change(|world, halfway| {
            world.sites.insert(site);
            if world.skipped_site != Some(site) {
                call(world, halfway);
            }
            Ok(())
        })
    }
}

impl World {
    fn due_fault(&mut self) -> Option<Fault> {
        let (fault, calls) = self.planned.take()?;
        self.planned = calls.checked_sub(1).map(|calls| (fault, calls));
        (calls == 0).then_some(fault)
    }

    fn find(&self, name: &str) -> io::Result<Inode> {
        self.names.visible().get(name).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn create(&mut self, name: &str) -> io::Result<Inode> {
        if self.find(name).is_ok() {
            self.remove(name)?;
        }
        if self.room_bytes() == 0 {
            return Err(ErrorKind::StorageFull.into());
        }
        let inode = self.new_inode();
        self.names.change(inode, None, Some(name));
        Ok(inode)
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        let inode = self.find(name)?;
        if std::mem::take(&mut self.pins_next_removed) {
            self.unremovable.insert(inode);
        }
        if self.unremovable.contains(&inode) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        self.names.change(inode, Some(name), None);
        Ok(())
    }

    fn run_out_of_descriptors(&mut self) {
        self.max_descriptors = Some(self.open.len() + self.rng.usize(..2));
    }

    fn expect_a_descriptor(&self) -> io::Result<()> {
        const EMFILE: i32 = 24;
        match self.max_descriptors {
            Some(most) if self.open.len() >= most => Err(io::Error::from_raw_os_error(EMFILE)),
            _ => Ok(()),
        }
    }

    /// How large the file may become.
    fn size_limit(&self, inode: Inode) -> u64 {
        self.room_bytes().saturating_add(self.contents[&inode].bytes().len() as u64)
    }
}

impl Disk for Process {
    fn lock(self: Arc<Self>) -> io::Result<Option<Lock>> {
        let taken = self.look(|world| Ok(std::mem::replace(&mut world.locked, true)))?;
        Ok((!taken).then(|| Box::new(Held((*self).clone())) as Lock))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.look(|world| {
            world.expect_a_descriptor()?;
            Ok(world.names.visible().keys().cloned().collect())
        })
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn DiskFile>> {
        let inode = match access {
            Access::Create => self
                .change(|world, _| world.expect_a_descriptor().and_then(|()| world.create(name)))?,
            Access::Read | Access::Write => {
                self.look(|world| world.expect_a_descriptor().and_then(|()| world.find(name)))?
            }
        };
        let mut world = self.alive()?;
        if !world.contents.contains_key(&inode) {
            // Another thread has removed it meanwhile.
            return Err(ErrorKind::NotFound.into());
        }
        world.open.push(inode);
        Ok(Box::new(Handle { process: self.clone(), inode, access }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(|world, _| {
            world.find(from).map(|inode| world.names.change(inode, Some(from), Some(to)))
        })
    }

    fn link(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(|world, _| {
            if world.find(to).is_ok() {
                return Err(ErrorKind::AlreadyExists.into());
            }
            world.find(from).map(|inode| world.names.change(inode, None, Some(to)))
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change(|world, _| world.remove(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.sync(Location::caller(), |world, halfway| {
            if !halfway {
                world.names.sync();
                world.free_unreachable();
            }
        })
    }

    fn sync_parents(&self) -> io::Result<()> {
        self.sync(Location::caller(), |world, halfway| world.rooted |= !halfway)
    }

    fn free_bytes(&self) -> u64 {
        self.world.lock().room_bytes()
    }

    fn limits(&self) -> Limits {
        let block_bytes = self.world.lock().block_bytes;
        block_bytes
            .map_or_else(Limits::default, |block_bytes| Limits { block_bytes, ..Limits::default() })
    }

    fn now(&self) -> Duration {
        let world = self.world.lock();
        world.now + world.clock_lead
    }

    fn monotonic_time(&self) -> Duration {
        self.world.lock().now
    }

    fn random(&self) -> u64 {
        self.world.lock().rng.u64(..)
    }
}

struct Held(Process);

impl Drop for Held {
    fn drop(&mut self) {
        if let Ok(mut world) = self.0.alive() {
            world.locked = false;
        }
    }
}

struct Handle {
    process: Process,
    inode: Inode,
    access: Access,
}

impl DiskFile for Handle {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        self.process.look(|world| {
            let rest = world.contents[&self.inode].bytes().get(position as usize..).unwrap_or(&[]);
            let count = rest.len().min(buffer.len());
            buffer[..count].copy_from_slice(&rest[..count]);
            world.read_bytes += count as u64;
            Ok(count)
        })
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        assert_ne!(self.access, Access::Read, "a write to a file that is open for reading");
        self.process.change(|world, halfway| {
            let fitting = world.size_limit(self.inode).saturating_sub(position);
            let fitting = fitting.min(bytes.len() as u64) as usize;
            let (content, rng) = world.content(self.inode);
            let count = if halfway { rng.usize(..=fitting) } else { fitting };
            content.write(&bytes[..count], position as usize);
            if fitting < bytes.len() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
        })
    }

    fn size(&self) -> io::Result<u64> {
        self.process.look(|world| Ok(world.contents[&self.inode].bytes().len() as u64))
    }

    fn resize(&self, size_bytes: u64) -> io::Result<()> {
        assert_ne!(self.access, Access::Read, "a resize of a file that is open for reading");
        self.process.change(|world, _| {
            if size_bytes > world.size_limit(self.inode) {
                return Err(ErrorKind::StorageFull.into());
            }
            world.content(self.inode).0.resize(size_bytes as usize);
            Ok(())
        })
    }

    fn allocate(&self, size_bytes: u64) -> io::Result<()> {
        self.resize(size_bytes.max(self.size()?))
    }

    /// It gives no room back here, but a crash may leave any of the zeros unwritten.
    fn punch_hole(&self, range: Range<u64>) -> io::Result<()> {
        self.write_at(&vec![0; (range.end - range.start) as usize], range.start)
    }

    fn size_if_named(&self, name: &str) -> io::Result<Option<u64>> {
        let world = self.process.alive()?;
        let is_named = world.find(name).is_ok_and(|inode| inode == self.inode);
        Ok(is_named.then(|| world.contents[&self.inode].bytes().len() as u64))
    }

    fn is_unshared(&self, name: &str) -> io::Result<bool> {
        self.process.look(|world| {
            let uses = world.names.visible().values().chain(&world.open);
            // One is the name, and one this handle.
            Ok(world.find(name)? == self.inode && uses.filter(|&&it| it == self.inode).count() == 2)
        })
    }

    fn sync(&self) -> io::Result<()> {
        let hook = self.process.alive()?.before_sync.clone();
        if let Some(hook) = hook {
            hook();
        }
        self.process.sync(Location::caller(), |world, halfway| {
            let (content, rng) = world.content(self.inode);
            if halfway { content.fail_sync(rng) } else { content.sync() }
        })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if let Ok(mut world) = self.process.alive()
            && let Some(index) = world.open.iter().position(|&inode| inode == self.inode)
        {
            world.open.swap_remove(index);
        }
    }
}

fn simulated() -> io::Error {
    io::Error::other("a simulated fault")
}
