//! Line plots as SVG, for load reports and benchmarks.

use std::ops::Range;

use anyhow::Result;
use plotters::prelude::*;

use crate::text::duration;

/// The width and height of a plot, in pixels.
const SIZE: (u32, u32) = (760, 360);
/// The space left above the largest value, as a share of the axis.
const HEADROOM: f64 = 0.04;
/// Shorter durations are drawn as this many seconds, since a logarithmic axis has no zero.
const MIN_SECONDS: f64 = 1e-8;
const GRID_COLOUR: RGBColor = RGBColor(225, 225, 225);
/// The colours of the curves, in turn.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(90, 90, 90),
];

/// A named line through points of x and y.
pub struct Curve {
    name: String,
    points: Vec<(f64, f64)>,
}

impl Curve {
    pub fn new(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self {
            name: name.into(),
            points: points.into_iter().collect(),
        }
    }

    fn mapped(&self, map: impl Fn((f64, f64)) -> (f64, f64)) -> Self {
        Self::new(&self.name, self.points.iter().copied().map(map))
    }
}

struct Axis<'a> {
    name: &'a str,
    includes_zero: bool,
    /// Makes the label for a position on the axis.
    label: fn(&f64) -> String,
}

impl<'a> Axis<'a> {
    fn linear(name: &'a str) -> Self {
        Self {
            name,
            includes_zero: true,
            label: |value| format!("{value:.0}"),
        }
    }

    /// An axis for positions that `log_seconds` gave.
    fn log_duration() -> Self {
        Self {
            name: "",
            includes_zero: false,
            label: |exponent| duration(10f64.powf(*exponent)),
        }
    }

    /// An axis for positions that `nines` gave.
    fn percentile() -> Self {
        Self {
            name: "percentile",
            includes_zero: false,
            label: |nines| {
                let decimals = (nines.ceil() as usize).saturating_sub(1);
                format!("{:.decimals$}%", 100.0 - 100.0 * 10f64.powf(-nines))
            },
        }
    }

    /// The range that the axis must span to show all of `values`.
    fn range(&self, values: impl Iterator<Item = f64>) -> Range<f64> {
        let mut values: Vec<f64> = values.collect();
        if self.includes_zero {
            values.push(0.0);
        }
        let low = values.iter().copied().reduce(f64::min).unwrap_or(0.0);
        let high = values.iter().copied().reduce(f64::max).unwrap_or(0.0);
        low..high + (high - low).max(1.0) * HEADROOM
    }
}

fn log_seconds(seconds: f64) -> f64 {
    seconds.max(MIN_SECONDS).log10()
}

/// A quantile's number of nines, which stretches the tail: 0.9 gives 1, and 0.999 gives 3.
fn nines(quantile: f64) -> f64 {
    -(1.0 - quantile).log10()
}

/// Plots curves on linear axes that include zero.
pub fn linear(title: &str, [x_name, y_name]: [&str; 2], curves: &[Curve]) -> Result<String> {
    draw(title, Axis::linear(x_name), Axis::linear(y_name), curves)
}

/// Plots curves whose y is in seconds, on a logarithmic axis.
#[cfg(feature = "internals")]
pub fn durations(title: &str, x_name: &str, curves: &[Curve]) -> Result<String> {
    let curves: Vec<_> = curves
        .iter()
        .map(|curve| curve.mapped(|(x, seconds)| (x, log_seconds(seconds))))
        .collect();
    let x_axis = Axis {
        includes_zero: false,
        ..Axis::linear(x_name)
    };
    draw(title, x_axis, Axis::log_duration(), &curves)
}

/// Plots curves of quantiles and seconds, with the tail stretched and time on a logarithmic axis.
pub fn percentiles(title: &str, curves: &[Curve]) -> Result<String> {
    let curves: Vec<_> = curves
        .iter()
        .map(|curve| curve.mapped(|(quantile, seconds)| (nines(quantile), log_seconds(seconds))))
        .collect();
    draw(title, Axis::percentile(), Axis::log_duration(), &curves)
}

fn draw(title: &str, x_axis: Axis<'_>, y_axis: Axis<'_>, curves: &[Curve]) -> Result<String> {
    let points = || curves.iter().flat_map(|curve| &curve.points);
    let x_range = x_axis.range(points().map(|&(x, _)| x));
    let y_range = y_axis.range(points().map(|&(_, y)| y));

    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 20))
        .margin(12)
        .x_label_area_size(42)
        .y_label_area_size(78)
        .build_cartesian_2d(x_range, y_range)?;
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0)
        .bold_line_style(GRID_COLOUR)
        .label_style(("sans-serif", 14))
        .x_labels(7)
        .y_labels(8);
    mesh.x_desc(x_axis.name)
        .y_desc(y_axis.name)
        .x_label_formatter(&x_axis.label)
        .y_label_formatter(&y_axis.label)
        .draw()?;
    for (curve, colour) in curves.iter().zip(COLOURS.into_iter().cycle()) {
        let line = chart.draw_series(LineSeries::new(
            curve.points.iter().copied(),
            colour.stroke_width(2),
        ))?;
        line.label(&curve.name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(3)));
    }
    if curves.len() > 1 {
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(("sans-serif", 14))
            .background_style(WHITE.mix(0.85))
            .draw()?;
    }
    area.present()?;
    // The chart and its area borrow `svg`.
    drop(chart);
    drop(area);
    Ok(svg)
}
