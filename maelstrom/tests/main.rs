//! The two programs that `make maelstrom` puts around a node, tested without Maelstrom.
//!
//! They are examples, which `cargo test` builds but `cargo test --test maelstrom` does not. Run
//! `cargo build --examples` before that.

#![cfg(unix)]

#[path = "../../tests/common/mod.rs"]
mod common;
mod faults;
mod rig;
mod txn;
