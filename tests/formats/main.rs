//! Directories that a release wrote must open, whole, in every later one.
//!
//! They lie in `fixtures/format/`, whose README says what each holds and how they are made.

#![cfg(unix)]

#[path = "../common/mod.rs"]
mod common;
#[path = "../process/router.rs"]
mod router;

mod fixture;
mod library;
mod nodes;
mod recipes;
mod servers;
