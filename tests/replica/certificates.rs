//! A member's TLS files.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use walnode::{Replica, ReplicaOptions};

use crate::rig::{Lines, Site, eventually};

/// Writes the files of the member `a`, with a new authority that expires in `year`.
fn issue(site: &Site, year: i32) {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.not_after = rcgen::date_time_ymd(year, 1, 1);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    params.distinguished_name.push(DnType::CommonName, "a");
    params.distinguished_name.push(DnType::OrganizationalUnitName, "walnode-member");
    fs::write(site.path("ca.pem"), authority.pem()).unwrap();
    fs::write(site.path("a.pem"), params.signed_by(&key, &authority).unwrap().pem()).unwrap();
    fs::write(site.path("a.key"), key.serialize_pem()).unwrap();
}

fn options(site: &Site) -> ReplicaOptions {
    let [authority, certificate, key] = ["ca.pem", "a.pem", "a.key"].map(|file| site.path(file));
    site.options("a").found_alone().tls(authority, certificate, key)
}

#[test]
fn a_holders_certificate_is_refused_as_an_authority() {
    let site = Site::new();
    issue(&site, 3000);
    let bundle = ["ca.pem", "a.pem"].map(|file| fs::read(site.path(file)).unwrap()).concat();
    fs::write(site.path("ca.pem"), bundle).unwrap();
    let error = Replica::<Lines>::open(site.path("a"), options(&site)).err().unwrap();
    assert!(error.to_string().contains("is no authority's"), "{error}");
}

#[test]
fn an_expiry_is_reported_until_the_files_are_renewed() {
    let site = Site::new();
    issue(&site, 2001);
    let replica = Replica::<Lines>::open(site.path("a"), options(&site)).unwrap();
    assert!(replica.background_failure().unwrap().contains("ca.pem expired on"));
    issue(&site, 3000);
    eventually("it has the new files", || replica.background_failure().is_none());
}
