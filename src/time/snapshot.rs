//! Everything that a worker needs to tell the time, and how it is read.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::calendar::DAY;
use super::timescale::{Leap, Timescale};
use super::{Line, NANOS, Raw, Stamp, Steady, Utc};

pub const LEAP_UNSYNCHRONISED: u8 = 3;

/// The served clock: a line, plus a correction that is fed in evenly so that time never jumps.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Course {
    at: i64,
    time: i64,
    frequency: f64,
    correction: f64,
    span: f64,
}

impl Course {
    pub fn new(line: Line, correction: f64, span: f64) -> Self {
        let (at, time) = (line.at.nanos(), line.time.nanos());
        Self {
            at,
            time,
            frequency: line.frequency,
            correction,
            span,
        }
    }

    pub fn start(&self) -> Stamp<Raw> {
        Stamp::new(self.at)
    }

    pub fn time_at(&self, raw: Stamp<Raw>) -> Stamp<Steady> {
        let elapsed = raw.since(self.start());
        let share = if elapsed >= self.span {
            1.0
        } else {
            (elapsed / self.span).max(0.0)
        };
        let free = Stamp::new(self.time).plus_nanos(raw.nanos_since(self.start()));
        free.plus(elapsed * self.frequency + share * self.correction)
    }
}

/// What replies say of the time's origin and quality. Durations are in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SystemVariables {
    pub root_delay: f64,
    /// At the start of the course; it grows by `growth` each second.
    pub root_dispersion: f64,
    pub growth: f64,
    /// Unix nanoseconds of the last correction.
    pub updated: i64,
    pub stratum: u32,
    pub reference_id: [u8; 4],
}

/// The default is unsynchronised.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Snapshot {
    course: Course,
    system_variables: SystemVariables,
    expires: i64,
    leaps_passed: i64,
    leap_midnight: i64,
    leap_sign: i32,
    smear: u32,
}

/// What a client is told at one instant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub time: Stamp<Utc>,
    pub leap: u8,
    pub stratum: u8,
    pub reference_id: [u8; 4],
    pub updated: Stamp<Utc>,
    pub root_delay: f64,
    pub root_dispersion: f64,
}

impl Reading {
    pub fn is_synchronised(&self) -> bool {
        self.leap != LEAP_UNSYNCHRONISED
    }

    /// The root distance: true time is promised to be no further away than this.
    pub fn bound(&self) -> f64 {
        self.root_delay / 2.0 + self.root_dispersion
    }
}

impl Snapshot {
    pub fn unsynchronised(course: Course, scale: Timescale, smear: bool) -> Self {
        Self {
            course,
            leaps_passed: scale.passed,
            leap_midnight: scale.leap.map_or(0, |leap| leap.midnight),
            leap_sign: scale.leap.map_or(0, |leap| leap.sign as i32),
            smear: smear.into(),
            ..Self::default()
        }
    }

    pub fn vouched(self, system_variables: SystemVariables, expires: Stamp<Raw>) -> Self {
        Self {
            system_variables,
            expires: expires.nanos(),
            ..self
        }
    }

    pub fn frequency(&self) -> f64 {
        self.course.frequency
    }

    /// How far `frequency` may be off, if the clock is synchronised.
    pub fn growth(&self) -> Option<f64> {
        (self.system_variables.stratum > 0).then_some(self.system_variables.growth)
    }

    pub fn read(&self, raw: Stamp<Raw>) -> Reading {
        let (time, leap) = self.utc(self.course.time_at(raw));
        let system_variables = &self.system_variables;
        if system_variables.stratum == 0 || raw.nanos() >= self.expires {
            return Reading {
                time,
                leap: LEAP_UNSYNCHRONISED,
                stratum: 0,
                reference_id: [0; 4],
                updated: Stamp::new(0),
                root_delay: 0.0,
                root_dispersion: 16.0,
            };
        }
        let age = raw.since(self.course.start()).abs();
        Reading {
            time,
            leap,
            stratum: system_variables.stratum as u8,
            reference_id: system_variables.reference_id,
            // A second back, so that it precedes the transmit time even as a leap second begins.
            updated: Stamp::new(system_variables.updated)
                .min(time)
                .plus_nanos(-NANOS),
            root_delay: system_variables.root_delay,
            root_dispersion: system_variables.root_dispersion + system_variables.growth * age,
        }
    }

