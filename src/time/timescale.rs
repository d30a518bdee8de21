//! The map between UTC and the steady time in which the clock is kept.

use super::calendar::{DAY, Second};
use super::{NANOS, Stamp, Steady, Utc};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leap {
    /// Unix time of the midnight that follows it.
    pub midnight: i64,
    /// 1 inserts a second and -1 deletes one.
    pub sign: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timescale {
    /// Steady time minus Unix time, before `leap`.
    pub passed: i64,
    /// The coming leap second, or the one that passed within the last day.
    pub leap: Option<Leap>,
}

impl Timescale {
    pub fn steady_second(&self, second: Second) -> i64 {
        let leap = self.leap.filter(|leap| second.unix >= leap.midnight);
        second.unix + i64::from(second.is_leap) + self.passed + leap.map_or(0, |leap| leap.sign)
    }

    pub fn steady(&self, utc: Stamp<Utc>) -> Stamp<Steady> {
        let second = self.steady_second(Second::plain(utc.whole_seconds()));
        Stamp::from_parts(second, utc.nanos().rem_euclid(NANOS))
    }

    pub fn second(&self, steady_second: i64) -> Second {
        let unix = steady_second - self.passed;
        match self.leap {
            Some(Leap { midnight, sign }) if unix >= midnight + sign.min(0) => Second {
                unix: unix - sign,
                is_leap: sign > 0 && unix == midnight,
            },
            _ => Second::plain(unix),
        }
    }

    /// Unix time, which repeats 23:59:59 for an inserted second.
    pub fn utc(&self, time: Stamp<Steady>) -> Stamp<Utc> {
        Stamp::from_parts(
            self.second(time.whole_seconds()).unix,
            time.nanos().rem_euclid(NANOS),
        )
    }

    /// Whether `unix` is so near a leap second that sources disagree on how to name it.
    pub fn is_ambiguous(&self, unix: i64) -> bool {
        self.leap
            .is_some_and(|leap| (leap.midnight - 2..=leap.midnight + 2).contains(&unix))
    }

    /// Replaces the coming leap second, unless the last one is still in effect.
    /// The present moment keeps its name.
    pub fn schedule(&mut self, now: Stamp<Steady>, next: Option<Leap>) {
        let unix = now.whole_seconds() - self.passed;
        match self.leap {
            Some(leap) if unix > leap.midnight + DAY => self.passed += leap.sign,
            Some(leap) if unix >= leap.midnight - 2 => return,
            _ => {}
        }
        self.leap = next;
        if let Some(leap) = next.filter(|leap| now.whole_seconds() - self.passed >= leap.midnight) {
            self.passed -= leap.sign;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_seconds_are_consecutive_through_either_leap() {
        for sign in [1, -1] {
            let scale = Timescale {
                passed: 3,
                leap: Some(Leap {
                    midnight: DAY,
                    sign,
                }),
            };
            let seconds: Vec<_> = (DAY..DAY + 6).map(|steady| scale.second(steady)).collect();
            for (second, steady) in seconds.iter().zip(DAY..) {
                assert_eq!(scale.steady_second(*second), steady);
            }
            let names: Vec<_> = seconds.iter().map(|second| second.clock()[2]).collect();
            let expected = if sign > 0 {
                [57, 58, 59, 60, 0, 1]
            } else {
                [57, 58, 0, 1, 2, 3]
            };
            assert_eq!(names, expected);
        }
    }
}
