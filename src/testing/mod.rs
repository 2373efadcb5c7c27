//! All that exists only for tests: the simulators, the proofs that run on them, and the fuzzers'
//! entry points. No product code depends on it.

#[cfg(all(test, feature = "node"))]
mod backup;
#[cfg(all(test, feature = "node"))]
mod conformance;
#[cfg_attr(fuzzing, expect(dead_code, reason = "the fuzz targets need only a part"))]
pub(crate) mod disk;
#[cfg(all(test, feature = "node"))]
mod floods;
pub mod fuzzing;
#[cfg(all(test, feature = "node"))]
mod large_requests;
#[cfg(all(test, feature = "node"))]
mod lone;
#[cfg(all(test, feature = "node"))]
mod messages;
#[cfg(test)]
pub(crate) mod proof;
#[cfg(all(test, feature = "node"))]
mod released_frames;
#[cfg(all(test, feature = "node"))]
mod repair;
#[cfg(all(test, feature = "node"))]
mod retries;
#[cfg(all(test, feature = "node"))]
mod simulation;
#[cfg(all(test, unix, feature = "node"))]
mod sockets;
