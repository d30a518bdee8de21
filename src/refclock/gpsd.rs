//! The samples that gpsd and satpulse send: chrony's SOCK datagram and ntpd's SHM segment.
//!
//! Both are C structures in native byte order. These are their layouts on 64-bit Linux.

use std::ops::Range;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::time::LeapIndicator;
use crate::time::{NANOS, Real, Stamp, Utc, nanos};

/// "SOCK" in ASCII.
const SOCK_MAGIC: i32 = 0x534f_434b;
/// The greatest offset that is accepted, in seconds. At about 127 years, it fits in a `Stamp`.
const MAX_SOCK_OFFSET: f64 = 4e9;
const VALID_MICROS: Range<i64> = 0..1_000_000;
/// A sample up to this long before a whole second marks that second, and not the one before.
const MAX_EARLY_NANOS: i64 = NANOS / 10;

/// A sample of either kind: the host's clock read `host` when the reference clock read `time`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comparison {
    pub host: Stamp<Real>,
    pub time: Stamp<Utc>,
    /// Whether the sample is a bare PPS edge, so that the whole seconds of `time` mean nothing.
    pub is_pulse: bool,
    /// The sign of an announced leap second, or zero for none.
    pub leap_warning: i8,
    /// The sender's estimate of its error, in seconds.
    pub error: f64,
}

impl Comparison {
    /// The time, on the host's clock, at which the second that this sample marks began.
    pub fn pulse(&self) -> Stamp<Real> {
        let past_second = self.time.plus_nanos(MAX_EARLY_NANOS).subsecond_nanos() - MAX_EARLY_NANOS;
        self.host.plus_nanos(-past_second)
    }
}

/// A datagram of the SOCK protocol.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SockSample {
    /// The host's time, as a `struct timeval`.
    seconds: i64,
    micros: i64,
    /// True time minus the host's, in seconds. For a bare PPS edge it is the host's fraction of a
    /// second at the edge, which has the opposite sign.
    offset: f64,
    /// Nonzero for a bare PPS edge.
    pulse: i32,
    /// NTP's leap indicator.
    leap: i32,
    padding: i32,
    magic: i32,
}

impl SockSample {
    /// A sample that gives the whole time, as gpsd's do.
    pub fn new(host: Stamp<Real>, time: Stamp<Utc>) -> Self {
        Self {
            seconds: host.whole_seconds(),
            micros: host.subsecond_nanos() / 1000,
            offset: time.since(host.as_utc()),
            magic: SOCK_MAGIC,
            ..Self::default()
        }
    }

    /// Returns `None` for a datagram with the wrong length or magic number, or an absurd value.
    pub fn parse(datagram: &[u8]) -> Option<Comparison> {
        let sample = Self::read_from_bytes(datagram).ok()?;
        let is_valid = sample.magic == SOCK_MAGIC
            && VALID_MICROS.contains(&sample.micros)
            && sample.offset.abs() < MAX_SOCK_OFFSET;
        if !is_valid {
            return None;
        }
        let host = Stamp::<Real>::from_parts(sample.seconds, sample.micros * 1000);
        let is_pulse = sample.pulse != 0;
        let offset = if is_pulse {
            -sample.offset
        } else {
            sample.offset
        };
        // The whole seconds are converted apart, so that a large offset loses no more precision.
        let offset_nanos = offset.trunc() as i64 * NANOS + nanos(offset.fract());
        Some(Comparison {
            host,
            time: host.as_utc().plus_nanos(offset_nanos),
            is_pulse,
            leap_warning: leap_sign(sample.leap),
            error: 0.0,
        })
    }
}

/// The contents of an SHM segment. ntpd calls the `time_` fields the clock timestamp, and the
/// `host_` fields the receive timestamp.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ShmRecord {
    /// In mode 1 the writer increments `count` before and after each write, to reveal a torn read.
    mode: i32,
    count: i32,
    time_seconds: i64,
    time_micros: i32,
    padding: i32,
    host_seconds: i64,
    host_micros: i32,
    /// NTP's leap indicator.
    leap: i32,
    /// The log2 of the sample's precision in seconds.
    precision: i32,
    samples: i32,
    valid: i32,
    time_nanos: i32,
    host_nanos: i32,
    spare: [i32; 9],
}

impl ShmRecord {
    /// A record with a precision of about a microsecond, as for a PPS edge.
    pub fn new(host: Stamp<Real>, time: Stamp<Utc>) -> Self {
        let host_nanos = host.subsecond_nanos() as i32;
        let time_nanos = time.subsecond_nanos() as i32;
        Self {
            mode: 1,
            time_seconds: time.whole_seconds(),
            time_micros: time_nanos / 1000,
            time_nanos,
            host_seconds: host.whole_seconds(),
            host_micros: host_nanos / 1000,
            host_nanos,
            precision: -20,
            ..Self::default()
        }
    }

    /// Returns `None` if the record is malformed, or its writer is not synchronised.
    pub fn comparison(&self) -> Option<Comparison> {
        let is_valid = VALID_MICROS.contains(&self.time_micros.into())
            && VALID_MICROS.contains(&self.host_micros.into());
        if !is_valid || self.leap == LeapIndicator::Unsynchronised as i32 {
            return None;
        }
        // Old writers do not set the nanosecond fields, so those count only if they agree.
        let has_nanos = self.time_nanos / 1000 == self.time_micros
            && self.host_nanos / 1000 == self.host_micros;
        let subsecond_nanos = |micros: i32, nanos: i32| {
            if has_nanos {
                i64::from(nanos)
            } else {
                i64::from(micros) * 1000
            }
        };
        let host_nanos = subsecond_nanos(self.host_micros, self.host_nanos);
        let time_nanos = subsecond_nanos(self.time_micros, self.time_nanos);
        Some(Comparison {
            host: Stamp::from_parts(self.host_seconds, host_nanos),
            time: Stamp::from_parts(self.time_seconds, time_nanos),
            is_pulse: false,
            leap_warning: leap_sign(self.leap),
            // The error is twice the stated precision, because serial time that claims half a
            // second can be a whole second late.
            error: 2f64.powi(self.precision.clamp(-30, -1) + 1),
        })
    }
}

/// The sign of the leap second that gpsd's `leap` field announces. The field holds a leap
/// indicator, and any other value announces nothing.
fn leap_sign(field: i32) -> i8 {
    match u8::try_from(field) {
        Ok(bits @ ..=LeapIndicator::MASK) => LeapIndicator::from_bits(bits).sign(),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_sign_convention_marks_the_same_pulse() {
        let host = Stamp::from_parts(100, 300_000_250);
        let whole_time = SockSample::new(host, Stamp::from_parts(86_500, 0));
        let bare_pulse = SockSample {
            offset: 0.300_000_25,
            pulse: 1,
            ..whole_time
        };
        for sample in [whole_time, bare_pulse] {
            assert_eq!(SockSample::parse(sample.as_bytes()).unwrap().pulse(), host);
        }
    }

    #[test]
    fn malformed_datagrams_are_refused() {
        let good = SockSample::new(Stamp::new(0), Stamp::new(0));
        assert!(SockSample::parse(&good.as_bytes()[1..]).is_none());
        for bad in [
            SockSample { magic: 0, ..good },
            SockSample {
                offset: f64::NAN,
                ..good
            },
            SockSample { micros: -1, ..good },
        ] {
            assert!(SockSample::parse(bad.as_bytes()).is_none());
        }
    }
}
