//! Decodes Spectracom's serial timecodes, in formats 0, 1 and 2.
//!
//! Each opens with CR LF, and the start bit of that CR is on time. There is no checksum, and format
//! 2 has no terminator, so a timecode is recognised by its shape. After the CR LF come:
//!
//! ```text
//! column    012345678901234567890123
//! format 0  I  DDD HH:MM:SS DTZ=XX     DDD day of the year, D daylight saving, XX time zone
//! format 1  I WWW DDMMMYY HH:MM:SS     WWW weekday, DDMMMYY date
//! format 2  IQYY DDD HH:MM:SS.mmm LD   Q quality, L leap warning, D daylight saving
//! ```
//!
//! I is the synchronisation flag, which is a space while the receiver is synchronised.

use std::ops::Range;

use jiff::civil::Date;

use super::message::{Label, Message, parse_decimal};
use crate::time::calendar::{
    DAY, Second, TimeOfDay, date, date_from_ordinal, date_of, full_year, midnight,
};
use crate::time::{Raw, Stamp};

// The formats' shapes, in which `9` stands for any digit and `.` for any byte.
const FORMAT_0: &[u8] = b".  999 99:99:99 .TZ=99";
const FORMAT_1: &[u8] = b". ... .9...99 99:99:99";
const FORMAT_2: &[u8] = b"..99 999 99:99:99.999 ..";
const MAX_LINE: usize = FORMAT_2.len();

const MONTHS: [&[u8]; 12] = [
    b"JAN", b"FEB", b"MAR", b"APR", b"MAY", b"JUN", b"JUL", b"AUG", b"SEP", b"OCT", b"NOV", b"DEC",
];
/// How near a known date must be to format 0's day of the year to supply the year, in seconds.
const MAX_DATE_DISTANCE: i64 = 7 * DAY;

const NOT_SYNCHRONISED: Message =
    Message::Unusable("the receiver says that it is not synchronised");
const UNBOUNDED_ERROR: Message =
    Message::Unusable("the receiver is unlocked with no bound on its error");
const LOCAL_TIME: Message =
    Message::Unusable("the receiver gives local time; set it to UTC with daylight saving off");
const NO_YEAR: Message =
    Message::Unusable("format 0 has no year; set the receiver to format 2, or add year=YYYY");

#[derive(Default)]
pub struct Spectracom {
    /// The time of the start bit of the opening CR.
    on_time: Option<Stamp<Raw>>,
    /// The bytes since the opening CR LF.
    line: Vec<u8>,
    years: YearResolver,
}

impl Spectracom {
    /// `year` is the earliest year that format 0 can mean, if the operator gave one.
    pub fn new(year: Option<u32>) -> Self {
        Self {
            years: YearResolver {
                configured_year: year,
                last_date: None,
            },
            ..Self::default()
        }
    }

    /// Takes one byte, whose start bit was sent at `start_bit`. If that ends a timecode, returns
    /// its on-time point and its message. `guess` is a Unix time for format 0's year.
    pub fn push(
        &mut self,
        start_bit: Stamp<Raw>,
        byte: u8,
        guess: Option<i64>,
    ) -> Option<(Stamp<Raw>, Message)> {
        match byte {
            // This is the LF of the opening CR LF.
            b'\n' if self.line.is_empty() && self.on_time.is_some() => {}
            // An LF alone opens a timecode too, since a capture may have been saved without CRs.
            b'\r' | b'\n' => {
                self.on_time = Some(start_bit);
                self.line.clear();
            }
            _ if self.line.len() < MAX_LINE => {
                self.line.push(byte);
                return Some((self.on_time?, self.decode_line(guess)?));
            }
            _ => {}
        }
        None
    }

    /// Returns `None` unless the line so far is a whole, well-formed timecode.
    fn decode_line(&mut self, guess: Option<i64>) -> Option<Message> {
        let line = &self.line[..];
        let message = if has_shape(line, FORMAT_2) {
            decode_format_2(line)?
        } else if has_shape(line, FORMAT_1) {
            decode_format_1(line)?
        } else if has_shape(line, FORMAT_0) {
            decode_format_0(line, &mut self.years, guess)?
        } else {
            return None;
        };
        match message {
            Message::Time(_) if !is_synchronised(line) => Some(NOT_SYNCHRONISED),
            _ => Some(message),
        }
    }
}

fn has_shape(line: &[u8], shape: &[u8]) -> bool {
    let fits = |(byte, wanted): (&u8, &u8)| match wanted {
        b'9' => byte.is_ascii_digit(),
        b'.' => true,
        _ => byte == wanted,
    };
    line.len() == shape.len() && line.iter().zip(shape).all(fits)
}

// The functions below index a line whose length `has_shape` has checked.

fn is_synchronised(line: &[u8]) -> bool {
    line[0] == b' '
}

fn decode_format_0(line: &[u8], years: &mut YearResolver, guess: Option<i64>) -> Option<Message> {
    let time_zone = number(line, 20..22)?;
    let is_standard_time = matches!(line[16], b'S' | b' ');
    if time_zone != 0 || !is_standard_time {
        return Some(LOCAL_TIME);
    }
    let day_of_year = number(line, 3..6)?;
    let Some(date) = years.resolve(day_of_year, guess) else {
        return Some(NO_YEAR);
    };
    let label = label(date, &line[7..15])?;
    if is_synchronised(line) {
        years.remember(date);
    }
    Some(Message::Time(label))
}

