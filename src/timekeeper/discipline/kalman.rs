//! The default discipline: a bank of Kalman filters, each of which assumes a different wander of
//! the oscillator. The method is known as multiple-model adaptive estimation.
//!
//! Each filter has two states, phase (s) and frequency (s/s). The frequency takes a random walk,
//! with a standard deviation of `wander` after one second, and the phase is its integral. So over
//! a time t, the transition matrix and the process noise are
//!
//! ```text
//! F = | 1  t |        Q = wander² · | t³/3  t²/2 |
//!     | 0  1 |                      | t²/2  t    |
//! ```
//!
//! A measurement observes the phase alone, with white noise whose deviation the clock filter gives.
//!
//! The bank's estimate is the mean of its filters', weighted by the likelihood of the recent
//! measurements under each. So the bank needs no tuning, and shifts to a quicker filter when the
//! temperature swings.

use super::{Discipline, Measurement};
use crate::time::{Line, Raw, Stamp, Steady};
use crate::timekeeper::error_bound::MAX_FREQUENCY;

/// The filters' wanders rise from `MIN_WANDER` by a factor of `WANDER_RATIO` each, to about 1e-6.
const FILTERS: usize = 35;
const MIN_WANDER: f64 = 1e-12;
const WANDER_RATIO: f64 = 1.5;
/// The time constant, in measurements, with which a filter's past likelihoods are forgotten.
const LIKELIHOOD_MEMORY: f64 = 2000.0;
/// The most that a filter can trail the best one in log likelihood, so that it can soon lead again.
const MAX_COST: f64 = 30.0;
/// The degrees of freedom of the Student's t distribution by which innovations are scored. Its
/// tails are heavier than the normal's, so one bad measurement cannot decide which filter leads.
const DEGREES_OF_FREEDOM: f64 = 30.0;
/// A measurement this many standard deviations from the bank's prediction is an outlier.
const OUTLIER_SIGMAS: f64 = 4.0;
/// After this many outliers in a row, it is the estimate that is taken to be wrong.
const MAX_CONSECUTIVE_OUTLIERS: u32 = 4;
/// The standard deviation of an unmeasured frequency: a common crystal's tolerance.
const COLD_FREQUENCY_DEVIATION: f64 = 100e-6;
/// The standard deviation of a saved frequency, which allows for a change of temperature since.
const WARM_FREQUENCY_DEVIATION: f64 = 2e-6;
/// The fewest updates before the frequency is saved, since the first noise estimates are rough.
const MIN_UPDATES_TO_SETTLE: u32 = 8;

/// One filter's state and covariance. Its phase and frequency are relative to the bank's line.
#[derive(Clone, Copy, Default)]
struct KalmanFilter {
    phase: f64,
    frequency: f64,
    phase_variance: f64,
    covariance: f64,
    frequency_variance: f64,
    /// The negative log likelihood of the recent measurements, less that of the best filter.
    cost: f64,
}

impl KalmanFilter {
    /// The time update, over `elapsed` seconds: x = Fx and P = FPFᵀ + Q.
    fn predict(&mut self, elapsed: f64, wander: f64) {
        let walk_variance = wander * wander * elapsed;
        self.phase += self.frequency * elapsed;
        self.phase_variance += elapsed
            * (2.0 * self.covariance + elapsed * (self.frequency_variance + walk_variance / 3.0));
        self.covariance += elapsed * (self.frequency_variance + walk_variance / 2.0);
        self.frequency_variance += walk_variance;
    }

    /// The measurement update, for a measured `phase` whose noise has this variance.
    fn correct(&mut self, phase: f64, noise_variance: f64) {
        let innovation = phase - self.phase;
        let innovation_variance = self.phase_variance + noise_variance;
        self.score(innovation, innovation_variance);

        let phase_gain = self.phase_variance / innovation_variance;
        let frequency_gain = self.covariance / innovation_variance;
        self.phase += phase_gain * innovation;
        self.frequency += frequency_gain * innovation;

        // The floor keeps rounding from making a variance negative.
        self.frequency_variance =
            (self.frequency_variance - self.covariance.powi(2) / innovation_variance).max(0.0);
        self.covariance *= noise_variance / innovation_variance;
        self.phase_variance *= noise_variance / innovation_variance;
    }

