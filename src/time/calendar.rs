//! Conversions between Unix time and the calendar dates that receivers send, leap seconds included.

use std::fmt;
use std::ops::Range;

use jiff::civil::{Date, DateTime};
use jiff::tz::Offset;

/// The seconds in a day without a leap second.
pub const DAY: i64 = 86_400;
/// The period of GPS's ten-bit week number, in seconds. Old firmware falls back by this much when
/// the number rolls over.
const GPS_ERA: i64 = 1024 * 7 * DAY;
/// The years that are accepted. Unix time in 64 bits of nanoseconds overflows not long after.
const YEARS: Range<i16> = 1970..2200;

/// A UTC time of day. `second` is 60 during an inserted leap second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeOfDay {
    pub hour: u32,
    pub minute: u32,
    pub second: u32,
}

impl TimeOfDay {
    const LEAP_SECOND: Self = Self::new(23, 59, 60);

    pub const fn new(hour: u32, minute: u32, second: u32) -> Self {
        Self {
            hour,
            minute,
            second,
        }
    }
}

impl fmt::Display for TimeOfDay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02}:{:02}:{:02}", self.hour, self.minute, self.second)
    }
}

/// One UTC second. 23:59:60 is the Unix second of 23:59:59 with `is_leap` set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Second {
    pub unix: i64,
    pub is_leap: bool,
}

impl Second {
    /// The second at this Unix time that is not a leap second.
    pub const fn plain(unix: i64) -> Self {
        Self {
            unix,
            is_leap: false,
        }
    }

    /// Returns `None` if `time` is out of range. Second 60 is valid only at 23:59.
    pub fn new(date: Date, time: TimeOfDay) -> Option<Self> {
        let is_leap = time == TimeOfDay::LEAP_SECOND;
        let second = if is_leap { 59 } else { time.second };
        if time.hour >= 24 || time.minute >= 60 || second >= 60 {
            return None;
        }
        Some(Self {
            unix: midnight(date) + i64::from(time.hour * 3600 + time.minute * 60 + second),
            is_leap,
        })
    }

    /// Corrects a GPS week rollover: adds the fewest eras of 1024 weeks that bring this second to
    /// the Unix time `earliest` or later.
    pub fn corrected_for_rollover(self, earliest: i64) -> Self {
        let eras = ((earliest - self.unix).max(0) + GPS_ERA - 1) / GPS_ERA;
        Self {
            unix: self.unix + eras * GPS_ERA,
            ..self
        }
    }

    pub fn time_of_day(self) -> TimeOfDay {
        let since_midnight = self.unix.rem_euclid(DAY) as u32;
        TimeOfDay {
            hour: since_midnight / 3600,
            minute: since_midnight / 60 % 60,
            second: since_midnight % 60 + u32::from(self.is_leap),
        }
    }
}

impl fmt::Display for Second {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}T{}Z", date_of(self.unix), self.time_of_day())
    }
}

/// Returns `None` for a date that does not exist, or is outside the years 1970 to 2199.
pub fn date(year: u32, month: u32, day: u32) -> Option<Date> {
    let year = i16::try_from(year).ok()?;
    if !YEARS.contains(&year) {
        return None;
    }
    Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
}

/// The date of a day of the year, where 1 is the first of January.
pub fn date_from_ordinal(year: u32, day_of_year: u32) -> Option<Date> {
    let new_year = date(year, 1, 1)?;
    let day_of_year = day_of_year.try_into().ok()?;
    new_year.with().day_of_year(day_of_year).build().ok()
}

/// Expands a two-digit year to one from 1980, when GPS time began, to 2079.
pub fn full_year(two_digits: u32) -> u32 {
    let century = if two_digits >= 80 { 1900 } else { 2000 };
    century + two_digits
}

/// The Unix time of the midnight that begins `date`.
pub fn midnight(date: Date) -> i64 {
    DateTime::from(date)
        .duration_since(jiff::civil::date(1970, 1, 1).into())
        .as_secs()
}

/// The UTC date at a Unix time, or `Date::MAX` if the time is out of range.
pub fn date_of(unix: i64) -> Date {
    jiff::Timestamp::from_second(unix).map_or(Date::MAX, |at| Offset::UTC.to_datetime(at).date())
}

/// The Unix time of the midnight that ends the month of `unix`.
pub fn month_end(unix: i64) -> i64 {
    midnight(date_of(unix).last_of_month()) + DAY
}

/// Whether `unix` is the midnight that ends June or December, where every leap second has been.
pub fn ends_half_year(unix: i64) -> bool {
    month_end(unix - 1) == unix && matches!(date_of(unix).month(), 1 | 7)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leap_second_is_named_and_only_at_midnight() {
        let day = date(2016, 12, 31).unwrap();
        let leap = Second::new(day, TimeOfDay::new(23, 59, 60)).unwrap();
        assert_eq!(leap.to_string(), "2016-12-31T23:59:60Z");
        assert!(ends_half_year(leap.unix + 1));
        assert_eq!(Second::new(day, TimeOfDay::new(12, 0, 60)), None);
    }

    #[test]
    fn rollover_adds_whole_eras_and_leaves_good_dates() {
        let start_of = |year, month, day| Second::plain(midnight(date(year, month, day).unwrap()));
        let earliest = start_of(2019, 6, 1);
        let rolled_over = start_of(2000, 10, 14);
        assert_eq!(
            rolled_over.corrected_for_rollover(earliest.unix),
            start_of(2020, 5, 30)
        );
        assert_eq!(earliest.corrected_for_rollover(earliest.unix), earliest);
    }
}
