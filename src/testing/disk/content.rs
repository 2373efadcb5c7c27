//! One simulated file: what is durable, what the page cache holds, and the changes in between.

use fastrand::Rng;

#[derive(Clone, Default)]
pub(super) struct Content {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

#[derive(Clone)]
enum Change {
    Write { start: usize, bytes: Vec<u8> },
    Resize(usize),
}

impl Content {
    pub fn durable(bytes: &[u8]) -> Self {
        Self { cached: bytes.into(), durable: bytes.into(), unsynced: Vec::new() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.cached
    }

    pub fn write(&mut self, bytes: &[u8], start: usize) {
        if !bytes.is_empty() {
            overwrite(&mut self.cached, bytes, start);
            self.unsynced.push(Change::Write { start, bytes: bytes.into() });
        }
    }

    pub fn resize(&mut self, size_bytes: usize) {
        self.cached.resize(size_bytes, 0);
        self.unsynced.push(Change::Resize(size_bytes));
    }

    pub fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            match change {
                Change::Write { start, bytes } => overwrite(&mut self.durable, &bytes, start),
                Change::Resize(size_bytes) => self.durable.resize(size_bytes, 0),
            }
        }
    }

    /// Some of the writes land, and the rest are forgotten. The length is still to be synced.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        self.land_some(rng);
        self.unsynced.push(Change::Resize(self.cached.len()));
    }

    pub fn lose_power(&mut self, rng: &mut Rng) {
        self.land_some(rng);
        self.cached.clone_from(&self.durable);
    }

    /// Each sector of each write has its own fate, which amounts to landing in any order.
    fn land_some(&mut self, rng: &mut Rng) {
        // Small sectors give small files the variety that large ones have on a real disk.
        let sector_bytes = [32, 512][rng.usize(..2)];
        let landing_percent = [0, 0, 50, 50, 90, 100][rng.usize(..6)];
        let tears = rng.u8(..3) > 0;
        for change in self.unsynced.drain(..) {
            match change {
                Change::Resize(size_bytes) if rng.bool() => self.durable.resize(size_bytes, 0),
                Change::Resize(_) => {}
                Change::Write { mut start, bytes } => {
                    let mut rest = &bytes[..];
                    while !rest.is_empty() {
                        let piece;
                        (piece, rest) =
                            rest.split_at(rest.len().min(sector_bytes - start % sector_bytes));
                        if rng.u8(..100) < landing_percent {
                            overwrite(&mut self.durable, piece, start);
                        } else if tears && rng.bool() {
                            tear(&mut self.durable, piece, start, rng);
                        }
                        start += piece.len();
                    }
                }
            }
        }
    }
}

fn overwrite(file: &mut Vec<u8>, bytes: &[u8], start: usize) {
    file.resize(file.len().max(start + bytes.len()), 0);
    file[start..][..bytes.len()].copy_from_slice(bytes);
}

/// Writes a first part of `bytes`. Where the rest would change the file, it leaves zeros or garbage.
fn tear(file: &mut Vec<u8>, bytes: &[u8], start: usize, rng: &mut Rng) {
    let (whole_bytes, garbage) = (rng.usize(..bytes.len()), rng.bool());
    // So that later draws do not depend on what was written.
    let mut rng = rng.fork();
    let mut torn = bytes.to_vec();
    for (index, byte) in torn.iter_mut().enumerate().skip(whole_bytes) {
        if file.get(start + index) != Some(byte) {
            *byte = if garbage { rng.u8(..) } else { 0 };
        }
    }
    overwrite(file, &torn, start);
}
