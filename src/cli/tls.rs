//! The flags that turn on TLS, for a server and for the commands that talk to one.

use std::io;
use std::path::PathBuf;

use crate::net::Tls;

#[derive(Clone, clap::Args)]
pub(super) struct TlsFlags {
    /// Use mutual TLS, and trust the authorities in this PEM file
    #[arg(long, value_name = "FILE", env = "WALNODE_TLS_CA", requires_all = ["tls_cert", "tls_key"], help_heading = "TLS")]
    tls_ca: Option<PathBuf>,

    /// The certificate to show, followed by any intermediates
    #[arg(long, value_name = "FILE", env = "WALNODE_TLS_CERT", requires_all = ["tls_ca", "tls_key"], help_heading = "TLS")]
    tls_cert: Option<PathBuf>,

    /// That certificate's private key
    #[arg(long, value_name = "FILE", env = "WALNODE_TLS_KEY", requires_all = ["tls_ca", "tls_cert"], help_heading = "TLS")]
    tls_key: Option<PathBuf>,
}

impl TlsFlags {
    /// `None` if the flags were not given. The parser has seen to it that all three were, or none.
    pub fn load(&self) -> io::Result<Option<Tls>> {
        let Self { tls_ca: Some(authority), tls_cert: Some(certificate), tls_key: Some(key) } =
            self
        else {
            return Ok(None);
        };
        Tls::load(authority.clone(), certificate.clone(), key.clone()).map(Some)
    }
}
