//! What a source says the time was, and how sure it is.

use super::{Raw, Stamp};

/// Where a source's own time comes from. Durations are in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PeerVariables {
    /// Zero for a reference clock.
    pub stratum: u8,
    /// What we give as our reference id while following it.
    pub reference_id: [u8; 4],
    pub root_delay: f64,
    pub root_dispersion: f64,
    /// Whether it would lead us if both were orphans.
    pub outranks_us: bool,
}

/// The source's clock `C` read `time` at `at`. Durations are in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample<C> {
    pub at: Stamp<Raw>,
    pub time: Stamp<C>,
    pub delay: f64,
    pub dispersion: f64,
    /// When the next sample is due.
    pub interval: f64,
    /// The sign of a leap second announced for the end of the month.
    pub leap_warning: i8,
    pub peer_variables: PeerVariables,
}

impl<C: Copy> Sample<C> {
    /// A sample from a reference clock that reports every second.
    pub fn direct(at: Stamp<Raw>, time: Stamp<C>, dispersion: f64) -> Self {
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

    pub fn with_time<D>(self, time: Stamp<D>) -> Sample<D> {
        let Self {
            at,
            delay,
            dispersion,
            interval,
            leap_warning,
            peer_variables,
            ..
        } = self;
        Sample {
            at,
            time,
            delay,
            dispersion,
            interval,
            leap_warning,
            peer_variables,
        }
    }
}

/// The sign that NTP's leap indicator stands for.
pub fn leap_sign(indicator: i32) -> i8 {
    match indicator {
        1 => 1,
        2 => -1,
        _ => 0,
    }
}
