//! A bank of Kalman filters, each of which assumes a different wander of the oscillator, with and
//! without a coloured error in the pulse. The method is known as multiple-model adaptive
//! estimation.
//!
//! The bank's estimate is the mean of its filters', weighted by the likelihood of the recent
//! measurements under each. So it needs no tuning, and shifts to a quicker filter when the
//! temperature swings.

use super::filter::{self, Combination, FREQUENCY, Innovation, KalmanFilter, PHASE};
use crate::time::{Line, Raw, Stamp, Steady};
use crate::timekeeper::error_bound::MAX_FREQUENCY;

/// The wanders rise from `MIN_WANDER`, a rubidium standard's, by a factor of `WANDER_RATIO` each,
/// to about 1e-6, a bare crystal's in a draught.
const WANDERS: i32 = 39;
const MIN_WANDER: f64 = 2e-14;
const WANDER_RATIO: f64 = 1.6;
/// The standard deviations of the coloured error that are tried, in seconds. A timing receiver's
/// pulse strays by several nanoseconds for many seconds together. A filter that knew only white
/// noise would take that for the oscillator's wander, and follow it.
const COLOURS: [f64; 2] = [0.0, 6e-9];
/// The time constant, in measurements, with which a filter's past likelihoods are forgotten.
const LIKELIHOOD_MEMORY: f64 = 2000.0;
/// The most that a filter can trail the best one in log likelihood, so that it can soon lead again.
const MAX_COST: f64 = 30.0;
/// The degrees of freedom of the Student's t distribution by which innovations are scored. Its
/// tails are heavier than the normal's, so one bad measurement cannot decide which filter leads.
const DEGREES_OF_FREEDOM: f64 = 30.0;
/// The standard deviation of the logarithm of a wander that comes from a back-test.
const BACK_TEST_SPREAD: f64 = 0.7;
/// A filter with less weight than this is left out of means, which saves time and changes nothing.
const NEGLIGIBLE_WEIGHT: f64 = 1e-12;

#[derive(Clone)]
struct Model {
    filter: KalmanFilter,
    /// The negative log likelihood of the recent measurements, less that of the best model.
    cost: f64,
    /// The probability that this model is the right one.
    weight: f64,
}

impl Model {
    /// Adds an innovation's negative log likelihood under Student's t distribution to the cost,
    /// leaving out the constant term.
    fn score(&mut self, innovation: Innovation) {
        let squared_sigmas = innovation.value.powi(2) / innovation.variance;
        self.cost = self.cost * (1.0 - 1.0 / LIKELIHOOD_MEMORY)
            + 0.5 * innovation.variance.ln()
            + (DEGREES_OF_FREEDOM + 1.0) / 2.0 * (squared_sigmas / DEGREES_OF_FREEDOM).ln_1p();
    }
}

#[derive(Clone)]
pub struct Bank {
    /// The weighted estimate of phase and frequency. The filters' own are relative to it, which
    /// keeps them small, and so precise in floating point.
    pub line: Line,
    models: Vec<Model>,
}

impl Bank {
    pub fn new() -> Self {
        let mut models = Vec::new();
        for colour in COLOURS {
            for step in 0..WANDERS {
                models.push(Model {
                    filter: KalmanFilter::new(MIN_WANDER * WANDER_RATIO.powi(step), colour),
                    cost: 0.0,
                    weight: 0.0,
                });
            }
        }
        let mut bank = Self {
            line: Line::default(),
            models,
        };
        bank.update_weights();
        bank
    }

    pub fn filters(&mut self) -> impl Iterator<Item = &mut KalmanFilter> {
        self.models.iter_mut().map(|model| &mut model.filter)
    }

    fn weighted(&self, value: impl Fn(&KalmanFilter) -> f64) -> f64 {
        self.models
            .iter()
            .filter(|model| model.weight > NEGLIGIBLE_WEIGHT)
            .map(|model| model.weight * value(&model.filter))
            .sum()
    }

    pub fn mean(&self, of: Combination<'_>) -> f64 {
        self.weighted(|filter| filter.mean(of))
    }

    /// The variance includes the disagreement among the filters.
    pub fn variance(&self, of: Combination<'_>) -> f64 {
        let mean = self.mean(of);
        self.weighted(|filter| filter.variance(of) + (filter.mean(of) - mean).powi(2))
    }

