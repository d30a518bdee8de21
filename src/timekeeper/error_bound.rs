//! Where true time must be: the ground of the error bound.
//!
//! It assumes only that each accepted sample was right to within its radius, and that the
//! oscillator stays within its tolerance of its recent mean rate. No discipline has a part in it,
//! so a discipline that goes astray widens the bound and cannot break it.

use std::collections::VecDeque;

use crate::time::{Line, Raw, Stamp, Steady};

/// The most that an unmeasured oscillator is taken to be off.
pub const MAX_FREQUENCY: f64 = 500e-6;
const HISTORY: usize = 64;
const HISTORY_SPACING: f64 = 16.0;

/// True time at `at` was within `radius` of `time`.
#[derive(Clone, Copy, Debug)]
pub struct TimeInterval {
    pub at: Stamp<Raw>,
    pub time: Stamp<Steady>,
    pub radius: f64,
}

pub struct ErrorBound {
    fix: TimeInterval,
    history: VecDeque<TimeInterval>,
    frequency: f64,
    frequency_radius: f64,
    tolerance: f64,
}

impl ErrorBound {
    pub fn new(fix: TimeInterval, tolerance: f64) -> Self {
        Self {
            fix,
            history: [fix].into(),
            frequency: 0.0,
            frequency_radius: MAX_FREQUENCY,
            tolerance,
        }
    }

    pub fn centre(&self) -> Line {
        Line {
            at: self.fix.at,
            time: self.fix.time,
            frequency: self.frequency,
        }
    }

    pub fn radius_at(&self, at: Stamp<Raw>) -> f64 {
        self.fix.radius + self.growth_from(self.frequency) * at.since(self.fix.at).abs()
    }

    /// How fast true time can leave a clock that runs at `frequency`.
    pub fn growth_from(&self, frequency: f64) -> f64 {
        self.tolerance + self.frequency_radius + (frequency - self.frequency).abs()
    }

    pub fn admits(&self, fix: &TimeInterval) -> bool {
        self.centre().offset_of(fix.at, fix.time).abs() <= self.radius_at(fix.at) + fix.radius
    }

    pub fn update(&mut self, fix: TimeInterval) {
        let radius_from =
            |old: &TimeInterval| (old.radius + fix.radius) / fix.at.since(old.at).max(1e-9);
        let best = self
            .history
            .iter()
            .min_by(|a, b| radius_from(a).total_cmp(&radius_from(b)));
        if let Some(old) = best.filter(|old| radius_from(old) < MAX_FREQUENCY) {
            let nominal = Line {
                at: old.at,
                time: old.time,
                frequency: 0.0,
            };
            self.frequency = nominal.offset_of(fix.at, fix.time) / fix.at.since(old.at);
            self.frequency_radius = radius_from(old);
        }
        if self.history.front().is_none_or(|last| {
            fix.at.since(last.at) >= HISTORY_SPACING || fix.radius < last.radius / 2.0
        }) {
            self.history.truncate(HISTORY - 1);
            self.history.push_front(fix);
        }
        self.fix = fix;
    }
}
