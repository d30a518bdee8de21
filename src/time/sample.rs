//! A sample: one measurement of a source's time against the oscillator, with its error terms.

use super::{Raw, Stamp};

/// What a source says of its own synchronisation: NTP's peer variables (RFC 1305 section 3.2).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PeerVariables {
    /// The source's stratum, which is zero for a reference clock.
    pub stratum: u8,
    /// The reference id that this server gives while it follows the source.
    pub reference_id: [u8; 4],
    /// The round-trip delay from the source to its reference clock, in seconds.
    pub root_delay: f64,
    /// The source's maximum error relative to its reference clock, in seconds.
    pub root_dispersion: f64,
    /// Whether the source would lead, and this server follow, if both were in orphan mode.
    pub outranks_us: bool,
}

/// How a sample was measured, which decides what is known of its error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SampleKind {
    /// Read from a reference clock. Its error has no hard bound.
    ReferenceClock,
    /// Measured over a network. Half the delay bounds its error (RFC 1305 appendix H).
    RoundTrip,
}

/// The source's clock, on timescale `C`, read `time` when the oscillator read `at`.
///
/// NTP keeps a sample as an offset from the local clock. This pair of readings has the advantage
/// that it stays valid when the served clock is stepped or slewed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample<C> {
    pub at: Stamp<Raw>,
    pub time: Stamp<C>,
    /// The round-trip delay to the source in seconds, which is zero for a reference clock.
    pub delay: f64,
    /// The measurement's maximum error in seconds, apart from that due to the delay.
    pub dispersion: f64,
    /// The seconds until the next sample is due.
    pub interval: f64,
    /// The sign of a leap second announced for the end of the month, or zero for none.
    pub leap_warning: i8,
    pub peer_variables: PeerVariables,
}

impl<C: Copy> Sample<C> {
    /// A sample from a reference clock, which has no round trip and reports every second.
    pub fn from_reference_clock(at: Stamp<Raw>, time: Stamp<C>, dispersion: f64) -> Self {
        Self {
            at,
            time,
            delay: 0.0,
            dispersion,
            interval: 1.0,
            leap_warning: 0,
            peer_variables: PeerVariables::default(),
        }
    }

    pub fn kind(&self) -> SampleKind {
        if self.delay > 0.0 {
            SampleKind::RoundTrip
        } else {
            SampleKind::ReferenceClock
        }
    }

    /// The same sample with another `time`, which may be on another timescale.
    pub fn with_time<D>(self, time: Stamp<D>) -> Sample<D> {
        Sample {
            at: self.at,
            time,
            delay: self.delay,
            dispersion: self.dispersion,
            interval: self.interval,
            leap_warning: self.leap_warning,
            peer_variables: self.peer_variables,
        }
    }
}
