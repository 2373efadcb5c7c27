//! The operating system's sockets: binding, accepting and connecting, before any TLS.

#[cfg(unix)]
mod unix;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::address::{Address, look_up};
use super::stream::Stream;

/// Connections that may wait to be accepted. The system may allow fewer.
const BACKLOG: u32 = 4096;

/// A peer that vanished is probed after this much silence, and given up after a few probes.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));

pub(crate) enum Socket {
    Tcp(TcpListener),
    #[cfg(unix)]
    Unix(unix::SocketFile),
}

impl Socket {
    /// Also returns the address with the port that the system chose, if it was 0.
    pub async fn bind(address: &Address, only_loopback: bool) -> io::Result<(Self, Address)> {
        match address {
            Address::Tcp { host, port } => {
                let listener = bind_first(look_up(host, *port).await?, only_loopback)?;
                let port = listener.local_addr()?.port();
                Ok((Self::Tcp(listener), Address::Tcp { host: host.clone(), port }))
            }
            #[cfg(unix)]
            Address::Unix(path) => {
                Ok((Self::Unix(unix::SocketFile::bind(path).await?), address.clone()))
            }
            #[cfg(not(unix))]
            Address::Unix(_) => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Also says where the connection comes from, without the port, which differs each time.
    pub async fn accept(&self) -> io::Result<(Stream, String)> {
        match self {
            Self::Tcp(listener) => {
                let (socket, from) = listener.accept().await?;
                Ok((tuned(socket), from.ip().to_canonical().to_string()))
            }
            #[cfg(unix)]
            Self::Unix(file) => Ok((Stream::new(file.accept().await?), "this machine".to_owned())),
        }
    }
}

/// Binds the first of `choices` that this machine has, with IPv4 first.
fn bind_first(mut choices: Vec<SocketAddr>, only_loopback: bool) -> io::Result<TcpListener> {
    if only_loopback && !choices.iter().all(|choice| choice.ip().to_canonical().is_loopback()) {
        return Err(io::Error::new(
            io::ErrorKind::PermissionDenied,
            "without TLS, anyone who reaches it could read and delete everything; give --tls-ca, \
             --tls-cert and --tls-key, listen on loopback or a Unix socket, or give --insecure",
        ));
    }
    choices.sort_by_key(SocketAddr::is_ipv6);
    let mut result = Err(io::ErrorKind::AddrNotAvailable.into());
    for choice in choices {
        result = bind(choice);
        // A port that is taken ends the search, or two servers could share a name and a port.
        if !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable) {
            break;
        }
    }
    result
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    // A restart must not wait for the last process's connections to time out. On Windows the same
    // option would let two servers share the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// One of the places that an [`Address`] stands for.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Endpoint {
    Tcp(SocketAddr),
    #[cfg(unix)]
    Unix(std::path::PathBuf),
}

/// One for each record of the host's name, in the resolver's order.
pub(super) async fn endpoints(address: &Address) -> io::Result<Vec<Endpoint>> {
    match address {
        Address::Tcp { host, port } => {
            Ok(look_up(host, *port).await?.into_iter().map(Endpoint::Tcp).collect())
        }
        #[cfg(unix)]
        Address::Unix(path) => Ok(vec![Endpoint::Unix(path.clone())]),
        #[cfg(not(unix))]
        Address::Unix(_) => Err(io::ErrorKind::Unsupported.into()),
    }
}

impl Endpoint {
    pub async fn connect(self) -> io::Result<Stream> {
        match self {
            Self::Tcp(address) => match TcpStream::connect(address).await {
                // A local firewall's refusal may be temporary, and this layer keeps
                // `PermissionDenied` for permanent ones.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    Err(io::Error::other(error))
                }
                connected => connected.map(tuned),
            },
            #[cfg(unix)]
            Self::Unix(path) => tokio::net::UnixStream::connect(path).await.map(Stream::new),
        }
    }
}

fn tuned(socket: TcpStream) -> Stream {
    // These fail only on a connection that has ended already, which the first read will show.
    let _ = socket.set_nodelay(true);
    let _ = SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE);
    Stream::new(socket)
}
