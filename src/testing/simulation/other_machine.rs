//! A cluster with nothing of the node in it: another state machine, over another transport.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::clock::{SimWorkers, simulate, sleep_ms};
use super::journal;
use crate::cluster::{
    Command, Contact, Host, MEMBERSHIP_TAG, Member, MemberDir, MemberState, NoDedupFilter,
    Outgoing, Replicable, Settings, Transport,
};
use crate::error::{Error, Result};
use crate::log::format::metadata::Owner;
use crate::log::{Entry, Kind, Log};
use crate::snapshot::{SnapshotReader, SnapshotWriter};
use crate::store::engine::PRESENT;
use crate::store::{StateMachine, StoreOptions};
use crate::testing::disk::SimDisk;
use crate::units::Offset;

const NAMES: [&str; 3] = ["a", "b", "c"];

const OF_A_LATER_RELEASE: &[u8] = b"later";
const UNRESTORABLE: &[u8] = b"unrestorable";

/// Every payload that it was given, whatever its kind.
#[derive(Clone, Default)]
struct Payloads(Vec<Vec<u8>>);

impl StateMachine for Payloads {
    type Output = usize;

    fn apply(&mut self, entry: Entry<'_>) -> usize {
        self.0.push(entry.payload.to_vec());
        self.0.len()
    }

    fn snapshot(&self, writer: &mut SnapshotWriter) -> Result<()> {
        self.0.iter().try_for_each(|payload| writer.put(payload))
    }

    fn restore(reader: &mut SnapshotReader) -> Result<Self> {
        let mut payloads = Vec::new();
        while let Some(item) = reader.next_item()? {
            if item == UNRESTORABLE {
                return Err(Error::state_machine("an unknown item"));
            }
            payloads.push(item.to_vec());
        }
        Ok(Self(payloads))
    }
}

impl Replicable for Payloads {
    type Receipt = usize;
    type DedupFilter = NoDedupFilter;

    fn understands(_: Kind, payload: &[u8]) -> bool {
        payload != OF_A_LATER_RELEASE
    }

    fn accepts(kind: Kind) -> bool {
        kind == Kind::PLAIN
    }

    fn receipt(count: usize, _: Offset, _: &Log) -> usize {
        count
    }
}

type Members = Arc<Mutex<BTreeMap<&'static str, Arc<Member<Payloads>>>>>;

/// Hands each message straight to its member.
struct Direct {
    from: &'static str,
    members: Members,
}

impl Transport<usize> for Direct {
    fn send(&self, to: &Contact, message: &Outgoing<'_, usize>) {
        let Some(member) = self.members.lock().get(&*to.name).cloned() else { return };
        let bytes = serde_json::to_vec(message).unwrap();
        member
            .receive(
                &Contact::named(self.from),
                serde_json::from_slice(&bytes).unwrap(),
                bytes.len(),
            )
            .unwrap();
    }
}

/// Starts the member `name` on an empty disk.
fn start(name: &'static str, members: &Members, seed: u64) -> Arc<Member<Payloads>> {
    let mut options = StoreOptions::default();
    options.log.threads = false;
    options.log.owner = Owner::listed(name.to_owned(), NAMES.map(String::from).into());
    let member_dir = MemberDir::open(SimDisk::new(seed).dir(), options).unwrap();
    let settings = Settings {
        election_timeout: Duration::from_secs(1),
        snapshot_chunk_bytes: 100,
        snapshot_rate_limit: None,
        max_entry_bytes: 100,
    };
    let transport = Arc::new(Direct { from: name, members: members.clone() });
    let host = Host { transport, disk_workers: Arc::new(SimWorkers::default()), seed: seed << 32 };
    let member = Member::start(&member_dir, member_dir.store().unwrap(), settings, host).unwrap();
    members.lock().insert(name, member.clone());
    member
}

#[test]
fn any_state_machine_is_replicated_and_sees_only_its_own_entries_and_items() {
    simulate(1, async {
        let members = Members::default();
        let started = [start("a", &members, 1), start("b", &members, 2), start("c", &members, 3)];
        sleep_ms(3000).await;

        // As snapshot items, these start as the cluster's own does.
        let payloads = [0, 1, 2].map(|index| vec![MEMBERSHIP_TAG, index]);
        for (index, member) in started.iter().enumerate() {
            let command = Command { kind: Kind::PLAIN, payload: payloads[index].clone() };
            assert_eq!(member.write_all(vec![command]).await.remove(0).unwrap(), index + 1);
        }
        for member in &started {
            member.order_read().await.unwrap();
            member.compact(PRESENT).await.unwrap();
        }

        started[2].stop().await;
        let wiped = start("c", &members, 4);
        sleep_ms(5000).await;
        wiped.order_read().await.unwrap();
        assert_eq!(wiped.status().snapshots_installed, 1);
        let state = wiped.with_store(|store| store.frozen().state.into_inner()).await;
        assert_eq!(state.0, payloads);
    });
}

#[test]
fn a_member_withdraws_before_an_entry_that_it_does_not_understand() {
    simulate(2, async {
        let members = Members::default();
        let started = [start("a", &members, 1), start("b", &members, 2), start("c", &members, 3)];
        sleep_ms(3000).await;
        let command = Command { kind: Kind::PLAIN, payload: OF_A_LATER_RELEASE.to_vec() };
        let forwarded = started[1].write_all(vec![command.clone()]).await.remove(0).unwrap_err();
        assert!(forwarded.to_string().contains("cannot read the write"), "{forwarded}");

        started[0].write_all(vec![command]).await.remove(0).unwrap_err();
        sleep_ms(5000).await;
        assert!(matches!(started[0].status().role, MemberState::Withdrawn));
        assert!(journal::count("cannot apply the entry at offset 2") > 0);
        for member in &started {
            assert!(
                member.with_store(|store| store.frozen().state.into_inner()).await.0.is_empty()
            );
        }
    });
}

#[test]
fn a_snapshot_that_cannot_be_restored_is_refused_before_its_commit_point() {
    simulate(3, async {
        let members = Members::default();
        let started = [start("a", &members, 1), start("b", &members, 2), start("c", &members, 3)];
        sleep_ms(3000).await;
        let command = Command { kind: Kind::PLAIN, payload: UNRESTORABLE.to_vec() };
        started[0].write_all(vec![command]).await.remove(0).unwrap();
        started[0].compact(PRESENT).await.unwrap();

        started[2].stop().await;
        let wiped = start("c", &members, 4);
        sleep_ms(3000).await;
        assert_eq!(journal::count("cannot take the leader's snapshot"), 1, "once a minute");
        assert!(matches!(wiped.status().role, MemberState::Joining));
        assert_eq!(wiped.with_store(|store| store.log().first_offset()).await, Offset(0));
    });
}
