//! One certificate, and where it was found.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustls::pki_types::{CertificateDer, UnixTime};
use x509_parser::certificate::X509Certificate;
use x509_parser::parse_x509_certificate;
use x509_parser::time::ASN1Time;

use crate::error::Quoted;

#[derive(Clone)]
pub(crate) struct Certificate {
    der: CertificateDer<'static>,
    path: PathBuf,
}

impl Certificate {
    /// `None` unless `der` is in X.509's form.
    pub fn new(der: CertificateDer<'static>, path: &Path) -> Option<Self> {
        parse_x509_certificate(&der).ok()?;
        Some(Self { der, path: path.to_owned() })
    }

    pub fn parsed(&self) -> X509Certificate<'_> {
        parse_x509_certificate(&self.der).expect("it was parsed when it was made").1
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn der(&self) -> &CertificateDer<'static> {
        &self.der
    }

    pub(super) fn not_before(&self) -> UnixTime {
        unix_time(self.parsed().validity().not_before)
    }

    pub(super) fn not_after(&self) -> UnixTime {
        unix_time(self.parsed().validity().not_after)
    }

    #[cfg(feature = "node")]
    pub fn pem(&self) -> String {
        use base64::prelude::{BASE64_STANDARD, Engine};
        // PEM has 64 characters on a line.
        let lines = self.der.chunks(48).map(|bytes| BASE64_STANDARD.encode(bytes) + "\n");
        let lines: String = lines.collect();
        format!("-----BEGIN CERTIFICATE-----\n{lines}-----END CERTIFICATE-----\n")
    }
}

/// As in `the certificate "CN=n1" in tls/n1.pem`.
impl fmt::Display for Certificate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subject = self.parsed().subject().to_string();
        write!(formatter, "the certificate {subject:?} in {}", Quoted(&self.path))
    }
}

fn unix_time(time: ASN1Time) -> UnixTime {
    UnixTime::since_unix_epoch(Duration::from_secs(time.timestamp().try_into().unwrap_or(0)))
}
