//! Reads the three PEM files, so that a mistake in them shows at once and by its file's name.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::{Resumption, verify_server_name};
use rustls::pki_types::{ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, ParsedCertificate};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{CertificateError, ClientConfig, ServerConfig};

use super::algorithms::provider;
use super::authorities::Authorities;
use super::certificate::Certificate;
use super::expiry::Expiries;
use super::explain::{describe, describe_error, refusal};
use super::pem::{self, PemFile};
use super::verifier::{ServerVerifier, of_callers};
use crate::error::Quoted;
use crate::net::caller::{Caller, Role};

pub(super) struct Paths {
    /// One or more authorities to trust.
    pub authority: PathBuf,
    /// One's own certificate, and then any intermediates.
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// A hash of the three files' bytes. Unlike a file's time, it shows every way of replacing one.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Fingerprint(u64);

pub(super) struct Loaded {
    pub fingerprint: Fingerprint,
    pub owner: Caller,
    pub certificate: Certificate,
    pub expiries: Expiries,
    /// What the files hold that has no effect.
    pub warnings: Vec<String>,
    pub server: Arc<ServerConfig>,
    /// For dialling over TCP.
    pub to_host: Arc<ClientConfig>,
    /// For dialling a Unix socket.
    pub to_path: Arc<ClientConfig>,
}

impl Fingerprint {
    fn of(contents: &[Vec<u8>; 3]) -> Self {
        let mut hasher = DefaultHasher::new();
        contents.hash(&mut hasher);
        Self(hasher.finish())
    }
}

impl Paths {
    pub fn load(&self) -> io::Result<Loaded> {
        let contents = self.read()?;
        let mut authority_file = PemFile::parse(&self.authority, &contents[0])?;
        let mut chain_file = PemFile::parse(&self.certificate, &contents[1])?;
        let mut key_file = PemFile::parse(&self.key, &contents[2])?;

        let chain = chain_file.take_certificates()?;
        let certificate = chain[0].clone();
        let owner = self.owner(&certificate)?;
        let authorities = Authorities::take_from(&mut authority_file)?;
        // Members trust the same authorities, so what this one would refuse, the others would too.
        // A client may be signed by an authority that only the servers know.
        match owner.role {
            Role::Member => authorities.verify(&chain, owner.role),
            _ => authorities.check_algorithms(&chain),
        }
        .map_err(|flaw| self.flawed(&flaw))?;

        let is_one_file = self.key == self.certificate;
        let holder_of_key = if is_one_file { &mut chain_file } else { &mut key_file };
        let (key, _) = holder_of_key.take_key_of(&chain[..1])?;
        let mut warnings = authorities.warnings();
        warnings.extend(authority_file.unread().chain(chain_file.unread()));
        warnings.extend(key_file.unread().filter(|_| !is_one_file));

        let own = CertifiedKey::new(chain.iter().map(|it| it.der().clone()).collect(), key);
        let (own, roots) = (Arc::new(SingleCertAndKey::from(own)), authorities.roots());
        let provider = provider();
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .map_err(io::Error::other)?
            .with_client_cert_verifier(of_callers(roots.clone()).map_err(io::Error::other)?)
            .with_cert_resolver(own.clone());
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        let client = |checks_host| {
            let mut client = ClientConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&TLS13])
                .map_err(io::Error::other)?
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(ServerVerifier::new(
                    roots.clone(),
                    checks_host,
                )))
                .with_client_cert_resolver(own.clone());
            client.resumption = Resumption::disabled();
            io::Result::Ok(Arc::new(client))
        };
        let (to_host, to_path) = (client(true)?, client(false)?);
        Ok(Loaded {
            fingerprint: Fingerprint::of(&contents),
            expiries: Expiries::of(&chain, owner.role, &authorities),
            owner,
            certificate,
            warnings,
            server: server.into(),
            to_host,
            to_path,
        })
    }

    /// `None` if a file cannot be read.
    pub fn fingerprint(&self) -> Option<Fingerprint> {
        self.read().ok().as_ref().map(Fingerprint::of)
    }

    /// False if one is a pipe, as a shell's `<(...)` is: a second read would find nothing, or hang.
    pub fn can_be_read_again(&self) -> bool {
        let paths = [&self.authority, &self.certificate, &self.key];
        !paths.iter().any(|path| path.metadata().is_ok_and(|it| !it.is_file()))
    }

    /// Checks that whoever dials `host` will take the certificate that was `loaded`.
    pub fn check_host(&self, loaded: &Loaded, host: &ServerName<'_>) -> io::Result<()> {
        ParsedCertificate::try_from(loaded.certificate.der())
            .and_then(|certificate| verify_server_name(&certificate, host))
            .map_err(|error| self.flawed(&describe_error(&error)))
    }

    fn read(&self) -> io::Result<[Vec<u8>; 3]> {
        Ok([pem::read(&self.authority)?, pem::read(&self.certificate)?, pem::read(&self.key)?])
    }

    /// Whom the certificate names, if it is valid today.
    fn owner(&self, certificate: &Certificate) -> io::Result<Caller> {
        let parsed = certificate.parsed();
        if parsed.is_ca() {
            return Err(self.flawed("is an authority's; give one that the authority has signed"));
        }
        ParsedCertificate::try_from(certificate.der())
            .map_err(|error| self.flawed(&describe_error(&error)))?;
        let time = UnixTime::now();
        let (not_before, not_after) = (certificate.not_before(), certificate.not_after());
        if time > not_after {
            let flaw = CertificateError::ExpiredContext { time, not_after };
            return Err(self.flawed(&describe(&flaw)));
        }
        if time < not_before {
            let flaw = CertificateError::NotValidYetContext { time, not_before };
            return Err(self.flawed(&describe(&flaw)));
        }
        Caller::named_in(&parsed).map_err(|flaw| self.flawed(flaw))
    }

    fn flawed(&self, flaw: &str) -> io::Error {
        refusal(format!("the certificate in {} {flaw}", Quoted(&self.certificate)))
    }
}
