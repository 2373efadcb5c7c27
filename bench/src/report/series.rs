//! A figure that was measured several times, and how far it can be trusted.

use std::iter::Sum;

use serde::{Deserialize, Serialize};

use crate::bench::MIB;

/// Student's t for a two-sided 95% interval, by degrees of freedom from 1. Beyond the table its last
/// value serves, which errs towards a wide interval.
const STUDENT_T: [f64; 9] = [12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26];

/// A quotient that is kept as its two parts, such as entries and seconds, so that it can be summed.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Sample {
    amount: f64,
    per: f64,
}

impl Sample {
    pub fn rate(count: u64, seconds: f64) -> Self {
        Self { amount: count as f64, per: seconds }
    }

    fn value(self) -> f64 {
        self.amount / self.per
    }
}

/// A plain figure. All such weigh the same.
impl From<f64> for Sample {
    fn from(amount: f64) -> Self {
        Self { amount, per: 1.0 }
    }
}

impl Sum for Sample {
    fn sum<I: Iterator<Item = Self>>(samples: I) -> Self {
        let add = |a: Self, b: Self| Self { amount: a.amount + b.amount, per: a.per + b.per };
        samples.fold(Self::default(), add)
    }
}

/// Series that are compared have their samples from the same stretches of time, in the same order.
#[derive(Clone)]
pub struct Series {
    pub name: String,
    samples: Vec<Sample>,
}

/// A ratio, with its 95% confidence interval if it was measured more than once.
#[derive(Clone, Copy)]
pub struct Ratio {
    pub value: f64,
    pub interval: Option<(f64, f64)>,
}

impl Series {
    pub fn new(name: impl Into<String>, samples: impl IntoIterator<Item = Sample>) -> Self {
        Self { name: name.into(), samples: samples.into_iter().collect() }
    }

    pub fn of(name: impl Into<String>, values: impl IntoIterator<Item = f64>) -> Self {
        Self::new(name, values.into_iter().map(Sample::from))
    }

    pub fn push(&mut self, sample: impl Into<Sample>) {
        self.samples.push(sample.into());
    }

    /// Turns a rate into the time for each.
    pub fn inverse(&self) -> Self {
        let flip = |sample: &Sample| Sample { amount: sample.per, per: sample.amount };
        Self::new(&self.name, self.samples.iter().map(flip))
    }

    /// For a rate, all the work over all the time. A median would hide the rare, long stalls.
    pub fn mean(&self) -> f64 {
        self.samples.iter().copied().sum::<Sample>().value()
    }

    /// The least and the greatest value.
    pub fn range(&self) -> (f64, f64) {
        let values: Vec<_> = self.samples.iter().map(|sample| sample.value()).collect();
        (quantile(&values, 0.0), quantile(&values, 1.0))
    }

    /// The ratio of the means. Its interval is a jackknife's: it follows from how far the ratio's
    /// logarithm moves when one pair of samples is left out. So drift that both share cancels.
    pub fn over(&self, other: &Self) -> Ratio {
        let (value, count) = (self.mean() / other.mean(), self.samples.len());
        if count < 2 || other.samples.len() != count {
            return Ratio { value, interval: None };
        }
        let without = |pair| (self.mean_without(pair) / other.mean_without(pair)).ln();
        let partial: Vec<_> = (0..count).map(without).collect();
        let centre = partial.iter().sum::<f64>() / count as f64;
        let squares: f64 = partial.iter().map(|it| (it - centre).powi(2)).sum();
        let standard_error = (squares * (count - 1) as f64 / count as f64).sqrt();
        let factor = (STUDENT_T[(count - 2).min(STUDENT_T.len() - 1)] * standard_error).exp();
        Ratio { value, interval: Some((value / factor, value * factor)) }
    }

    fn mean_without(&self, left_out: usize) -> f64 {
        let (before, after) = (&self.samples[..left_out], &self.samples[left_out + 1..]);
        before.iter().chain(after).copied().sum::<Sample>().value()
    }
}

impl Ratio {
    /// As in `1.21× (1.15–1.27)`.
    pub fn show(self) -> String {
        let value = Unit::Ratio.show(self.value);
        match self.interval {
            Some((low, high)) => format!("{value} ({}–{})", digits(low), digits(high)),
            None => value,
        }
    }
}

/// Interpolates between the two nearest values.
pub fn quantile(values: &[f64], fraction: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (sorted.len() - 1) as f64 * fraction;
    let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
    below + (above - below) * rank.fract()
}

#[derive(Clone, Copy)]
pub enum Unit {
    PerSecond,
    Seconds,
    Bytes,
    Count,
    Ratio,
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        let (size, suffix) = self.scale(value);
        format!("{}{suffix}", digits(value / size))
    }

    /// The largest multiple of the unit that `value` reaches.
    fn scale(self, value: f64) -> (f64, &'static str) {
        let multiples: &[_] = match self {
            Self::PerSecond => &[(1.0, "/s"), (1e3, "k/s"), (1e6, "M/s")],
            Self::Seconds => &[(1e-6, " µs"), (1e-3, " ms"), (1.0, " s")],
            Self::Bytes => &[(1.0, " B"), (1024.0, " KiB"), (MIB as f64, " MiB")],
            Self::Count => &[(1.0, "")],
            Self::Ratio => &[(1.0, "×")],
        };
        *multiples.iter().rfind(|(size, _)| value >= *size).unwrap_or(&multiples[0])
    }
}

/// About three significant digits, and no decimals on a whole number.
fn digits(value: f64) -> String {
    let decimals = match value {
        _ if value.fract() == 0.0 => 0,
        100.0.. => 0,
        10.0.. => 1,
        0.1.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_stall_counts_in_full() {
        let series = Series::new("", [Sample::rate(100, 1.0), Sample::rate(100, 9.0)]);
        assert_eq!((series.mean(), series.inverse().mean()), (20.0, 0.05));
    }

    #[test]
    fn drift_that_both_share_leaves_the_interval_narrow() {
        let ratio = Series::of("", [20.0, 60.0, 40.0]).over(&Series::of("", [10.0, 30.0, 20.0]));
        assert_eq!(ratio.show(), "2× (2–2)");
    }

    #[test]
    fn the_interval_holds_the_true_ratio_19_times_in_20() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut noisy = |mean: f64| Series::of("", (0..10).map(|_| mean * (0.7 + 0.6 * rng.f64())));
        let intervals = (0..2000).map(|_| noisy(3.0).over(&noisy(1.0)).interval.unwrap());
        let held = intervals.filter(|&(low, high)| (low..high).contains(&3.0)).count();
        assert!((1860..1940).contains(&held), "{held} of 2000");
    }
}
