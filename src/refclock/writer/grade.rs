//! Works out how far another program's samples can be trusted, and how often they come.
//!
//! Neither SHM nor SOCK says reliably whether a sample is from a pulse or from a serial message,
//! which can be a second late: gpsd before 3.24 claims a microsecond for both, and hands SHM units
//! out in the order of its devices. But serial time jitters far more than a pulse does. Durations
//! are in seconds.

use std::collections::VecDeque;
use std::path::Path;

use crate::config::source::INTERRUPT_ERROR;
use crate::refclock::pulse_wiring::{USB_ERROR, names_usb_port};
use crate::time::noise::NoiseEstimator;
use crate::time::sample::Sample;
use crate::time::{Raw, Stamp, Steady};

/// The time that gpsd takes from serial messages is late by anything up to this.
pub const SERIAL_TIME_ERROR: f64 = 1.0;
/// The error that follows from gpsd's claim of a microsecond.
const GPSD_DEFAULT_CLAIM: f64 = 1e-6;
/// The most jitter that passes for a pulse: where gpsd usually puts one, and where it seldom does.
const MAX_PULSE_JITTER: f64 = 1e-3;
const MAX_JITTER_OF_UNLIKELY_PULSE: f64 = 50e-6;
/// A pulse that jitters more than this is taken to have come over USB.
const MAX_INTERRUPT_JITTER: f64 = 150e-6;
/// It takes this many samples to judge their jitter.
const MIN_SAMPLES: usize = 4;

/// How many gaps between samples are kept, and the fewest among which one may be an outage.
const KEPT_GAPS: usize = 8;
const MIN_GAPS_WITH_OUTAGE: usize = 3;
/// The interval that is assumed until there is a gap to measure, and the longest that is believed.
const FIRST_INTERVAL: f64 = 16.0;
const MAX_INTERVAL: f64 = 1024.0;

/// What a writer's address suggests that it carries.
#[derive(Clone, Copy, PartialEq)]
pub enum Channel {
    SerialTime,
    /// SHM unit 0, where gpsd puts serial time and other writers put anything.
    FirstUnit,
    UsuallySerialTime,
    UsuallyPulses,
    UsbPulses,
}

impl Channel {
    /// gpsd gives a serial port two units, for its messages and then its pulse, and a PPS device
    /// one. So a unit's number is only a hint.
    pub fn of_unit(unit: u8) -> Self {
        match unit {
            0 => Self::FirstUnit,
            _ if unit.is_multiple_of(2) => Self::UsuallySerialTime,
            _ => Self::UsuallyPulses,
        }
    }

    /// gpsd names its sockets `chrony.DEVICE.sock` and `chrony.clk.DEVICE.sock`.
    pub fn of_socket(path: &Path) -> Self {
        if path.to_string_lossy().contains(".clk.") {
            Self::SerialTime
        } else if names_usb_port(path) {
            Self::UsbPulses
        } else {
            Self::UsuallyPulses
        }
    }
}

pub struct Grade {
    channel: Channel,
    noise: NoiseEstimator,
    samples: usize,
    /// Whether the jitter is, or has lately been, too much for a pulse.
    pub is_too_jittery: bool,
    last_at: Option<Stamp<Raw>>,
    gaps: VecDeque<f64>,
}

impl Grade {
    pub fn new(channel: Channel) -> Self {
        Self {
            channel,
            noise: NoiseEstimator::default(),
            samples: 0,
            is_too_jittery: false,
            last_at: None,
            gaps: VecDeque::new(),
        }
    }

    /// Takes a sample, whose dispersion is the writer's own claim, and returns its likely most
    /// error. Returns `None` if it is not later than the last.
    pub fn add(&mut self, sample: &Sample<Steady>) -> Option<f64> {
        if let Some(last_at) = self.last_at {
            if sample.at <= last_at {
                return None;
            }
            self.gaps.truncate(KEPT_GAPS - 1);
            self.gaps.push_front(sample.at.since(last_at));
        }
        self.last_at = Some(sample.at);
        self.noise.add(sample.at, sample.time);
        self.samples = self.samples.saturating_add(1);
        Some(self.error(sample.dispersion))
    }

    fn error(&mut self, claim: f64) -> f64 {
        let max_jitter = match self.channel {
            Channel::SerialTime => return claim.max(SERIAL_TIME_ERROR),
            Channel::FirstUnit if (GPSD_DEFAULT_CLAIM..INTERRUPT_ERROR).contains(&claim) => {
                return SERIAL_TIME_ERROR;
            }
            Channel::FirstUnit | Channel::UsuallySerialTime => MAX_JITTER_OF_UNLIKELY_PULSE,
            Channel::UsuallyPulses => MAX_PULSE_JITTER,
            Channel::UsbPulses => USB_ERROR,
        };
        let jitter = self.noise.deviation();
        // It must fall well below the limit again, so that borderline serial time never passes.
        let hysteresis = if self.is_too_jittery { 0.5 } else { 1.0 };
        self.is_too_jittery = jitter > hysteresis * max_jitter.max(claim);
        if self.is_too_jittery || self.samples < MIN_SAMPLES {
            claim.max(SERIAL_TIME_ERROR)
        } else if self.channel == Channel::UsbPulses || jitter > MAX_INTERRUPT_JITTER {
            claim.max(USB_ERROR)
        } else {
            claim.max(INTERRUPT_ERROR)
        }
    }

    /// The longest of the recent gaps between samples, leaving out one that may be an outage.
    pub fn interval(&self) -> f64 {
        let mut gaps = Vec::from(self.gaps.clone());
        gaps.sort_by(f64::total_cmp);
        if gaps.len() >= MIN_GAPS_WITH_OUTAGE {
            gaps.pop();
        }
        gaps.last()
            .map_or(FIRST_INTERVAL, |gap| gap.round().clamp(1.0, MAX_INTERVAL))
    }
}
