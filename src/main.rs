//! The `walnode` binary.

fn main() {}
