//! The samples that gpsd and satpulse send by SOCK and SHM, in their 64-bit layouts.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::time::sample::leap_sign;
use crate::time::{NANOS, Real, Stamp, Utc, nanos};

const SOCK_MAGIC: i32 = 0x534f_434b;

/// The host's clock read `host` when the time was `time`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comparison {
    pub host: Stamp<Real>,
    pub time: Stamp<Utc>,
    /// Only the fraction of `time`'s second means anything.
    pub is_pulse: bool,
    pub leap_warning: i8,
    /// The sender's estimate of its error, in seconds.
    pub error: f64,
}

impl Comparison {
    /// When, on the host's clock, the second that this sample marks began.
    pub fn pulse(&self) -> Stamp<Real> {
        // A stamp a little before the second marks the coming one.
        let lead = NANOS / 10;
        self.host
            .plus_nanos(lead - self.time.plus_nanos(lead).nanos().rem_euclid(NANOS))
    }
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SockSample {
    seconds: i64,
    micros: i64,
    offset: f64,
    pulse: i32,
    leap: i32,
    padding: i32,
    magic: i32,
}

impl SockSample {
    pub fn new(host: Stamp<Real>, time: Stamp<Utc>) -> Self {
        let (seconds, micros) = (host.whole_seconds(), host.nanos().rem_euclid(NANOS) / 1000);
        Self {
            seconds,
            micros,
            offset: time.since(host.as_utc()),
            magic: SOCK_MAGIC,
            ..Self::default()
        }
    }

    pub fn parse(datagram: &[u8]) -> Option<Comparison> {
        let sample = Self::read_from_bytes(datagram).ok()?;
        let is_sane = sample.magic == SOCK_MAGIC
            && (0..1_000_000).contains(&sample.micros)
            && sample.offset.abs() < 4e9;
        is_sane.then_some(())?;
        let host = Stamp::<Real>::from_parts(sample.seconds, sample.micros * 1000);
        // A bare pulse gives the host's fraction of a second, which has the other sign.
        let offset = if sample.pulse == 0 {
            sample.offset
        } else {
            -sample.offset
        };
        Some(Comparison {
            host,
            time: host
                .as_utc()
                .plus_nanos(offset.trunc() as i64 * NANOS + nanos(offset.fract())),
            is_pulse: sample.pulse != 0,
            leap_warning: leap_sign(sample.leap),
            error: 0.0,
        })
    }
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ShmRecord {
    mode: i32,
    count: i32,
    time_seconds: i64,
    time_micros: i32,
    padding: i32,
    host_seconds: i64,
    host_micros: i32,
    leap: i32,
    precision: i32,
    samples: i32,
    valid: i32,
    time_nanos: i32,
    host_nanos: i32,
    spare: [i32; 9],
}

impl ShmRecord {
    pub fn new(host: Stamp<Real>, time: Stamp<Utc>) -> Self {
        let [host_nanos, time_nanos] =
            [host.nanos(), time.nanos()].map(|nanos| nanos.rem_euclid(NANOS) as i32);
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

    pub fn comparison(&self) -> Option<Comparison> {
        let is_sane = [self.time_micros, self.host_micros]
            .iter()
            .all(|micros| (0..1_000_000).contains(micros));
        // Old writers leave the nanosecond fields alone.
        let has_nanos = self.time_nanos / 1000 == self.time_micros
            && self.host_nanos / 1000 == self.host_micros;
        let fraction = |micros: i32, nanos: i32| {
            if has_nanos {
                i64::from(nanos)
            } else {
                i64::from(micros) * 1000
            }
        };
        (is_sane && self.leap != 3).then(|| Comparison {
            host: Stamp::from_parts(
                self.host_seconds,
                fraction(self.host_micros, self.host_nanos),
            ),
            time: Stamp::from_parts(
                self.time_seconds,
                fraction(self.time_micros, self.time_nanos),
            ),
            is_pulse: false,
            leap_warning: leap_sign(self.leap),
            // Serial time that claims half a second can be a whole one late.
            error: 2f64.powi(self.precision.clamp(-30, -1) + 1),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_sign_convention_marks_the_same_pulse() {
        let host = Stamp::from_parts(100, 300_000_250);
        let full = SockSample::new(host, Stamp::from_parts(86_500, 0));
        let bare = SockSample {
            offset: 0.300_000_25,
            pulse: 1,
            ..full
        };
        for sample in [full, bare] {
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