    /// Adds an innovation's negative log likelihood under Student's t distribution to the cost,
    /// leaving out the constant term.
    fn score(&mut self, innovation: f64, variance: f64) {
        let squared_sigmas = innovation * innovation / variance;
        self.cost = self.cost * (1.0 - 1.0 / LIKELIHOOD_MEMORY)
            + 0.5 * variance.ln()
            + (DEGREES_OF_FREEDOM + 1.0) / 2.0 * (squared_sigmas / DEGREES_OF_FREEDOM).ln_1p();
    }
}

pub struct KalmanBank {
    /// The weighted estimate as of the last measurement that was used.
    line: Line,
    /// The filters, in order of rising wander.
    filters: [KalmanFilter; FILTERS],
    /// The probability that each filter's wander is the right one. The weights sum to one.
    weights: [f64; FILTERS],
    consecutive_outliers: u32,
    updates: u32,
}

impl Default for KalmanBank {
    fn default() -> Self {
        let filter = KalmanFilter {
            frequency_variance: COLD_FREQUENCY_DEVIATION.powi(2),
            ..KalmanFilter::default()
        };
        Self {
            line: Line::default(),
            filters: [filter; FILTERS],
            weights: [1.0 / FILTERS as f64; FILTERS],
            consecutive_outliers: 0,
            updates: 0,
        }
    }
}

impl KalmanBank {
    fn weighted_mean(&self, filters: &[KalmanFilter], value: impl Fn(&KalmanFilter) -> f64) -> f64 {
        filters
            .iter()
            .zip(self.weights)
            .map(|(filter, weight)| weight * value(filter))
            .sum()
    }

    /// A copy of the filters, advanced to `at`. It is a copy so that an outlier changes nothing.
    fn predict(&self, at: Stamp<Raw>) -> [KalmanFilter; FILTERS] {
        let elapsed = at.since(self.line.at);
        let mut filters = self.filters;
        for (filter, index) in filters.iter_mut().zip(0..) {
            filter.predict(elapsed, MIN_WANDER * WANDER_RATIO.powi(index));
        }
        filters
    }

    /// The innovation gate. The prediction's variance includes the disagreement among the filters.
    fn is_outlier(&self, predicted: &[KalmanFilter], phase: f64, noise_variance: f64) -> bool {
        let mean = self.weighted_mean(predicted, |filter| filter.phase);
        let variance = self.weighted_mean(predicted, |filter| {
            filter.phase_variance + (filter.phase - mean).powi(2)
        });
        (phase - mean).powi(2) > OUTLIER_SIGMAS.powi(2) * (variance + noise_variance)
    }

    /// Drops an outlier. A run of them is followed as a jump, and the filters start level again.
    fn count_outlier(&mut self, measurement: Measurement) {
        self.consecutive_outliers += 1;
        if self.consecutive_outliers >= MAX_CONSECUTIVE_OUTLIERS {
            self.jump(measurement);
            for filter in &mut self.filters {
                filter.cost = 0.0;
            }
        }
    }

    /// Makes each weight proportional to its filter's likelihood.
    fn update_weights(&mut self) {
        let costs = self.filters.iter().map(|filter| filter.cost);
        let least_cost = costs.fold(f64::MAX, f64::min);
        for (filter, weight) in self.filters.iter_mut().zip(&mut self.weights) {
            filter.cost = (filter.cost - least_cost).min(MAX_COST);
            *weight = (-filter.cost).exp();
        }
        let total: f64 = self.weights.iter().sum();
        for weight in &mut self.weights {
            *weight /= total;
        }
    }

