//! Puts TLS's errors into words that name the cause.

use std::io;

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError, Error, InvalidMessage};
use x509_parser::time::ASN1Time;

use super::algorithms::{self, ISSUER_KEYS, SIGNATURES};

/// An error that a retry cannot fix.
pub(super) fn refusal(text: String) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, text)
}

/// Rewords an error of a TLS connection, in which "it" is the other end. Others pass unchanged.
pub(in crate::net) fn explain(error: io::Error) -> io::Error {
    let Some(cause) = error.get_ref().and_then(|cause| cause.downcast_ref::<Error>()) else {
        return error;
    };
    refusal(match cause {
        Error::InvalidCertificate(flaw) => format!("its certificate {}", describe(flaw)),
        Error::NoCertificatesPresented => {
            "it showed no certificate, or has none with a supported kind of key".to_owned()
        }
        Error::AlertReceived(AlertDescription::CloseNotify | AlertDescription::UserCanceled) => {
            return io::Error::new(io::ErrorKind::ConnectionAborted, "it closed the connection");
        }
        Error::AlertReceived(alert) => match objection(*alert) {
            Some(objection) => format!("it refused our certificate: {objection}"),
            None => return error,
        },
        Error::InvalidMessage(InvalidMessage::InvalidContentType) => {
            "it does not use TLS; give TLS files to both ends or to neither".to_owned()
        }
        Error::PeerIncompatible(how) => {
            format!("it does not offer TLS 1.3 with algorithms that we know ({how:?})")
        }
        _ => return error,
    })
}

/// Completes a sentence that starts with "the certificate".
pub(super) fn describe(flaw: &CertificateError) -> String {
    match flaw {
        CertificateError::ExpiredContext { not_after, .. } => {
            format!("expired on {}", date(*not_after))
        }
        CertificateError::NotValidYetContext { not_before, .. } => {
            format!("is not valid until {}; check the clocks", date(*not_before))
        }
        // Two authorities of the same name differ only in their signatures.
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            "is not signed by a trusted authority, or lacks an intermediate certificate".to_owned()
        }
        CertificateError::NotValidForNameContext { expected, presented } => format!(
            "is not for the host {}; its subject alternative names are [{}]",
            expected.to_str(),
            presented.join(", ").escape_debug().to_string().replace("\\\"", "")
        ),
        CertificateError::InvalidPurposeContext { required, .. } => {
            format!("does not allow {required} in its extended key usage")
        }
        CertificateError::UnsupportedSignatureAlgorithmContext {
            signature_algorithm_id, ..
        } => {
            let algorithm = algorithms::name_in(signature_algorithm_id);
            format!(
                "or an intermediate one is signed with {algorithm}, which is not supported; sign \
                 with {SIGNATURES}"
            )
        }
        CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext {
            public_key_algorithm_id,
            ..
        } => {
            let key = algorithms::name_in(public_key_algorithm_id);
            format!("depends on a key of the kind {key}, which is not supported; use {ISSUER_KEYS}")
        }
        // rustls has no variants for these, and passes on the verifier's names.
        CertificateError::Other(other) => match &*other.to_string() {
            "UnsupportedCertVersion" => {
                "is of X.509 version 1; sign it with an extension, which makes it version 3"
            }
            "CaUsedAsEndEntity" => "is an authority's; give one that the authority has signed",
            "EndEntityUsedAsCa" => "is signed by a certificate that is no authority's",
            "NameConstraintViolation" => "names a host that its authority may not sign for",
            "PathLenConstraintViolated" => "has more intermediates than its authority allows",
            "UnsupportedCriticalExtension" => "has a critical extension that is not supported",
            name => return format!("is not usable: {name}"),
        }
        .to_owned(),
        other => format!("is not usable: {other}"),
    }
}

/// As [`describe`], for any error of a check of a certificate.
pub(super) fn describe_error(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(flaw) => describe(flaw),
        other => format!("is not usable: {other}"),
    }
}

/// All that an alert tells of why the other end refused a certificate.
fn objection(alert: AlertDescription) -> Option<&'static str> {
    Some(match alert {
        AlertDescription::CertificateExpired => "it has expired or is not yet valid",
        AlertDescription::UnknownCA => "it is not signed by an authority that the other end trusts",
        AlertDescription::DecryptError => {
            "it is not signed by an authority that the other end trusts, or not with an algorithm \
             that it supports"
        }
        AlertDescription::BadCertificate => "it is for another host, or is malformed",
        AlertDescription::UnsupportedCertificate => {
            "its extended key usage does not allow this use"
        }
        AlertDescription::CertificateUnknown => "the other end can say why",
        _ => return None,
    })
}

pub(super) fn date(time: UnixTime) -> String {
    let seconds = time.as_secs().try_into().unwrap_or(i64::MAX);
    ASN1Time::from_timestamp(seconds).map_or("an impossible date".to_owned(), |it| it.to_string())
}
