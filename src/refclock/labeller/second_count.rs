//! Counts seconds by the oscillator, so that a numbering outlasts a gap in the pulses.

use crate::refclock::on_time_edge::PHASE_TOLERANCE;
use crate::refclock::pulse_train::MAX_FREQUENCY;
use crate::time::{Raw, Stamp};

/// How far the oscillator's frequency may move from its measured mean.
const MAX_WANDER: f64 = 50e-6;
/// The count is given up once it may be this many seconds out.
const MAX_ERROR: f64 = 0.2;

/// An on-time edge, and the steady second that it began.
#[derive(Clone, Copy)]
pub struct NumberedEdge {
    pub at: Stamp<Raw>,
    pub second: i64,
}

#[derive(Clone, Copy)]
pub struct SecondCount {
    first: NumberedEdge,
    pub last: NumberedEdge,
}

impl SecondCount {
    pub fn new(first: NumberedEdge) -> Self {
        Self { first, last: first }
    }

    /// The steady time at `at` in seconds, or `None` if the last edge is too long ago to tell.
    pub fn time_at(&self, at: Stamp<Raw>) -> Option<f64> {
        let span = self.last.at.since(self.first.at);
        let measured_error = 2.0 * PHASE_TOLERANCE / span + MAX_WANDER;
        let (rate, rate_error) = if span > 0.0 && measured_error < MAX_FREQUENCY {
            let seconds = (self.last.second - self.first.second) as f64;
            (seconds / span, measured_error)
        } else {
            (1.0, MAX_FREQUENCY)
        };
        let elapsed = at.since(self.last.at);
        (elapsed.abs() * rate_error < MAX_ERROR).then_some(self.last.second as f64 + elapsed * rate)
    }
}
