//! The timekeeper's input (events) and its output for the log (notices).

use crate::config::source::{Source, SourceId};
use crate::time::leap_file::LeapTable;
use crate::time::sample::Sample;
use crate::time::{Real, Stamp, Utc};

/// Something that happened. The time at which it did is passed beside it.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A reading of the host's clock, which serves as a guess until a source gives the time.
    System(Stamp<Real>),
    Source(SourceId, SourceEvent),
    /// The leap file has been loaded or reloaded.
    Leaps(LeapTable),
    /// A reload has switched the leap file off.
    NoLeaps,
    /// A reload has added a source, which gets the next number.
    SourceAdded(Box<Source>),
    SourceRemoved(SourceId),
    /// The oscillator's frequency correction, as the last run saved it.
    Frequency(f64),
    /// The machine has woken from suspension, during which the raw clock stood still.
    Resumed,
}

/// What a driver has to tell of its source.
#[derive(Clone, Debug, PartialEq)]
pub enum SourceEvent {
    /// An edge, of either polarity, came in on the source's pulse input.
    Pulse,
    /// A read of the source's serial port returned these bytes.
    Serial(Vec<u8>),
    /// The source's serial port has been found to run at this baud rate.
    Baud(u32),
    /// The source's pulses have been found to come through a USB adapter.
    Usb,
    /// A source has given the whole time.
    Sample(Sample<Utc>),
    /// The source's earlier samples no longer count.
    Lost,
}

/// A line for the log, which the timekeeper cannot write itself.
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
