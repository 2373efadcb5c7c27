//! The node, alone or replicated, behind one trait of typed requests and replies: [`Service`].
//!
//! A front end decodes requests, decides their order, and encodes the replies. All else happens here:
//!
//! - [`lone`] and [`member`] implement the trait. They differ in how a write is committed and a read is
//!   ordered, and give the same [`answers`].
//! - Reads that found nothing wait in one registry, [`waits`].
//! - Requests and replies count against one memory [`budget`], and blocking work goes to the [`workers`].
//! - The [`scrub`] looks for damage in the background, and the [`figures`] are what monitoring shows.

mod answers;
mod backend;
mod budget;
mod figures;
mod interface;
pub(crate) mod lone;
mod member;
mod scrub;
mod waits;
mod workers;

pub(crate) use answers::admin::DIAGNOSTICS_DROPPED;
pub(crate) use answers::benchmark::clean_up as clean_up_benchmark;
pub(crate) use answers::queries::{Reading, content};
pub(crate) use answers::session::{answer as answer_session, not_a_server};
pub(crate) use answers::writes::{Clock, Prepared, prepare};
pub(crate) use backend::Backend;
pub(crate) use budget::{ALLOWANCE_BYTES, Account, Charge, Quota};
pub(crate) use figures::{ClusterFigures, Figures, Readiness, StoreFigures};
pub(crate) use interface::{Later, READS_AT_ONCE, Service};
pub(crate) use lone::{LoneNode, LoneService};
pub(crate) use member::MemberService;
#[cfg(test)]
pub(crate) use member::MemberStore;
pub(crate) use scrub::Scrub;
pub(crate) use workers::{LARGE_BYTES, Pool, runtime};
