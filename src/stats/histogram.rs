//! Summaries and exports of histograms of nanoseconds.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use serde::{Deserialize, Serialize};

use crate::text::duration;

/// The largest value that a histogram holds: about 13 days.
const MAX_NANOS: u64 = 1 << 50;
const SIGNIFICANT_DIGITS: u8 = 2;
/// The percentile curve has this many points to each tenfold shrinking of the tail.
const POINTS_PER_DECADE: u32 = 10;
/// The percentile curve ends at 99.9999%.
const MAX_DECADES: u32 = 6;
const BINS_PER_DOUBLING: f64 = 4.0;

/// An empty histogram of nanoseconds.
pub fn new() -> Histogram<u64> {
    #[expect(clippy::expect_used, reason = "the bounds are constants")]
    Histogram::new_with_max(MAX_NANOS, SIGNIFICANT_DIGITS).expect("valid bounds")
}

fn seconds_at_quantile(histogram: &Histogram<u64>, quantile: f64) -> f64 {
    histogram.value_at_quantile(quantile) as f64 / 1e9
}

/// A histogram's count, and its main percentiles in seconds.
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
        Self {
            count: histogram.len(),
            p50: seconds_at_quantile(histogram, 0.5),
            p90: seconds_at_quantile(histogram, 0.9),
            p99: seconds_at_quantile(histogram, 0.99),
            p999: seconds_at_quantile(histogram, 0.999),
            max: seconds_at_quantile(histogram, 1.0),
        }
    }
}

impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "p50 {}, p90 {}, p99 {}, p99.9 {}, max {}",
            duration(self.p50),
            duration(self.p90),
            duration(self.p99),
            duration(self.p999),
            duration(self.max)
        )
    }
}

/// Quantiles that close in on 1, as far as the count supports, each with its value in seconds.
pub fn percentile_curve(histogram: &Histogram<u64>) -> Vec<(f64, f64)> {
    let mut curve = Vec::new();
    for step in 0..=MAX_DECADES * POINTS_PER_DECADE {
        let tail = 10f64.powf(-f64::from(step) / f64::from(POINTS_PER_DECADE));
        let values_in_tail = tail * histogram.len() as f64;
        if values_in_tail < 1.0 {
            break;
        }
        let quantile = 1.0 - tail;
        curve.push((quantile, seconds_at_quantile(histogram, quantile)));
    }
    curve
}

/// Regroups the values into logarithmic bins. Returns the upper edge, in seconds, and the count of
/// each bin that is not empty.
pub fn bins(histogram: &Histogram<u64>) -> Vec<(f64, u64)> {
    let mut counts = BTreeMap::new();
    for entry in histogram.iter_recorded() {
        let nanos = entry.value_iterated_to().max(1) as f64;
        let bin = (BINS_PER_DOUBLING * nanos.log2()).ceil() as i32;
        *counts.entry(bin).or_default() += entry.count_at_value();
    }
    let upper_edge = |bin: i32| 2f64.powf(f64::from(bin) / BINS_PER_DOUBLING) / 1e9;
    counts
        .into_iter()
        .map(|(bin, count)| (upper_edge(bin), count))
        .collect()
}

/// One entry of an interval log.
pub struct Interval {
    /// The name of the series that the entry belongs to, or empty for none.
    pub tag: &'static str,
    pub start: SystemTime,
    pub length: Duration,
    pub histogram: Histogram<u64>,
}

/// Writes an HdrHistogram interval log, whose maxima are in milliseconds as its tools expect.
pub fn interval_log(intervals: impl IntoIterator<Item = Interval>) -> Result<Vec<u8>> {
    let mut log = Vec::new();
    let mut serializer = V2DeflateSerializer::new();
    let mut writer = IntervalLogWriterBuilder::new()
        .add_comment("values are in nanoseconds")
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut log, &mut serializer)?;
    for interval in intervals {
        let start = interval
            .start
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let tag = match interval.tag {
            "" => None,
            name => Tag::new(name),
        };
        writer
            .write_histogram(&interval.histogram, start, interval.length, tag)
            .map_err(|error| anyhow!("{error}"))?;
    }
    Ok(log)
}
