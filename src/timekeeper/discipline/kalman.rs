//! A bank of two-state Kalman filters, each assuming a different wander of the oscillator.
//!
//! Their estimates are averaged by how well each has lately predicted the measurements. So the
//! bank needs no tuning, and shifts to a quicker filter when the temperature swings.

use super::{Discipline, Measurement};
use crate::time::{Line, Raw, Stamp};
use crate::timekeeper::error_bound::MAX_FREQUENCY;

/// Random walks of frequency from 1e-12 to 1e-6 in a second, a factor of 1.5 apart.
const FILTERS: usize = 35;
const LEAST_WANDER: f64 = 1e-12;
const WANDER_RATIO: f64 = 1.5;
/// The number of measurements over which predictions are remembered.
const MEMORY: f64 = 2000.0;
/// A filter never falls so far behind, in log likelihood, that it cannot soon lead again.
const MAX_HANDICAP: f64 = 30.0;
const GATE_SIGMAS: f64 = 4.0;
/// After this many outliers in a row it is the estimate that is wrong.
const MAX_OUTLIERS: u32 = 4;
const COLD_FREQUENCY_DEVIATION: f64 = 100e-6;
const WARM_FREQUENCY_DEVIATION: f64 = 2e-6;

/// Phase and frequency are relative to the bank's line.
#[derive(Clone, Copy, Default)]
struct Filter {
    phase: f64,
    frequency: f64,
    phase_variance: f64,
    covariance: f64,
    frequency_variance: f64,
    handicap: f64,
}

impl Filter {
    fn predict(&mut self, elapsed: f64, wander: f64) {
        let walk = wander * wander * elapsed;
        self.phase += self.frequency * elapsed;
        self.phase_variance +=
            elapsed * (2.0 * self.covariance + elapsed * (self.frequency_variance + walk / 3.0));
        self.covariance += elapsed * (self.frequency_variance + walk / 2.0);
        self.frequency_variance += walk;
    }

    fn correct(&mut self, phase: f64, variance: f64) {
        let (miss, total) = (phase - self.phase, self.phase_variance + variance);
        // Student's likelihood, so that one bad measurement cannot crown a filter.
        self.handicap = self.handicap * (1.0 - 1.0 / MEMORY)
            + 0.5 * total.ln()
            + 15.5 * (miss * miss / total / 30.0).ln_1p();
        self.phase += self.phase_variance / total * miss;
        self.frequency += self.covariance / total * miss;
        self.frequency_variance =
            (self.frequency_variance - self.covariance.powi(2) / total).max(0.0);
        self.covariance *= variance / total;
        self.phase_variance *= variance / total;
    }
}

pub struct Bank {
    /// The weighted estimate as of the last measurement.
    line: Line,
    filters: [Filter; FILTERS],
    weights: [f64; FILTERS],
    outliers: u32,
    updates: u32,
}

impl Default for Bank {
    fn default() -> Self {
        let filter = Filter {
            frequency_variance: COLD_FREQUENCY_DEVIATION.powi(2),
            ..Filter::default()
        };
        let weights = [1.0 / FILTERS as f64; FILTERS];
        Self {
            line: Line::default(),
            filters: [filter; FILTERS],
            weights,
            outliers: 0,
            updates: 0,
        }
    }
}

impl Bank {
    fn mean(&self, filters: &[Filter], value: impl Fn(&Filter) -> f64) -> f64 {
        filters
            .iter()
            .zip(self.weights)
            .map(|(filter, weight)| weight * value(filter))
            .sum()
    }

    fn reweigh(&mut self) {
        let least = self
            .filters
            .iter()
            .map(|filter| filter.handicap)
            .fold(f64::MAX, f64::min);
        for (filter, weight) in self.filters.iter_mut().zip(&mut self.weights) {
            filter.handicap = (filter.handicap - least).min(MAX_HANDICAP);
            *weight = (-filter.handicap).exp();
        }
        let total: f64 = self.weights.iter().sum();
        self.weights.iter_mut().for_each(|weight| *weight /= total);
    }

