//! Results: rows that each hold one figure and its target, and the ways to show them.

mod chart;
mod hardware;
mod series;
mod tables;

pub use chart::chart;
pub use hardware::hardware;
pub use series::{Series, Unit, quantile};
pub use tables::tables;

#[derive(Clone, Copy)]
pub enum Target {
    RatioAtLeast(f64),
    RatioAtMost(f64),
    /// A bound on walnode's own figure, in the row's unit.
    AtMost(f64),
}

pub struct Row {
    work: String,
    unit: Unit,
    ours: Series,
    against: Option<Series>,
    /// All that `against` was the best of, if it is a peer.
    peers: Vec<Series>,
    target: Option<Target>,
}

impl Row {
    pub fn new(work: impl Into<String>, unit: Unit, ours: &Series) -> Self {
        let (work, ours) = (work.into(), ours.clone());
        Self { work, unit, ours, against: None, peers: Vec::new(), target: None }
    }

    /// Compares the rate of the first contender, walnode, with the best of the others.
    pub fn race(work: impl Into<String>, rates: &[Series]) -> Self {
        let peers = rates[1..].to_vec();
        let against = peers.iter().max_by(|a, b| a.median().total_cmp(&b.median())).cloned();
        Self { against, peers, ..Self::new(work, Unit::PerSecond, &rates[0]) }
    }

    pub fn against<'a>(self, other: impl Into<Option<&'a Series>>) -> Self {
        Self { against: other.into().cloned(), ..self }
    }

    pub fn target(self, target: Target) -> Self {
        Self { target: Some(target), ..self }
    }

    /// walnode's figure over the other one, round by round.
    fn ratio(&self) -> Option<Series> {
        self.against.as_ref().map(|against| self.ours.over(against))
    }

    /// `None` without a target, or without the peer that it names.
    fn is_met(&self) -> Option<bool> {
        Some(match self.target? {
            Target::RatioAtLeast(bound) => self.ratio()?.median() >= bound,
            Target::RatioAtMost(bound) => self.ratio()?.median() <= bound,
            Target::AtMost(bound) => self.ours.median() <= bound,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn series(name: &str, values: &[f64]) -> Series {
        Series { name: name.to_owned(), values: values.to_vec() }
    }

    #[test]
    fn a_race_is_judged_against_the_best_peer_round_by_round() {
        let rates = [
            series("walnode", &[20.0, 60.0, 30.0]),
            series("slow", &[1.0, 1.0, 99.0]),
            series("fast", &[10.0, 30.0, 30.0]),
        ];
        let is_met = |bound| Row::race("", &rates).target(Target::RatioAtLeast(bound)).is_met();
        assert_eq!((is_met(2.0), is_met(2.1)), (Some(true), Some(false)));
    }

    #[test]
    fn a_race_without_its_peer_has_no_verdict() {
        let row = Row::race("", &[series("walnode", &[1.0])]).target(Target::RatioAtLeast(1.0));
        assert_eq!(row.is_met(), None);
    }
}