    fn utc(&self, steady: Stamp<Steady>) -> (Stamp<Utc>, u8) {
        let mut scale = Timescale {
            passed: self.leaps_passed,
            leap: None,
        };
        let before_leap = scale.utc(steady);
        if self.leap_sign == 0 {
            return (before_leap, 0);
        }
        let (midnight, sign) = (self.leap_midnight, i64::from(self.leap_sign));
        if self.smear != 0 {
            let noon = Stamp::from_parts(midnight - DAY / 2, 0);
            let share = (before_leap.since(noon) / (DAY + sign) as f64).clamp(0.0, 1.0);
            return (before_leap.plus(-share * sign as f64), 0);
        }
        scale.leap = Some(Leap { midnight, sign });
        let time = scale.utc(steady);
        // Old clients act at the next midnight, so the warning waits for the last day.
        let is_last_day = (midnight - DAY..midnight).contains(&time.whole_seconds());
        let warning = if sign > 0 { 1 } else { 2 };
        (time, if is_last_day { warning } else { 0 })
    }
}

#[cfg(any(test, feature = "internals"))]
impl Snapshot {
    /// A stratum-1 snapshot that reads `unix` at raw time zero and never expires.
    pub fn example(unix: i64, leap: Option<Leap>, smear: bool) -> Snapshot {
        let line = Line {
            time: Stamp::from_parts(unix, 0),
            ..Line::default()
        };
        let system_variables = SystemVariables {
            root_dispersion: 2e-6,
            growth: 15e-6,
            updated: unix * NANOS,
            stratum: 1,
            reference_id: *b"GPS\0",
            ..SystemVariables::default()
        };
        Snapshot::unsynchronised(
            Course::new(line, 0.0, 0.0),
            Timescale { passed: 0, leap },
            smear,
        )
        .vouched(system_variables, Stamp::new(i64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(snapshot: &Snapshot, seconds: i64) -> (i64, u8) {
        let reading = snapshot.read(Stamp::from_parts(seconds, 0));
        (reading.time.nanos(), reading.leap)
    }

    #[test]
    fn an_expired_snapshot_is_unsynchronised() {
        let mut snapshot = Snapshot::example(1000, None, false);
        snapshot.expires = 4 * NANOS;
        assert_eq!((at(&snapshot, 3).1, at(&snapshot, 4).1), (0, 3));
        assert_eq!(snapshot.read(Stamp::from_parts(4, 0)).stratum, 0);
    }

    #[test]
    fn the_warning_covers_the_last_day_and_the_leap_second() {
        let snapshot = Snapshot::example(
            0,
            Some(Leap {
                midnight: 2 * DAY,
                sign: 1,
            }),
            false,
        );
        assert_eq!((at(&snapshot, DAY - 1).1, at(&snapshot, DAY).1), (0, 1));
        assert_eq!(at(&snapshot, 2 * DAY), ((2 * DAY - 1) * NANOS, 1));
        assert_eq!(at(&snapshot, 2 * DAY + 1), (2 * DAY * NANOS, 0));
    }

    #[test]
    fn a_smear_runs_from_noon_to_noon_without_a_warning() {
        for sign in [1, -1] {
            let snapshot = Snapshot::example(
                0,
                Some(Leap {
                    midnight: DAY,
                    sign,
                }),
                true,
            );
            let lag = |seconds: i64| (seconds * NANOS - at(&snapshot, seconds).0) as f64 * 1e-9;
            assert_eq!(lag(DAY / 2), 0.0);
            assert!((lag(DAY) - 0.5 * sign as f64).abs() < 1e-5);
            assert_eq!(lag(DAY * 3 / 2 + sign).round(), sign as f64);
            assert_eq!(at(&snapshot, DAY - 1).1, 0);
        }
    }
}
