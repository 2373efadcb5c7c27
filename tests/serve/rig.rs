//! Starts real servers on loopback, and talks to them.

#![allow(dead_code, reason = "not every part is needed on every platform")]

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use serde_json::{Value, json};

use crate::common::{PATIENCE, Sandbox, WALNODE, eventually, number, request};

/// Long enough that a crowded machine causes no election.
pub const STEADY: &str = "--election-timeout 10s";

/// A port on loopback that no other test takes, even while nothing listens on it.
pub struct Port {
    pub address: String,
    /// Every test claims its TCP port by taking the UDP port of that number.
    _claim: UdpSocket,
}

impl Port {
    pub fn free() -> Self {
        Self::candidates().find_map(Self::claim).expect("a port is free")
    }

    pub fn three_in_a_row() -> [Self; 3] {
        let claim =
            |first| Some([Self::claim(first)?, Self::claim(first + 1)?, Self::claim(first + 2)?]);
        Self::candidates().find_map(claim).expect("three ports are free")
    }

    /// Below the ports that the system gives to outgoing connections.
    fn candidates() -> impl Iterator<Item = u16> {
        (0..1000).map(|_| fastrand::u16(10_000..30_000))
    }

    fn claim(number: u16) -> Option<Self> {
        let address = format!("127.0.0.1:{number}");
        let _claim = UdpSocket::bind(&address).ok()?;
        TcpListener::bind(&address).ok().map(|_| Self { address, _claim })
    }
}

/// A running `walnode serve`. Dropping it kills the process.
pub struct Server {
    /// As the server has logged it.
    pub address: String,
    command: Command,
    child: Child,
    log: Arc<Mutex<String>>,
    logging: Option<JoinHandle<()>>,
}

impl Server {
    /// Starts a server with `flags`, which are split at white space, and waits until it listens.
    /// Without `--listen` it takes any port. Its files are in `walnode-data/n1` by default.
    pub fn start(sandbox: &Sandbox, flags: &str) -> Self {
        let mut command = sandbox.command(WALNODE);
        command.arg("serve").args(flags.split_whitespace()).env("WALNODE_LISTEN", "127.0.0.1:0");
        Self::spawn(command)
    }

    pub fn spawn(mut command: Command) -> Self {
        let (child, log, logging) = launch(&mut command);
        let mut server = Self { address: String::new(), command, child, log, logging };
        server.await_listening();
        server
    }

    /// Starts it again with the same flags, after killing it if it still runs.
    pub fn restart(&mut self) {
        self.kill();
        (self.child, self.log, self.logging) = launch(&mut self.command);
        self.await_listening();
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.address)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// A figure of `/proc/PID/status`, where there is one.
    pub fn process_figure(&self, name: &str) -> Option<usize> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix(name))?;
        line.split_whitespace().nth(1)?.parse().ok()
    }

    /// Its stderr so far.
    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the server logs {text:?}"), || self.log().contains(text));
    }

    /// Waits until it answers a read, for which a member needs a leader.
    #[track_caller]
    pub fn await_serving(&self) {
        self.connect().insist(&json!({"type": "list_committed_offsets", "keys": []}));
    }

    /// Sends a signal such as `"TERM"`.
    pub fn signal(&self, name: &str) {
        let script = format!("kill -s {name} {}", self.pid());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    /// Waits for the process to end, and gives its exit status. `None` if a signal ended it.
    #[track_caller]
    pub fn wait(&mut self) -> Option<i32> {
        eventually("the server ends", || self.child.try_wait().unwrap().is_some());
        self.logging.take().into_iter().for_each(|thread| thread.join().unwrap());
        self.child.wait().unwrap().code()
    }

    /// SIGTERM, after which it must exit with 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal("TERM");
        assert_eq!(self.wait(), Some(0), "{}", self.log());
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.wait();
    }

    fn await_listening(&mut self) {
        let mut address = None;
        eventually("the server listens", || {
            let has_ended = self.logging.as_ref().is_none_or(JoinHandle::is_finished);
            let log = self.log();
            let rest = log.split_once("listening on ").map(|(_, rest)| rest);
            address = rest.and_then(|rest| rest.split_whitespace().next()).map(str::to_owned);
            assert!(address.is_some() || !has_ended, "the server did not start: {log}");
            address.is_some()
        });
        self.address = address.unwrap();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("The log of the server at {}:\n{}", self.address, self.log());
        }
    }
}

fn launch(command: &mut Command) -> (Child, Arc<Mutex<String>>, Option<JoinHandle<()>>) {
    let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let (stderr, log) = (child.stderr.take().unwrap(), Arc::<Mutex<String>>::default());
    let written = log.clone();
    let logging = thread::spawn(move || {
        for line in BufReader::new(stderr).lines() {
            written.lock().unwrap().push_str(&(line.unwrap() + "\n"));
        }
    });
    (child, log, Some(logging))
}

/// Servers called `n1`, `n2` and so on, which have founded a cluster.
pub struct Cluster {
    pub servers: Vec<Server>,
    pub sandbox: Sandbox,
    ports: Vec<Port>,
}

impl Cluster {
    /// Returns once every member serves. `flags` are given to each.
    pub fn start(size: usize, flags: &str) -> Self {
        let cluster = Self::launch(Sandbox::new(), size, |_| flags.to_owned());
        (0..size).for_each(|index| cluster.await_serving(index));
        cluster
    }

