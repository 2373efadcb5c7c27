//! The chart: a bar for each race, from the best peer's speed to walnode's.
//!
//! The scale is logarithmic, so that half as fast and twice as fast are bars of the same length.

use super::{Row, Series, Target, Unit};

const WIDTH: f64 = 920.0;
const PLOT_LEFT: f64 = 290.0;
const PLOT_RIGHT: f64 = 690.0;
const PLOT_TOP: f64 = 72.0;
const ROW_HEIGHT: f64 = 28.0;

const INK: &str = "#1f2328";
const MUTED: &str = "#59636e";
const GRID: &str = "#d8dee4";
const MET: &str = "#5b9bd5";
const MISSED: &str = "#f0a04b";

/// The ends of the scale, as powers of two.
struct Axis {
    low: i32,
    high: i32,
}

impl Axis {
    fn spanning(ratios: impl Iterator<Item = f64>) -> Self {
        ratios.map(f64::log2).fold(Self { low: -1, high: 1 }, |axis, power| Self {
            low: axis.low.min(power.floor() as i32),
            high: axis.high.max(power.ceil() as i32),
        })
    }

    fn x(&self, ratio: f64) -> f64 {
        let fraction = (ratio.log2() - f64::from(self.low)) / f64::from(self.high - self.low);
        PLOT_LEFT + fraction * (PLOT_RIGHT - PLOT_LEFT)
    }
}

struct Bar<'a> {
    row: &'a Row,
    peer: &'a str,
    ratio: Series,
    target: f64,
}

impl<'a> Bar<'a> {
    fn new(row: &'a Row) -> Option<Self> {
        let Some(Target::RatioAtLeast(target)) = row.target else { return None };
        let peer = row.against.as_ref().filter(|_| !row.peers.is_empty())?;
        Some(Self { row, peer: &peer.name, ratio: row.ratio()?, target })
    }

    fn draw(&self, axis: &Axis, y: f64) -> String {
        let (median, (least, greatest)) = (self.ratio.median(), self.ratio.spread());
        let colour = if self.row.is_met() == Some(true) { MET } else { MISSED };
        [
            text(PLOT_LEFT - 14.0, y, "end", INK, &self.row.work),
            band(axis.x(1.0), axis.x(median), y, 16.0, colour),
            band(axis.x(least), axis.x(greatest), y, 1.5, INK),
            diamond(axis.x(self.target), y),
            text(PLOT_RIGHT + 58.0, y, "end", INK, &Unit::Ratio.show(median)),
            text(PLOT_RIGHT + 66.0, y, "start", MUTED, self.peer),
        ]
        .concat()
    }
}

pub fn chart(rows: &[Row]) -> String {
    let bars: Vec<_> = rows.iter().filter_map(Bar::new).collect();
    let axis = Axis::spanning(bars.iter().flat_map(|bar| {
        let (least, greatest) = bar.ratio.spread();
        [least, greatest, bar.target]
    }));
    let bottom = PLOT_TOP + bars.len() as f64 * ROW_HEIGHT;
    let height = bottom + 36.0;

    let mut body = band(0.0, WIDTH, height / 2.0, height, "#ffffff") + &heading();
    for ratio in (axis.low..=axis.high).map(|power| 2f64.powi(power)) {
        let (x, colour) = (axis.x(ratio), if ratio == 1.0 { MUTED } else { GRID });
        body += &band(x - 0.5, x + 0.5, PLOT_TOP.midpoint(bottom), bottom - PLOT_TOP, colour);
        let label = if ratio < 1.0 { format!("1/{}", ratio.recip()) } else { format!("{ratio}×") };
        body += &text(x, bottom + 14.0, "middle", MUTED, &label);
    }
    for (index, bar) in bars.iter().enumerate() {
        body += &bar.draw(&axis, PLOT_TOP + (index as f64 + 0.5) * ROW_HEIGHT);
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         viewBox='0 0 {WIDTH} {height}' font-family='Helvetica, Arial, sans-serif' \
         font-size='13'>\n<g stroke='none'>\n{body}</g>\n</svg>\n"
    )
}

fn heading() -> String {
    let title = "Speed of walnode as a multiple of the best peer (log scale; right is faster)";
    let y = 50.0;
    let label = |x, words| text(x, y, "start", MUTED, words);
    [
        format!("<text x='20' y='28' font-size='16' fill='{INK}'>{title}</text>\n"),
        diamond(26.0, y) + &label(38.0, "target"),
        band(100.0, 116.0, y, 12.0, MET) + &label(122.0, "met"),
        band(170.0, 186.0, y, 12.0, MISSED) + &label(192.0, "missed"),
        band(260.0, 284.0, y, 1.5, INK) + &label(290.0, "range of the rounds"),
    ]
    .concat()
}

/// A rectangle between two x, centred on `y`.
fn band(from: f64, to: f64, y: f64, height: f64, colour: &str) -> String {
    let (x, y, width) = (from.min(to), y - height / 2.0, (to - from).abs());
    format!("<rect x='{x:.1}' y='{y:.1}' width='{width:.1}' height='{height}' fill='{colour}'/>\n")
}

fn diamond(x: f64, y: f64) -> String {
    format!("<path d='M{x:.1} {:.1} l5 5 l-5 5 l-5 -5 z' fill='{INK}'/>\n", y - 5.0)
}

fn text(x: f64, y: f64, anchor: &str, colour: &str, words: &str) -> String {
    let (baseline, words) = (y + 4.5, words.replace('`', ""));
    format!(
        "<text x='{x:.1}' y='{baseline:.1}' text-anchor='{anchor}' fill='{colour}'>{words}</text>\n"
    )
}
