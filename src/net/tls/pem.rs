//! Cuts a PEM file into its blocks, and accounts for each.
//!
//! rustls decodes a block. It does not look for them here, since it passes in silence over one whose
//! first line has anything before it, such as a byte-order mark, and an authority would go missing.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::SigningKey;

use super::algorithms::{OWN_KEYS, provider, unfit_to_sign};
use super::certificate::Certificate;
use super::explain::refusal;
use crate::error::Quoted;

/// No more is read of a file, in case the path is a mistake.
const FILE_BYTES: u64 = 4 << 20;

const DASHES: &str = "-----";

pub(crate) struct PemFile {
    path: PathBuf,
    /// Those that have not been taken.
    blocks: Vec<Block>,
    /// The lines at which a block starts that is commented out.
    commented: Vec<usize>,
}

struct Block {
    /// Such as `CERTIFICATE`.
    label: String,
    line: usize,
    body: String,
}

impl Block {
    fn decode<T: PemObject>(&self) -> Option<T> {
        let Self { label, body, .. } = self;
        let text = format!("-----BEGIN {label}-----\n{body}-----END {label}-----\n");
        T::from_pem_slice(text.as_bytes()).ok()
    }
}

pub(super) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(FILE_BYTES + 1).read_to_end(&mut bytes)).map_err(
        |error| io::Error::new(error.kind(), format!("cannot read {}: {error}", Quoted(path))),
    )?;
    if bytes.len() as u64 > FILE_BYTES {
        return Err(refusal(format!("{} is over 4 MiB, too large for a PEM file", Quoted(path))));
    }
    Ok(bytes)
}

impl PemFile {
    #[cfg(feature = "node")]
    pub fn read(path: &Path) -> io::Result<Self> {
        Self::parse(path, &read(path)?)
    }

    /// Text between the blocks is ignored, unless it looks like the first or last line of one.
    pub fn parse(path: &Path, bytes: &[u8]) -> io::Result<Self> {
        let mut file = Self { path: path.to_owned(), blocks: Vec::new(), commented: Vec::new() };
        let mut open: Option<Block> = None;
        for (mut text, line) in as_text(bytes).lines().map(trimmed).zip(1..) {
            if let Some(mut block) = open.take() {
                match text.strip_prefix(&format!("-----END {}-----", block.label)) {
                    // `cat` joins two files on one line if the first has no final line break.
                    Some(rest) => text = trimmed(rest),
                    None if text.contains(DASHES) => return Err(file.without_end(&block)),
                    None => {
                        block.body.extend([text, "\n"]);
                        open = Some(block);
                        continue;
                    }
                }
                file.blocks.push(block);
            }
            let label = text.strip_prefix("-----BEGIN ").and_then(|it| it.strip_suffix(DASHES));
            if let Some(label) = label.filter(|label| !label.contains('-')) {
                open = Some(Block { label: label.to_owned(), line, body: String::new() });
            } else if text.starts_with('#') {
                file.commented.extend(looks_like_a_start(text).then_some(line));
            } else if looks_like_a_start(text) {
                let flaw = "starts like a PEM block, but is not -----BEGIN NAME----- alone";
                return Err(file.flawed(line, flaw));
            } else if text.starts_with("-----END ") && file.commented.is_empty() {
                return Err(file.flawed(line, "ends a PEM block that has no start"));
            }
        }
        open.map_or(Ok(()), |block| Err(file.without_end(&block)))?;
        Ok(file)
    }

    /// At least one.
    pub(super) fn take_certificates(&mut self) -> io::Result<Vec<Certificate>> {
        let blocks: Vec<_> = self.blocks.extract_if(.., |it| it.label == "CERTIFICATE").collect();
        if blocks.is_empty() {
            return Err(self.lacks("certificate in PEM form"));
        }
        let decode = |block: &Block| {
            let der = block.decode::<CertificateDer<'static>>();
            der.and_then(|der| Certificate::new(der, &self.path))
                .ok_or_else(|| self.flawed(block.line, "starts a certificate that is damaged"))
        };
        blocks.iter().map(decode).collect()
    }