    /// Returns once every member listens. `flags` gives those of the member with a name.
    pub fn launch(sandbox: Sandbox, size: usize, flags: impl Fn(&str) -> String) -> Self {
        let ports: Vec<_> = (0..size).map(|_| Port::free()).collect();
        let named = || ports.iter().zip(1..).map(|(port, number)| (format!("n{number}"), port));
        let list: Vec<_> = named().map(|(name, port)| format!("{name}={}", port.address)).collect();
        let start = |(name, port): (String, &Port)| {
            let own = format!("--name {name} --listen {}", port.address);
            Server::start(&sandbox, &format!("{own} --cluster {} {}", list.join(","), flags(&name)))
        };
        Self { servers: named().map(start).collect(), sandbox, ports }
    }

    /// Starts one more server, which asks the one at `seed` to let it join. Returns its index.
    pub fn join(&mut self, name: &str, seed: usize, flags: &str) -> usize {
        let (port, seed) = (Port::free(), &self.servers[seed].address);
        let flags = format!("--name {name} --listen {} --join {seed} {flags}", port.address);
        self.servers.push(Server::start(&self.sandbox, &flags));
        self.ports.push(port);
        self.servers.len() - 1
    }

    /// As `--server` takes them.
    pub fn addresses(&self) -> String {
        self.servers.iter().map(|server| &*server.address).collect::<Vec<_>>().join(",")
    }

    pub fn await_serving(&self, index: usize) {
        self.servers[index].await_serving();
    }

    /// The index of the leader, once the server at `asked` knows one.
    pub fn leader(&self, asked: usize) -> usize {
        let (mut client, mut found) = (self.servers[asked].connect(), None);
        eventually("there is a leader", || {
            let status = client.ask(request("cluster_status"));
            let mut members = status["members"].as_array().into_iter().flatten();
            found = members.find(|it| it["role"] == "leader").and_then(|leader| {
                self.servers.iter().position(|server| leader["address"] == *server.address)
            });
            found.is_some()
        });
        found.unwrap()
    }
}

/// A connection without TLS. It reads only when it is asked to.
pub struct Client {
    input: BufReader<TcpStream>,
}

impl Client {
    pub fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { input: BufReader::new(stream) }
    }

    pub fn stream(&self) -> &TcpStream {
        self.input.get_ref()
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.stream().write_all(bytes).unwrap();
    }

    /// Sends all of `requests` in one write, and waits for no reply.
    pub fn send(&mut self, requests: impl IntoIterator<Item = Value>) {
        self.send_bytes(lines(requests).as_bytes());
    }

    /// Sends `requests` on another thread, for as long as the server takes them.
    pub fn send_in_background(&self, requests: impl IntoIterator<Item = Value>) -> JoinHandle<()> {
        let (mut stream, text) = (self.stream().try_clone().unwrap(), lines(requests));
        thread::spawn(move || drop(stream.write_all(text.as_bytes())))
    }

    pub fn close_input(&self) {
        self.stream().shutdown(Shutdown::Write).unwrap();
    }

    /// The next whole line. `None` if the server has closed the connection; an error if it reset it.
    pub fn try_reply(&mut self) -> std::io::Result<Option<Value>> {
        let mut line = String::new();
        self.input.read_line(&mut line)?;
        Ok(line.ends_with('\n').then(|| serde_json::from_str(&line).unwrap()))
    }

    #[track_caller]
    pub fn reply(&mut self) -> Value {
        self.try_reply().unwrap().expect("the server has closed the connection")
    }

    /// All replies until the server closes the connection, which it must not reset.
    #[track_caller]
    pub fn remaining_replies(&mut self) -> Vec<Value> {
        std::iter::from_fn(|| self.try_reply().unwrap()).collect()
    }

    #[track_caller]
    pub fn ask(&mut self, request: Value) -> Value {
        self.send([request]);
        self.reply()
    }

    /// As [`Self::ask`], for a request that must succeed.
    #[track_caller]
    pub fn ok(&mut self, request: Value) -> Value {
        let reply = self.ask(request);
        assert_ne!(reply["type"], "error", "{reply}");
        reply
    }

    /// Asks again for as long as the answer is an error that may pass, as during an election. The
    /// reply is without its `msg_id`.
    #[track_caller]
    pub fn insist(&mut self, request: &Value) -> Value {
        let mut reply = Value::Null;
        eventually(&format!("{request} is answered"), || {
            reply = self.ask(request.clone());
            ![0, 11, 13].iter().any(|code| reply["code"] == *code)
        });
        reply.as_object_mut().unwrap().remove("msg_id");
        reply
    }

    /// Pipelines any number of requests, which must all succeed.
    #[track_caller]
    pub fn all_ok(&mut self, requests: impl IntoIterator<Item = Value>) -> Vec<Value> {
        let mut count = 0;
        let sending = self.send_in_background(requests.into_iter().inspect(|_| count += 1));
        let mut replies = Vec::new();
        for _ in 0..count {
            let reply = self.reply();
            assert_ne!(reply["type"], "error", "{reply}");
            replies.push(reply);
        }
        sending.join().unwrap();
        replies
    }

    /// The payload of every entry from `offset` on.
    pub fn payloads(&mut self, mut offset: u64) -> Vec<String> {
        let mut payloads = Vec::new();
        loop {
            let page = self.insist(&json!({"type": "wal_scan", "offset": offset}));
            offset = number(&page, "next_offset");
            let entries = page["entries"].as_array().unwrap();
            if entries.is_empty() {
                return payloads;
            }
            payloads.extend(entries.iter().map(|it| it["payload"].as_str().unwrap().to_owned()));
        }
    }
}

fn lines(requests: impl IntoIterator<Item = Value>) -> String {
    requests.into_iter().map(|request| format!("{request}\n")).collect()
}