    /// The variance that the oscillator's wander adds to the phase in `elapsed` seconds.
    pub fn wander_variance(&self, elapsed: f64) -> f64 {
        self.weighted(|filter| filter.wander.powi(2)) * elapsed.abs().powi(3) / 3.0
    }

    /// A measured time as a phase: its offset from the line, with fractions of a nanosecond kept.
    pub fn phase_of(&self, at: Stamp<Raw>, time: Stamp<Steady>) -> f64 {
        exact_offset(&self.line, at, time)
    }

    /// Advances the filters to `at`, unless they are there already.
    pub fn predict(&mut self, at: Stamp<Raw>, offset_walks: &[f64]) {
        let elapsed = at.since(self.line.at);
        if elapsed <= 0.0 {
            return;
        }
        let colour_decay = filter::colour_decay(elapsed);
        for filter in self.filters() {
            filter.predict(elapsed, colour_decay, offset_walks);
        }
        self.recentre(at);
    }

    /// Lets a measurement count for and against each model, and leaves their states alone.
    pub fn score(&mut self, of: Combination<'_>, measured: f64, noise: f64) {
        for model in &mut self.models {
            model.score(Innovation {
                value: measured - model.filter.mean(of),
                variance: model.filter.variance(of) + noise,
            });
        }
        self.update_weights();
    }

    /// Corrects every filter by a measurement, and weighs each by how well it foresaw that.
    pub fn correct(&mut self, of: Combination<'_>, measured: f64, noise: f64) {
        for model in &mut self.models {
            let innovation = model.filter.correct(of, measured, noise);
            model.score(innovation);
        }
        self.update_weights();
        self.recentre(self.line.at);
    }

    /// Replaces the weights by ones that favour this wander.
    pub fn favour_wander(&mut self, wander: f64) {
        for model in &mut self.models {
            let log_ratio = (model.filter.wander / wander.max(MIN_WANDER)).ln();
            model.cost = 0.5 * (log_ratio / BACK_TEST_SPREAD).powi(2);
        }
        self.update_weights();
    }

    /// Gives every filter the bank's own phase and frequency, moved by these amounts.
    pub fn shift(&mut self, phase: f64, frequency: f64) {
        let means: Vec<_> = (0..self.models[0].filter.state.len())
            .map(|index| self.mean(&[(index, 1.0)]))
            .collect();
        for filter in self.filters() {
            filter.state.clone_from(&means);
            filter.state[PHASE] += phase;
            filter.state[FREQUENCY] += frequency;
        }
        self.recentre(self.line.at);
    }

    /// Makes each weight proportional to its model's likelihood.
    fn update_weights(&mut self) {
        let costs = self.models.iter().map(|model| model.cost);
        let least_cost = costs.fold(f64::MAX, f64::min);
        let floor = (-MAX_COST).exp();
        let mut total = 0.0;
        for model in &mut self.models {
            model.cost = (model.cost - least_cost).min(MAX_COST);
            model.weight = if model.cost < MAX_COST {
                (-model.cost).exp()
            } else {
                floor
            };
            total += model.weight;
        }
        for model in &mut self.models {
            model.weight /= total;
        }
    }

    /// Moves the line to the weighted estimate at `at`, where the filters must be.
    pub fn recentre(&mut self, at: Stamp<Raw>) {
        let old = self.line;
        let frequency = old.frequency + self.mean(&[(FREQUENCY, 1.0)]);
        self.line = Line {
            at,
            time: old.time_at(at).plus(self.mean(&[(PHASE, 1.0)])),
            frequency: frequency.clamp(-MAX_FREQUENCY, MAX_FREQUENCY),
        };
        let phase_change = exact_offset(&old, at, self.line.time);
        let frequency_change = self.line.frequency - old.frequency;
        for filter in self.filters() {
            filter.state[PHASE] -= phase_change;
            filter.state[FREQUENCY] -= frequency_change;
        }
    }
}

/// The same as [`Line::offset_of`], except that it keeps fractions of a nanosecond.
fn exact_offset(line: &Line, at: Stamp<Raw>, time: Stamp<Steady>) -> f64 {
    let from_nominal = Line::nominal(line.at, line.time).offset_of(at, time);
    from_nominal - line.frequency * at.since(line.at)
}
