//! Metrics in Prometheus's text format, version 0.0.4, which every scraper reads.

use prometheus_client::encoding::text::encode_registry;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::latency::Latency;

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The metrics of one scrape. A name is given without `walnode_`, and a counter's without `_total`.
pub(super) struct Exposition(Registry);

impl Exposition {
    pub fn new() -> Self {
        Self(Registry::with_prefix("walnode"))
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: impl Into<u64>) {
        self.0.register(name, help, ConstGauge::new(signed(value.into())));
    }

    /// A gauge for each of the `values` of `label`.
    pub fn gauges<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        values: impl IntoIterator<Item = (&'a str, u64)>,
    ) {
        let family = Family::<[(&str, String); 1], Gauge>::default();
        for (text, value) in values {
            family.get_or_create(&[(label, escaped(text))]).set(signed(value));
        }
        self.0.register(name, help, family);
    }

    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstCounter::new(value));
    }

    pub fn histogram(&mut self, name: &str, help: &str, latency: &Latency) {
        self.0.register(name, help, latency.histogram());
    }

    pub fn text(&self) -> String {
        let mut open_metrics = String::new();
        // Writing to a string cannot fail.
        let _ = encode_registry(&mut open_metrics, &self.0);
        with_counters_in_full(&open_metrics)
    }
}

fn signed(value: u64) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}

/// The crate writes a label's value as it is.
fn escaped(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n")
}

/// The crate writes OpenMetrics, where a counter's `HELP` and `TYPE` lines name it without `_total`.
/// In Prometheus's own format they would then describe another metric than the sample.
fn with_counters_in_full(open_metrics: &str) -> String {
    fn counter_named_by(line: &str) -> Option<&str> {
        line.strip_prefix("# TYPE ")?.strip_suffix(" counter")
    }
    let mut text = String::new();
    let mut lines = open_metrics.lines().peekable();
    while let Some(line) = lines.next() {
        // A `HELP` line comes just before its `TYPE` line.
        match counter_named_by(line).or_else(|| counter_named_by(lines.peek()?)) {
            Some(name) => text += &line.replacen(name, &format!("{name}_total"), 1),
            None => text += line,
        }
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_has_one_name_throughout_and_a_label_stays_text() {
        let mut metrics = Exposition::new();
        metrics.counter("changes", "Changes", 3);
        metrics.gauges("lag", "Lag", "member", [("a\"} 1\n\\", 7)]);
        let expected = r#"# HELP walnode_changes_total Changes.
# TYPE walnode_changes_total counter
walnode_changes_total 3
# HELP walnode_lag Lag.
# TYPE walnode_lag gauge
walnode_lag{member="a\"} 1\n\\"} 7
"#;
        assert_eq!(metrics.text(), expected);
    }
}
