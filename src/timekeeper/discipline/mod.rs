//! The disciplines, which turn measurements into the line that the served clock is to follow.

mod kalman;
mod ntp;

use crate::config::{Clock, DisciplineKind};
use crate::time::{Line, Raw, Stamp, Steady};

/// The time at `at`, with its likely error in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Measurement {
    pub at: Stamp<Raw>,
    pub time: Stamp<Steady>,
    pub deviation: f64,
    /// Seconds between the source's samples.
    pub interval: f64,
}

pub trait Discipline: Send {
    /// Takes a saved frequency, before the first measurement.
    fn warm_start(&mut self, frequency: f64);

    /// The clock has been set to this measurement.
    fn step(&mut self, measurement: Measurement);

    /// Takes a measurement that is right but does not continue the earlier ones.
    fn jump(&mut self, measurement: Measurement);

    fn update(&mut self, measurement: Measurement);

    fn target(&self, now: Stamp<Raw>) -> Line;

    /// The oscillator's frequency, once it is known well enough to be saved.
    fn settled_frequency(&self) -> Option<f64>;

    /// The log2 of the update interval, where there is one.
    fn time_constant(&self) -> Option<i8> {
        None
    }
}

pub fn new(settings: &Clock) -> Box<dyn Discipline> {
    match settings.discipline {
        DisciplineKind::Kalman => Box::new(kalman::Bank::default()),
        DisciplineKind::Ntp => Box::new(ntp::Loop::new(settings.min_poll..=settings.max_poll)),
    }
}
