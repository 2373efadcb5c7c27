//! The calls of a process on the simulated disk, and how a fault strikes each.

use std::io::{self, ErrorKind};
use std::panic::Location;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::names::Inode;
use super::{Fault, Site, World};
use crate::disk::{Access, Disk, DiskFile, Lock};

#[derive(Clone)]
pub(super) struct Process {
    pub world: Arc<Mutex<World>>,
    pub number: u64,
}

impl Process {
    fn alive(&self) -> io::Result<MutexGuard<'_, World>> {
        let world = self.world.lock();
        match world.process == self.number {
            true => Ok(world),
            false => Err(io::Error::other("the simulated process is dead")),
        }
    }

    /// A call that changes nothing.
    fn look<T>(&self, call: impl FnOnce(&mut World) -> io::Result<T>) -> io::Result<T> {
        let mut world = self.alive()?;
        match matches!(world.planned, Some((Fault::Io, _))) && world.due_fault().is_some() {
            true => Err(simulated()),
            false => call(&mut world),
        }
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
        if let Ok(inode) = self.find(name) {
            self.content(inode).0.resize(0);
            return Ok(inode);
        }
        if self.room_bytes() == 0 {
            return Err(ErrorKind::StorageFull.into());
        }
        let inode = self.new_inode();
        self.names.change(inode, None, Some(name));
        Ok(inode)
    }

    /// How large the file may become.
    fn size_limit(&self, inode: Inode) -> u64 {
        self.room_bytes().saturating_add(self.contents[&inode].bytes().len() as u64)
    }
}

impl Disk for Process {
    fn lock(&self) -> io::Result<Option<Lock>> {
        let taken = self.look(|world| Ok(std::mem::replace(&mut world.locked, true)))?;
        Ok((!taken).then(|| Box::new(Held(self.clone())) as Lock))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.look(|world| Ok(world.names.visible().keys().cloned().collect()))
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Box<dyn DiskFile>> {
        let inode = match access {
            Access::Create => self.change(|world, _| world.create(name))?,
            Access::Read | Access::Write => self.look(|world| world.find(name))?,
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

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change(|world, _| {
            world.find(name).map(|inode| world.names.change(inode, Some(name), None))
        })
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
