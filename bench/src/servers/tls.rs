//! Certificates from `walnode certs`, and connections that use them.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::Result;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::connection::{Connection, dial};
use crate::bench::Bench;
use crate::process::Process;

const DIR_NAME: &str = "certs";

#[derive(Clone)]
pub struct Tls(TlsConnector);

impl Tls {
    /// Makes certificates under `dir`, for these members and for the client.
    pub fn create(bench: &Bench, dir: &Path, members: &[String]) -> Result<Self> {
        let dir = dir.join(DIR_NAME);
        let mut command = Command::new(&bench.walnode);
        command.env_clear().arg("certs").arg(&dir).arg("--client=bench").stdout(Stdio::null());
        command.args(members.iter().map(|name| format!("--member={name}=127.0.0.1")));
        Process::spawn(&mut command)?.finish()?;

        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(dir.join("ca.pem"))?)?;
        #[allow(deprecated, reason = "it is the provider that walnode uses")]
        let config = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()));
        let config = config.with_safe_default_protocol_versions()?.with_root_certificates(roots);
        let config = config.with_client_auth_cert(
            vec![CertificateDer::from_pem_file(dir.join("bench.pem"))?],
            PrivateKeyDer::from_pem_file(dir.join("bench.key"))?,
        )?;
        Ok(Self(Arc::new(config).into()))
    }

    /// The flags of a member that runs in the directory that was given to [`Self::create`].
    pub fn flags(member: &str) -> [String; 3] {
        [
            format!("--tls-ca={DIR_NAME}/ca.pem"),
            format!("--tls-cert={DIR_NAME}/{member}.pem"),
            format!("--tls-key={DIR_NAME}/{member}.key"),
        ]
    }

    pub async fn connect(&self, address: SocketAddr) -> Result<Connection> {
        Ok(Connection::new(self.0.connect(address.ip().into(), dial(address).await?).await?))
    }
}
