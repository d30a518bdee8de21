//! The clock disciplines, which estimate true time and the oscillator's frequency from a series of
//! measurements. `clock.discipline` chooses between a bank of Kalman filters and NTPv4's loop.
//!
//! A discipline only estimates. The caller slews the served clock to the estimate, and works out
//! the error bound without it.

mod kalman;
mod ntp;

use super::filter::Estimate;
use crate::config::{Clock, DisciplineKind};
use crate::time::{Line, Raw, Stamp, Steady};

/// The sources gave `time` when the oscillator read `at`.
#[derive(Clone, Copy, Debug)]
pub struct Measurement {
    pub at: Stamp<Raw>,
    pub time: Stamp<Steady>,
    /// The standard deviation of the measurement's error, in seconds.
    pub deviation: f64,
    /// The seconds between the source's samples.
    pub interval: f64,
}

impl From<&Estimate> for Measurement {
    fn from(estimate: &Estimate) -> Self {
        Self {
            at: estimate.sample.at,
            time: estimate.sample.time,
            deviation: estimate.deviation,
            interval: estimate.sample.interval,
        }
    }
}

/// Each measurement goes to exactly one of `step`, `jump` and `update`, and the first to `step`.
pub trait Discipline: Send {
    /// Starts from the frequency that an earlier run saved. It is called before the clock is set.
    fn warm_start(&mut self, frequency: f64);

    /// Sets the phase to this measurement's at once, because the clock is being stepped.
    fn step(&mut self, measurement: Measurement);

    /// Takes a measurement that is right but does not continue the earlier ones, as after a change
    /// to a source with another systematic error.
    fn jump(&mut self, measurement: Measurement);

    /// Takes a measurement that continues the earlier ones.
    fn update(&mut self, measurement: Measurement);

    /// The line that the served clock should follow from `now`.
    fn target(&self, now: Stamp<Raw>) -> Line;

    /// The frequency correction, once it is known well enough to be saved for a warm start.
    fn settled_frequency(&self) -> Option<f64>;

    /// The log2 of the update interval in seconds, for a discipline that has one.
    fn time_constant(&self) -> Option<i8> {
        None
    }
}

/// The discipline that the settings choose.
pub fn new(settings: &Clock) -> Box<dyn Discipline> {
    match settings.discipline {
        DisciplineKind::Kalman => Box::new(kalman::KalmanBank::default()),
        DisciplineKind::Ntp => {
            Box::new(ntp::HybridLoop::new(settings.min_poll..=settings.max_poll))
        }
    }
}
