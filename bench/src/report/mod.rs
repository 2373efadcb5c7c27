//! Results: rows that each hold one figure and its target, and the ways to show them.

mod chart;
mod hardware;
mod series;
mod tables;

pub use chart::chart;
pub use hardware::hardware;
pub use series::{Sample, Series, Unit, quantile};
pub use tables::{line_with_target, table, table_with_targets};

use series::Ratio;

#[derive(Clone, Copy)]
pub enum Target {
    RatioAtLeast(f64),
    RatioAtMost(f64),
    /// A bound on walnode's own figure, in the row's unit.
    AtMost(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verdict {
    Met,
    Missed,
    /// The target lies within the interval, or there is no interval.
    Unclear,
}

pub struct Row {
    work: String,
    unit: Unit,
    ours: Series,
    against: Option<Series>,
    /// Whether `against` is a peer's rate.
    is_race: bool,
    /// What else was measured beside them.
    others: Vec<Series>,
    target: Option<Target>,
}

impl Row {
    pub fn new(work: impl Into<String>, unit: Unit, ours: &Series) -> Self {
        let (work, ours) = (work.into(), ours.clone());
        Self { work, unit, ours, against: None, is_race: false, others: Vec::new(), target: None }
    }

    /// Compares the rate of the first contender, walnode, with the best of the others.
    pub fn race(work: impl Into<String>, rates: &[Series]) -> Self {
        let mut others = rates[1..].to_vec();
        others.sort_by(|a, b| b.mean().total_cmp(&a.mean()));
        let against = (!others.is_empty()).then(|| others.remove(0));
        Self { against, others, is_race: true, ..Self::new(work, Unit::PerSecond, &rates[0]) }
    }

    /// Compares the rate of the first contender with that of `peer`, if it took part.
    pub fn race_with(work: impl Into<String>, rates: &[Series], peer: &str) -> Self {
        let against = rates.iter().find(|rate| rate.name == peer);
        let others = rates[1..].iter().filter(|rate| rate.name != peer);
        Self::race(work, &rates[..1]).against(against).beside(others)
    }

    pub fn against<'a>(self, other: impl Into<Option<&'a Series>>) -> Self {
        Self { against: other.into().cloned(), ..self }
    }

    pub fn beside<'a>(self, others: impl IntoIterator<Item = &'a Series>) -> Self {
        Self { others: others.into_iter().cloned().collect(), ..self }
    }

    pub fn target(self, target: Target) -> Self {
        Self { target: Some(target), ..self }
    }

    /// walnode's figure over the other one.
    fn ratio(&self) -> Option<Ratio> {
        self.against.as_ref().map(|against| self.ours.over(against))
    }

    /// `None` without a target, or without the peer that it names.
    fn verdict(&self) -> Option<Verdict> {
        Some(match self.target? {
            Target::RatioAtLeast(bound) => Verdict::of(self.ratio()?.interval, |it| it >= bound),
            Target::RatioAtMost(bound) => Verdict::of(self.ratio()?.interval, |it| it <= bound),
            Target::AtMost(bound) => Verdict::of(Some(self.ours.range()), |it| it <= bound),
        })
    }
}

impl Verdict {
    /// It is clear only if both ends of the interval agree.
    fn of(interval: Option<(f64, f64)>, is_good: impl Fn(f64) -> bool) -> Self {
        match interval.map(|(low, high)| (is_good(low), is_good(high))) {
            Some((true, true)) => Self::Met,
            Some((false, false)) => Self::Missed,
            _ => Self::Unclear,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_race_is_judged_by_the_interval_of_its_ratio_to_the_best_peer() {
        let rates = [
            Series::of("walnode", [19.0, 20.0, 21.0]),
            Series::of("slow", [1.0, 1.0, 20.0]),
            Series::of("fast", [10.0, 10.0, 10.0]),
        ];
        let verdict = |bound| Row::race("", &rates).target(Target::RatioAtLeast(bound)).verdict();
        let expected = [Verdict::Met, Verdict::Unclear, Verdict::Unclear, Verdict::Missed];
        assert_eq!([1.7, 1.9, 2.1, 2.3].map(verdict), expected.map(Some));
    }

    #[test]
    fn a_race_without_its_peer_has_no_verdict() {
        let row = Row::race("", &[Series::of("walnode", [1.0])]).target(Target::RatioAtLeast(1.0));
        assert_eq!(row.verdict(), None);
    }
}
