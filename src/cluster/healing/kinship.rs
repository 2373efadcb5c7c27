//! Whether the entries of a member that has lost its metadata are this cluster's.
//!
//! A term and an offset name an entry only within one cluster, and only the metadata says which
//! cluster a directory is of. So such entries are done without if that is possible. If it is not,
//! they count once they are found to be the same as another member's, wherever both have a copy.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::fetch::{Fetcher, Likeness, Round};
use crate::audit::heal::holdings::Holdings;
use crate::audit::heal::plan::{self, Evidence, Lack, Plan, Report};
use crate::audit::heal::remains::Remains;
use crate::cluster::membership::MemberId;
use crate::error::Result;

/// How the entries of other members compare with this one's.
#[derive(Default)]
pub(super) struct Kinship {
    /// Each comparison stands for as long as that member holds what it did then.
    compared: BTreeMap<MemberId, (Holdings, Likeness)>,
}

impl Kinship {
    /// Decides on a plan that takes nothing which may be another cluster's.
    pub async fn decide<R>(
        &mut self,
        remains: &Arc<Remains>,
        round: &Round,
        is_from_everyone: bool,
        fetcher: &Fetcher<R>,
    ) -> Result<Result<Plan, Lack>> {
        let own = remains.holdings();
        let cautious = Self::default().decide_as_compared(remains, round, is_from_everyone);
        if cautious.is_ok() || (own.is_unidentified && !is_from_everyone) {
            return Ok(cautious);
        }
        for Report { member, holdings, .. } in &round.reports {
            let is_settled = self.compared.get(member).is_some_and(|(then, likeness)| {
                then == holdings && *likeness != Likeness::Unanswered
            });
            if !is_settled && (own.is_unidentified || holdings.is_unidentified) {
                let likeness = fetcher.compare(remains, *member, holdings).await?;
                self.compared.insert(*member, (holdings.clone(), likeness));
            }
        }
        Ok(self.decide_as_compared(remains, round, is_from_everyone))
    }

    /// Whether the entries in `own` count as this cluster's.
    pub fn trusts_own(&self, own: &Holdings, round: &Round) -> bool {
        if !own.is_unidentified {
            return true;
        }
        // Two directories of another cluster must not vouch for each other.
        let is_identity_known = round.bound.is_some();
        let witnesses =
            round.reports.iter().filter(|it| !(is_identity_known && it.holdings.is_unidentified));
        let found: Vec<_> = witnesses.map(|report| self.likeness(report)).collect();
        if found.is_empty() || found.contains(&Likeness::Unanswered) {
            return false;
        }
        let (agrees, differs) =
            (found.contains(&Likeness::Same), found.contains(&Likeness::Different));
        // Where no member knows an identity, there is no other history for these entries to spoil.
        if is_identity_known { agrees && !differs } else { agrees || !differs }
    }

    fn likeness(&self, report: &Report) -> Likeness {
        match self.compared.get(&report.member) {
            Some((then, likeness)) if *then == report.holdings => *likeness,
            _ => Likeness::Unanswered,
        }
    }

    fn decide_as_compared(
        &self,
        remains: &Remains,
        round: &Round,
        is_from_everyone: bool,
    ) -> Result<Plan, Lack> {
        let trusts_own = self.trusts_own(remains.holdings(), round);
        let mut reports = Vec::new();
        for report in &round.reports {
            let is_kin = trusts_own && self.likeness(report) == Likeness::Same;
            let holdings = if report.holdings.is_unidentified && !is_kin {
                report.holdings.withheld()
            } else {
                report.holdings.clone()
            };
            reports.push(Report { holdings, ..*report });
        }
        let (reports, voter_sets) = (&reports[..], &round.voter_sets[..]);
        if trusts_own {
            let (own, term) = (remains.holdings(), remains.term());
            return plan::decide(&Evidence { own, term, reports, voter_sets, is_from_everyone });
        }
        // Its own terms may be another cluster's. Any that committed an entry is in another log too.
        let term = reports.iter().map(|it| it.holdings.reach.term).max().unwrap_or_default();
        let own = &remains.holdings().withheld();
        plan::decide(&Evidence { own, term, reports, voter_sets, is_from_everyone })
    }
}
