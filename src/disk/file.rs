//! An open file as the engine uses it: with typed positions, and errors that name the path.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::traits::DiskFile;
use crate::error::{Damage, Error, Result};
use crate::units::{Offset, Position};

static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

pub(crate) struct File {
    file: Box<dyn DiskFile>,
    path: PathBuf,
}

impl File {
    pub(super) fn new(file: Box<dyn DiskFile>, path: PathBuf) -> Self {
        Self { file, path }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Fills `buffer`, or as much of it as the file holds. Returns how much.
    pub fn read(&self, buffer: &mut [u8], position: Position) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.file.read_at(&mut buffer[filled..], position.0 + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(failed("read", &self.path)(error)),
            }
        }
        Ok(filled)
    }

    /// Reads `size_bytes`, or as many as the file holds.
    pub fn read_vec(&self, size_bytes: usize, position: Position) -> Result<Vec<u8>> {
        let mut bytes = vec![0; size_bytes];
        let filled = self.read(&mut bytes, position)?;
        bytes.truncate(filled);
        Ok(bytes)
    }

    /// Hands the bytes from `start` to `end`, or to the end of the file, to `visit` in pieces.
    pub fn read_pieces(
        &self,
        start: Position,
        end: Position,
        mut visit: impl FnMut(&[u8], Position) -> Result<()>,
    ) -> Result<()> {
        let mut buffer = vec![0; end.0.saturating_sub(start.0).min(256 << 10) as usize];
        let mut position = start;
        while position < end {
            let wanted = (end - position).min(buffer.len() as u64) as usize;
            let filled = self.read(&mut buffer[..wanted], position)?;
            if filled == 0 {
                break;
            }
            visit(&buffer[..filled], position)?;
            position += filled as u64;
        }
        Ok(())
    }

    pub fn write(&self, bytes: &[u8], position: Position) -> Result<()> {
        self.file.write_at(bytes, position.0).map_err(failed("write", &self.path))
    }

    pub fn write_zeros(&self, range: Range<Position>) -> Result<()> {
        for start in (range.start.0..range.end.0).step_by(ZEROS.len()).map(Position) {
            let size_bytes = (range.end - start).min(ZEROS.len() as u64);
            self.write(&ZEROS[..size_bytes as usize], start)?;
        }
        Ok(())
    }

    /// Where the file ends, if the name `name` still leads to it.
    pub fn end_if_named(&self, name: &str) -> Result<Option<Position>> {
        let size_bytes = self.file.size_if_named(name).map_err(failed("look for", &self.path))?;
        Ok(size_bytes.map(Position))
    }

    /// Whether `name` is the file's only name, and nobody has it open for reading.
    pub fn is_unshared(&self, name: &str) -> Result<bool> {
        self.file.is_unshared(name).map_err(failed("look for", &self.path))
    }

    /// The file's size, less its holes.
    pub fn used_bytes(&self) -> Result<u64> {
        self.file.used_bytes().map_err(failed("measure", &self.path))
    }

    pub fn punch_hole(&self, range: Range<Position>) -> Result<()> {
        self.file.punch_hole(range.start.0..range.end.0).map_err(failed("free part of", &self.path))
    }

    pub fn end(&self) -> Result<Position> {
        self.file.size().map(Position).map_err(failed("measure", &self.path))
    }

    pub fn allocate(&self, end: Position) -> Result<()> {
        self.file.allocate(end.0).map_err(failed("allocate space for", &self.path))
    }

    pub fn truncate(&self, end: Position) -> Result<()> {
        self.file.resize(end.0).map_err(failed("truncate", &self.path))
    }

    #[track_caller]
    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(failed("sync", &self.path))
    }

    /// The error for damage to this file.
    pub fn damaged(
        &self,
        position: Position,
        offset: Option<Offset>,
        problem: impl Into<String>,
    ) -> Error {
        damaged(self.path.clone(), position, offset, problem.into())
    }
}

pub(super) fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io { action, path: path.to_owned(), cause }
}

pub(super) fn damaged(
    path: PathBuf,
    position: Position,
    offset: Option<Offset>,
    problem: String,
) -> Error {
    Error::Damaged(Box::new(Damage { path, byte: position.0, offset, problem }))
}
