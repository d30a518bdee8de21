//! Spectracom formats 0, 1 and 2.

use jiff::civil::Date;

use super::message::{Label, Message, number};
use crate::time::calendar::{DAY, Second, date, date_from_ordinal, date_of, full_year, midnight};
use crate::time::{Raw, Stamp};

const LONGEST: usize = 24;
/// How near the guessed date must be to the receiver's day of the year to supply the year.
const GUESS_TOLERANCE: i64 = 7 * DAY;

#[derive(Default)]
pub struct Spectracom {
    /// The start bit of the opening carriage return, which is on time.
    on_time: Option<Stamp<Raw>>,
    line: Vec<u8>,
    /// The earliest year that format 0 can mean, if the operator gave one.
    year: Option<u32>,
    last_date: Option<Date>,
}

impl Spectracom {
    pub fn new(year: Option<u32>) -> Self {
        Self {
            year,
            ..Self::default()
        }
    }

    /// `began` is when this byte's start bit was sent.
    pub fn push(
        &mut self,
        began: Stamp<Raw>,
        byte: u8,
        guess: Option<i64>,
    ) -> Option<(Stamp<Raw>, Message)> {
        match byte {
            // A capture may have been saved with bare line feeds.
            b'\n' if self.line.is_empty() && self.on_time.is_some() => {}
            b'\r' | b'\n' => {
                self.on_time = Some(began);
                self.line.clear();
            }
            _ if self.line.len() < LONGEST => {
                self.line.push(byte);
                return Some((self.on_time?, self.interpret(guess)?));
            }
            _ => {}
        }
        None
    }

    fn interpret(&mut self, guess: Option<i64>) -> Option<Message> {
        let line = &self.line[..];
        let field = |range: std::ops::Range<usize>| number(line[range].trim_ascii_start());
        let label = |day: Date, at: usize| {
            let clock = [
                field(at..at + 2)?,
                field(at + 3..at + 5)?,
                field(at + 6..at + 8)?,
            ];
            Some(Label::new(Second::new(day, clock)?, 0.0, true))
        };
        let label = if matches_shape(line, b"..99 999 99:99:99.999 ..") {
            let day = date_from_ordinal(full_year(field(2..4)?), field(5..8)?)?;
            let error = match line[1] {
                b' ' => 0.0,
                b'A' => 0.01,
                b'B' => 0.1,
                b'C' => 0.5,
                _ => {
                    return Some(Message::Unusable(
                        "the receiver is unlocked with no bound on its error",
                    ));
                }
            };
            let fraction = f64::from(field(18..21)?) / 1000.0;
            Label {
                fraction,
                error,
                leap_warning: line[22] == b'L',
                ..label(day, 9)?
            }
        } else if matches_shape(line, b". ... .9...99 99:99:99") {
            let mut months = b"JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC".chunks(3).zip(1..);
            let month = months.find(|(name, _)| *name == &line[8..11])?.1;
            label(date(full_year(field(11..13)?), month, field(6..8)?)?, 14)?
        } else if matches_shape(line, b".  999 99:99:99 .TZ=99") {
            if field(20..22)? != 0 || !matches!(line[16], b'S' | b' ') {
                return Some(Message::Unusable(
                    "the receiver gives local time; set it to UTC with daylight saving off",
                ));
            }
            let Some(day) = self.date_for(field(3..6)?, guess) else {
                return Some(Message::Unusable(
                    "format 0 has no year; set the receiver to format 2, or add year=YYYY",
                ));
            };
            let label = label(day, 7)?;
            // There is no checksum, so a date far from the last is not remembered.
            if self
                .last_date
                .is_none_or(|last| (midnight(day) - midnight(last)).abs() <= GUESS_TOLERANCE)
            {
                self.last_date = Some(day);
            }
            label
        } else {
            return None;
        };
        Some(match line[0] {
            b' ' => Message::Time(label),
            _ => Message::Unusable("the receiver says that it is not synchronised"),
        })
    }

    /// The date with this day of the year that is near one we know.
    fn date_for(&self, ordinal: u32, guess: Option<i64>) -> Option<Date> {
        let near = |known: i64| {
            let year = date_of(known).year() as u32;
            let mut dates = (year.saturating_sub(1)..=year.saturating_add(1))
                .filter_map(|year| date_from_ordinal(year, ordinal));
            dates.find(|&day| (midnight(day) - known).abs() <= GUESS_TOLERANCE)
        };
        let stated = || self.year.and_then(|year| date_from_ordinal(year, ordinal));
        self.last_date
            .map(midnight)
            .and_then(near)
            .or_else(|| stated().max(guess.and_then(near)))
    }
}

/// In a shape, `9` is any digit and `.` anything.
fn matches_shape(line: &[u8], shape: &[u8]) -> bool {
    line.len() == shape.len()
        && line.iter().zip(shape).all(|(byte, wanted)| match wanted {
            b'9' => byte.is_ascii_digit(),
            b'.' => true,
            _ => byte == wanted,
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(year: Option<u32>, guess: Option<i64>, text: &str) -> Vec<String> {
        let mut decoder = Spectracom::new(year);
        let describe = |(_, message)| match message {
            Message::Time(label) => label.second.to_string(),
            other => format!("{other:?}"),
        };
        text.bytes()
            .filter_map(|byte| decoder.push(Stamp::new(0), byte, guess))
            .map(describe)
            .collect()
    }

    #[test]
    fn each_format_is_told_by_its_content() {
        let text = "\r\n  30 064 12:00:00.000  S\r\n  TUE  5MAR30 12:00:01\r\n\r\n   064 12:00:02 STZ=00\r\n";
        let expected = [
            "2030-03-05T12:00:00Z",
            "2030-03-05T12:00:01Z",
            "2030-03-05T12:00:02Z",
        ];
        assert_eq!(read(None, Some(1_898_942_400), text), expected);
        assert_eq!(
            read(None, Some(1_898_942_400), &text.replace('\r', "")),
            expected
        );
    }

    #[test]
    fn format_0_crosses_the_new_year_and_never_invents_one() {
        let text = "\r\n   366 23:59:59 STZ=00\r\n\r\n   001 00:00:00 STZ=00\r\n";
        assert_eq!(
            read(Some(2028), None, text),
            ["2028-12-31T23:59:59Z", "2029-01-01T00:00:00Z"]
        );
        assert_eq!(
            read(
                Some(2029),
                Some(1_898_942_400),
                "\r\n   064 12:00:02 STZ=00"
            ),
            ["2030-03-05T12:00:02Z"]
        );
        assert!(
            read(None, Some(1_898_942_400), text)
                .iter()
                .all(|message| message.contains("no year"))
        );
    }

    #[test]
    fn lost_lock_and_local_time_are_unusable() {
        let text = "\r\n? 30 064 12:00:00.000  S\r\n D30 064 12:00:00.000  S\r\n   064 12:00:02 STZ=08\r\n";
        let messages = read(Some(2030), None, text);
        assert!(
            messages.len() == 3
                && messages
                    .iter()
                    .all(|message| message.starts_with("Unusable"))
        );
    }
}