fn decode_format_1(line: &[u8]) -> Option<Message> {
    let day = number(line, 6..8)?;
    let month = MONTHS.iter().position(|name| *name == &line[8..11])? as u32 + 1;
    let year = full_year(number(line, 11..13)?);
    Some(Message::Time(label(
        date(year, month, day)?,
        &line[14..22],
    )?))
}

fn decode_format_2(line: &[u8]) -> Option<Message> {
    let year = full_year(number(line, 2..4)?);
    let date = date_from_ordinal(year, number(line, 5..8)?)?;
    // The quality is a space while the receiver is locked, and otherwise bounds its error.
    let error = match line[1] {
        b' ' => 0.0,
        b'A' => 0.01,
        b'B' => 0.1,
        b'C' => 0.5,
        _ => return Some(UNBOUNDED_ERROR),
    };
    let millis = number(line, 18..21)?;
    Some(Message::Time(Label {
        fraction: f64::from(millis) / 1000.0,
        error,
        leap_warning: line[22] == b'L',
        ..label(date, &line[9..17])?
    }))
}

/// Combines a date with a `time` of the form `HH:MM:SS`.
fn label(date: Date, time: &[u8]) -> Option<Label> {
    let time = TimeOfDay::new(
        number(time, 0..2)?,
        number(time, 3..5)?,
        number(time, 6..8)?,
    );
    Some(Label::new(Second::new(date, time)?, 0.0, true))
}

/// The number in these columns, which may be padded with leading spaces.
fn number(text: &[u8], columns: Range<usize>) -> Option<u32> {
    parse_decimal(text[columns].trim_ascii_start())
}

/// Supplies the year that format 0 lacks.
#[derive(Default)]
struct YearResolver {
    configured_year: Option<u32>,
    last_date: Option<Date>,
}

impl YearResolver {
    /// The date that is near the last timecode's. Failing that, the later of the date in the
    /// configured year and the date that is near `guess`.
    fn resolve(&self, day_of_year: u32, guess: Option<i64>) -> Option<Date> {
        if let Some(last_date) = self.last_date
            && let Some(date) = date_near(midnight(last_date), day_of_year)
        {
            return Some(date);
        }
        let configured = self
            .configured_year
            .and_then(|year| date_from_ordinal(year, day_of_year));
        let guessed = guess.and_then(|guess| date_near(guess, day_of_year));
        configured.max(guessed)
    }

    /// Records a timecode's date, unless it is far from the last and so may be corrupt.
    fn remember(&mut self, date: Date) {
        if self
            .last_date
            .is_none_or(|last_date| is_near(date, midnight(last_date)))
        {
            self.last_date = Some(date);
        }
    }
}

/// The date with this day of the year that is near a Unix time, if there is one.
fn date_near(unix: i64, day_of_year: u32) -> Option<Date> {
    let year = date_of(unix).year() as u32;
    (year.saturating_sub(1)..=year.saturating_add(1))
        .filter_map(|year| date_from_ordinal(year, day_of_year))
        .find(|&date| is_near(date, unix))
}

fn is_near(date: Date, unix: i64) -> bool {
    (midnight(date) - unix).abs() <= MAX_DATE_DISTANCE
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Noon on 2030-03-05, which is day 64.
    const GUESS: Option<i64> = Some(1_898_942_400);

    /// Describes each message in `text`: a time in ISO 8601, and anything else in its debug form.
    fn decode(year: Option<u32>, guess: Option<i64>, text: &str) -> Vec<String> {
        let mut decoder = Spectracom::new(year);
        let mut descriptions = Vec::new();
        for byte in text.bytes() {
            match decoder.push(Stamp::new(0), byte, guess) {
                Some((_, Message::Time(label))) => descriptions.push(label.second.to_string()),
                Some((_, other)) => descriptions.push(format!("{other:?}")),
                None => {}
            }
        }
        descriptions
    }

    #[test]
    fn each_format_is_told_by_its_content() {
        let text = "\r\n  30 064 12:00:00.000  S\
                    \r\n  TUE  5MAR30 12:00:01\r\n\
                    \r\n   064 12:00:02 STZ=00\r\n";
        let expected = [
            "2030-03-05T12:00:00Z",
            "2030-03-05T12:00:01Z",
            "2030-03-05T12:00:02Z",
        ];
        assert_eq!(decode(None, GUESS, text), expected);
        assert_eq!(decode(None, GUESS, &text.replace('\r', "")), expected);
    }

    #[test]
    fn format_0_crosses_the_new_year_and_never_invents_one() {
        let new_year = "\r\n   366 23:59:59 STZ=00\r\n\r\n   001 00:00:00 STZ=00\r\n";
        assert_eq!(
            decode(Some(2028), None, new_year),
            ["2028-12-31T23:59:59Z", "2029-01-01T00:00:00Z"]
        );
        let near_guess = "\r\n   064 12:00:02 STZ=00";
        assert_eq!(
            decode(Some(2029), GUESS, near_guess),
            ["2030-03-05T12:00:02Z"]
        );
        for message in decode(None, GUESS, new_year) {
            assert!(message.contains("no year"));
        }
    }

    #[test]
    fn lost_lock_and_local_time_are_unusable() {
        let text = "\r\n? 30 064 12:00:00.000  S\
                    \r\n D30 064 12:00:00.000  S\
                    \r\n   064 12:00:02 STZ=08\r\n";
        let messages = decode(Some(2030), None, text);
        assert_eq!(messages.len(), 3);
        for message in messages {
            assert!(message.starts_with("Unusable"));
        }
    }
}
