//! Mutual TLS 1.3: both ends show a certificate that a trusted authority has signed.
//!
//! No session is resumed, so each connection is judged by the files and the date of its own time.

mod algorithms;
mod authorities;
mod certificate;
mod expiry;
mod explain;
mod files;
mod pem;
mod verifier;
mod watch;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

#[cfg(feature = "node")]
pub(crate) use authorities::Authorities;
#[cfg(feature = "node")]
pub(crate) use certificate::Certificate;
use expiry::Reminders;
pub(super) use explain::explain;
use explain::refusal;
use files::{Loaded, Paths};
use parking_lot::Mutex;
#[cfg(feature = "node")]
pub(crate) use pem::PemFile;
use rustls::CommonState;
use rustls::pki_types::{ServerName, UnixTime};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};
use watch::Watcher;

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
    reminders: Arc<Reminders>,
}

impl Tls {
    /// Reads three PEM files, and checks all that can be checked without a peer.
    pub fn load(authority: PathBuf, certificate: PathBuf, key: PathBuf) -> io::Result<Self> {
        let paths = Paths { authority, certificate, key };
        let loaded = Arc::new(Mutex::new(Arc::new(paths.load()?)));
        let (advertised, reminders) = Default::default();
        let tls = Self { paths: Arc::new(paths), loaded, advertised, reminders };
        tls.warn_of_files();
        Ok(tls)
    }

    /// Reads the files again, for the connections that are made from now on. After an error, the
    /// earlier ones stay in use, and its text says so.
    pub fn reload(&self) -> io::Result<()> {
        let kept = |error: io::Error| {
            io::Error::new(error.kind(), format!("kept the earlier TLS files: {error}"))
        };
        let (before, loaded) = (self.owner(), self.paths.load().map_err(kept)?);
        let has_changed = loaded.fingerprint != self.current().fingerprint;
        if loaded.owner != before {
            let path = Quoted(&self.paths.certificate);
            return Err(kept(refusal(format!("{path} is for {}, not {before}", loaded.owner))));
        }
        if let Some(host) = self.advertised.get() {
            self.paths.check_host(&loaded, host).map_err(kept)?;
        }
        *self.loaded.lock() = Arc::new(loaded);
        if has_changed {
            self.warn_of_files();
        }
        Ok(())
    }

    /// Reloads the files whenever they change, and warns as an expiry draws near. It never returns.
    pub(super) async fn watch(self) {
        let mut watcher = Watcher::default();
        loop {
            sleep(watch::INTERVAL).await;
            let tls = self.clone();
            let looked = spawn_blocking(move || {
                watcher.look(&tls.paths, tls.current().fingerprint, || tls.reload());
                tls.reminders.give(&tls.current().expiries);
                watcher
            });
            watcher = looked.await.unwrap_or_default();
        }
    }

    /// Checks that the own certificate is for the host of `address`, now and at each reload.
    /// Otherwise this member would seem well, and no other could dial it.
    pub fn advertise(&self, address: &Address) -> io::Result<()> {
        let Address::Tcp { host, .. } = address else { return Ok(()) };
        let host = server_name(host)?;
        self.paths.check_host(&self.current(), self.advertised.get_or_init(|| host))
    }

    /// When the own certificate or an authority that it depends on expires, in seconds since 1970.
    #[cfg(feature = "node")]
    pub fn expiry_seconds(&self) -> u64 {
        self.current().expiries.own.time.as_secs()
    }

    /// Says what has expired, if the own certificate has, or an authority that it depends on.
    pub fn expired(&self) -> Option<String> {
        let (loaded, now) = (self.current(), UnixTime::now());
        loaded.expiries.own.notice(now).filter(|_| now > loaded.expiries.own.time)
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

    fn warn_of_files(&self) {
        let loaded = self.current();
        loaded.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        self.reminders.give(&loaded.expiries);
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
