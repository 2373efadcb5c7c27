//! Decides whether the entries of a member that has lost its metadata belong to this cluster's
//! history.
//!
//! A term and an offset name an entry only within one cluster, and only the metadata says which
//! cluster a directory is of. So healing first tries to do without such entries. If it cannot, it
//! compares them byte for byte with another member's, wherever both have a copy, and uses them only
//! if they match.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::fetch::{Comparison, Fetcher, Round};
use crate::audit::heal::entry_inventory::EntryInventory;
use crate::audit::heal::plan::{self, Evidence, Lack, PeerReport, Plan};
use crate::audit::heal::salvage_scan::SalvageScan;
use crate::cluster::membership::MemberId;
use crate::error::Result;

/// How the entries of other members compare with this one's.
#[derive(Default)]
pub(super) struct HistoryMatch {
    /// The result for each member. It is valid for as long as that member reports the same
    /// inventory.
    compared: BTreeMap<MemberId, (EntryInventory, Comparison)>,
}

impl HistoryMatch {
    /// Decides on a plan that takes nothing which may be another cluster's.
    pub async fn decide<R>(
        &mut self,
        scan: &Arc<SalvageScan>,
        round: &Round,
        is_from_everyone: bool,
        fetcher: &Fetcher<R>,
    ) -> Result<Result<Plan, Lack>> {
        let own = scan.entry_inventory();
        let cautious = Self::default().decide_as_compared(scan, round, is_from_everyone);
        if cautious.is_ok() || (own.is_unidentified && !is_from_everyone) {
            return Ok(cautious);
        }
        for PeerReport { member, inventory, .. } in &round.reports {
            let is_settled = self.compared.get(member).is_some_and(|(then, comparison)| {
                then == inventory && *comparison != Comparison::Unanswered
            });
            if !is_settled && (own.is_unidentified || inventory.is_unidentified) {
                let comparison = fetcher.compare(scan, *member, inventory).await?;
                self.compared.insert(*member, (inventory.clone(), comparison));
            }
        }
        Ok(self.decide_as_compared(scan, round, is_from_everyone))
    }

    /// Whether the entries in `own` count as this cluster's.
    pub fn trusts_own(&self, own: &EntryInventory, round: &Round) -> bool {
        if !own.is_unidentified {
            return true;
        }
        // Two directories of another cluster must not vouch for each other.
        let is_identity_known = round.bound.is_some();
        let comparable =
            round.reports.iter().filter(|it| !(is_identity_known && it.inventory.is_unidentified));
        let found: Vec<_> = comparable.map(|report| self.comparison(report)).collect();
        if found.is_empty() || found.contains(&Comparison::Unanswered) {
            return false;
        }
        let (agrees, differs) =
            (found.contains(&Comparison::Same), found.contains(&Comparison::Different));
        // If no member knows a cluster id, there is no established history that these entries could
        // corrupt, so less evidence is enough.
        if is_identity_known { agrees && !differs } else { agrees || !differs }
    }

    fn comparison(&self, report: &PeerReport) -> Comparison {
        match self.compared.get(&report.member) {
            Some((then, comparison)) if *then == report.inventory => *comparison,
            _ => Comparison::Unanswered,
        }
    }

    fn decide_as_compared(
        &self,
        scan: &SalvageScan,
        round: &Round,
        is_from_everyone: bool,
    ) -> Result<Plan, Lack> {
        let trusts_own = self.trusts_own(scan.entry_inventory(), round);
        let mut reports = Vec::new();
        for report in &round.reports {
            let is_same_history = trusts_own && self.comparison(report) == Comparison::Same;
            let inventory = if report.inventory.is_unidentified && !is_same_history {
                report.inventory.withheld()
            } else {
                report.inventory.clone()
            };
            reports.push(PeerReport { inventory, ..*report });
        }
        let (reports, voter_sets) = (&reports[..], &round.voter_sets[..]);
        if trusts_own {
            let (own, term) = (scan.entry_inventory(), scan.term());
            return plan::decide(&Evidence { own, term, reports, voter_sets, is_from_everyone });
        }
        // This member's own terms may be another cluster's, so the others' highest is used. Any
        // term that committed an entry shows in another member's log too.
        let term = reports.iter().map(|it| it.inventory.upper_bound.term).max().unwrap_or_default();
        let own = &scan.entry_inventory().withheld();
        plan::decide(&Evidence { own, term, reports, voter_sets, is_from_everyone })
    }
}
