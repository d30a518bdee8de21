//! Keeps an interval that must contain true time, from which the root distance is worked out.
//!
//! This is the correctness interval of RFC 1305 appendix H, with the oscillator's frequency bounded
//! by measurement. It assumes only that each accepted sample was right to within its radius, and
//! that the oscillator stays within its tolerance of its recent mean frequency. The discipline has
//! no part in it, so a discipline that goes astray widens the root distance and cannot break it.

use std::collections::VecDeque;

use crate::time::{Line, Raw, Stamp, Steady};

/// The greatest frequency error that an oscillator is assumed to have: 500 ppm, as in ntpd.
pub const MAX_FREQUENCY: f64 = 500e-6;
/// The number of past intervals that are kept. With their spacing, it sets how recent the "recent
/// mean frequency" is: about 17 minutes, or 64 polls of a slower source.
const HISTORY_LENGTH: usize = 64;
/// The seconds between the past intervals that are kept.
const HISTORY_SPACING: f64 = 16.0;
/// The floor, in seconds, on the time between two intervals, which is used as a divisor.
const MIN_BASELINE: f64 = 1e-9;

/// True time was within `radius` seconds of `time` when the oscillator read `at`.
#[derive(Clone, Copy, Debug)]
pub struct TimeInterval {
    pub at: Stamp<Raw>,
    pub time: Stamp<Steady>,
    pub radius: f64,
}

impl TimeInterval {
    /// The oscillator's mean frequency correction between the two intervals' centres.
    fn frequency_since(&self, earlier: &Self) -> f64 {
        let nominal = Line::nominal(earlier.at, earlier.time);
        nominal.offset_of(self.at, self.time) / self.at.since(earlier.at)
    }

    /// The maximum error of [`Self::frequency_since`].
    fn frequency_radius_since(&self, earlier: &Self) -> f64 {
        (earlier.radius + self.radius) / self.at.since(earlier.at).max(MIN_BASELINE)
    }
}

/// The last accepted interval, and the means to extrapolate it to other instants.
pub struct ErrorBound {
    latest: TimeInterval,
    /// Past intervals against which the frequency is measured, newest first.
    history: VecDeque<TimeInterval>,
    /// The oscillator's recent mean frequency is within `frequency_radius` of `frequency`.
    frequency: f64,
    frequency_radius: f64,
    /// How far the oscillator's frequency may wander from its recent mean.
    tolerance: f64,
}

impl ErrorBound {
    /// Starts from one interval, with the frequency as yet unmeasured.
    pub fn new(first: TimeInterval, tolerance: f64) -> Self {
        Self {
            latest: first,
            history: [first].into(),
            frequency: 0.0,
            frequency_radius: MAX_FREQUENCY,
            tolerance,
        }
    }

    /// The line that the centre of the bound follows.
    pub fn centre(&self) -> Line {
        Line {
            at: self.latest.at,
            time: self.latest.time,
            frequency: self.frequency,
        }
    }

    /// The seconds by which an interval's centre is ahead of the bound's.
    pub fn offset_of(&self, interval: &TimeInterval) -> f64 {
        self.centre().offset_of(interval.at, interval.time)
    }

    /// The most that true time can differ from the centre at `at`, in seconds.
    pub fn radius_at(&self, at: Stamp<Raw>) -> f64 {
        let age = at.since(self.latest.at).abs();
        self.latest.radius + self.max_frequency_error(self.frequency) * age
    }

    /// How fast true time can diverge from a clock that runs at `frequency`, in seconds a second.
    pub fn max_frequency_error(&self, frequency: f64) -> f64 {
        self.tolerance + self.frequency_radius + (frequency - self.frequency).abs()
    }

    /// Whether `interval` and the bound can both be right.
    pub fn overlaps(&self, interval: &TimeInterval) -> bool {
        self.offset_of(interval).abs() <= self.radius_at(interval.at) + interval.radius
    }

    /// Restarts the bound from a newly accepted interval.
    pub fn update(&mut self, interval: TimeInterval) {
        self.measure_frequency(&interval);
        if self.is_worth_keeping(&interval) {
            self.history.truncate(HISTORY_LENGTH - 1);
            self.history.push_front(interval);
        }
        self.latest = interval;
    }

    /// Measures the frequency against whichever past interval bounds it most tightly.
    fn measure_frequency(&mut self, interval: &TimeInterval) {
        let radius = |past: &TimeInterval| interval.frequency_radius_since(past);
        let best = self
            .history
            .iter()
            .min_by(|a, b| radius(a).total_cmp(&radius(b)));
        if let Some(best) = best
            && radius(best) < MAX_FREQUENCY
        {
            self.frequency = interval.frequency_since(best);
            self.frequency_radius = radius(best);
        }
    }

    /// An interval joins the history when one is due, or sooner if it is much the narrower.
    fn is_worth_keeping(&self, interval: &TimeInterval) -> bool {
        self.history.front().is_none_or(|newest| {
            interval.at.since(newest.at) >= HISTORY_SPACING || interval.radius < newest.radius / 2.0
        })
    }
}
