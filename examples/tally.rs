//! Counts words across runs: `cargo run --example tally -- DIRECTORY WORD...`

use std::collections::BTreeMap;

use walnode::{Entry, Error, SnapshotReader, SnapshotWriter, StateMachine, Store, StoreOptions};

/// How often each word was appended.
#[derive(Clone, Default)]
struct Tally(BTreeMap<String, u64>);

impl StateMachine for Tally {
    type Output = u64;

    fn apply(&mut self, entry: Entry<'_>) -> u64 {
        let count = self.0.entry(String::from_utf8_lossy(entry.payload()).into()).or_default();
        *count += 1;
        *count
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> walnode::Result<()> {
        let item =
            |(word, count): (&String, &u64)| [&count.to_le_bytes(), word.as_bytes()].concat();
        self.0.iter().try_for_each(|pair| writer.put(item(pair)))
    }

    fn restore(reader: &mut SnapshotReader) -> walnode::Result<Self> {
        let mut counts = BTreeMap::new();
        while let Some(item) = reader.next_item()? {
            let (count, word) = item
                .split_first_chunk()
                .ok_or_else(|| Error::state_machine("a count is missing"))?;
            counts.insert(String::from_utf8_lossy(word).into(), u64::from_le_bytes(*count));
        }
        Ok(Self(counts))
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args_os().skip(1);
    let directory = arguments.next().ok_or("usage: tally DIRECTORY WORD...")?;
    let store = Store::<Tally>::open(directory, StoreOptions::default())?;
    println!("recovered {} different words", store.state().0.len());

    for word in arguments {
        let (offset, count) = store.append(word.as_encoded_bytes())?;
        println!("{word:?} is durable at offset {offset}; its count is {count}");
    }

    // Keep the last ten entries. A snapshot stands for the rest.
    let first = store.compact(walnode::Offset(store.next_offset().0.saturating_sub(10)))?;
    println!("the log holds offsets {first}..{}", store.next_offset());
    Ok(store.close()?)
}
