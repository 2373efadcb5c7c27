//! What a state machine costs threads that append: a `Store` beside a bare `Log`.

use anyhow::{Result, ensure};
use walnode::{
    Entry, Log, Options, SnapshotReader, SnapshotWriter, StateMachine, Store, StoreOptions,
};

use super::seconds;
use crate::bench::Bench;
use crate::payloads::ENTRY_BYTES;
use crate::report::Target::RatioAtLeast;
use crate::report::{Row, Unit};

const APPENDS: u64 = 20_000;

/// Counts its entries. The run is too short for a snapshot.
#[derive(Clone, Default)]
struct Count(u64);

impl StateMachine for Count {
    type Output = ();

    fn apply(&mut self, _: Entry<'_>) {
        self.0 += 1;
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
        writer.put(self.0.to_le_bytes())
    }

    fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
        let item = reader.next_item()?.unwrap_or_default();
        Ok(Self(u64::from_le_bytes(item.try_into().map_err(walnode::Error::state_machine)?)))
    }
}

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    [16, 200].into_iter().map(|threads| row(bench, threads)).collect()
}

fn row(bench: &Bench, threads: u64) -> Result<Row> {
    let each = bench.scaled(APPENDS).div_ceil(threads);
    let [mut rates] = bench.interleave(&["Store", "Log"], |&contender| {
        let dir = bench.new_dir()?;
        let elapsed = if contender == "Store" {
            let store = Store::<Count>::open(&dir, StoreOptions::default())?;
            let elapsed = append_from_threads(threads, each, |it| store.append(it).map(drop))?;
            ensure!(store.state().0 == threads * each, "the state lacks entries");
            elapsed
        } else {
            let log = Log::open(&dir, Options::default())?;
            append_from_threads(threads, each, |payload| log.append(payload).map(drop))?
        };
        Ok([(threads * each) as f64 / elapsed])
    })?;
    let (log, work) = (rates.pop(), format!("`Store`, {threads} threads, sync each"));
    Ok(Row::new(work, Unit::PerSecond, &rates[0]).against(&log).target(RatioAtLeast(0.8)))
}

/// The seconds that it takes.
fn append_from_threads(
    threads: u64,
    each: u64,
    append: impl Fn(&[u8]) -> walnode::Result<()> + Sync,
) -> Result<f64> {
    let append_all = || (0..each).try_for_each(|_| append(&[7; ENTRY_BYTES]));
    seconds(|| {
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..threads).map(|_| scope.spawn(append_all)).collect();
            Ok(threads
                .into_iter()
                .try_for_each(|thread| thread.join().expect("no writer panics"))?)
        })
    })
}
