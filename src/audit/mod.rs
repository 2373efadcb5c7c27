//! Reads a directory past its damage, and mends it.

pub(crate) mod checker;
pub(crate) mod damage;
pub(crate) mod forecast;
pub(crate) mod inventory;
mod reconstruct;
pub(crate) mod repair;
pub(crate) mod segment_reader;
