//! What distance costs a cluster whose members are all equally far apart. Clients are beside the
//! member that they ask.
//!
//! With `--nocapture`, the test prints the rows of the table in `docs/scaling.md`.

use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::network::{CALM, Weather};

const ROUND_TRIPS_MS: [u64; 4] = [2, 20, 80, 200];
const SEEDS: std::ops::Range<u64> = 300..305;
const REQUESTS: usize = 9;

/// The time of the simulated disk's jobs, of which a request waits for a few.
const DISK_MS: u64 = 8;

fn write() -> Value {
    json!({"type": "write", "key": "x", "value": 1})
}

fn read() -> Value {
    json!({"type": "read", "key": "x"})
}

/// A cluster that has had time to measure its network, with its leader and then its followers.
async fn spread_out(seed: u64, round_trip_ms: u64) -> (Cluster, [usize; 3]) {
    let cluster = Cluster::roomy(seed);
    let one_way_ms = round_trip_ms / 2;
    cluster.network.set_weather(Weather { delay_ms: one_way_ms..=one_way_ms, ..CALM });
    sleep_ms(5000).await;
    let roles = cluster.by_role().await;
    (cluster, roles)
}

impl Cluster {
    /// The median time of `request` while `clients` each make it again and again.
    async fn median_ms(&self, member: usize, request: Value, clients: u64) -> u64 {
        let client = async |number| {
            // Clients that started together would stay in step, and share every round trip.
            sleep_ms(7 * number).await;
            let mut times = Vec::new();
            for _ in 0..REQUESTS {
                let asked = Instant::now();
                let reply = self.ask(member, request.clone()).await;
                assert_ne!(reply["type"], "error", "{reply}");
                times.push(asked.elapsed());
            }
            times
        };
        median_ms(join_all((0..clients).map(client)).await.concat())
    }

    /// Sends a write to one of `members` every 10 ms, until any succeeds.
    async fn time_to_write(&self, members: [usize; 2]) -> Duration {
        let (started, mut attempts) = (Instant::now(), FuturesUnordered::new());
        for member in members.into_iter().cycle().take(1000) {
            attempts.push(self.ask(member, write()));
            sleep_ms(10).await;
            while let Some(reply) = attempts.next().now_or_never().flatten() {
                if reply["type"] == "write_ok" {
                    return started.elapsed();
                }
            }
        }
        panic!("writes did not resume");
    }
}

fn median_ms(mut times: Vec<Duration>) -> u64 {
    times.sort();
    times[times.len() / 2].as_millis() as u64
}

/// From the leader's death to the next write.
fn failover(seed: u64, round_trip_ms: u64) -> Duration {
    simulate(seed, async {
        let (mut cluster, [leader, one, other]) = spread_out(seed, round_trip_ms).await;
        cluster.kill(leader);
        cluster.time_to_write([one, other]).await
    })
}

#[test]
fn a_write_takes_one_round_trip_at_the_leader_and_two_at_a_follower() {
    for round_trip_ms in ROUND_TRIPS_MS {
        let times_ms = simulate(SEEDS.start, async {
            let (cluster, [leader, follower, _]) = spread_out(SEEDS.start, round_trip_ms).await;
            [
                cluster.median_ms(leader, write(), 1).await,
                cluster.median_ms(follower, write(), 1).await,
                cluster.median_ms(leader, read(), 1).await,
                cluster.median_ms(follower, read(), 1).await,
                cluster.median_ms(leader, write(), 32).await,
            ]
        });
        println!("{round_trip_ms} ms: writes, reads, and writes of 32 clients take {times_ms:?}");
        // A read may have to wait for the heartbeat that is under way, and a write among many for a
        // place in the pipeline.
        let round_trips = [(1, 1), (2, 2), (1, 2), (2, 3), (1, 2)];
        for (took_ms, (least, most)) in times_ms.into_iter().zip(round_trips) {
            let expected_ms = least * round_trip_ms..=most * round_trip_ms + DISK_MS;
            assert!(expected_ms.contains(&took_ms), "{times_ms:?}");
        }
    }
}

#[test]
fn a_failover_takes_an_election_timeout_and_a_few_round_trips() {
    for round_trip_ms in ROUND_TRIPS_MS {
        let times: Vec<_> = SEEDS.map(|seed| failover(seed, round_trip_ms)).collect();
        println!("{round_trip_ms} ms: failovers take {times:?}");
        let median_ms = median_ms(times);
        assert!(median_ms < 1500 + 8 * round_trip_ms, "{median_ms} ms");
    }
}
