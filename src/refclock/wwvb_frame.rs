//! The minute-long frame of WWVB's amplitude code.

use crate::time::calendar::{Second, date_from_ordinal, date_of};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Symbol {
    Zero,
    One,
    Marker,
}

impl Symbol {
    /// How long the carrier stays low, in seconds.
    pub fn width(self) -> f64 {
        match self {
            Self::Zero => 0.2,
            Self::One => 0.5,
            Self::Marker => 0.8,
        }
    }

    pub fn from_width(width: f64) -> Option<Self> {
        [Self::Zero, Self::One, Self::Marker]
            .into_iter()
            .find(|symbol| (symbol.width() - width).abs() < 0.12)
    }
}

pub const LEAP_WARNING: usize = 56;
/// Set when UT1 is ahead of UTC, and when the difference is at least 0.4 s.
pub const UT1_AHEAD: usize = 36;
pub const UT1_LARGE: [usize; 2] = [40, 41];

/// Minute, hour, day of the year and year: the seconds of each decimal digit, high digit first.
const FIELDS: [&[std::ops::Range<usize>]; 4] = [
    &[1..4, 5..9],
    &[12..14, 15..19],
    &[22..24, 25..29, 30..34],
    &[45..49, 50..54],
];

/// Whether this second of the frame follows from the time alone.
pub fn is_predictable(position: usize) -> bool {
    !matches!(position, 36..=38 | 40..=43 | 55..=58)
}

/// The predictable symbols of the minute that holds `unix`, with a place for a leap second.
pub fn encode(unix: i64) -> [Symbol; 61] {
    let mut frame = [Symbol::Zero; 61];
    for position in [0, 9, 19, 29, 39, 49, 59, 60] {
        frame[position] = Symbol::Marker;
    }
    let ([hour, minute, _], day) = (Second::plain(unix).clock(), date_of(unix));
    for (digits, mut value) in FIELDS.iter().zip([
        minute,
        hour,
        day.day_of_year() as u32,
        day.year() as u32 % 100,
    ]) {
        for digit in digits.iter().rev() {
            for (bit, position) in digit.clone().rev().enumerate() {
                frame[position] = if (value % 10) >> bit & 1 == 1 {
                    Symbol::One
                } else {
                    Symbol::Zero
                };
            }
            value /= 10;
        }
    }
    frame
}

/// The second that begins a frame whose symbols `symbol_at` gives.
pub fn decode(symbol_at: impl Fn(usize) -> Option<Symbol>) -> Option<Second> {
    let markers = [0, 9, 19, 29, 39, 49, 59]
        .into_iter()
        .filter(|&position| symbol_at(position) == Some(Symbol::Marker));
    (markers.count() >= 5).then_some(())?;
    let [minute, hour, day, year] = FIELDS.map(|digits| {
        let bit =
            |value: u32, position| value << 1 | u32::from(symbol_at(position) == Some(Symbol::One));
        digits
            .iter()
            .fold(0, |value, digit| value * 10 + digit.clone().fold(0, bit))
    });
    Second::new(date_from_ordinal(2000 + year, day)?, [hour, minute, 0])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_broadcast_of_the_2016_leap_second_reads_both_ways() {
        let sent = b"M10101001M001000011M001100110M011000010M010000001M011001100MM".map(|symbol| {
            match symbol {
                b'0' => Symbol::Zero,
                b'1' => Symbol::One,
                _ => Symbol::Marker,
            }
        });
        let start = decode(|position| Some(sent[position])).unwrap();
        assert_eq!(start.to_string(), "2016-12-31T23:59:00Z");
        let ours = encode(start.unix);
        assert!(
            (0..61)
                .filter(|&position| is_predictable(position))
                .all(|position| ours[position] == sent[position])
        );
    }
}
