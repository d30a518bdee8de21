//! The properties in which kinds of source differ: the column types of the table of kinds.
//! Durations are in seconds.

/// What uncalibrated interrupt latency can add to a pulse's timestamp.
pub const INTERRUPT_ERROR: f64 = 20e-6;

/// Where a kind of source gets its time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// Hardware on this machine, or a program that reads such hardware.
    ReferenceClock(Identity),
    /// A pulse that says when seconds begin, and leaves it to the other sources to say which.
    BarePulse(Identity),
    /// The host's own clock, which the timekeeper's thread reads once a second.
    HostClock(HostClock, Identity),
    /// Another NTP server, whose packets give the stratum and the reference id.
    Network(AssociationMode),
}

/// What this server says of itself while it follows a source (RFC 5905 section 7.3).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Identity {
    pub reference_id: [u8; 4],
    /// This server's stratum, which is one more than the source's.
    pub stratum: u8,
}

impl Identity {
    /// The identity of a stratum-1 server.
    pub(super) const fn primary(reference_id: &[u8; 4]) -> Self {
        Self {
            reference_id: *reference_id,
            stratum: 1,
        }
    }
}

/// How far the host's clock is trusted as a source.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HostClock {
    /// Another daemon disciplines it, and it counts while the kernel calls it synchronised.
    Disciplined,
    /// It is served whatever it says, and is not known to be UTC.
    Undisciplined,
}

/// This server's part in an association with a network source.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AssociationMode {
    Client,
    SymmetricActive,
    SymmetricPassive,
    BroadcastClient,
}

/// How late a timecode's on-time mark arrives, and how well that is known. The `delay` and
/// `error` options override these. A serial receiver's PPS signal, where it has one, replaces them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timing {
    /// The delay that is assumed when the operator gives none.
    pub usual_delay: f64,
    /// The error bound that goes with `usual_delay`.
    pub uncalibrated_error: f64,
    /// The error bound once the operator has given the delay.
    pub calibrated_error: f64,
}

impl Timing {
    /// For a kind whose driver delivers whole samples, each with its own error bound.
    pub(super) const NO_TIMECODE: Self = Self {
        usual_delay: 0.0,
        uncalibrated_error: 0.0,
        calibrated_error: 0.0,
    };

    /// The delay to correct for, given the one that the operator configured.
    pub fn delay(&self, configured_delay: Option<f64>) -> f64 {
        configured_delay.unwrap_or(self.usual_delay)
    }

    /// The error bound that is left after that correction.
    pub fn error(&self, configured_delay: Option<f64>) -> f64 {
        match configured_delay {
            Some(_) => self.calibrated_error,
            None => self.uncalibrated_error,
        }
    }
}

/// What a source must meet to be a candidate for selection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fitness {
    /// The fewest samples that its clock filter must have had.
    pub min_samples: usize,
    /// How long it may take over its first sample before that raises an alarm.
    pub acquisition_time: f64,
}

impl Fitness {
    /// This is enough to find a receiver's baud rate and number its pulses.
    const USUAL_ACQUISITION_TIME: f64 = 30.0;

    /// Only their scatter bounds a reference clock's samples, and it takes several to measure.
    pub(super) const REFERENCE_CLOCK: Self = Self {
        min_samples: 4,
        acquisition_time: Self::USUAL_ACQUISITION_TIME,
    };
    pub(super) const HOST_CLOCK: Self = Self {
        min_samples: 1,
        acquisition_time: Self::USUAL_ACQUISITION_TIME,
    };
    pub(super) const NETWORK: Self = Self {
        min_samples: 3,
        acquisition_time: Self::USUAL_ACQUISITION_TIME,
    };
}

/// How a kind of source gives notice of a leap second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LeapNotice {
    /// Every sample has a warning flag, so a clear flag is a vote against a leap second. This
    /// suits only a code that warns for at least the whole last day.
    Flag,
    /// Only a message with the leap second's date counts. Until one comes, the source abstains.
    /// A code that warns late, as DCF77 does, uses this, and its decoder sends `LeapAnnounced`.
    DatedMessage,
}

/// The clock source field of the system status word that `ntpq` reads (RFC 1305 appendix B).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ClockSourceCode {
    LowFrequencyRadio = 2,
    Satellite = 4,
    LocalNet = 5,
    Ntp = 6,
}
