//! Makes and signs certificates, with all that the strict checks of other programs ask of them.

use std::fmt;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};

use super::signer::Signer;
use crate::net::{Authorities, Certificate, PemFile, Role};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// Far longer than any certificate that it signs, since replacing it touches every holder.
const AUTHORITY_DAYS: u32 = 30 * 365;

/// Whom a certificate is for.
#[derive(Clone)]
pub(super) struct Holder {
    pub name: String,
    pub role: Role,
    /// Only a member has any.
    pub hosts: Vec<String>,
}

/// Both in PEM form.
pub(super) struct Pair {
    pub certificate: String,
    pub key: String,
}

pub(super) struct Authority {
    /// All that `ca.pem` holds, which is what the holders will trust.
    trusted: Authorities,
    /// The one of them that signs.
    own: Certificate,
    signer: Signer,
}

impl Authority {
    /// The files of a new authority.
    pub fn generate() -> anyhow::Result<Pair> {
        let key = KeyPair::generate()?;
        // Two clusters' authorities can then be told apart, also in one file.
        let name = format!("walnode authority {:08x}", crc32fast::hash(key.public_key_raw()));
        let mut params = params(&name, Vec::new(), AUTHORITY_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(Pair { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    pub fn of(mut certificates: PemFile, mut key: PemFile) -> anyhow::Result<Self> {
        let trusted = Authorities::take_from(&mut certificates)?;
        let (signing_key, matching) = key.take_key_of(trusted.certificates())?;
        // An authority that was renewed with the same key can be there twice.
        let own = matching.into_iter().find(|it| it.parsed().validity().is_valid());
        let own = own.context("ca.pem has expired, or is not yet valid")?.clone();
        for warning in certificates.unread().chain(key.unread()) {
            tracing::warn!("{warning}");
        }
        Ok(Self { signer: Signer::new(&own, &*signing_key)?, own, trusted })
    }

    pub fn warn_if_it_expires_within(&self, days: u32) {
        let parsed = self.own.parsed();
        if parsed.validity().time_to_expiration().is_none_or(|left| left < DAY * days) {
            let date = parsed.validity().not_after;
            tracing::warn!("ca.pem expires on {date}, before the certificates that it has signed");
        }
    }

    /// The certificate has passed the checks that a server will make of it.
    pub fn sign(&self, holder: &Holder, days: u32) -> anyhow::Result<Pair> {
        let mut params = params(&holder.name, holder.hosts.clone(), days)?;
        params.distinguished_name.push(DnType::OrganizationalUnitName, holder.role.unit());
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if holder.role == Role::Member {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let key = KeyPair::generate()?;
        let certificate = self.signer.issue(params, &key)?;
        if let Err(flaw) = self.trusted.verify(std::slice::from_ref(&certificate), holder.role) {
            bail!("nothing was made, since the certificate for {holder} {flaw}");
        }
        Ok(Pair { certificate: certificate.pem(), key: key.serialize_pem() })
    }
}

/// Valid from a day ago, for the sake of machines whose clocks are behind.
fn params(name: &str, hosts: Vec<String>, days: u32) -> anyhow::Result<CertificateParams> {
    let now = rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed()?;
    let mut params = CertificateParams::new(hosts)?;
    (params.not_before, params.not_after) = (now - DAY, now + DAY * days);
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

impl fmt::Display for Holder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the {} {}", self.role, self.name)?;
        if !self.hosts.is_empty() {
            write!(formatter, " at {}", self.hosts.join(", "))?;
        }
        Ok(())
    }
}