    /// Moves the line to the weighted estimate at `at`, which keeps the filters' numbers small.
    fn recentre(&mut self, at: Stamp<Raw>) {
        let old = self.line;
        let frequency = old.frequency + self.mean(&self.filters, |filter| filter.frequency);
        let time = old
            .time_at(at)
            .plus(self.mean(&self.filters, |filter| filter.phase));
        self.line = Line {
            at,
            time,
            frequency: frequency.clamp(-MAX_FREQUENCY, MAX_FREQUENCY),
        };
        let moved = exact_offset(&old, at, time);
        for filter in &mut self.filters {
            filter.phase -= moved;
            filter.frequency -= self.line.frequency - old.frequency;
        }
    }

    fn set_phase(&mut self, measurement: Measurement, added_frequency_variance: f64) {
        self.line = Line {
            at: measurement.at,
            time: measurement.time,
            ..self.line
        };
        self.outliers = 0;
        for filter in &mut self.filters {
            *filter = Filter {
                phase_variance: measurement.deviation.powi(2),
                frequency_variance: filter.frequency_variance + added_frequency_variance,
                handicap: filter.handicap,
                ..Filter::default()
            };
        }
    }
}

/// Unlike `Line::offset_of`, this keeps fractions of a nanosecond.
fn exact_offset(line: &Line, at: Stamp<Raw>, time: Stamp<crate::time::Steady>) -> f64 {
    Line {
        frequency: 0.0,
        ..*line
    }
    .offset_of(at, time)
        - line.frequency * at.since(line.at)
}

impl Discipline for Bank {
    fn warm_start(&mut self, frequency: f64) {
        self.line.frequency = frequency;
        self.filters
            .iter_mut()
            .for_each(|filter| filter.frequency_variance = WARM_FREQUENCY_DEVIATION.powi(2));
    }

    fn step(&mut self, measurement: Measurement) {
        self.set_phase(measurement, WARM_FREQUENCY_DEVIATION.powi(2));
    }

    /// The cause may have been a change of frequency, so that is doubted in proportion.
    fn jump(&mut self, measurement: Measurement) {
        let rate = self.line.offset_of(measurement.at, measurement.time)
            / measurement.at.since(self.line.at).max(1.0);
        self.set_phase(
            measurement,
            rate.abs().min(COLD_FREQUENCY_DEVIATION).powi(2),
        );
    }

    fn update(&mut self, measurement: Measurement) {
        let elapsed = measurement.at.since(self.line.at);
        let phase = exact_offset(&self.line, measurement.at, measurement.time);
        let variance = measurement.deviation.powi(2);
        let mut filters = self.filters;
        for (filter, index) in filters.iter_mut().zip(0..) {
            filter.predict(elapsed, LEAST_WANDER * WANDER_RATIO.powi(index));
        }
        let predicted = self.mean(&filters, |filter| filter.phase);
        let spread = self.mean(&filters, |filter| {
            filter.phase_variance + (filter.phase - predicted).powi(2)
        });
        if (phase - predicted).powi(2) > GATE_SIGMAS.powi(2) * (spread + variance) {
            self.outliers += 1;
            if self.outliers >= MAX_OUTLIERS {
                self.jump(measurement);
                self.filters
                    .iter_mut()
                    .for_each(|filter| filter.handicap = 0.0);
            }
            return;
        }
        filters
            .iter_mut()
            .for_each(|filter| filter.correct(phase, variance));
        (self.filters, self.outliers, self.updates) = (filters, 0, self.updates.saturating_add(1));
        self.reweigh();
        self.recentre(measurement.at);
    }

    fn target(&self, _now: Stamp<Raw>) -> Line {
        self.line
    }

    fn settled_frequency(&self) -> Option<f64> {
        let variance = self.mean(&self.filters, |filter| filter.frequency_variance);
        (self.updates >= 8 && variance < WARM_FREQUENCY_DEVIATION.powi(2))
            .then_some(self.line.frequency)
    }
}
