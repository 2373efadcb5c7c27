//! Any sequence of calls gives what a vector would.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use walnode::{CountPolicy, Entries, Error, Log, Offset, Options, Store, StoreOptions, SyncMode};

use crate::History;

#[derive(Clone, Debug)]
enum LogCall {
    Append(Vec<Vec<u8>>),
    Submit(Vec<Vec<u8>>),
    TruncateBefore(Index),
    TruncateFrom(Index),
    Reopen(Options),
}

#[derive(Clone, Debug)]
enum StoreCall {
    Append(Vec<Vec<u8>>),
    Snapshot,
    Compact(Index),
    Reopen(Options),
}

fn options() -> impl Strategy<Value = Options> {
    let modes = select(&[SyncMode::Always, SyncMode::Batch10ms, SyncMode::None][..]);
    (modes, select(&[0, 300, 2000, u64::MAX][..]))
        .prop_map(|(sync, bytes)| Options::default().sync(sync).max_segment_bytes(bytes))
}

fn batch() -> impl Strategy<Value = Vec<Vec<u8>>> {
    // A large payload spans several reads of a segment, and several blocks of a snapshot.
    let large = (any::<u8>(), 0..300_000usize).prop_map(|(byte, size)| vec![byte; size]);
    vec(prop_oneof![40 => vec(any::<u8>(), 0..60), 1 => large], 0..5)
}

fn log_call() -> impl Strategy<Value = LogCall> {
    prop_oneof![
        4 => batch().prop_map(LogCall::Append),
        2 => batch().prop_map(LogCall::Submit),
        1 => any::<Index>().prop_map(LogCall::TruncateBefore),
        1 => any::<Index>().prop_map(LogCall::TruncateFrom),
        1 => options().prop_map(LogCall::Reopen),
    ]
}

fn store_call() -> impl Strategy<Value = StoreCall> {
    prop_oneof![
        5 => batch().prop_map(StoreCall::Append),
        1 => Just(StoreCall::Snapshot),
        1 => any::<Index>().prop_map(StoreCall::Compact),
        1 => options().prop_map(StoreCall::Reopen),
    ]
}

#[derive(Default)]
struct Model {
    payloads: Vec<Vec<u8>>,
    first: u64,
}

impl Model {
    fn end(&self) -> Offset {
        Offset(self.payloads.len() as u64)
    }

    /// An offset in the log, or a little outside it.
    fn pick(&self, index: Index) -> Offset {
        Offset(index.index(self.payloads.len() + 3) as u64)
    }

    fn append(&mut self, payloads: &[Vec<u8>]) -> std::ops::Range<Offset> {
        let start = self.end();
        self.payloads.extend_from_slice(payloads);
        start..self.end()
    }

    fn truncate_before(&mut self, offset: Offset) -> Offset {
        self.first = offset.0.clamp(self.first, self.end().0);
        Offset(self.first)
    }

    fn compare(&self, entries: Entries, read: impl Fn(Offset) -> walnode::Result<Vec<u8>>) {
        let held = (0..).map(Offset).zip(self.payloads.iter().cloned()).skip(self.first as usize);
        assert!(entries.map(Result::unwrap).eq(held));
        for offset in 0..=self.end().0 {
            match (read(Offset(offset)), self.payloads.get(offset as usize)) {
                (Err(Error::Compacted { .. }), _) if offset < self.first => {}
                (Ok(found), Some(expected)) if offset >= self.first && found == *expected => {}
                (Err(Error::NotFound { .. }), None) => {}
                (found, _) => panic!("offset {offset} gave {found:?}"),
            }
        }
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn a_log_behaves_as_a_vector(options in options(), calls in vec(log_call(), 1..30)) {
        let directory = tempfile::tempdir()?;
        let (mut log, mut model) = (Log::open(&directory, options)?, Model::default());
        for call in calls {
            match call {
                LogCall::Append(batch) => {
                    assert_eq!(log.append_batch(&batch)?, model.append(&batch));
                }
                LogCall::Submit(batch) => {
                    assert_eq!(log.submit_batch(&batch)?, model.append(&batch));
                    // A read would commit them, and the next call should find them queued.
                    continue;
                }
                LogCall::TruncateBefore(index) => {
                    log.truncate_before(model.pick(index))?;
                    model.truncate_before(model.pick(index));
                }
                LogCall::TruncateFrom(index) if model.pick(index).0 < model.first => {
                    let refused = log.truncate_from(model.pick(index));
                    assert!(matches!(refused, Err(Error::Compacted { .. })));
                }
                LogCall::TruncateFrom(index) => {
                    log.truncate_from(model.pick(index))?;
                    model.payloads.truncate(model.pick(index).0 as usize);
                }
                LogCall::Reopen(options) => {
                    log.close()?;
                    log = Log::open(&directory, options)?;
                }
            }
            assert_eq!(log.first_offset()..log.next_offset(), Offset(model.first)..model.end());
            model.compare(log.entries(log.first_offset()), |offset| log.read(offset));
        }
    }

    #[test]
    fn a_store_holds_the_effect_of_every_entry(options in options(), calls in vec(store_call(), 1..30)) {
        let directory = tempfile::tempdir()?;
        let open = |log| {
            let options = StoreOptions::default().log(log).snapshot_policy(CountPolicy::new(7));
            Store::<History>::open(&directory, options)
        };
        let (mut store, mut model) = (open(options)?, Model::default());
        for call in calls {
            match call {
                StoreCall::Append(batch) => {
                    let offsets = model.append(&batch);
                    let outputs = (offsets.start.0..offsets.end.0).collect();
                    assert_eq!(store.append_batch(&batch)?, (offsets, outputs));
                }
                StoreCall::Snapshot => assert_eq!(store.snapshot()?, model.end()),
                StoreCall::Compact(index) => {
                    let offset = model.pick(index);
                    assert_eq!(store.compact(offset)?, model.truncate_before(offset));
                }
                StoreCall::Reopen(options) => {
                    drop(store);
                    store = open(options)?;
                }
            }
            assert!(store.state().0 == model.payloads);
            model.compare(store.entries(store.first_offset()), |offset| store.read(offset));
        }
    }
}
