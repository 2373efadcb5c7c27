//! `walnode certs`: an authority of one's own, and the certificates that it signs.
//!
//! All is checked, signed and verified before the first file is written, and no file is ever replaced.

mod authority;
mod signer;

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail};
use authority::{Authority, Holder, Pair};
use rustls::pki_types::DnsName;

use crate::error::Quoted;
use crate::net::{PemFile, Role};

pub(super) const HELP: &str = "Examples:
  walnode certs tls --member n1=10.0.0.1 --member n2=db2.example,10.0.0.2 --admin ann --client app
  walnode certs tls --client reports

The first call makes the authority, ca.pem and ca.key. A later call adds to it.
Give each holder ca.pem, its NAME.pem and its NAME.key. Nobody else needs ca.key.
To renew a certificate, move its two files away and make it again.";

/// What the authority's files are called.
const AUTHORITY: &str = "ca";

/// The most that X.509 allows a common name.
const NAME_BYTES: usize = 64;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("holders").required(true).multiple(true)))]
pub(super) struct Certs {
    /// Where the files go. It is created if need be
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,

    /// A server, with each host name or IP address under which it is dialled
    #[arg(long, value_name = "NAME=HOST,...", value_parser = member, group = "holders")]
    member: Vec<Holder>,

    /// A client that may also compact, take backups, configure and change the members
    #[arg(long, value_name = "NAME", value_parser = |name: &str| holder(name, Role::Admin), group = "holders")]
    admin: Vec<Holder>,

    /// A client that may read and write
    #[arg(long, value_name = "NAME", value_parser = |name: &str| holder(name, Role::Client), group = "holders")]
    client: Vec<Holder>,

    /// For how many days the new certificates are valid
    #[arg(long, value_name = "COUNT", default_value = "1825", value_parser = clap::value_parser!(u32).range(1..=3650))]
    days: u32,
}

/// The two files of one name.
struct Files {
    certificate: PathBuf,
    key: PathBuf,
}

impl Certs {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let holders = merged([self.member, self.admin, self.client].concat())?;
        let mut made = Vec::new();
        let own_files = Files::of(&self.directory, AUTHORITY);
        let authority = if own_files.existing().is_some() {
            own_files.read_authority().with_context(|| {
                format!(
                    "cannot sign with the authority in {} (keep its files; for a new authority, \
                     give another directory)",
                    Quoted(&self.directory)
                )
            })?
        } else {
            let pair = Authority::generate()?;
            let authority = Authority::of(
                PemFile::parse(&own_files.certificate, pair.certificate.as_bytes())?,
                PemFile::parse(&own_files.key, pair.key.as_bytes())?,
            )?;
            made.push((own_files, pair, "a new authority".to_owned()));
            authority
        };
        for holder in &holders {
            let files = Files::of(&self.directory, &holder.name);
            if let Some(path) = files.existing() {
                bail!("{} exists, so nothing was made; to renew it, move it away", Quoted(path));
            }
            made.push((files, authority.sign(holder, self.days)?, holder.to_string()));
        }

        authority.warn_if_it_expires_within(self.days);

        let mut created = Vec::new();
        let pairs = made.iter().map(|(files, pair, _)| (files, pair));
        write_all(&self.directory, pairs, &mut created).inspect_err(|_| {
            // So that the same command can be given again.
            created.iter().for_each(|path| _ = fs::remove_file(path));
        })?;
        for (Files { certificate, key }, _, what) in &made {
            writeln!(io::stdout(), "{} and {}: {what}", Quoted(certificate), Quoted(key))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Files {
    fn of(directory: &Path, name: &str) -> Self {
        let path = |extension| directory.join(format!("{name}.{extension}"));
        Self { certificate: path("pem"), key: path("key") }
    }

    fn existing(&self) -> Option<&PathBuf> {
        [&self.certificate, &self.key].into_iter().find(|path| path.symlink_metadata().is_ok())
    }

    fn read_authority(&self) -> anyhow::Result<Authority> {
        Authority::of(PemFile::read(&self.certificate)?, PemFile::read(&self.key)?)
    }
}

/// A member that is given twice gets the hosts of both.
fn merged(given: Vec<Holder>) -> anyhow::Result<Vec<Holder>> {
    let mut holders: Vec<Holder> = Vec::new();
    for holder in given {
        // Some file systems take names that differ only in case for the same.
        match holders.iter_mut().find(|known| known.name.eq_ignore_ascii_case(&holder.name)) {
            None => holders.push(holder),
            Some(known) if (&known.name, known.role) == (&holder.name, holder.role) => {
                known.hosts.extend(holder.hosts);
            }
            Some(known) => bail!("{known} and {holder} would share their files; rename one"),
        }
    }
    Ok(holders)
}

/// Notes in `created` each file that it creates.
fn write_all<'a>(
    directory: &Path,
    pairs: impl Iterator<Item = (&'a Files, &'a Pair)>,
    created: &mut Vec<&'a Path>,
) -> anyhow::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    let failed = |path: &Path| format!("cannot create {}", Quoted(path));
    builder.recursive(true).create(directory).with_context(|| failed(directory))?;
    for (files, pair) in pairs {
        for (path, text, mode) in
            [(&files.key, &pair.key, 0o600), (&files.certificate, &pair.certificate, 0o644)]
        {
            let mut file = create(path, mode).with_context(|| failed(path))?;
            created.push(path);
            // An authority that a power cut took away could sign for no further member.
            let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
            written.with_context(|| failed(path))?;
        }
    }
    #[cfg(unix)]
    File::open(directory).and_then(|it| it.sync_all()).with_context(|| failed(directory))?;
    Ok(())
}

#[cfg_attr(not(unix), allow(unused_variables))]
fn create(path: &Path, mode: u32) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
    options.write(true).create_new(true).open(path)
}

fn holder(name: &str, role: Role) -> Result<Holder, String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || ".-_@".contains(c);
    let starts_well = name.starts_with(|c: char| c.is_ascii_alphanumeric());
    if !starts_well || name.len() > NAME_BYTES || !name.chars().all(is_allowed) {
        return Err(format!(
            "a name starts with a letter or a digit, may also hold . - _ and @, and has at most \
             {NAME_BYTES} characters"
        ));
    }
    if name.eq_ignore_ascii_case(AUTHORITY) {
        return Err("the authority's files have that name".to_owned());
    }
    Ok(Holder { name: name.to_owned(), role, hosts: Vec::new() })
}

fn member(text: &str) -> Result<Holder, String> {
    let (name, hosts) = text.split_once('=').ok_or("give NAME=HOST, such as n1=127.0.0.1")?;
    let hosts = hosts.split(',').map(host).collect::<Result<_, _>>()?;
    Ok(Holder { hosts, ..holder(name, Role::Member)? })
}

fn host(text: &str) -> Result<String, &'static str> {
    match text.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) if ip.is_unspecified() => Err("give the address that others dial, not a wildcard"),
        Ok(ip) => Ok(ip.to_string()),
        Err(_) if text.contains('=') => Err("give one --member for each member"),
        Err(_) if DnsName::try_from(text).is_ok() => Ok(text.to_owned()),
        Err(_) => Err("a host is a name or an IP address, without a port"),
    }
}
