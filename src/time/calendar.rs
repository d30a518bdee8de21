//! UTC seconds as receivers name them, leap seconds included.

use std::fmt;

use jiff::civil::{Date, DateTime};
use jiff::tz::Offset;

pub const DAY: i64 = 86_400;
/// What a receiver loses when its ten-bit week number wraps.
const GPS_ERA: i64 = 1024 * 7 * DAY;

/// One UTC second. 23:59:60 is the Unix second of 23:59:59 with `is_leap` set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Second {
    pub unix: i64,
    pub is_leap: bool,
}

impl Second {
    pub const fn plain(unix: i64) -> Self {
        Self {
            unix,
            is_leap: false,
        }
    }

    pub fn new(date: Date, [hour, minute, second]: [u32; 3]) -> Option<Self> {
        let is_leap = (hour, minute, second) == (23, 59, 60);
        let second = if is_leap { 59 } else { second };
        (hour < 24 && minute < 60 && second < 60).then(|| Self {
            unix: midnight(date) + i64::from(hour * 3600 + minute * 60 + second),
            is_leap,
        })
    }

    /// Adds as many GPS eras as it takes to reach `earliest`.
    pub fn unrolled(self, earliest: i64) -> Self {
        let eras = ((earliest - self.unix).max(0) + GPS_ERA - 1) / GPS_ERA;
        Self {
            unix: self.unix + eras * GPS_ERA,
            ..self
        }
    }

    pub fn clock(self) -> [u32; 3] {
        let of_day = self.unix.rem_euclid(DAY) as u32;
        [
            of_day / 3600,
            of_day / 60 % 60,
            of_day % 60 + u32::from(self.is_leap),
        ]
    }
}

impl fmt::Display for Second {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [hour, minute, second] = self.clock();
        write!(
            f,
            "{}T{hour:02}:{minute:02}:{second:02}Z",
            date_of(self.unix)
        )
    }
}

pub fn date(year: u32, month: u32, day: u32) -> Option<Date> {
    // Later years do not fit in 64 bits of nanoseconds.
    let year = i16::try_from(year)
        .ok()
        .filter(|year| (1970..2200).contains(year))?;
    Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
}

pub fn date_from_ordinal(year: u32, day: u32) -> Option<Date> {
    date(year, 1, 1)?
        .with()
        .day_of_year(day.try_into().ok()?)
        .build()
        .ok()
}

/// Two-digit years run from 1980, when GPS time began.
pub fn full_year(two_digits: u32) -> u32 {
    two_digits + if two_digits >= 80 { 1900 } else { 2000 }
}

pub fn midnight(date: Date) -> i64 {
    DateTime::from(date)
        .duration_since(jiff::civil::date(1970, 1, 1).into())
        .as_secs()
}

pub fn date_of(unix: i64) -> Date {
    jiff::Timestamp::from_second(unix).map_or(Date::MAX, |at| Offset::UTC.to_datetime(at).date())
}

/// The midnight that ends the month of `unix`.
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
        let leap = Second::new(day, [23, 59, 60]).unwrap();
        assert_eq!(leap.to_string(), "2016-12-31T23:59:60Z");
        assert!(ends_half_year(leap.unix + 1));
        assert_eq!(Second::new(day, [12, 0, 60]), None);
    }

    #[test]
    fn rollover_adds_whole_eras_and_leaves_good_dates() {
        let at = |y, m, d| Second::plain(midnight(date(y, m, d).unwrap()));
        let earliest = at(2019, 6, 1).unix;
        assert_eq!(at(2000, 10, 14).unrolled(earliest), at(2020, 5, 30));
        assert_eq!(at(2019, 6, 1).unrolled(earliest), at(2019, 6, 1));
    }
}
