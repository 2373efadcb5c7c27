//! Reads the three PEM files, so that a mistake in them shows at once and by its file's name.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::client::{Resumption, verify_server_name};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{CertificateError, ClientConfig, Error, RootCertStore, ServerConfig};
use x509_parser::time::ASN1Time;

use super::explain::{describe, refusal};
use super::verifier::ServerVerifier;
use crate::error::Quoted;
use crate::net::caller::{Caller, Role};

/// No more is read of a file, in case the path is a mistake.
const FILE_BYTES: u64 = 4 << 20;

pub(super) struct Paths {
    /// One or more authorities to trust.
    pub authority: PathBuf,
    /// One's own certificate, and then any intermediates.
    pub certificate: PathBuf,
    pub key: PathBuf,
}

pub(super) struct Loaded {
    pub owner: Caller,
    pub certificate: CertificateDer<'static>,
    /// When that certificate expires, or one of its intermediates if that is sooner.
    pub expiry: UnixTime,
    pub server: Arc<ServerConfig>,
    /// For dialling over TCP.
    pub to_host: Arc<ClientConfig>,
    /// For dialling a Unix socket.
    pub to_path: Arc<ClientConfig>,
}

impl Paths {
    pub fn load(&self) -> io::Result<Loaded> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
        let provider = Arc::new(ring::default_provider());
        let authorities = Arc::new(self.authorities()?);
        let chain = certificates_in(&self.certificate)?;
        let owner = self.owner(&chain[0])?;
        let (certificate, expiry) = (chain[0].clone(), expiry(&chain));

        let algorithms = provider.signature_verification_algorithms;
        let of_servers = |checks_host| ServerVerifier {
            authorities: authorities.clone(),
            algorithms,
            checks_host,
        };
        let of_callers =
            WebPkiClientVerifier::builder_with_provider(authorities.clone(), provider.clone())
                .build()
                .map_err(io::Error::other)?;
        // Members trust the same authorities, so what this one would refuse, the others would too.
        if owner.role == Role::Member {
            let (own, intermediates, now) = (&chain[0], &chain[1..], UnixTime::now());
            of_servers(false)
                .verify_chain(own, intermediates, now)
                .and_then(|()| of_callers.verify_client_cert(own, intermediates, now))
                .map_err(|error| self.unusable(error))?;
        }
        let own = Arc::new(SingleCertAndKey::from(self.with_key(chain, &provider)?));

        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .map_err(io::Error::other)?
            .with_client_cert_verifier(of_callers)
            .with_cert_resolver(own.clone());
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        let client = |checks_host| {
            let mut client = ClientConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&TLS13])
                .map_err(io::Error::other)?
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(of_servers(checks_host)))
                .with_client_cert_resolver(own.clone());
            client.resumption = Resumption::disabled();
            io::Result::Ok(Arc::new(client))
        };
        let (to_host, to_path) = (client(true)?, client(false)?);
        Ok(Loaded { owner, certificate, expiry, server: server.into(), to_host, to_path })
    }

    /// Checks that whoever dials `host` will take the certificate that was `loaded`.
    pub fn check_host(&self, loaded: &Loaded, host: &ServerName<'_>) -> io::Result<()> {
        ParsedCertificate::try_from(&loaded.certificate)
            .and_then(|certificate| verify_server_name(&certificate, host))
            .map_err(|error| self.unusable(error))
    }

    fn authorities(&self) -> io::Result<RootCertStore> {
        let mut authorities = RootCertStore::empty();
        for certificate in certificates_in(&self.authority)? {
            authorities.add(certificate).map_err(|error| {
                refusal(format!("{} holds no usable authority: {error}", Quoted(&self.authority)))
            })?;
        }
        Ok(authorities)
    }

    /// Whom the certificate names, if it is valid today.
    fn owner(&self, certificate: &CertificateDer<'_>) -> io::Result<Caller> {
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate)
            .map_err(|_| self.flawed("cannot be read"))?;
        if parsed.is_ca() {
            return Err(self.flawed("is an authority's; give one that the authority has signed"));
        }
        let time = UnixTime::now();
        let not_before = unix_time(parsed.validity().not_before);
        let not_after = unix_time(parsed.validity().not_after);
        if time > not_after {
            return Err(self.unusable(CertificateError::ExpiredContext { time, not_after }.into()));
        }
        if time < not_before {
            let flaw = CertificateError::NotValidYetContext { time, not_before };
            return Err(self.unusable(flaw.into()));
        }
        Caller::named_in(&parsed).map_err(|flaw| self.flawed(flaw))
    }

    fn with_key(
        &self,
        chain: Vec<CertificateDer<'static>>,
        provider: &CryptoProvider,
    ) -> io::Result<CertifiedKey> {
        let path = Quoted(&self.key);
        let key = PrivateKeyDer::from_pem_slice(&read(&self.key)?).map_err(|_| {
            refusal(format!("{path} holds no private key in PEM form without a passphrase"))
        })?;
        CertifiedKey::from_der(chain, key, provider).map_err(|error| match error {
            Error::InconsistentKeys(_) => {
                refusal(format!("{path} is not the key of {}", Quoted(&self.certificate)))
            }
            Error::InvalidCertificate(_) => self.unusable(error),
            _ => refusal(format!(
                "{path} holds no usable key; give RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519"
            )),
        })
    }

    fn unusable(&self, error: Error) -> io::Error {
        match error {
            Error::InvalidCertificate(flaw) => self.flawed(&describe(&flaw)),
            other => self.flawed(&format!("is not usable: {other}")),
        }
    }

    fn flawed(&self, flaw: &str) -> io::Error {
        refusal(format!("the certificate in {} {flaw}", Quoted(&self.certificate)))
    }
}

fn expiry(chain: &[CertificateDer<'_>]) -> UnixTime {
    let parsed = chain.iter().filter_map(|der| x509_parser::parse_x509_certificate(der).ok());
    let earliest = parsed.map(|(_, certificate)| certificate.validity().not_after).min();
    unix_time(earliest.expect("the first has been read"))
}

fn unix_time(time: ASN1Time) -> UnixTime {
    UnixTime::since_unix_epoch(Duration::from_secs(time.timestamp().try_into().unwrap_or(0)))
}

/// At least one.
fn certificates_in(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    let found = found.ok().filter(|certificates| !certificates.is_empty());
    found.ok_or_else(|| refusal(format!("{} holds no certificate in PEM form", Quoted(path))))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(FILE_BYTES).read_to_end(&mut bytes)).map_err(
        |error| io::Error::new(error.kind(), format!("cannot read {}: {error}", Quoted(path))),
    )?;
    Ok(bytes)
}
