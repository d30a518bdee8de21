//! The snapshot: everything that a worker needs to turn a reading of the oscillator into the time
//! and the header fields of a reply.
//!
//! The timekeeper publishes it through a seqlock, which copies bytes. So its parts hold plain
//! integers where other types would hold a `Stamp`, an `Option` or a `bool`.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::calendar::DAY;
use super::timescale::{Leap, Timescale};
use super::{LeapIndicator, Line, NANOS, Raw, Stamp, Steady, Utc};

/// The root dispersion of an unsynchronised server, in seconds: NTP.MAXDISPERSE of RFC 1305.
const MAX_DISPERSION: f64 = 16.0;

/// The served clock: a [`Line`], plus a phase correction that is slewed in at a constant rate so
/// that time never jumps.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SlewedLine {
    /// The oscillator's reading at the start of the slew.
    start_raw_nanos: i64,
    /// The steady time at the start of the slew.
    start_time_nanos: i64,
    frequency: f64,
    /// The seconds that the slew adds in all.
    correction: f64,
    /// The seconds that the slew takes.
    slew_time: f64,
}

impl SlewedLine {
    /// A clock that starts on `line`, and is `correction` seconds ahead of it `slew_time` later.
    pub fn new(line: Line, correction: f64, slew_time: f64) -> Self {
        Self {
            start_raw_nanos: line.at.nanos(),
            start_time_nanos: line.time.nanos(),
            frequency: line.frequency,
            correction,
            slew_time,
        }
    }

    /// A clock that follows `line` exactly.
    pub fn without_slew(line: Line) -> Self {
        Self::new(line, 0.0, 0.0)
    }

    pub fn start(&self) -> Stamp<Raw> {
        Stamp::new(self.start_raw_nanos)
    }

    pub fn time_at(&self, raw: Stamp<Raw>) -> Stamp<Steady> {
        let elapsed = raw.since(self.start());
        let slew_progress = if elapsed >= self.slew_time {
            1.0
        } else {
            (elapsed / self.slew_time).max(0.0)
        };
        let nominal = Stamp::new(self.start_time_nanos).plus_nanos(raw.nanos_since(self.start()));
        nominal.plus(elapsed * self.frequency + slew_progress * self.correction)
    }
}

/// What replies say of the time's origin and quality: NTP's system variables (RFC 1305 section
/// 3.2). Durations are in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SystemVariables {
    pub root_delay: f64,
    /// The root dispersion at [`SlewedLine::start`].
    pub root_dispersion: f64,
    /// The growth of the root dispersion each second, which takes the place of NTP's skew rate φ.
    pub dispersion_rate: f64,
    /// The reference time, in Unix nanoseconds: when the clock was last corrected.
    pub reference_time: i64,
    /// The stratum, or zero if the clock is not synchronised.
    pub stratum: u32,
    pub reference_id: [u8; 4],
}

/// The state of the served clock, as the timekeeper publishes it. The default is unsynchronised.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Snapshot {
    clock: SlewedLine,
    system_variables: SystemVariables,
    /// The oscillator's reading, in nanoseconds, from which the snapshot reads as unsynchronised.
    /// This keeps a dead timekeeper from serving wrong time with confidence.
    expires: i64,
    /// The fields of the [`Timescale`]. A `leap_sign` of zero stands for no leap second.
    leaps_passed: i64,
    leap_midnight: i64,
    leap_sign: i32,
    /// Nonzero if the leap second is to be smeared.
    smear: u32,
}

/// What a client is told at one instant: the time, and the header fields of RFC 5905 section 7.3.
/// Durations are in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub time: Stamp<Utc>,
    pub leap: LeapIndicator,
    pub stratum: u8,
    pub reference_id: [u8; 4],
    /// The reference timestamp.
    pub reference_time: Stamp<Utc>,
    pub root_delay: f64,
    pub root_dispersion: f64,
}

impl Reading {
    pub fn is_synchronised(&self) -> bool {
        self.leap != LeapIndicator::Unsynchronised
    }

    /// The root distance: true time is promised to be within this many seconds of `time`
    /// (RFC 1305 appendix H).
    pub fn root_distance(&self) -> f64 {
        self.root_delay / 2.0 + self.root_dispersion
    }
}

impl Snapshot {
    /// A snapshot that tells the time by `clock`, but marks it as unsynchronised.
    pub fn unsynchronised(clock: SlewedLine, scale: Timescale, smear: bool) -> Self {
        Self {
            clock,
            leaps_passed: scale.leaps_passed,
            leap_midnight: scale.leap.map_or(0, |leap| leap.midnight),
            leap_sign: scale.leap.map_or(0, |leap| leap.sign as i32),
            smear: smear.into(),
            ..Self::default()
        }
    }

    /// The same clock, marked as synchronised until `expires`.
    pub fn synchronised(self, system_variables: SystemVariables, expires: Stamp<Raw>) -> Self {
        Self {
            system_variables,
            expires: expires.nanos(),
            ..self
        }
    }

    /// The seconds that the served clock gains on the oscillator each second, apart from any slew.
    pub fn frequency(&self) -> f64 {
        self.clock.frequency
    }

    /// The maximum error of [`Self::frequency`], or `None` if the clock is not synchronised.
    pub fn max_frequency_error(&self) -> Option<f64> {
        (self.system_variables.stratum > 0).then_some(self.system_variables.dispersion_rate)
    }

