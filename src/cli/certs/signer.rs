//! Signs with any key that TLS can use, under exactly the authority's name.
//!
//! rcgen alone does neither. It reads only keys in PKCS #8 form, and it keeps one value for each
//! attribute of a name, so `DC=com, DC=example` would lose a part and match no authority.

use std::path::Path;

use anyhow::Context;
use rcgen::{
    CertificateParams, Issuer, KeyIdMethod, KeyPair, PublicKeyData, SignatureAlgorithm, SigningKey,
};
use rustls::SignatureScheme;
use x509_parser::asn1_rs::{Any, BitString, FromDer, Sequence, ToDer};
use x509_parser::extensions::ParsedExtension;

use crate::net::Certificate;

/// The same algorithms, as rustls and rcgen call them.
static ALGORITHMS: [(SignatureScheme, &SignatureAlgorithm); 4] = [
    (SignatureScheme::ECDSA_NISTP256_SHA256, &rcgen::PKCS_ECDSA_P256_SHA256),
    (SignatureScheme::ECDSA_NISTP384_SHA384, &rcgen::PKCS_ECDSA_P384_SHA384),
    (SignatureScheme::ED25519, &rcgen::PKCS_ED25519),
    (SignatureScheme::RSA_PKCS1_SHA256, &rcgen::PKCS_RSA_SHA256),
];

/// In a certificate's signed part, the issuer follows the version, the serial number and the
/// algorithm (RFC 5280, section 4.1).
const ISSUER_FIELD: usize = 3;

pub(super) struct Signer {
    key: Box<dyn rustls::sign::Signer>,
    algorithm: &'static SignatureAlgorithm,
    public_key: Vec<u8>,
    key_identifier: Option<Vec<u8>>,
    /// The authority's subject, in DER.
    name: Vec<u8>,
}

impl Signer {
    pub fn new(
        authority: &Certificate,
        key: &dyn rustls::sign::SigningKey,
    ) -> anyhow::Result<Self> {
        let chosen = ALGORITHMS
            .iter()
            .find_map(|&(scheme, algorithm)| Some((key.choose_scheme(&[scheme])?, algorithm)));
        let (key, algorithm) = chosen.context("ca.key is of a kind that cannot sign")?;
        let parsed = authority.parsed();
        let key_identifier = parsed.iter_extensions().find_map(|it| match it.parsed_extension() {
            ParsedExtension::SubjectKeyIdentifier(identifier) => Some(identifier.0.to_vec()),
            _ => None,
        });
        let public_key = parsed.public_key().subject_public_key.data.to_vec();
        let name = parsed.subject().as_raw().to_vec();
        Ok(Self { key, algorithm, public_key, key_identifier, name })
    }

    /// Has rcgen make the certificate, puts in the authority's name, and signs the result again.
    pub fn issue(
        &self,
        mut params: CertificateParams,
        key: &KeyPair,
    ) -> anyhow::Result<Certificate> {
        let mut issuer = CertificateParams::default();
        if let Some(identifier) = &self.key_identifier {
            issuer.key_identifier_method = KeyIdMethod::PreSpecified(identifier.clone());
            params.use_authority_key_identifier_extension = true;
        }
        let unnamed = params.signed_by(key, &Issuer::new(issuer, self))?;
        let [signed, algorithm, _] = fields_of(unnamed.der())?[..] else {
            unreachable!("a certificate has three fields");
        };
        let mut fields = fields_of(signed)?;
        fields[ISSUER_FIELD] = &self.name;
        let signed = sequence_of(&fields)?;
        let signature = BitString::new(0, &self.key.sign(&signed)?).to_der_vec()?;
        let der = sequence_of(&[&signed, algorithm, &signature])?;
        Certificate::new(der.into(), Path::new("")).context("the new certificate is malformed")
    }
}

impl PublicKeyData for Signer {
    fn der_bytes(&self) -> &[u8] {
        &self.public_key
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.algorithm
    }
}

impl SigningKey for Signer {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        self.key.sign(message).map_err(|_| rcgen::Error::RemoteKeyError)
    }
}

/// The encoded fields of a DER sequence.
fn fields_of(sequence: &[u8]) -> anyhow::Result<Vec<&[u8]>> {
    let (mut rest, mut fields) = (Any::from_der(sequence)?.1.data, Vec::new());
    while !rest.is_empty() {
        let (after, _) = Any::from_der(rest)?;
        fields.push(&rest[..rest.len() - after.len()]);
        rest = after;
    }
    Ok(fields)
}

fn sequence_of(fields: &[&[u8]]) -> anyhow::Result<Vec<u8>> {
    Ok(Sequence::new(fields.concat().into()).to_der_vec()?)
}
