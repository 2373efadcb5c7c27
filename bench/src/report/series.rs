//! One figure, measured once in each round.

use std::fmt::Display;

use crate::bench::MIB;

#[derive(Clone)]
pub struct Series {
    pub name: String,
    pub values: Vec<f64>,
}

impl Series {
    pub fn new(name: impl Display) -> Self {
        Self { name: name.to_string(), values: Vec::new() }
    }

    pub fn named(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    pub fn median(&self) -> f64 {
        quantile(&self.values, 0.5)
    }

    /// The least and the greatest value.
    pub fn spread(&self) -> (f64, f64) {
        (quantile(&self.values, 0.0), quantile(&self.values, 1.0))
    }

    pub fn over(&self, other: &Self) -> Self {
        let values = self.values.iter().zip(&other.values).map(|(ours, theirs)| ours / theirs);
        Self { name: self.name.clone(), values: values.collect() }
    }

    /// As in `4.21k/s (4.10–4.35)`.
    pub fn show(&self, unit: Unit) -> String {
        let (median, (least, greatest)) = (self.median(), self.spread());
        if least == greatest {
            return unit.show(median);
        }
        let (size, _) = unit.scale(median);
        format!("{} ({}–{})", unit.show(median), digits(least / size), digits(greatest / size))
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
            Self::Bytes => &[(1024.0, " KiB"), (MIB as f64, " MiB")],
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
        _ => 2,
    };
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_series_shows_its_median_and_spread_in_one_multiple() {
        let series = Series { name: String::new(), values: vec![4400.0, 950.0, 12_340.0, 4020.0] };
        assert_eq!(series.show(Unit::PerSecond), "4.21k/s (0.95–12.3)");
    }
}
