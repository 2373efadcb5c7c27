//! Addresses that never answer, and names with several records.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::common::{Sandbox, append};
use crate::rig::{Port, Server};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    /// A dialler has closed its connection to an address that never answers.
    GaveUp,
    /// A connection from this address was taken.
    ReachedBalancer(SocketAddr),
}

/// Stand-ins for parts of a network, and the order of what happens at them.
#[derive(Clone, Default)]
struct Network {
    events: Arc<Mutex<Vec<Event>>>,
    balanced: Arc<Mutex<Vec<TcpStream>>>,
    /// What each of the balancer's clients has sent.
    sent: Arc<Mutex<BTreeMap<SocketAddr, String>>>,
}

impl Network {
    /// Takes connections at `address`, and never answers. Returns the address with its port.
    fn black_hole(&self, address: &str) -> String {
        self.listen(address, |network, mut stream| {
            let _ = io::copy(&mut stream, &mut io::sink());
            network.events.lock().unwrap().push(Event::GaveUp);
        })
    }

    fn balancer(&self, server: &Server) -> String {
        let server = server.address.clone();
        self.listen("127.0.0.1:0", move |network, client| {
            let Ok(from) = client.peer_addr() else { return };
            network.events.lock().unwrap().push(Event::ReachedBalancer(from));
            network.balanced.lock().unwrap().push(client.try_clone().unwrap());
            let Ok(server) = TcpStream::connect(&server) else { return };
            thread::scope(|scope| {
                scope.spawn(|| io::copy(&mut &server, &mut &client));
                let mut buffer = [0; 4096];
                while let Ok(count @ 1..) = (&client).read(&mut buffer) {
                    let text = String::from_utf8_lossy(&buffer[..count]);
                    network.sent.lock().unwrap().entry(from).or_default().push_str(&text);
                    let _ = (&server).write_all(&buffer[..count]);
                }
                let _ = server.shutdown(Shutdown::Both);
            });
        })
    }

    /// Closes the balancer's connections, and forgets what has happened so far.
    fn close_idle_connections(&self) {
        self.events.lock().unwrap().clear();
        for client in self.balanced.lock().unwrap().drain(..) {
            let _ = client.shutdown(Shutdown::Both);
        }
    }

    /// Whether a silent address was given up before the first connection was made that carried `text`.
    fn gave_up_before(&self, text: &str) -> bool {
        let (events, sent) = (self.events.lock().unwrap(), self.sent.lock().unwrap());
        let carried = |event: &Event| match event {
            Event::ReachedBalancer(from) => sent.get(from).is_some_and(|it| it.contains(text)),
            Event::GaveUp => false,
        };
        events[..events.iter().position(carried).unwrap()].contains(&Event::GaveUp)
    }

    fn listen(
        &self,
        address: &str,
        serve: impl Fn(&Self, TcpStream) + Clone + Send + 'static,
    ) -> String {
        let (listener, network) = (TcpListener::bind(address).unwrap(), self.clone());
        let address = listener.local_addr().unwrap().to_string();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (network, serve) = (network.clone(), serve.clone());
                thread::spawn(move || serve(&network, stream));
            }
        });
        address
    }
}

#[test]
fn after_an_idle_close_connect_waits_for_no_member_that_is_out_of_reach() {
    let (sandbox, network) = (Sandbox::new(), Network::default());
    let advertised = network.black_hole("127.0.0.1:0");
    let flags =
        format!("--cluster n1={advertised} --advertise {advertised} --election-timeout 100ms");
    let server = Server::start(&sandbox, &flags);
    server.await_serving();
    let balancer = network.balancer(&server);
    let mut client = sandbox.walnode(&format!("connect --timeout 2m --server {balancer}"));
    client.ok(append("before"));
    network.close_idle_connections();
    client.ok(append("after"));
    // Another connection follows the membership, and may well get to the balancer sooner.
    assert!(!network.gave_up_before("after"));
    assert_eq!(server.connect().payloads(0), ["before", "after"]);
}

