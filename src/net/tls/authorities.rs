//! The authorities that are trusted, and whether they vouch for a certificate.

use std::io;
use std::sync::Arc;

use rustls::pki_types::UnixTime;
use rustls::{CertificateError, Error, RootCertStore};
use x509_parser::x509::X509Version;

use super::algorithms::{ISSUER_KEYS, unfit_to_verify};
use super::certificate::Certificate;
use super::explain::{date, describe_error, refusal};
use super::pem::PemFile;
use super::verifier::{ServerVerifier, of_callers};
use crate::net::caller::Role;

pub(crate) struct Authorities {
    certificates: Vec<Certificate>,
    /// The same, in the same order.
    roots: Arc<RootCertStore>,
}

impl Authorities {
    /// rustls lets whatever it is told to trust sign for others. A client whose certificate was among
    /// these could make itself an admin's, so each must be an authority's.
    pub fn take_from(file: &mut PemFile) -> io::Result<Self> {
        let certificates = file.take_certificates()?;
        let mut roots = RootCertStore::empty();
        for certificate in &certificates {
            if let Some(why) = why_no_authority(certificate) {
                return Err(refusal(format!(
                    "{certificate} is no authority's ({why}), and trusting it would let its holder \
                     sign for any role; give a file that holds only authorities"
                )));
            }
            roots
                .add(certificate.der().clone())
                .map_err(|error| refusal(format!("{certificate} {}", describe_error(&error))))?;
        }
        Ok(Self { certificates, roots: Arc::new(roots) })
    }

    pub fn certificates(&self) -> &[Certificate] {
        &self.certificates
    }

    pub(super) fn roots(&self) -> Arc<RootCertStore> {
        self.roots.clone()
    }

    /// Makes the checks that the other end will make of `chain`, but for the host. The error completes
    /// a sentence that starts with "the certificate".
    pub fn verify(&self, chain: &[Certificate], role: Role) -> Result<(), String> {
        verify(self.roots(), chain, role, UnixTime::now()).map_err(|error| {
            self.unsupported_issuer(chain).unwrap_or_else(|| describe_error(&error))
        })
    }

    /// As [`Self::verify`], but it objects only to a key or a signature that no server can check.
    pub(super) fn check_algorithms(&self, chain: &[Certificate]) -> Result<(), String> {
        let Err(error) = verify(self.roots(), chain, Role::Client, UnixTime::now()) else {
            return Ok(());
        };
        match &error {
            Error::InvalidCertificate(
                CertificateError::UnsupportedSignatureAlgorithmContext { .. }
                | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
            ) => Err(self.unsupported_issuer(chain).unwrap_or_else(|| describe_error(&error))),
            _ => self.unsupported_issuer(chain).map_or(Ok(()), Err),
        }
    }

    /// Whether `chain` holds at `time`, or now if that is later, by the authorities that last until
    /// `time`.
    pub(super) fn vouch_until(&self, chain: &[Certificate], role: Role, time: UnixTime) -> bool {
        let roots = self.certificates.iter().zip(&self.roots.roots);
        let lasting = roots.filter(|(it, _)| it.not_after() >= time).map(|(_, root)| root.clone());
        verify(Arc::new(lasting.collect()), chain, role, time.max(UnixTime::now())).is_ok()
    }

    /// One for each authority that some end will not accept.
    pub(super) fn warnings(&self) -> Vec<String> {
        let warning = |certificate: &Certificate| {
            let start = certificate.not_before();
            match unfit_to_verify(certificate.parsed().public_key()) {
                Some(key) => Some(format!(
                    "{certificate} has {key}, which is not supported, so what it has signed is refused"
                )),
                None => (UnixTime::now() < start).then(|| {
                    format!("{certificate} is not valid until {}; check the clocks", date(start))
                }),
            }
        };
        self.certificates.iter().filter_map(warning).collect()
    }

    /// rustls takes a signature by an RSA key of the wrong size for a forged one.
    fn unsupported_issuer(&self, chain: &[Certificate]) -> Option<String> {
        chain[1..].iter().chain(&self.certificates).find_map(|certificate| {
            let parsed = certificate.parsed();
            let key = unfit_to_verify(parsed.public_key())?;
            let is_issuer = |it: &Certificate| it.parsed().issuer() == parsed.subject();
            chain.iter().any(is_issuer).then(|| {
                format!(
                    "depends on {certificate}, which has {key}; that is not supported, so use \
                     {ISSUER_KEYS}"
                )
            })
        })
    }
}

fn why_no_authority(certificate: &Certificate) -> Option<&'static str> {
    let parsed = certificate.parsed();
    // A root of version 1 has no extensions to say what it is, and no holder can show one.
    let is_old_root = parsed.version() == X509Version::V1 && parsed.subject() == parsed.issuer();
    if !parsed.is_ca() && !is_old_root {
        return Some("its basic constraints lack CA:TRUE");
    }
    let may_sign = parsed.key_usage().is_ok_and(|it| it.is_none_or(|it| it.value.key_cert_sign()));
    (!may_sign).then_some("its key usage lacks keyCertSign")
}

fn verify(
    roots: Arc<RootCertStore>,
    chain: &[Certificate],
    role: Role,
    time: UnixTime,
) -> Result<(), Error> {
    let own = chain[0].der();
    let intermediates: Vec<_> = chain[1..].iter().map(|it| it.der().clone()).collect();
    if role == Role::Member {
        ServerVerifier::new(roots.clone(), false).verify_chain(own, &intermediates, time)?;
    }
    of_callers(roots)?.verify_client_cert(own, &intermediates, time).map(drop)
}