    /// Moves the line to the weighted estimate at `at`, and makes the filters' states relative to
    /// the new line. This keeps them small, and so precise in floating point.
    fn recentre(&mut self, at: Stamp<Raw>) {
        let old = self.line;
        let mean_phase = self.weighted_mean(&self.filters, |filter| filter.phase);
        let mean_frequency = self.weighted_mean(&self.filters, |filter| filter.frequency);
        self.line = Line {
            at,
            time: old.time_at(at).plus(mean_phase),
            frequency: (old.frequency + mean_frequency).clamp(-MAX_FREQUENCY, MAX_FREQUENCY),
        };
        let phase_change = exact_offset(&old, at, self.line.time);
        let frequency_change = self.line.frequency - old.frequency;
        for filter in &mut self.filters {
            filter.phase -= phase_change;
            filter.frequency -= frequency_change;
        }
    }

    /// Restarts every filter from the measurement's phase and the bank's frequency.
    fn reset_phase(&mut self, measurement: Measurement, added_frequency_variance: f64) {
        self.line.at = measurement.at;
        self.line.time = measurement.time;
        self.consecutive_outliers = 0;
        for filter in &mut self.filters {
            *filter = KalmanFilter {
                phase_variance: measurement.deviation.powi(2),
                frequency_variance: filter.frequency_variance + added_frequency_variance,
                cost: filter.cost,
                ..KalmanFilter::default()
            };
        }
    }
}

/// The same as [`Line::offset_of`], except that it keeps fractions of a nanosecond.
fn exact_offset(line: &Line, at: Stamp<Raw>, time: Stamp<Steady>) -> f64 {
    let from_nominal = Line::nominal(line.at, line.time).offset_of(at, time);
    from_nominal - line.frequency * at.since(line.at)
}

impl Discipline for KalmanBank {
    fn warm_start(&mut self, frequency: f64) {
        self.line.frequency = frequency;
        for filter in &mut self.filters {
            filter.frequency_variance = WARM_FREQUENCY_DEVIATION.powi(2);
        }
    }

    fn step(&mut self, measurement: Measurement) {
        self.reset_phase(measurement, WARM_FREQUENCY_DEVIATION.powi(2));
    }

    /// A change of frequency may have caused the jump, so the frequency becomes uncertain by as
    /// much as would explain it.
    fn jump(&mut self, measurement: Measurement) {
        let offset = self.line.offset_of(measurement.at, measurement.time);
        let elapsed = measurement.at.since(self.line.at).max(1.0);
        let frequency_deviation = (offset / elapsed).abs().min(COLD_FREQUENCY_DEVIATION);
        self.reset_phase(measurement, frequency_deviation.powi(2));
    }

    fn update(&mut self, measurement: Measurement) {
        let phase = exact_offset(&self.line, measurement.at, measurement.time);
        let noise_variance = measurement.deviation.powi(2);
        let predicted = self.predict(measurement.at);
        if self.is_outlier(&predicted, phase, noise_variance) {
            self.count_outlier(measurement);
            return;
        }
        self.filters = predicted;
        for filter in &mut self.filters {
            filter.correct(phase, noise_variance);
        }
        self.consecutive_outliers = 0;
        self.updates = self.updates.saturating_add(1);
        self.update_weights();
        self.recentre(measurement.at);
    }

    fn target(&self, _now: Stamp<Raw>) -> Line {
        self.line
    }

    /// The frequency has settled once it is as good as a warm start will assume it to be.
    fn settled_frequency(&self) -> Option<f64> {
        let variance = self.weighted_mean(&self.filters, |filter| filter.frequency_variance);
        let is_settled =
            self.updates >= MIN_UPDATES_TO_SETTLE && variance < WARM_FREQUENCY_DEVIATION.powi(2);
        is_settled.then_some(self.line.frequency)
    }
}
