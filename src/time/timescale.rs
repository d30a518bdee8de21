//! Converts between UTC and steady time, the timescale without leap seconds in which the served
//! clock is kept. The filters and the discipline see only steady time, so a leap second does not
//! disturb them.

use super::calendar::{DAY, Second};
use super::{Stamp, Steady, Utc};

/// The seconds on each side of a leap second in which sources disagree on the time. One sends
/// 23:59:60, another repeats 23:59:59 and a third repeats 00:00:00.
const AMBIGUOUS_SECONDS: i64 = 2;

/// A leap second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leap {
    /// The Unix time of the midnight that follows the leap second.
    pub midnight: i64,
    /// 1 inserts a second and -1 deletes one.
    pub sign: i64,
}

/// The relation of steady time to UTC, which holds across one leap second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timescale {
    /// Steady time minus Unix time before `leap`, in seconds: the sum of the earlier leap seconds
    /// since start-up.
    pub leaps_passed: i64,
    /// The coming leap second, or the one that passed within the last day.
    pub leap: Option<Leap>,
}

impl Timescale {
    /// The steady time, in whole seconds, at which a UTC second begins.
    pub fn steady_second(&self, second: Second) -> i64 {
        let leap_offset = match self.leap {
            Some(leap) if second.unix >= leap.midnight => leap.sign,
            _ => 0,
        };
        second.unix + i64::from(second.is_leap) + self.leaps_passed + leap_offset
    }

    /// Converts Unix time to steady time. A repeated 23:59:59 is taken for the first of the two.
    pub fn steady(&self, utc: Stamp<Utc>) -> Stamp<Steady> {
        let second = self.steady_second(Second::plain(utc.whole_seconds()));
        Stamp::from_parts(second, utc.subsecond_nanos())
    }

    /// The UTC second that begins at a steady time: the inverse of [`Self::steady_second`].
    pub fn second(&self, steady_second: i64) -> Second {
        let unix = steady_second - self.leaps_passed;
        match self.leap {
            // A deletion takes effect a second before midnight, since 23:59:59 is left out.
            Some(Leap { midnight, sign }) if unix >= midnight + sign.min(0) => Second {
                unix: unix - sign,
                is_leap: sign > 0 && unix == midnight,
            },
            _ => Second::plain(unix),
        }
    }

    /// Converts steady time to Unix time, which repeats 23:59:59 for an inserted second.
    pub fn utc(&self, time: Stamp<Steady>) -> Stamp<Utc> {
        let second = self.second(time.whole_seconds());
        Stamp::from_parts(second.unix, time.subsecond_nanos())
    }

    /// Whether `unix` is so near a leap second that sources disagree on how to name it.
    pub fn is_ambiguous(&self, unix: i64) -> bool {
        self.leap.is_some_and(|leap| {
            (leap.midnight - AMBIGUOUS_SECONDS..=leap.midnight + AMBIGUOUS_SECONDS).contains(&unix)
        })
    }

    /// Makes `next` the scheduled leap second, without changing the UTC time of `now`.
    ///
    /// The call has no effect from just before a scheduled leap second until a day after it, since
    /// a smear may still be under way.
    pub fn schedule(&mut self, now: Stamp<Steady>, next: Option<Leap>) {
        if let Some(scheduled) = self.leap {
            let unix = now.whole_seconds() - self.leaps_passed;
            if unix > scheduled.midnight + DAY {
                self.leaps_passed += scheduled.sign;
            } else if unix >= scheduled.midnight - AMBIGUOUS_SECONDS {
                return;
            }
        }
        self.leap = next;
        // The present time already includes a leap second that is past, so it must not count again.
        if let Some(next) = next
            && now.whole_seconds() - self.leaps_passed >= next.midnight
        {
            self.leaps_passed -= next.sign;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_seconds_are_consecutive_through_either_leap() {
        let insertion = (1, [57, 58, 59, 60, 0, 1]);
        let deletion = (-1, [57, 58, 0, 1, 2, 3]);
        for (sign, seconds_of_minute) in [insertion, deletion] {
            let leap = Some(Leap {
                midnight: DAY,
                sign,
            });
            let scale = Timescale {
                leaps_passed: 3,
                leap,
            };
            for (expected, steady) in seconds_of_minute.into_iter().zip(DAY..) {
                let second = scale.second(steady);
                assert_eq!(second.time_of_day().second, expected);
                assert_eq!(scale.steady_second(second), steady);
            }
        }
    }
}
