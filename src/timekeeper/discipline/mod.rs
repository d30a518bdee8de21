//! The clock disciplines, which estimate true time and the oscillator's frequency from a series of
//! measurements. `clock.discipline` chooses between a bank of Kalman filters and NTPv4's loop.
//!
//! A discipline only estimates. The caller slews the served clock to the estimate, and works out
//! the error bound without it.

mod kalman;
mod ntp;

use super::filter::Estimate;
use crate::config::source::SourceId;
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

/// One sample of one source that agrees with the clock. Durations are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub source: SourceId,
    pub measurement: Measurement,
    /// The standard deviation of the noise of the source's better samples.
    pub typical_deviation: f64,
    /// The likely size of the error that all its samples share, such as a path's asymmetry.
    pub fixed_error: f64,
    /// The sample's maximum error.
    pub radius: f64,
    /// The least round-trip delay of the path; nothing for a reference clock.
    pub path_delay: Option<f64>,
    /// Whether the source has a say in what time it is. If not, it only helps to keep the rate.
    pub may_define_time: bool,
    pub is_system_peer: bool,
}

/// A discipline is told of the system peer's measurements, each by exactly one of `step`,
/// `resynchronise`, `jump` and `update`, and the first by `step`. It is also told of every
/// truechimer's samples, by `observe`. NTPv4's loop steers by the former, and the Kalman filters
/// by the latter.
pub trait Discipline: Send {
    /// Starts from the frequency that an earlier run saved. It is called before the clock is set.
    fn warm_start(&mut self, frequency: f64);

    /// Sets the phase to this measurement's at once, because the clock is being stepped.
    fn step(&mut self, measurement: Measurement);

    /// Takes a measurement that has shown the clock to be wrong, by too little for a step.
    fn resynchronise(&mut self, measurement: Measurement);

    /// Takes a measurement that is right but does not continue the earlier ones, as after a change
    /// to a source with another systematic error.
    fn jump(&mut self, _measurement: Measurement) {}

    /// Takes a measurement that continues the earlier ones.
    fn update(&mut self, _measurement: Measurement) {}

    fn observe(&mut self, _observation: Observation) {}

    /// Lets the discipline notice that its samples have stopped. It is called about once a second.
    fn advance(&mut self, _now: Stamp<Raw>) {}

    /// The standard deviation of the target's error, for a discipline that can tell.
    fn likely_error(&self, _now: Stamp<Raw>) -> Option<f64> {
        None
    }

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
        DisciplineKind::Kalman => Box::new(kalman::KalmanDiscipline::default()),
        DisciplineKind::Ntp => {
            Box::new(ntp::HybridLoop::new(settings.min_poll..=settings.max_poll))
        }
    }
}
