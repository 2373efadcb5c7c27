//! The keys and signatures that are supported, and words for those that are not.

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use x509_parser::asn1_rs::{Any, FromDer, Oid, Tag};
use x509_parser::num_bigint::BigUint;
use x509_parser::objects::{oid_registry, oid2sn};
use x509_parser::oid_registry::{
    OID_EC_P256, OID_KEY_TYPE_EC_PUBLIC_KEY, OID_NIST_EC_P384, OID_NIST_EC_P521,
    OID_PKCS1_RSAENCRYPTION, OID_PKCS1_RSASSAPSS, OID_SIG_ED25519,
};
use x509_parser::public_key::PublicKey;
use x509_parser::x509::SubjectPublicKeyInfo;

/// What walnode can sign with.
pub(super) const OWN_KEYS: &str = "RSA of 2048, 3072 or 4096 bits, P-256, P-384 or Ed25519";

/// Whose signatures walnode can check.
pub(super) const ISSUER_KEYS: &str = "RSA of 2048 to 8192 bits, P-256, P-384 or Ed25519";

pub(super) const SIGNATURES: &str =
    "ECDSA and SHA-256 or SHA-384, RSA and SHA-256, SHA-384 or SHA-512, or Ed25519";

const LEAST_RSA_EXPONENT: u64 = 65_537;

pub(super) fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
    Arc::new(ring::default_provider())
}

/// Describes `key`, as in "a P-521 key", unless it is one of the [`OWN_KEYS`].
pub(super) fn unfit_to_sign(key: &SubjectPublicKeyInfo<'_>) -> Option<String> {
    if let Ok(PublicKey::RSA(rsa)) = key.parsed()
        && let Ok(exponent @ ..LEAST_RSA_EXPONENT) = rsa.try_exponent()
    {
        return Some(format!(
            "an RSA key whose exponent is {exponent}, below {LEAST_RSA_EXPONENT}"
        ));
    }
    unsupported(key, |bits| [2048, 3072, 4096].contains(&bits))
}

/// Describes `key`, unless it is one of the [`ISSUER_KEYS`].
pub(super) fn unfit_to_verify(key: &SubjectPublicKeyInfo<'_>) -> Option<String> {
    unsupported(key, |bits| (2048..=8192).contains(&bits))
}

fn unsupported(key: &SubjectPublicKeyInfo<'_>, is_rsa_size: fn(u64) -> bool) -> Option<String> {
    let kind = &key.algorithm.algorithm;
    if *kind == OID_PKCS1_RSAENCRYPTION
        && let Ok(PublicKey::RSA(rsa)) = key.parsed()
    {
        let bits = BigUint::from_bytes_be(rsa.modulus).bits();
        return (!is_rsa_size(bits)).then(|| format!("an RSA key of {bits} bits"));
    }
    if *kind == OID_KEY_TYPE_EC_PUBLIC_KEY {
        return match key.algorithm.parameters.as_ref().and_then(curve_in) {
            Some(curve) if curve == OID_EC_P256 || curve == OID_NIST_EC_P384 => None,
            Some(curve) => Some(format!("a key on the curve {}", name(&curve))),
            None => Some("a key whose curve is spelled out instead of named".to_owned()),
        };
    }
    (*kind != OID_SIG_ED25519).then(|| format!("a key of the kind {}", name(kind)))
}

/// Names the algorithm in the contents of an X.509 `AlgorithmIdentifier`, or its curve if it has one.
pub(super) fn name_in(identifier: &[u8]) -> String {
    let Ok((rest, algorithm)) = Oid::from_der(identifier) else {
        return "an unknown algorithm".to_owned();
    };
    if algorithm == OID_PKCS1_RSASSAPSS {
        return "RSA-PSS and unusual parameters".to_owned();
    }
    let parameters = Any::from_der(rest).ok().map(|(_, parameters)| parameters);
    name(&parameters.as_ref().and_then(curve_in).unwrap_or(algorithm))
}

fn curve_in<'a>(parameters: &'a Any<'_>) -> Option<Oid<'a>> {
    (parameters.tag() == Tag::Oid).then(|| Oid::new(parameters.data.into()))
}

/// As OpenSSL prints it, or else its number.
fn name(oid: &Oid<'_>) -> String {
    if *oid == OID_NIST_EC_P521 {
        return "P-521".to_owned();
    }
    oid2sn(oid, oid_registry()).map_or_else(|_| oid.to_id_string(), str::to_owned)
}
