//! What the real binary replies: the scenarios in `fixtures/golden`, those too bulky to write out,
//! and the examples in the docs.

#![cfg(unix)]

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/page.rs"]
mod page;

mod docs;
mod extras;
mod log;
mod oddities;
mod released;
mod scenarios;
mod script;
mod topics;
mod typing;
