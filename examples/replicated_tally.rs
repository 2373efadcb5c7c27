//! Counts the words typed at any of three members. Run it for each NAME of `a`, `b` and `c`:
//! `cargo run --example replicated_tally -- DIRECTORY NAME`

use std::collections::BTreeMap;

use walnode::{
    Entry, Error, Replica, ReplicaOptions, SnapshotReader, SnapshotWriter, StateMachine,
};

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
    let members = [("a", "127.0.0.1:7481"), ("b", "127.0.0.1:7482"), ("c", "127.0.0.1:7483")];
    let usage = "usage: replicated_tally DIRECTORY a|b|c";
    let mut arguments = std::env::args_os().skip(1);
    let (directory, name) = arguments.next().zip(arguments.next()).ok_or(usage)?;
    let (name, address) = members.into_iter().find(|member| member.0 == name).ok_or(usage)?;
    let options = ReplicaOptions::new(name, address).found(members);
    let replica = Replica::<Tally>::open(directory, options)?;
    replica.wait_until_ready(std::time::Duration::MAX)?;
    println!("the cluster knows {} different words", replica.with_state(|tally| tally.0.len())?);

    for word in std::io::stdin().lines() {
        match replica.append(word?) {
            Ok((offset, count)) => println!("committed at offset {offset}; its count is {count}"),
            Err(error) => println!("{error}"),
        }
    }
    Ok(replica.close()?)
}