#[test]
fn no_command_waits_out_an_address_before_it_tries_the_next() {
    let sandbox = Sandbox::new();
    let own = Port::free();
    let flags = format!("--listen {0} --cluster n1={0} --election-timeout 100ms", own.address);
    let server = Server::start(&sandbox, &flags);
    server.connect().insist(&append("x"));
    for command in ["status", "tail --to 1", "member lead n1"] {
        let network = Network::default();
        let holes = [(); 2].map(|()| network.black_hole("127.0.0.1:0")).join(",");
        let servers = format!("--timeout 2m --server {holes},{}", network.balancer(&server));
        let exit = sandbox.walnode(&format!("{command} {servers}")).finish();
        assert_eq!(exit.code, Some(0), "{exit:?}");
        assert!(!network.gave_up_before("cluster_status"), "{command}");
    }
}

#[cfg(target_os = "linux")]
mod names {
    use std::process::Command;

    use super::*;
    use crate::common::{Node, skip};

    /// In the order in which a resolver gives them, which is by their likeness to 127.0.0.1.
    const RECORDS: [&str; 4] = ["127.0.0.1", "127.0.0.2", "127.0.0.4", "127.0.0.8"];

    /// Runs `walnode` in a mount namespace, where the name `members` has all of the [`RECORDS`].
    struct Resolver {
        sandbox: Sandbox,
        unshare_flags: &'static str,
        port: Port,
    }

    impl Resolver {
        const MOUNT: &str = "mount --bind hosts /etc/hosts";

        fn new() -> Option<Self> {
            let sandbox = Sandbox::new();
            let hosts = RECORDS.map(|ip| format!("{ip} members\n")).concat();
            std::fs::write(sandbox.path("hosts"), hosts).unwrap();
            let can_mount = |flags: &&str| {
                let mut unshare = sandbox.command("unshare");
                unshare.args([flags, "sh", "-c", Self::MOUNT]);
                unshare.output().is_ok_and(|output| output.status.success())
            };
            let Some(unshare_flags) = ["-Urm", "-m"].into_iter().find(can_mount) else {
                skip("`unshare` cannot give a mount namespace with its own /etc/hosts");
                return None;
            };
            Some(Self { sandbox, unshare_flags, port: Port::free() })
        }

        fn address(&self, host: &str) -> String {
            self.port.address.replace("127.0.0.1", host)
        }

        fn walnode(&self, arguments: &str) -> Command {
            let script = format!("{} && exec walnode {arguments}", Self::MOUNT);
            let mut command = self.sandbox.command("unshare");
            command.args([self.unshare_flags, "sh", "-c", &script]).env("RESOLV_MULTI", "on");
            command
        }

        fn serve(&self, record: usize, flags: &str) -> Server {
            let own = format!("--name n{record} --listen {}", self.address(RECORDS[record]));
            Server::spawn(self.walnode(&format!("serve {own} {flags}")))
        }

        /// At the last record.
        fn founder(&self) -> Server {
            self.serve(3, &format!("--cluster n3={}", self.address(RECORDS[3])))
        }
    }

    #[test]
    fn a_joiner_gets_past_itself_another_joiner_and_a_silent_record() {
        let Some(resolver) = Resolver::new() else { return };
        Network::default().black_hole(&resolver.address(RECORDS[2]));
        let join = format!("--join {}", resolver.address("members"));
        let joiners = [0, 1].map(|record| resolver.serve(record, &join));
        let _founder = resolver.founder();
        for joiner in &joiners {
            joiner.await_log("has joined as a learner");
            assert!(!joiner.log().contains("its own name"));
        }
    }

    #[test]
    fn a_command_gets_past_a_server_with_no_cluster_and_a_silent_record() {
        let Some(resolver) = Resolver::new() else { return };
        let silent = Network::default().black_hole(&resolver.address(RECORDS[1]));
        let _joiner = resolver.serve(0, &format!("--join {silent}"));
        let founder = resolver.founder();
        founder.await_serving();
        let server = format!("--server {}", resolver.address("members"));
        let status = Node::spawn(&mut resolver.walnode(&format!("status {server}"))).finish();
        assert_eq!(status.code, Some(0), "{status:?}");
        Node::spawn(&mut resolver.walnode(&format!("connect --timeout 2m {server}")))
            .ok(append("x"));
    }
}
