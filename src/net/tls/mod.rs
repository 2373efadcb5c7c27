//! Mutual TLS 1.3: both ends show a certificate that a trusted authority has signed.
//!
//! No session is resumed, so each connection is judged by the files and the date of its own time.

mod explain;
mod files;
mod verifier;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(super) use explain::explain;
use explain::refusal;
use files::{Loaded, Paths};
use parking_lot::Mutex;
use rustls::CommonState;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::address::Address;
use super::caller::{Caller, Role};
use crate::error::Quoted;

/// How long the other end has to finish a handshake, whether TLS's or the members' own.
pub(super) const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// The authorities to trust, and one's own certificate and key. Clones share them.
#[derive(Clone)]
pub(crate) struct Tls {
    paths: Arc<Paths>,
    loaded: Arc<Mutex<Arc<Loaded>>>,
    /// The host under which a member is dialled.
    advertised: Arc<OnceLock<ServerName<'static>>>,
}

impl Tls {
    /// Reads three PEM files, and checks all that can be checked without a peer.
    pub fn load(authority: PathBuf, certificate: PathBuf, key: PathBuf) -> io::Result<Self> {
        let paths = Paths { authority, certificate, key };
        let loaded = Arc::new(Mutex::new(Arc::new(paths.load()?)));
        Ok(Self { paths: Arc::new(paths), loaded, advertised: Arc::default() })
    }

    /// Reads the files again, for the connections that are made from now on. After an error, the
    /// earlier ones stay in use, and its text says so.
    pub fn reload(&self) -> io::Result<()> {
        let kept = |error: io::Error| {
            io::Error::new(error.kind(), format!("kept the earlier TLS files: {error}"))
        };
        let (before, loaded) = (self.owner(), self.paths.load().map_err(kept)?);
        if loaded.owner != before {
            let path = Quoted(&self.paths.certificate);
            return Err(kept(refusal(format!("{path} is for {}, not {before}", loaded.owner))));
        }
        if let Some(host) = self.advertised.get() {
            self.paths.check_host(&loaded, host).map_err(kept)?;
        }
        *self.loaded.lock() = Arc::new(loaded);
        Ok(())
    }

    /// Checks that the own certificate is for the host of `address`, now and at each reload.
    /// Otherwise this member would seem well, and no other could dial it.
    pub fn advertise(&self, address: &Address) -> io::Result<()> {
        let Address::Tcp { host, .. } = address else { return Ok(()) };
        let host = server_name(host)?;
        self.paths.check_host(&self.current(), self.advertised.get_or_init(|| host))
    }

    /// When the own certificate stops being valid, in seconds since 1970.
    #[cfg(feature = "node")]
    pub fn expiry_seconds(&self) -> u64 {
        self.current().expiry.as_secs()
    }

    /// Whom the own certificate names.
    pub fn owner(&self) -> Caller {
        self.current().owner.clone()
    }

    /// Checks that the own certificate is a member's, and if `name` is given, that member's.
    pub(super) fn check_member(&self, name: Option<&str>) -> io::Result<()> {
        let (owner, path) = (self.owner(), Quoted(&self.paths.certificate));
        match name {
            _ if owner.role != Role::Member => Err(refusal(format!(
                "{path} is for {owner}, and a server needs a member's certificate, which has OU={}",
                Role::Member.unit()
            ))),
            Some(name) if name != owner.name => {
                Err(refusal(format!("{path} is for {owner}, and this member is called {name:?}")))
            }
            _ => Ok(()),
        }
    }

    /// The dialler's handshake. Also says which member answered.
    pub(super) async fn connect<T: AsyncRead + AsyncWrite + Unpin>(
        &self,
        address: &Address,
        io: T,
    ) -> io::Result<(client::TlsStream<T>, Caller)> {
        let loaded = self.current();
        let (config, host) = match address {
            Address::Tcp { host, .. } => (&loaded.to_host, host.as_str()),
            Address::Unix(_) => (&loaded.to_path, "localhost"),
        };
        let host = server_name(host)?;
        let stream = TlsConnector::from(config.clone()).connect(host, io).await.map_err(explain)?;
        let server = peer_of(stream.get_ref().1)?;
        if server.role != Role::Member {
            return Err(refusal(format!("its certificate is for {server}, not for a member")));
        }
        Ok((stream, server))
    }

    /// The listener's handshake. An error gives the connection back, for a polite close.
    pub(super) async fn accept<T: AsyncRead + AsyncWrite + Unpin>(
        &self,
        io: T,
    ) -> Result<(server::TlsStream<T>, Caller), (io::Error, T)> {
        let accepting = TlsAcceptor::from(self.current().server.clone()).accept(io);
        let stream = accepting.into_fallible().await.map_err(|(error, io)| (explain(error), io))?;
        match peer_of(stream.get_ref().1) {
            Ok(caller) => Ok((stream, caller)),
            Err(error) => Err((error, stream.into_inner().0)),
        }
    }

    fn current(&self) -> Arc<Loaded> {
        self.loaded.lock().clone()
    }
}

fn server_name(host: &str) -> io::Result<ServerName<'static>> {
    ServerName::try_from(host.to_owned())
        .map_err(|_| refusal(format!("no certificate can be for the host {host}")))
}

/// Whom the certificate names that the handshake has verified.
fn peer_of(connection: &CommonState) -> io::Result<Caller> {
    let certificate = connection.peer_certificates().and_then(<[_]>::first);
    let parsed = certificate.and_then(|der| x509_parser::parse_x509_certificate(der).ok());
    let caller = parsed.ok_or("cannot be read").and_then(|(_, it)| Caller::named_in(&it));
    caller.map_err(|flaw| refusal(format!("its certificate {flaw}")))
}
