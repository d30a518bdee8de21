//! What the timekeeper hears, and what it has to say.

use crate::time::leap_file::LeapTable;
use crate::time::sample::Sample;
use crate::time::{Real, Stamp, Utc};

/// Sources are numbered from zero.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// The host's clock read this.
    System(Stamp<Real>),
    Pulse(usize),
    Serial(usize, Vec<u8>),
    Baud(usize, u32),
    /// A source that knows the whole time has given it.
    Sample(usize, Sample<Utc>),
    /// What the source said before no longer counts.
    Lost(usize),
    Leaps(LeapTable),
    /// The oscillator's frequency as the last run left it.
    Frequency(f64),
    /// The machine slept, so the oscillator stood still.
    Resumed,
}

impl Event {
    pub fn source(&self) -> Option<usize> {
        match *self {
            Self::Pulse(source)
            | Self::Serial(source, _)
            | Self::Baud(source, _)
            | Self::Sample(source, _)
            | Self::Lost(source) => Some(source),
            Self::System(_) | Self::Leaps(_) | Self::Frequency(_) | Self::Resumed => None,
        }
    }
}

/// A line for the log.
#[derive(Clone, Debug, PartialEq)]
pub enum Notice {
    Info(String),
    Warning(String),
}

impl Notice {
    pub fn level_and_text(&self) -> (log::Level, &str) {
        match self {
            Self::Info(text) => (log::Level::Info, text),
            Self::Warning(text) => (log::Level::Warn, text),
        }
    }
}
