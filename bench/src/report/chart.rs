//! The chart: a bar for each race, from the best peer's speed to walnode's.
//!
//! The scale is logarithmic, so that half as fast and twice as fast are bars of the same length.

use super::{Row, Unit, Verdict};

const WIDTH: f64 = 1040.0;
const PLOT_LEFT: f64 = 410.0;
const PLOT_RIGHT: f64 = 810.0;
const PLOT_TOP: f64 = 72.0;
const ROW_HEIGHT: f64 = 28.0;

const INK: &str = "#1f2328";
const MUTED: &str = "#59636e";
const GRID: &str = "#d8dee4";
const AHEAD: &str = "#5b9bd5";
const BEHIND: &str = "#f0a04b";
const LEVEL: &str = "#afb8c1";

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
    ratio: f64,
    interval: (f64, f64),
}

impl<'a> Bar<'a> {
    fn new(row: &'a Row) -> Option<Self> {
        let (peer, ratio) = (row.against.as_ref().filter(|_| row.is_race)?, row.ratio()?);
        Some(Self { row, peer: &peer.name, ratio: ratio.value, interval: ratio.interval? })
    }

    fn draw(&self, axis: &Axis, y: f64) -> String {
        let colour = match Verdict::of(Some(self.interval), |ratio| ratio > 1.0) {
            Verdict::Met => AHEAD,
            Verdict::Missed => BEHIND,
            Verdict::Unclear => LEVEL,
        };
        [
            text(PLOT_LEFT - 14.0, y, "end", INK, &self.row.work),
            band(axis.x(1.0), axis.x(self.ratio), y, 16.0, colour),
            band(axis.x(self.interval.0), axis.x(self.interval.1), y, 1.5, INK),
            text(PLOT_RIGHT + 58.0, y, "end", INK, &Unit::Ratio.show(self.ratio)),
            text(PLOT_RIGHT + 66.0, y, "start", MUTED, self.peer),
        ]
        .concat()
    }
}

pub fn chart(rows: &[Row]) -> String {
    let bars: Vec<_> = rows.iter().filter_map(Bar::new).collect();
    let axis = Axis::spanning(bars.iter().flat_map(|bar| [bar.interval.0, bar.interval.1]));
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
        band(20.0, 36.0, y, 12.0, AHEAD) + &label(42.0, "faster"),
        band(100.0, 116.0, y, 12.0, BEHIND) + &label(122.0, "slower"),
        band(180.0, 196.0, y, 12.0, LEVEL) + &label(202.0, "no clear difference"),
        band(330.0, 354.0, y, 1.5, INK) + &label(360.0, "95% interval"),
    ]
    .concat()
}

/// A rectangle between two x, centred on `y`.
fn band(from: f64, to: f64, y: f64, height: f64, colour: &str) -> String {
    let (x, y, width) = (from.min(to), y - height / 2.0, (to - from).abs());
    format!("<rect x='{x:.1}' y='{y:.1}' width='{width:.1}' height='{height}' fill='{colour}'/>\n")
}

fn text(x: f64, y: f64, anchor: &str, colour: &str, words: &str) -> String {
    let (baseline, words) = (y + 4.5, words.replace('`', ""));
    format!(
        "<text x='{x:.1}' y='{baseline:.1}' text-anchor='{anchor}' fill='{colour}'>{words}</text>\n"
    )
}