    /// The first private key, and those of `certificates` that it belongs to, which is at least one.
    pub fn take_key_of<'a>(
        &mut self,
        certificates: &'a [Certificate],
    ) -> io::Result<(Arc<dyn SigningKey>, Vec<&'a Certificate>)> {
        let der = self.take_key()?;
        let (path, certificate_path) = (Quoted(&self.path), Quoted(certificates[0].path()));
        let Ok(key) = provider().key_provider.load_private_key(der) else {
            // The provider gives no reason, but the certificate shows what kind of key it should be.
            let unfit = certificates.iter().find_map(|it| unfit_to_sign(it.parsed().public_key()));
            return Err(refusal(match unfit {
                Some(kind) => format!(
                    "{path} cannot be used, since {certificate_path} is for {kind}, which is not \
                     supported; use {OWN_KEYS}"
                ),
                None => format!(
                    "{path} holds no usable key: it is not the key of {certificate_path}, is \
                     damaged, or lacks its public half or its curve's name"
                ),
            }));
        };
        let is_match = |certificate: &&Certificate| {
            key.public_key().is_some_and(|public| *public == *certificate.parsed().public_key().raw)
        };
        let matching: Vec<_> = certificates.iter().filter(is_match).collect();
        if matching.is_empty() {
            return Err(refusal(format!("{path} is not the key of {certificate_path}")));
        }
        Ok((key, matching))
    }

    /// A warning for each block that has not been taken.
    pub fn unread(&self) -> impl Iterator<Item = String> {
        let path = Quoted(&self.path);
        let blocks = self.blocks.iter().map(|it| (it.line, format!("{:?}", it.label)));
        let commented = self.commented.iter().map(|&line| (line, "commented-out".to_owned()));
        blocks.chain(commented).map(move |(line, kind)| {
            format!("the {kind} block at line {line} of {path} is ignored")
        })
    }

    fn take_key(&mut self) -> io::Result<PrivateKeyDer<'static>> {
        // `openssl ecparam -genkey` writes the curve's name first, which the key repeats.
        self.blocks.retain(|block| block.label != "EC PARAMETERS");
        let index = self.blocks.iter().position(|block| block.label.ends_with("PRIVATE KEY"));
        let block = self.blocks.remove(index.ok_or_else(|| self.lacks("private key in PEM form"))?);
        if block.label.contains("ENCRYPTED") || block.body.contains("Proc-Type:") {
            let path = Quoted(&self.path);
            return Err(refusal(format!(
                "{path} holds no private key in PEM form without a passphrase; `openssl pkey -in \
                 {path} -out NEW.key` makes a copy that has none"
            )));
        }
        let flaw = "starts a key that is damaged, or not in the form PKCS #8, PKCS #1 or SEC1";
        block.decode().ok_or_else(|| self.flawed(block.line, flaw))
    }

    fn lacks(&self, what: &str) -> io::Error {
        let other = self.blocks.first().map(|block| format!(", but a {:?} block", block.label));
        refusal(format!("{} holds no {what}{}", Quoted(&self.path), other.unwrap_or_default()))
    }

    fn without_end(&self, block: &Block) -> io::Error {
        self.flawed(block.line, "starts a PEM block that has no matching end")
    }

    fn flawed(&self, line: usize, flaw: &str) -> io::Error {
        refusal(format!("line {line} of {} {flaw}", Quoted(&self.path)))
    }
}

/// PEM is ASCII, so dropping the zeros reads UTF-16 too, even where `cat` has mixed it with UTF-8.
fn as_text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace('\0', "").replace("\r\n", "\n").replace('\r', "\n")
}

/// Without white space and byte-order marks. That of UTF-16 has become replacement characters.
fn trimmed(line: &str) -> &str {
    line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{fffd}'))
}

/// Whether `BEGIN` follows dashes, even those that a word processor has made of them.
fn looks_like_a_start(line: &str) -> bool {
    let line = line.to_uppercase();
    // A banner such as `--- Begin of our CA ---` names nothing that a block could hold.
    let names_a_block = ["CERTIFICATE", "KEY"].iter().any(|label| line.contains(label));
    names_a_block
        && line.match_indices("BEGIN").any(|(index, _)| {
            let before = line[..index].trim_end();
            before == "-" || before.ends_with("--") || before.ends_with(['–', '—'])
        })
}
