//! Clients that pipeline requests over faulty [`Sockets`], and the checks of what they are told.
//!
//! One pipes streams of requests through the real [`Relay`]. The other writes to a bare connection,
//! since a relay never sends a write behind a read. Each stream has a key and a topic of its own, so
//! the order of its requests decides every reply.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::clock::{simulate, sleep_ms};
use super::cluster::Cluster;
use super::journal;
use super::ledger::{Verdict, ensure, is_uncertain};
use super::servers::{HOSTS, address};
use super::sockets::{Sockets, Tap};
use crate::client::{Failover, Parser, Relay, Sink};
use crate::protocol::{Answer, ReplyTo};

/// After so long without progress a client gives up, as it must after a restore.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Faults can last long enough for these. Any other error of a relay is a violation.
const REASONS_TO_GIVE_UP: [&str; 2] = ["no progress in", "the connection broke each of"];

/// A stream's requests come in so many bursts.
const BURSTS: usize = 4;

/// What the streams through the relay have left behind.
#[derive(Default)]
pub(super) struct Streams {
    /// Each one's topic, how many messages it was told are stored, and how many more may be.
    topics: Vec<(String, u64, u64)>,
    /// How many replies were checked.
    pub replies: usize,
}

impl Streams {
    /// Runs both clients until `is_over`.
    pub async fn run(
        sockets: Arc<Sockets>,
        mut rng: Rng,
        is_over: &Cell<bool>,
    ) -> Result<Self, String> {
        let (mut streams, mut bare_rng, mut bare_replies) = (Self::default(), rng.fork(), 0);
        let relayed = async {
            while !is_over.get() {
                streams.pipe(&sockets, &mut rng).await?;
            }
            Verdict::Ok(())
        };
        let bare = async {
            for number in (0..).take_while(|_| !is_over.get()) {
                bare_replies += converse(&sockets, &format!("bare{number}"), &mut bare_rng).await?;
                sleep_ms(bare_rng.u64(..1500)).await;
            }
            Verdict::Ok(())
        };
        tokio::try_join!(relayed, bare)?;
        streams.replies += bare_replies;
        Ok(streams)
    }

    /// Does what one run of `walnode connect` does.
    async fn pipe(&mut self, sockets: &Arc<Sockets>, rng: &mut Rng) -> Verdict {
        let name = format!("stream{}", self.topics.len());
        let bursts = [(); BURSTS].map(|()| (rng.usize(1..10), rng.u64(..1500)));
        let count = bursts.iter().map(|(count, _)| count).sum();
        let script: Vec<_> = (0..count).map(|index| random_request(&name, index, rng)).collect();

        let mut addresses: Vec<_> = (0..HOSTS).map(|it| address(it).parse().unwrap()).collect();
        rng.shuffle(&mut addresses);
        let failover = Failover::new(addresses, sockets.clone(), TIMEOUT);
        let (mut names, mut replies) = (rng.fork(), Replies::default());
        let ((sender, input), random) = (mpsc::channel(BURSTS), Box::new(move || names.u128(..)));
        let mut relay = Relay::new(failover.clone(), input, Arc::default(), random, &mut replies);
        let feed = async {
            let (mut parser, mut requests) = (Parser::new(usize::MAX), script.iter());
            for (count, pause_ms) in bursts {
                let text = lines(requests.by_ref().take(count));
                sender.try_send(Ok(parser.parse(text.as_bytes()))).expect("it has room");
                sleep_ms(pause_ms).await;
            }
            drop(sender);
            std::future::pending().await
        };
        let outcome = tokio::select! {
            biased;
            outcome = relay.run() => outcome,
            () = feed => unreachable!(),
            () = failover.keep_roster_fresh() => unreachable!(),
        };
        let (last_in_doubt, replies) = (relay.last_line_in_doubt().unwrap_or(0), replies.0);

        let (stored, answered) = (check_stream(&script, &replies)?, replies.len());
        match outcome {
            Ok(()) => {
                ensure(answered == count, || format!("{name} got {answered} of {count} replies"))
            }
            Err(error) => ensure(
                REASONS_TO_GIVE_UP.iter().any(|it| error.to_string().starts_with(it)),
                || format!("{name} gave up: {error:#}"),
            ),
        }?;
        let in_doubt = script[..last_in_doubt as usize].iter().skip(answered);
        self.topics.push((name, stored, in_doubt.filter(|it| it["type"] == "send").count() as u64));
        self.replies += answered;
        Ok(())
    }

