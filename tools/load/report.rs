//! A run as one HTML page with its plots inside.

use anyhow::Result;

use super::score::Outcome;
use crate::stats::plot::{self, Curve};

pub fn page(outcome: &Outcome) -> Result<String> {
    let rates = |name: &str, rate: fn(&super::score::Stretch) -> f64| {
        Curve::new(
            name,
            outcome
                .timeline
                .iter()
                .map(|stretch| (stretch.at, rate(stretch))),
        )
    };
    let plots = [
        plot::linear(
            "Rate",
            ["seconds", "a second"],
            &[
                rates("sent", |stretch| stretch.sent),
                rates("replies", |stretch| stretch.replies),
            ],
        )?,
        plot::percentiles(
            "Round trip",
            &[Curve::new(
                "round trip",
                outcome.round_trip_percentiles.clone(),
            )],
        )?,
        plot::percentiles(
            "Size of the offset",
            &[Curve::new("offset", outcome.offset_percentiles.clone())],
        )?,
    ];
    // The text holds only numbers and an address, so none of it needs escaping.
    Ok(format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
         <title>tockd-load: {0}</title>\n\
         <style>body{{font-family:system-ui;max-width:800px;margin:2em auto}}\
         svg{{max-width:100%;height:auto}}pre{{white-space:pre-wrap}}</style>\n\
         <h1>tockd-load: {0}</h1>\n<pre>{outcome}</pre>\n{1}\n</html>\n",
        outcome.server,
        plots.join("\n")
    ))
}
