//! A client with TLS, which shares no code with the server's.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::Value;

use crate::common::{PATIENCE, Sandbox};
use crate::rig::Server;

pub struct Secured(BufReader<StreamOwned<ClientConnection, TcpStream>>);

/// The flags for the holder `name`, whose files are in `directory`.
pub fn tls_flags(directory: &str, name: &str) -> String {
    let own = format!("{directory}/{name}");
    format!("--tls-ca {directory}/ca.pem --tls-cert {own}.pem --tls-key {own}.key")
}

/// Runs a script that must succeed, and gives its output.
#[track_caller]
pub fn run(sandbox: &Sandbox, script: &str) -> Vec<String> {
    let exit = sandbox.shell(&format!("set -e\n{script}")).finish();
    assert_eq!(exit.code, Some(0), "{exit:?}");
    exit.stdout
}

impl Secured {
    /// As the holder `name`, whose files are in `directory`.
    pub fn connect(sandbox: &Sandbox, server: &Server, directory: &str, name: &str) -> Self {
        let path = |file: &str| sandbox.path(&format!("{directory}/{file}"));
        let certificates =
            |file: &str| CertificateDer::pem_file_iter(path(file)).unwrap().map(Result::unwrap);
        let mut authorities = RootCertStore::empty();
        authorities.add_parsable_certificates(certificates("ca.pem"));
        let key = PrivateKeyDer::from_pem_file(path(&format!("{name}.key"))).unwrap();
        #[expect(deprecated, reason = "it is the provider that the server uses")]
        let config = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()))
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(authorities)
            .with_client_auth_cert(certificates(&format!("{name}.pem")).collect(), key)
            .unwrap();
        let tls = ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap()).unwrap();
        let socket = TcpStream::connect(&server.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(StreamOwned::new(tls, socket)))
    }

    /// The bytes that would start its handshake. It hangs up without sending them.
    pub fn client_hello(mut self) -> Vec<u8> {
        let mut hello = Vec::new();
        self.0.get_mut().conn.write_tls(&mut hello).unwrap();
        hello
    }

    pub fn try_ask(&mut self, request: &Value) -> std::io::Result<Value> {
        self.0.get_mut().write_all(format!("{request}\n").as_bytes())?;
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    }

    #[track_caller]
    pub fn ask(&mut self, request: Value) -> Value {
        self.try_ask(&request).unwrap()
    }

    /// As [`Self::ask`], for a request that must succeed.
    #[track_caller]
    pub fn ok(&mut self, request: Value) -> Value {
        let reply = self.ask(request);
        assert_ne!(reply["type"], "error", "{reply}");
        reply
    }
}
