//! Where a server listens, as people write it.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;

use tokio::sync::oneshot;

/// The longest name that DNS has.
const HOST_BYTES: usize = 253;

/// The longest path of a socket that all of Linux, macOS and the BSDs take.
const PATH_BYTES: usize = 103;

/// `HOST:PORT`, `[IPV6]:PORT` or `unix:PATH`. It holds no control character, so it is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Address {
    /// The host is a name or an IP address, without brackets.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

/// Why some text is no [`Address`].
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct BadAddress(&'static str);

impl Address {
    /// Whether it stands for every interface, as `0.0.0.0` does. Nobody else can dial that.
    pub fn is_wildcard(&self) -> bool {
        matches!(self, Self::Tcp { host, .. } if host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()))
    }
}

impl FromStr for Address {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        if let Some(path) = text.strip_prefix("unix:") {
            return socket_path(path).map(Self::Unix);
        }
        if text.contains("://") {
            return Err(BadAddress("give HOST:PORT or unix:PATH, without a scheme"));
        }
        if text.contains([' ', ';']) {
            return Err(BadAddress("separate addresses with commas, and without spaces"));
        }
        if text.contains('=') {
            return Err(BadAddress("give only the address here, without NAME="));
        }
        let (host, port) = text
            .rsplit_once(':')
            .ok_or(BadAddress("give HOST:PORT, such as 127.0.0.1:7470, or unix:PATH"))?;
        let port = port.parse().map_err(|_| BadAddress("a port is a number up to 65535"))?;
        Ok(Self::Tcp { host: host_name(host)?.to_owned(), port })
    }
}

fn socket_path(path: &str) -> Result<PathBuf, BadAddress> {
    if path.is_empty() {
        Err(BadAddress("give the socket's path after unix:"))
    } else if path.len() > PATH_BYTES {
        Err(BadAddress("a socket's path has at most 103 bytes"))
    } else if path.contains(char::is_control) {
        Err(BadAddress("a socket's path has no control characters"))
    } else {
        Ok(path.into())
    }
}

fn host_name(host: &str) -> Result<&str, BadAddress> {
    let in_brackets = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    if let Some(ip) = in_brackets.filter(|ip| ip.parse::<Ipv6Addr>().is_ok()) {
        return Ok(ip);
    }
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
    if host.is_empty() {
        Err(BadAddress("give a host before the port, such as 127.0.0.1, or 0.0.0.0 for all"))
    } else if host.contains(':') {
        Err(BadAddress("write an IPv6 address in brackets, as in [::1]:7470"))
    } else if host.len() > HOST_BYTES || !host.chars().all(is_allowed) {
        Err(BadAddress("a host has up to 253 letters, digits, dots, hyphens and underscores"))
    } else {
        Ok(host)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(formatter, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(formatter, "{host}:{port}"),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

/// What `host` stands for just now.
pub(super) async fn look_up(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if let Ok(ip) = host.parse() {
        return Ok(vec![SocketAddr::new(ip, port)]);
    }
    // Not on tokio's blocking pool, where a resolver that hangs would delay syncs and the runtime's
    // shutdown.
    let (sender, found) = oneshot::channel();
    let query = (host.to_owned(), port);
    std::thread::Builder::new()
        .name("walnode-lookup".to_owned())
        .spawn(move || _ = sender.send(query.to_socket_addrs()))?;
    Ok(found.await.map_err(io::Error::other)??.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_prints_as_it_was_written() {
        for text in ["127.0.0.1:7470", "db-1.example:0", "[::1]:7470", "unix:/run/a b:c.sock"] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_mistake_is_named() {
        let long_path = format!("unix:{}", "x".repeat(104));
        for (text, hint) in [
            ("localhost", "HOST:PORT"),
            (":7470", "give a host"),
            ("host:70000", "up to 65535"),
            ("::1:7470", "brackets"),
            ("http://host:7470", "scheme"),
            ("ho\x1bst:7470", "letters"),
            ("a:1 n2=b:2", "commas"),
            ("a:1;b:2", "commas"),
            ("n1=a:1", "without NAME="),
            ("unix:", "path"),
            ("unix:a\nb", "control"),
            (&long_path, "103 bytes"),
        ] {
            let error = text.parse::<Address>().unwrap_err().to_string();
            assert!(error.contains(hint), "{text:?}: {error}");
        }
    }
}
