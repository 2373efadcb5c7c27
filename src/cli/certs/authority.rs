//! Makes and signs certificates, with all that the strict checks of other programs ask of them.

use std::fmt;
use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};

use crate::net::Role;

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

pub(super) struct Authority(Issuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> anyhow::Result<(Self, Pair)> {
        let key = KeyPair::generate()?;
        // Two clusters' authorities can then be told apart, also in one file.
        let name = format!("walnode authority {:08x}", crc32fast::hash(key.public_key_raw()));
        let mut params = params(&name, Vec::new(), AUTHORITY_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let pair = Pair { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() };
        Ok((Self(Issuer::new(params, key)), pair))
    }

    pub fn of(pair: &Pair) -> anyhow::Result<Self> {
        let key = KeyPair::from_pem(&pair.key).context("ca.key holds no key in PKCS #8 form")?;
        let pem = x509_parser::pem::parse_x509_pem(pair.certificate.as_bytes()).ok();
        let parsed = pem.as_ref().and_then(|(_, pem)| pem.parse_x509().ok());
        let parsed = parsed.context("ca.pem holds no certificate in PEM form")?;
        ensure!(parsed.is_ca(), "ca.pem is not an authority's certificate");
        ensure!(parsed.validity().is_valid(), "ca.pem has expired, or is not yet valid");
        let public_key = &parsed.public_key().subject_public_key.data;
        ensure!(**public_key == *key.public_key_raw(), "ca.key is not the key of ca.pem");
        Ok(Self(Issuer::from_ca_cert_pem(&pair.certificate, key)?))
    }

    pub fn sign(&self, holder: &Holder, days: u32) -> anyhow::Result<Pair> {
        let mut params = params(&holder.name, holder.hosts.clone(), days)?;
        params.distinguished_name.push(DnType::OrganizationalUnitName, holder.role.unit());
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if holder.role == Role::Member {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let key = KeyPair::generate()?;
        Ok(Pair { certificate: params.signed_by(&key, &self.0)?.pem(), key: key.serialize_pem() })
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
