//! Summaries and exports of histograms of nanoseconds.

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use serde::{Deserialize, Serialize};

pub fn new() -> Histogram<u64> {
    #[expect(clippy::expect_used, reason = "the bounds are constants")]
    Histogram::new_with_max(1 << 50, 2).expect("valid bounds")
}

/// In seconds.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Summary {
    pub count: u64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Summary {
    pub fn of(histogram: &Histogram<u64>) -> Self {
        let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|share| histogram.value_at_quantile(share) as f64 / 1e9);
        Self {
            count: histogram.len(),
            p50,
            p90,
            p99,
            p999,
            max,
        }
    }
}

impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [p50, p90, p99, p999, max] =
            [self.p50, self.p90, self.p99, self.p999, self.max].map(crate::text::duration);
        write!(
            f,
            "p50 {p50}, p90 {p90}, p99 {p99}, p99.9 {p999}, max {max}"
        )
    }
}

/// Quantiles that close in on 1, as far as the count supports, each with its value in seconds.
pub fn percentile_curve(histogram: &Histogram<u64>) -> Vec<(f64, f64)> {
    let tails = (0..=60).map(|step| 10f64.powf(-f64::from(step) / 10.0));
    let supported = tails.take_while(|tail| tail * histogram.len() as f64 >= 1.0);
    supported
        .map(|tail| {
            (
                1.0 - tail,
                histogram.value_at_quantile(1.0 - tail) as f64 / 1e9,
            )
        })
        .collect()
}

/// Four bins to each doubling: the top of each in seconds, with its count.
pub fn bins(histogram: &Histogram<u64>) -> Vec<(f64, u64)> {
    let mut bins = std::collections::BTreeMap::new();
    for entry in histogram.iter_recorded() {
        let bin = (4.0 * (entry.value_iterated_to().max(1) as f64).log2()).ceil() as i32;
        *bins.entry(bin).or_default() += entry.count_at_value();
    }
    bins.into_iter()
        .map(|(bin, count)| (2f64.powf(f64::from(bin) / 4.0) / 1e9, count))
        .collect()
}

/// One stretch of an interval log.
pub struct Interval {
    pub tag: &'static str,
    pub start: SystemTime,
    pub length: Duration,
    pub histogram: Histogram<u64>,
}

/// An HdrHistogram interval log, whose maxima are in milliseconds as its tools expect.
pub fn interval_log(intervals: impl IntoIterator<Item = Interval>) -> Result<Vec<u8>> {
    let (mut log, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    let mut writer = IntervalLogWriterBuilder::new()
        .add_comment("values are in nanoseconds")
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut log, &mut serializer)?;
    for interval in intervals {
        let start = interval
            .start
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let tag = Tag::new(interval.tag).filter(|_| !interval.tag.is_empty());
        writer
            .write_histogram(&interval.histogram, start, interval.length, tag)
            .map_err(|error| anyhow!("{error}"))?;
    }
    Ok(log)
}
