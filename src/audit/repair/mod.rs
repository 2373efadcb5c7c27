//! Makes a damaged directory sound, losing as little as it can.

pub(crate) mod base;
pub(crate) mod plan;
pub(crate) mod stage;
pub(crate) mod swap;
