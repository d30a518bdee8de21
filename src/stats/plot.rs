//! Line plots as SVG, for load reports and benchmarks.

use anyhow::Result;
use plotters::prelude::*;

use crate::text::duration;

const SIZE: (u32, u32) = (760, 360);
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(90, 90, 90),
];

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

pub fn linear(title: &str, axes: [&str; 2], curves: &[Curve]) -> Result<String> {
    draw(
        title,
        axes,
        curves,
        true,
        [&|x| format!("{x:.0}"), &|y| format!("{y:.0}")],
    )
}

/// From positions and seconds, with time on a logarithmic scale.
#[cfg(feature = "internals")]
pub fn durations(title: &str, x_name: &str, curves: &[Curve]) -> Result<String> {
    let curves: Vec<_> = curves
        .iter()
        .map(|curve| curve.mapped(|(x, seconds)| (x, seconds.max(1e-8).log10())))
        .collect();
    draw(
        title,
        [x_name, ""],
        &curves,
        false,
        [&|x| format!("{x:.0}"), &|exponent| {
            duration(10f64.powf(*exponent))
        }],
    )
}

/// From quantiles and seconds, with the tail stretched and time on a logarithmic scale.
pub fn percentiles(title: &str, curves: &[Curve]) -> Result<String> {
    let stretch =
        |(quantile, seconds): (f64, f64)| (-(1.0 - quantile).log10(), seconds.max(1e-8).log10());
    let curves: Vec<_> = curves.iter().map(|curve| curve.mapped(stretch)).collect();
    let percent = |nines: &f64| {
        format!(
            "{:.*}%",
            (nines.ceil() as usize).saturating_sub(1),
            100.0 - 100.0 * 10f64.powf(-nines)
        )
    };
    draw(
        title,
        ["percentile", ""],
        &curves,
        false,
        [&percent, &|exponent| duration(10f64.powf(*exponent))],
    )
}

fn draw(
    title: &str,
    [x_name, y_name]: [&str; 2],
    curves: &[Curve],
    includes_zero: bool,
    labels: [&dyn Fn(&f64) -> String; 2],
) -> Result<String> {
    let range = |axis: fn(&(f64, f64)) -> f64| {
        let values = curves
            .iter()
            .flat_map(|curve| &curve.points)
            .map(axis)
            .chain(includes_zero.then_some(0.0));
        let (low, high) = values
            .fold(None, |range: Option<(f64, f64)>, value| {
                Some(range.map_or((value, value), |(low, high)| {
                    (low.min(value), high.max(value))
                }))
            })
            .unwrap_or_default();
        low..high + (high - low).max(1.0) * 0.04
    };
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 20))
        .margin(12)
        .x_label_area_size(42)
        .y_label_area_size(78)
        .build_cartesian_2d(range(|point| point.0), range(|point| point.1))?;
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0)
        .bold_line_style(RGBColor(225, 225, 225))
        .label_style(("sans-serif", 14))
        .x_labels(7)
        .y_labels(8);
    mesh.x_desc(x_name)
        .y_desc(y_name)
        .x_label_formatter(labels[0])
        .y_label_formatter(labels[1])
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
    drop((chart, area));
    Ok(svg)
}