    /// Checks that each topic ends where its client was told. Call it once the cluster has settled.
    pub async fn check_ends(&self, cluster: &Cluster) -> Verdict {
        for (topic, stored, in_doubt) in &self.topics {
            let request = json!({"type": "send", "key": topic, "msg": "last"});
            let reply = cluster.ask(cluster.first_member(), request).await;
            let possible = *stored..=stored + in_doubt;
            ensure(reply["offset"].as_u64().is_some_and(|end| possible.contains(&end)), || {
                format!(
                    "not stored once: {topic} should end in {possible:?}, and a send got {reply}"
                )
            })?;
        }
        Ok(())
    }
}

fn random_request(name: &str, index: usize, rng: &mut Rng) -> Value {
    match rng.u32(..4) {
        0 => json!({"type": "read", "key": name}),
        1 => json!({"type": "write", "key": name, "value": index}),
        _ => json!({"type": "send", "key": name, "msg": index}),
    }
}

fn lines<'a>(requests: impl Iterator<Item = &'a Value>) -> String {
    requests.map(|request| format!("{request}\n")).collect()
}

/// Holds a relay's replies against its requests. Returns how many messages were stored.
fn check_stream(script: &[Value], replies: &[Value]) -> Result<u64, String> {
    let (mut messages, mut value) = (0, &Value::Null);
    for (request, reply) in script.iter().zip(replies) {
        let wrong = |what: &str| format!("{what}: {request} got {reply} through the relay");
        // A relay passes on error 13 for a read, once as many tries as there are members have met it.
        if request["type"] == "read" && reply["code"] == 13 {
            continue;
        }
        ensure(is_success(request, reply), || wrong("not its reply"))?;
        match request["type"].as_str().unwrap() {
            "write" => value = &request["value"],
            "read" => ensure(reply["value"] == *value, || wrong("not the last write"))?,
            _ => {
                ensure(reply["offset"] == messages, || wrong("not stored once and in order"))?;
                messages += 1;
            }
        }
    }
    Ok(messages)
}

fn is_success(request: &Value, reply: &Value) -> bool {
    let kind = request["type"].as_str().unwrap();
    reply["type"] == format!("{kind}_ok") || (kind == "read" && reply["code"] == 20)
}

/// Sends writes and reads of `key` at once on a bare connection, and checks the replies that
/// arrive. Returns how many did.
async fn converse(sockets: &Sockets, key: &str, rng: &mut Rng) -> Result<usize, String> {
    let Some(mut stream) = sockets.connect(rng.usize(..HOSTS)) else { return Ok(0) };
    let request = |id: u64| match rng.bool() {
        true => json!({"type": "write", "key": key, "value": id, "msg_id": id}),
        false => json!({"type": "read", "key": key, "msg_id": id}),
    };
    let script: Vec<_> = (0..8).map(request).collect();
    let _ = stream.write_all(lines(script.iter()).as_bytes()).await;

    let mut stream = BufReader::new(stream);
    // A write with an uncertain reply may take effect at any later time.
    let (mut acknowledged, mut uncertain) = (None, BTreeSet::new());
    for (index, request) in script.iter().enumerate() {
        let mut line = String::new();
        let _ = timeout(TIMEOUT, stream.read_line(&mut line)).await;
        let reply = line.strip_suffix('\n').map(|it| serde_json::from_str::<Value>(it).unwrap());
        // A request that was cut short gets error 11, which cannot name it.
        let Some(reply) = reply.filter(|it| it["code"] != 11 || !it["in_reply_to"].is_null())
        else {
            return Ok(index);
        };
        let wrong = |what: &str| format!("{what}: {request} got {reply} on a connection");
        ensure(reply["in_reply_to"] == request["msg_id"], || wrong("out of order"))?;
        if !is_success(request, &reply) {
            ensure(is_uncertain(&reply) || reply["code"] == 11, || wrong("refused"))?;
            uncertain.extend(request["value"].as_u64().filter(|_| is_uncertain(&reply)));
        } else if request["type"] == "write" {
            acknowledged = request["value"].as_u64();
        } else {
            let seen = reply["value"].as_u64();
            let is_possible =
                seen == acknowledged || seen.is_some_and(|it| uncertain.contains(&it));
            ensure(is_possible, || wrong("not the last write"))?;
        }
    }
    Ok(script.len())
}

