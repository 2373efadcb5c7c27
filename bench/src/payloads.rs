//! What is written: slices of seeded random pools, which cost nothing to make and do not compress.

use std::ops::Range;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

/// The size of an entry, unless a scenario says otherwise.
pub const ENTRY_BYTES: usize = 128;

const POOL_BYTES: usize = 16 << 20;

static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut pool = vec![0; POOL_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut pool);
    pool
});

/// Every printable character that a JSON string holds without an escape.
static TEXT: LazyLock<String> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(2);
    let printable = std::iter::repeat_with(|| char::from(rng.u8(b'!'..=b'~')));
    printable.filter(|letter| !matches!(letter, '"' | '\\')).take(POOL_BYTES).collect()
});

/// Makes the pools now, rather than inside the first timed run.
pub fn prepare() {
    LazyLock::force(&BYTES);
    LazyLock::force(&TEXT);
}

/// Entries of one size that are appended together.
#[derive(Clone, Copy)]
pub struct Batch {
    pub bytes: &'static [u8],
    entry_bytes: usize,
}

impl Batch {
    /// The entries from number `first` on, which is a multiple of `entries`. That and `entry_bytes`
    /// are powers of two, so that no batch passes the end of the pool.
    pub fn new(first: u64, entries: u64, entry_bytes: usize) -> Self {
        let start = first as usize * entry_bytes % POOL_BYTES;
        Self { bytes: &BYTES[start..][..entries as usize * entry_bytes], entry_bytes }
    }

    pub fn entries(self) -> impl ExactSizeIterator<Item = &'static [u8]> {
        self.bytes.chunks_exact(self.entry_bytes)
    }
}

/// Tells whether the entries read are those written, in any order.
///
/// It takes only each entry's length and ends, so that it adds little to a timed replay. The bytes
/// between are covered by each library's own checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub entries: u64,
    sum: u64,
}

impl Digest {
    /// That of the entries with these numbers.
    pub fn of(numbers: Range<u64>, entry_bytes: usize) -> Self {
        let mut digest = Self::default();
        numbers.for_each(|number| digest.add(Batch::new(number, 1, entry_bytes).bytes));
        digest
    }

    pub fn add(&mut self, entry: &[u8]) {
        let word = |end: Option<&[u8; 8]>| end.map_or(0, |end| u64::from_le_bytes(*end));
        let mixed = word(entry.first_chunk()) ^ word(entry.last_chunk()) ^ entry.len() as u64;
        self.entries += 1;
        self.sum = self.sum.wrapping_add(mixed);
    }
}

/// The payload of write `number`, for a server.
pub fn text(number: u64, size_bytes: usize) -> &'static str {
    &TEXT[number as usize * size_bytes % (POOL_BYTES - size_bytes)..][..size_bytes]
}

/// Numbered writes that go round a fixed set of keys.
#[derive(Clone, Copy)]
pub struct Sets {
    pub keys: u64,
    /// The size of the node's payload, `set KEY=VALUE`.
    pub entry_bytes: usize,
}

impl Sets {
    /// The writes that a scenario makes unless it says otherwise.
    pub const USUAL: Self = Self { keys: 10_000, entry_bytes: ENTRY_BYTES };

    /// As in `k0000042`. It is made without allocating, since the client shares the cores.
    pub fn key(self, number: u64) -> [u8; 8] {
        let (mut key, mut rest) = ([b'k'; 8], number % self.keys);
        for digit in key[1..].iter_mut().rev() {
            (*digit, rest) = (b'0' + (rest % 10) as u8, rest / 10);
        }
        key
    }

    pub fn value(self, number: u64) -> &'static str {
        text(number, self.entry_bytes - "set k0000000=".len())
    }
}
