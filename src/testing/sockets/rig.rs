//! A listener with a transport behind it, and a relay that can be made to swallow traffic.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::cluster::wire::{Body, Call};
use crate::cluster::{Contact, Heading, Message, Transport};
use crate::net::{Accepted, Address, Connection, Listener, Occupancy, Recipient, Stream};
use crate::net::{Dial, Patience, TcpTransport, Tls};
use crate::testing::messages::call;
use crate::testing::simulation::journal;

pub const MACHINE: &str = "a test";

/// Turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Peer {
    pub contact: Contact,
    pub address: Address,
    pub occupancy: Occupancy,
    pub transport: Arc<TcpTransport>,
    pub inbox: Arc<Inbox>,
    clients: UnboundedReceiver<Connection>,
    tasks: JoinSet<()>,
}

#[derive(Default)]
pub struct Inbox {
    /// Each with its sender and its id.
    pub calls: Mutex<Vec<(Contact, u64, Call)>>,
    /// The versions of the messages that could not be read.
    pub unreadable: Mutex<Vec<u32>>,
}

pub async fn bind(address: &str, tls: Option<Tls>) -> io::Result<Listener> {
    Listener::bind(&address.parse().unwrap(), tls, false).await
}

impl Peer {
    pub async fn start(name: &str, tls: Option<Tls>) -> Self {
        let listener = bind("127.0.0.1:0", tls.clone()).await.unwrap();
        Self::behind(listener, name, tls, Duration::from_secs(30))
    }

    pub fn behind(listener: Listener, name: &str, tls: Option<Tls>, patience: Duration) -> Self {
        journal::start();
        let (address, occupancy) = (listener.address().clone(), listener.occupancy());
        let contact = Contact { name: name.to_owned(), address: address.to_string() };
        let transport = TcpTransport::new(&contact, tls, patience, MACHINE).unwrap();
        let (inbox, (sender, clients)) = (Arc::<Inbox>::default(), unbounded_channel());
        let (serving, inlets) = ((transport.clone(), inbox.clone()), Mutex::new(JoinSet::new()));
        let mut tasks = JoinSet::new();
        tasks.spawn(listener.run(move |accepted| match accepted {
            Accepted::Client(connection) => _ = sender.send(connection),
            Accepted::Member(connection) => {
                let (transport, inbox) = serving.clone();
                inlets.lock().spawn(async move { transport.serve(connection, &*inbox).await });
            }
        }));
        Self { contact, address, occupancy, transport, inbox, clients, tasks }
    }

    pub async fn stop(mut self) {
        self.tasks.shutdown().await;
    }

    pub async fn next_client(&mut self) -> Connection {
        timeout(PATIENCE, self.clients.recv()).await.unwrap().unwrap()
    }

    pub fn has_client(&self) -> bool {
        !self.clients.is_empty()
    }

    /// A connection on which `bytes` have been sent.
    pub async fn dialled(&self, tls: &Option<Tls>, bytes: &[u8]) -> io::Result<Stream> {
        let patience = Patience::for_each_step(PATIENCE);
        let dial = Dial { address: &self.address, tls: tls.as_ref(), patience, turn: 0 };
        let dialled = dial.first(|stream, _| async { Ok(stream) }, |error| error).await;
        let mut stream = dialled.map_err(|mut failures| failures.remove(0))?;
        // If this fails, the reason is there to be read.
        if stream.write_all(bytes).await.is_ok() {
            let _ = stream.flush().await;
        }
        Ok(stream)
    }

    /// All that it says to `bytes` before it closes the connection.
    pub async fn answer_to(&self, tls: &Option<Tls>, bytes: &[u8]) -> io::Result<String> {
        rest_of(&mut self.dialled(tls, bytes).await?).await
    }

    pub fn send(&self, to: &Contact, id: u64, what: &Call) {
        self.transport.send(to, &call::<()>(id, what));
    }

    /// Repeats a small call, as the cluster would, until `condition` holds.
    pub async fn insist(&self, to: &Contact, id: u64, mut condition: impl FnMut() -> bool) {
        eventually(|| {
            self.send(to, id, &Call::RecoveryProbe);
            condition()
        })
        .await;
    }

    pub fn has(&self, id: u64) -> bool {
        self.inbox.calls.lock().iter().any(|call| call.1 == id)
    }
}

impl Recipient<()> for Inbox {
    fn receive(
        &self,
        sender: &Contact,
        message: Message<()>,
        _: usize,
    ) -> Result<(), &'static str> {
        let Body::Call { id, call, .. } = message.body else { return Err("it is no call") };
        self.calls.lock().push((sender.clone(), id, call));
        Ok(())
    }

    fn refuses(&self, _: &Contact, heading: &Heading) -> bool {
        self.unreadable.lock().extend(heading.credentials().map(|it| it.version));
        true
    }
}

pub async fn rest_of(stream: &mut Stream) -> io::Result<String> {
    let mut bytes = Vec::new();
    timeout(PATIENCE, stream.read_to_end(&mut bytes)).await.unwrap()?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

pub async fn eventually(mut condition: impl FnMut() -> bool) {
    let waiting = async {
        while !condition() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(PATIENCE, waiting).await.expect("the condition comes to hold");
}

pub async fn logged(text: &str) {
    println!("waiting for the log to say: {text}");
    eventually(|| journal::count(text) > 0).await;
}

#[track_caller]
pub fn assert_says<T>(result: io::Result<T>, text: &str) {
    let error = result.err().unwrap_or_else(|| panic!("no error that says {text:?}"));
    assert!(error.to_string().contains(text), "{error} does not say {text:?}");
}

/// Stands between diallers and a peer. A connection that it stalls stays open, and dead for ever.
pub struct Relay {
    /// The peer, as reached through the relay.
    pub contact: Contact,
    /// A connection is stalled once it would carry more than this toward the peer.
    pub allowed_bytes: Arc<AtomicUsize>,
    pub stalled: Arc<AtomicUsize>,
}

impl Relay {
    pub async fn to(peer: &Peer) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (allowed_bytes, stalled) = (Arc::new(AtomicUsize::new(usize::MAX)), Arc::default());
        let shared = (peer.contact.address.clone(), allowed_bytes.clone(), Arc::clone(&stalled));
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let (target, allowed_bytes, stalled) = shared.clone();
                let far = TcpStream::connect(target).await.unwrap();
                tokio::spawn(relay(near, far, allowed_bytes, stalled));
            }
        });
        Self { contact: Contact { address, ..peer.contact.clone() }, allowed_bytes, stalled }
    }
}

async fn relay(
    mut near: TcpStream,
    mut far: TcpStream,
    allowed_bytes: Arc<AtomicUsize>,
    stalled: Arc<AtomicUsize>,
) -> io::Result<()> {
    let (mut there, mut back, mut carried_bytes) = (vec![0; 8192], vec![0; 8192], 0);
    loop {
        tokio::select! {
            Ok(count @ 1..) = near.read(&mut there) => {
                carried_bytes += count;
                if carried_bytes > allowed_bytes.load(SeqCst) {
                    stalled.fetch_add(1, SeqCst);
                    return std::future::pending().await;
                }
                far.write_all(&there[..count]).await?;
            }
            Ok(count @ 1..) = far.read(&mut back) => near.write_all(&back[..count]).await?,
            else => return Ok(()),
        }
    }
}
