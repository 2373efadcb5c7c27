//! The evidence for the promises: the real engine, on a disk that crashes, fails and rots.
//!
//! A [`rig::Rig`] performs [`step::Step`]s on an engine, and holds it to a [`model::Model`] of what
//! was promised. The other modules choose the steps and the faults.
//!
//! With `WALNODE_SOAK=1`, the tests that have `soak` in their names try many more seeds.

mod awaiting;
pub(crate) mod corruption;
mod expiry;
pub(crate) mod explore;
mod failures;
pub(crate) mod histories;
mod model;
mod races;
mod reuse;
pub(crate) mod rig;
pub(crate) mod scenarios;
pub(crate) mod step;
pub(crate) mod subject;
mod syncs;
mod upgrade;

/// The error is a broken promise, in words.
pub(crate) type Verdict<T = ()> = Result<T, String>;

/// `quick` in an ordinary run, `soak` in a soak.
pub(crate) fn effort(quick: u64, soak: u64) -> u64 {
    if std::env::var_os("WALNODE_SOAK").is_some_and(|value| value != "0") { soak } else { quick }
}

/// Returns a broken promise unless the condition holds.
macro_rules! promise {
    ($condition:expr, $($words:tt)+) => {
        match $condition {
            true => {}
            false => return Err(format!($($words)+)),
        }
    };
}
use promise;
