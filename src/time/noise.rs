//! Estimates the standard deviation of a source's measurement noise.
//!
//! Each sample is compared with the straight line between its two neighbours. That residual is a
//! second difference of phase, so the oscillator's offset and frequency error drop out of it. The
//! variance is a slow mean of the squared residuals, held near a quick estimate from their upper
//! quartile, so that it is smooth, ignores outliers and still follows a real change.

use std::collections::VecDeque;

use crate::time::{Raw, Stamp, Steady};

/// The number of residuals that are kept.
const WINDOW: usize = 32;
/// With fewer residuals than this an outlier cannot be told from the rest, so the largest is used.
const MIN_RESIDUALS_FOR_QUARTILE: usize = 8;
/// The upper quartile of a normal variable's absolute value, in standard deviations.
const UPPER_QUARTILE_SIGMAS: f64 = 1.15;
/// A squared residual counts for at most this multiple of the quartile's variance: three sigmas.
const MAX_SQUARED_RESIDUAL_RATIO: f64 = 9.0;
/// The slow mean's time constant, in windows of residuals.
const MEAN_WINDOWS: usize = 8;
/// The slow mean stays within this factor of the quartile's variance, which is a factor of two in
/// the deviation.
const MAX_VARIANCE_RATIO: f64 = 4.0;
/// The floor on the deviation, in seconds: the resolution of a timestamp.
const MIN_DEVIATION: f64 = 1e-9;
/// A deviation from n residuals may be too low by a factor of 1 + this / n². That is 9 for two
/// residuals, 1.5 for eight, and 1.03 for a full window.
const SMALL_SAMPLE_MARGIN: f64 = 32.0;

#[derive(Clone, Copy)]
struct Point {
    at: Stamp<Raw>,
    time: Stamp<Steady>,
}

impl Point {
    /// The seconds that the source has gained on the oscillator since an earlier point.
    fn phase_since(self, earlier: Self) -> f64 {
        self.time
            .plus_nanos(earlier.at.nanos_since(self.at))
            .since(earlier.time)
    }
}

#[derive(Default)]
pub struct NoiseEstimator {
    /// The last two samples.
    previous: Option<Point>,
    before_previous: Option<Point>,
    /// The absolute residuals in seconds, newest first.
    residuals: VecDeque<f64>,
    variance: f64,
}

impl NoiseEstimator {
    /// The standard deviation of the noise, in seconds.
    pub fn deviation(&self) -> f64 {
        self.variance.sqrt().max(MIN_DEVIATION)
    }

    /// The deviation with a margin for resting on few residuals, for use in an error bound.
    pub fn upper_deviation(&self) -> f64 {
        let count = self.residuals.len().max(2);
        self.deviation() * (1.0 + SMALL_SAMPLE_MARGIN / count.pow(2) as f64)
    }

    /// Adds a sample, which must be later than the last.
    pub fn add(&mut self, at: Stamp<Raw>, time: Stamp<Steady>) {
        let point = Point { at, time };
        if let Some(first) = self.before_previous
            && let Some(middle) = self.previous
        {
            self.add_residual(residual(first, middle, point));
        }
        self.before_previous = self.previous.replace(point);
    }

    fn add_residual(&mut self, residual: f64) {
        self.residuals.truncate(WINDOW - 1);
        self.residuals.push_front(residual);
        let count = self.residuals.len();
        if count < MIN_RESIDUALS_FOR_QUARTILE {
            let largest = self.residuals.iter().copied().fold(0.0, f64::max);
            self.variance = largest.powi(2);
            return;
        }
        let robust_variance = (self.upper_quartile() / UPPER_QUARTILE_SIGMAS).powi(2);
        let clipped = residual
            .powi(2)
            .min(MAX_SQUARED_RESIDUAL_RATIO * robust_variance);
        let mean = self.variance + (clipped - self.variance) / (MEAN_WINDOWS * count) as f64;
        self.variance = mean.clamp(
            robust_variance / MAX_VARIANCE_RATIO,
            robust_variance * MAX_VARIANCE_RATIO,
        );
    }

    fn upper_quartile(&self) -> f64 {
        let mut residuals = Vec::from(self.residuals.clone());
        let rank = residuals.len() * 3 / 4;
        let (_, quartile, _) = residuals.select_nth_unstable_by(rank, f64::total_cmp);
        *quartile
    }
}

/// The distance in seconds of `middle` from the line between the other two points. All three
/// points' noise adds to it, so it is scaled down to have the deviation of one point's.
fn residual(first: Point, middle: Point, last: Point) -> f64 {
    let fraction = middle.at.since(first.at) / last.at.since(first.at);
    let interpolated = fraction * last.phase_since(first);
    let noise_gain = (1.0 + fraction.powi(2) + (1.0 - fraction).powi(2)).sqrt();
    (middle.phase_since(first) - interpolated).abs() / noise_gain
}