    /// What a client is told when the oscillator reads `raw`.
    pub fn read(&self, raw: Stamp<Raw>) -> Reading {
        let (time, leap) = self.utc_and_leap_indicator(self.clock.time_at(raw));
        let system = &self.system_variables;
        if system.stratum == 0 || raw.nanos() >= self.expires {
            return Reading {
                time,
                leap: LeapIndicator::Unsynchronised,
                stratum: 0,
                reference_id: [0; 4],
                reference_time: Stamp::new(0),
                root_delay: 0.0,
                root_dispersion: MAX_DISPERSION,
            };
        }
        let age = raw.since(self.clock.start()).abs();
        // The reference timestamp is put back by a second, so that it precedes the transmit
        // timestamp even if a leap second begins in between.
        let reference_time = Stamp::new(system.reference_time)
            .min(time)
            .plus_nanos(-NANOS);
        Reading {
            time,
            leap,
            stratum: system.stratum as u8,
            reference_id: system.reference_id,
            reference_time,
            root_delay: system.root_delay,
            root_dispersion: system.root_dispersion + system.dispersion_rate * age,
        }
    }

    fn utc_and_leap_indicator(&self, steady: Stamp<Steady>) -> (Stamp<Utc>, LeapIndicator) {
        let mut scale = Timescale {
            leaps_passed: self.leaps_passed,
            leap: None,
        };
        let without_leap = scale.utc(steady);
        if self.leap_sign == 0 {
            return (without_leap, LeapIndicator::NoWarning);
        }
        let leap = Leap {
            midnight: self.leap_midnight,
            sign: i64::from(self.leap_sign),
        };
        if self.smear != 0 {
            return (smeared(without_leap, leap), LeapIndicator::NoWarning);
        }
        scale.leap = Some(leap);
        let time = scale.utc(steady);
        (time, leap_indicator(time, leap))
    }
}

/// Spreads a leap second linearly over the 24 hours from the noon before it to the noon after.
fn smeared(without_leap: Stamp<Utc>, leap: Leap) -> Stamp<Utc> {
    let noon = Stamp::from_parts(leap.midnight - DAY / 2, 0);
    let progress = (without_leap.since(noon) / (DAY + leap.sign) as f64).clamp(0.0, 1.0);
    without_leap.plus(-progress * leap.sign as f64)
}

/// Warns of a leap second only on its own day, because old clients act at the next midnight.
fn leap_indicator(time: Stamp<Utc>, leap: Leap) -> LeapIndicator {
    let last_day = leap.midnight - DAY..leap.midnight;
    if !last_day.contains(&time.whole_seconds()) {
        LeapIndicator::NoWarning
    } else if leap.sign > 0 {
        LeapIndicator::Insert
    } else {
        LeapIndicator::Delete
    }
}

#[cfg(any(test, feature = "internals"))]
impl Snapshot {
    /// A stratum-1 snapshot that reads `unix` at raw time zero and never expires.
    pub fn example(unix: i64, leap: Option<Leap>, smear: bool) -> Snapshot {
        let line = Line::nominal(Stamp::new(0), Stamp::from_parts(unix, 0));
        let scale = Timescale {
            leaps_passed: 0,
            leap,
        };
        let system_variables = SystemVariables {
            root_dispersion: 2e-6,
            dispersion_rate: 15e-6,
            reference_time: unix * NANOS,
            stratum: 1,
            reference_id: *b"GPS\0",
            ..SystemVariables::default()
        };
        Snapshot::unsynchronised(SlewedLine::without_slew(line), scale, smear)
            .synchronised(system_variables, Stamp::new(i64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(snapshot: &Snapshot, seconds: i64) -> Reading {
        snapshot.read(Stamp::from_parts(seconds, 0))
    }

    #[test]
    fn an_expired_snapshot_is_unsynchronised() {
        let mut snapshot = Snapshot::example(1000, None, false);
        snapshot.expires = 4 * NANOS;
        assert_eq!(read(&snapshot, 3).leap, LeapIndicator::NoWarning);
        assert_eq!(read(&snapshot, 4).leap, LeapIndicator::Unsynchronised);
        assert_eq!(read(&snapshot, 4).stratum, 0);
    }

    #[test]
    fn the_warning_covers_the_last_day_and_the_leap_second() {
        let midnight = 2 * DAY;
        let snapshot = Snapshot::example(0, Some(Leap { midnight, sign: 1 }), false);
        assert_eq!(
            read(&snapshot, midnight - DAY - 1).leap,
            LeapIndicator::NoWarning
        );
        assert_eq!(read(&snapshot, midnight - DAY).leap, LeapIndicator::Insert);

        let during = read(&snapshot, midnight);
        assert_eq!(during.time, Stamp::from_parts(midnight - 1, 0));
        assert_eq!(during.leap, LeapIndicator::Insert);

        let after = read(&snapshot, midnight + 1);
        assert_eq!(after.time, Stamp::from_parts(midnight, 0));
        assert_eq!(after.leap, LeapIndicator::NoWarning);
    }

    #[test]
    fn a_smear_runs_from_noon_to_noon_without_a_warning() {
        for sign in [1, -1] {
            let leap = Leap {
                midnight: DAY,
                sign,
            };
            let snapshot = Snapshot::example(0, Some(leap), true);
            let lag = |seconds| Stamp::from_parts(seconds, 0).since(read(&snapshot, seconds).time);
            assert_eq!(lag(DAY / 2), 0.0);
            assert!((lag(DAY) - 0.5 * sign as f64).abs() < 1e-5);
            assert_eq!(lag(DAY * 3 / 2 + sign).round(), sign as f64);
            assert_eq!(read(&snapshot, DAY - 1).leap, LeapIndicator::NoWarning);
        }
    }
}