/// A relay's replies, in the order of its input.
#[derive(Default)]
struct Replies(Vec<Value>);

impl Sink for Replies {
    fn relay(&mut self, to: &ReplyTo, reply: &[u8], _: bool) -> anyhow::Result<()> {
        self.0.push(serde_json::from_slice(reply)?);
        anyhow::ensure!(to.line_number == self.0.len() as u64, "a reply is out of order");
        Ok(())
    }

    fn answer(&mut self, to: &ReplyTo, answer: &Answer) -> anyhow::Result<()> {
        let failure = answer.as_ref().expect_err("only an `init` succeeds without a server");
        self.relay(to, &serde_json::to_vec(failure)?, false)
    }

    fn skip(&mut self, line_number: u64, problem: &str) -> anyhow::Result<()> {
        anyhow::bail!("skipped line {line_number}: {problem}")
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        Ok(())
    }
}

/// Runs the clients against sound servers, so that only their connections fail.
fn run_on_sound_servers(seed: u64, tap: Option<Tap>) -> Result<Streams, String> {
    simulate(seed, async {
        let mut cluster = Cluster::of_servers(3, seed).started();
        cluster.settle().await?;
        let sockets = Sockets::new(cluster.network.clone(), cluster.rng.fork(), tap);
        let is_over = Cell::new(false);
        let end = async {
            sleep_ms(15_000).await;
            is_over.set(true);
            Ok(())
        };
        let (streams, ()) =
            tokio::try_join!(Streams::run(sockets, cluster.rng.fork(), &is_over), end)?;
        streams.check_ends(&cluster).await?;
        Ok(streams)
    })
}

fn is_caught(violation: &str, tap: Tap) -> bool {
    let mut found = (0..10).filter_map(|seed| run_on_sound_servers(seed, Some(tap)).err());
    found.any(|found| found.starts_with(violation))
}

#[test]
fn writes_are_stored_once_and_in_order_over_connections_that_fail() {
    let streams = run_on_sound_servers(0, None).unwrap();
    assert!(streams.topics.iter().any(|&(_, stored, _)| stored > 0));
    assert!(journal::count("a connection is cut") > 0);
}

#[test]
fn the_checks_catch_a_client_that_resends_writes_without_their_numbers() {
    assert!(is_caught("not stored once", |lines| {
        for line in lines {
            if let Some((write, _)) = line.split_once(r#","producer":"#) {
                *line = format!("{write}}}\n");
            }
        }
    }));
}

#[test]
fn the_checks_catch_a_connection_whose_reads_miss_the_writes_in_flight() {
    // A key that was never written stands in for the state before those writes.
    assert!(is_caught("not the last write", |lines| {
        for line in lines.iter_mut().skip_while(|line| !line.contains(r#""type":"write""#)) {
            if line.contains(r#""type":"read""#) {
                *line = line.replace(r#""key":""#, r#""key":"unwritten "#);
            }
        }
    }));
}

#[test]
fn the_checks_catch_a_connection_that_replies_out_of_order() {
    assert!(is_caught("out of order", |lines| {
        if lines.iter().all(|line| line.contains("in_reply_to")) {
            lines.reverse();
        }
    }));
}
