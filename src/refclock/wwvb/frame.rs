//! Encodes and decodes the minute-long frame of WWVB's amplitude code.
//!
//! The carrier drops at the start of every second, and how long it stays low gives that second's
//! symbol. A frame holds, in BCD, the UTC minute that began at its own second 0. A "position" is
//! the number of a second within the frame.

use std::ops::Range;

use crate::time::calendar::{Second, TimeOfDay, date_from_ordinal, date_of};

/// The seconds by which a pulse's width may be off. The symbols' widths are 0.3 s apart, so a pulse
/// that is halfway between two is neither.
const WIDTH_TOLERANCE: f64 = 0.12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Symbol {
    Zero,
    One,
    Marker,
}

impl Symbol {
    pub const ALL: [Self; 3] = [Self::Zero, Self::One, Self::Marker];

    /// How long the carrier stays low, in seconds.
    pub fn width(self) -> f64 {
        match self {
            Self::Zero => 0.2,
            Self::One => 0.5,
            Self::Marker => 0.8,
        }
    }

    pub fn from_width(width: f64) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|symbol| (symbol.width() - width).abs() < WIDTH_TOLERANCE)
    }
}

/// The position of an inserted leap second, which is sent as one more marker.
pub const LEAP_SECOND: usize = 60;
/// The number of positions in the longest frame.
pub const POSITIONS: usize = LEAP_SECOND + 1;
const MARKERS: [usize; 7] = [0, 9, 19, 29, 39, 49, 59];
/// The markers that must have been received for a run of symbols to be read as a frame.
const MIN_MARKERS: usize = 5;

/// The bit that warns of a leap second at the end of the month. It does not give the sign.
pub const LEAP_WARNING: usize = 56;
// The three bits of the sign of UT1-UTC, which are 101 for plus and 010 for minus.
pub const UT1_PLUS: usize = 36;
pub const UT1_MINUS: usize = 37;
pub const UT1_PLUS_REPEATED: usize = 38;
// The two highest bits of the size of UT1-UTC.
pub const UT1_800_MS: usize = 40;
pub const UT1_400_MS: usize = 41;

/// A BCD number: the positions of each decimal digit, with the highest digit and bit first.
type Field = &'static [Range<usize>];
const MINUTE: Field = &[1..4, 5..9];
const HOUR: Field = &[12..14, 15..19];
const DAY_OF_YEAR: Field = &[22..24, 25..29, 30..34];
const YEAR_OF_CENTURY: Field = &[45..49, 50..54];

/// Whether the symbol at this position is predicted from the time. The others give UT1-UTC, and the
/// flags for a leap year, a leap second and daylight saving.
pub fn is_predictable(position: usize) -> bool {
    !matches!(position, 36..=38 | 40..=43 | 55..=58)
}

/// The frame for the minute that holds `unix`, with a zero at each unpredictable position.
pub fn encode(unix: i64) -> [Symbol; POSITIONS] {
    let mut frame = [Symbol::Zero; POSITIONS];
    for position in MARKERS {
        frame[position] = Symbol::Marker;
    }
    frame[LEAP_SECOND] = Symbol::Marker;
    let time = Second::plain(unix).time_of_day();
    let date = date_of(unix);
    write_field(&mut frame, MINUTE, time.minute);
    write_field(&mut frame, HOUR, time.hour);
    write_field(&mut frame, DAY_OF_YEAR, date.day_of_year() as u32);
    write_field(&mut frame, YEAR_OF_CENTURY, date.year() as u32 % 100);
    frame
}

fn write_field(frame: &mut [Symbol; POSITIONS], field: Field, mut value: u32) {
    for digit_positions in field.iter().rev() {
        let digit = value % 10;
        for (bit, position) in digit_positions.clone().rev().enumerate() {
            if (digit >> bit) & 1 == 1 {
                frame[position] = Symbol::One;
            }
        }
        value /= 10;
    }
}

/// The second that begins a frame, given the symbol that was received at each position. A missing
/// symbol is read as a zero, so the result is only a candidate for the caller to verify.
pub fn decode(symbol_at: impl Fn(usize) -> Option<Symbol>) -> Option<Second> {
    let is_marker = |position: &usize| symbol_at(*position) == Some(Symbol::Marker);
    if MARKERS.into_iter().filter(is_marker).count() < MIN_MARKERS {
        return None;
    }
    let read = |field| read_field(&symbol_at, field);
    let date = date_from_ordinal(2000 + read(YEAR_OF_CENTURY), read(DAY_OF_YEAR))?;
    Second::new(date, TimeOfDay::new(read(HOUR), read(MINUTE), 0))
}

fn read_field(symbol_at: impl Fn(usize) -> Option<Symbol>, field: Field) -> u32 {
    let mut value = 0;
    for digit_positions in field {
        let mut digit = 0;
        for position in digit_positions.clone() {
            digit = digit * 2 + u32::from(symbol_at(position) == Some(Symbol::One));
        }
        value = value * 10 + digit;
    }
    value
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_broadcast_of_the_2016_leap_second_reads_both_ways() {
        let broadcast = b"M10101001M001000011M001100110M011000010M010000001M011001100MM";
        let sent = broadcast.map(|symbol| match symbol {
            b'0' => Symbol::Zero,
            b'1' => Symbol::One,
            _ => Symbol::Marker,
        });
        let start = decode(|position| Some(sent[position])).unwrap();
        assert_eq!(start.to_string(), "2016-12-31T23:59:00Z");
        let encoded = encode(start.unix);
        for position in (0..POSITIONS).filter(|&position| is_predictable(position)) {
            assert_eq!(encoded[position], sent[position], "at {position}");
        }
    }
}
