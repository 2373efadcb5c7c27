//! What stands in a server's place, to bring about failures at exact points.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::thread;

use serde_json::{Value, json};

use super::parse;
use crate::common::PATIENCE;

/// Passes bytes to a server and back, and cuts each connection after a random number of them.
pub struct Cutter {
    pub address: String,
    connections: Arc<AtomicUsize>,
}

impl Cutter {
    pub fn start(server: &str, seed: u64, most_bytes: u64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let connections = Arc::<AtomicUsize>::default();
        let (server, count) = (server.to_owned(), connections.clone());
        thread::spawn(move || {
            let mut random = fastrand::Rng::with_seed(seed);
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(&server) else { return };
                count.fetch_add(1, Ordering::Relaxed);
                pass(&client, &server, random.u64(..most_bytes));
                pass(&server, &client, random.u64(..most_bytes));
            }
        });
        Self { address, connections }
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }
}

fn pass(from: &TcpStream, to: &TcpStream, limit_bytes: u64) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let _ = io::copy(&mut (&from).take(limit_bytes), &mut to);
        let _ = to.shutdown(Shutdown::Write);
        let _ = io::copy(&mut from, &mut io::sink());
    });
}

/// Greets as a lone server does, and leaves every other request to the test.
pub struct Puppet {
    pub address: String,
    requests: Receiver<(Value, Arc<TcpStream>)>,
    /// That of the last request that the test took.
    connection: Option<Arc<TcpStream>>,
}

impl Puppet {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (sender, requests) = mpsc::channel();
        let serve = move |stream: Arc<TcpStream>| {
            for line in BufReader::new(&*stream).lines().map_while(Result::ok) {
                let request = parse(&line);
                if request["type"] == "cluster_status" {
                    let status = json!({"leader": "n1", "term": 0, "members": []});
                    let _ = (&*stream).write_all(reply("cluster_status_ok", status).as_bytes());
                } else {
                    let _ = sender.send((request, stream.clone()));
                }
            }
        };
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let serve = serve.clone();
                thread::spawn(move || serve(Arc::new(stream)));
            }
        });
        Self { address, requests, connection: None }
    }

    #[track_caller]
    pub fn request(&mut self) -> Value {
        let (request, connection) = self.requests.recv_timeout(PATIENCE).expect("a request comes");
        self.connection = Some(connection);
        request
    }

    pub fn answer(&self, kind: &str, fields: Value) {
        let mut connection = self.connection.as_deref().unwrap();
        connection.write_all(reply(kind, fields).as_bytes()).unwrap();
    }

    pub fn refuse(&self, code: u32, mut fields: Value) {
        (fields["code"], fields["text"]) = (code.into(), "the puppet refuses".into());
        self.answer("error", fields);
    }

    pub fn hang_up(&mut self) {
        self.connection.take().unwrap().shutdown(Shutdown::Both).unwrap();
    }
}

/// A server writes `type` first and `msg_id` last.
fn reply(kind: &str, fields: Value) -> String {
    let fields = fields.as_object().unwrap().iter();
    let fields: String = fields.map(|(name, value)| format!(r#","{name}":{value}"#)).collect();
    format!("{{\"type\":\"{kind}\"{fields},\"msg_id\":77}}\n")
}
