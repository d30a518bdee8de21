//! Decodes the time from NMEA 0183 sentences, from any talker.
//!
//! A sentence is `$`, a body of comma-separated fields, `*`, a checksum in two hex digits, and the
//! end of the line. RMC gives the time, the date and a status. ZDA gives the time and the date but
//! no status, and GGA a status but no date, so those two are useful together.

use jiff::civil::Date;

use super::message::{Label, Message, parse_decimal};
use crate::time::calendar::{Second, TimeOfDay, date, full_year};
use crate::time::{Raw, Stamp};

/// The longest sentence that is accepted. The standard says 82 bytes, which real receivers exceed.
const MAX_SENTENCE: usize = 512;
const NO_FIX: Message =
    Message::Unusable("the receiver has no fix; check the antenna's view of the sky");

// The positions of the fields. The address is the talker and the sentence type, such as GPRMC.
const ADDRESS: usize = 0;
const TIME: usize = 1;
const RMC_STATUS: usize = 2;
const RMC_DATE: usize = 9;
const RMC_MODE: usize = 12;
const ZDA_DAY: usize = 2;
const ZDA_MONTH: usize = 3;
const ZDA_YEAR: usize = 4;
const GGA_QUALITY: usize = 6;

/// A sentence's fields, up to the last that is used. Those that it lacks are empty.
type Fields<'a> = [&'a [u8]; RMC_MODE + 1];

#[derive(Clone, Copy, Default, PartialEq)]
enum FixStatus {
    #[default]
    Invalid,
    /// The receiver calls its data valid, but it is dead-reckoned, entered by hand or simulated.
    Estimated,
    Satellite,
}

impl FixStatus {
    fn from_rmc(fields: &Fields) -> Self {
        if fields[RMC_STATUS] != b"A" {
            return Self::Invalid;
        }
        match fields[RMC_MODE] {
            b"E" | b"M" | b"S" | b"N" => Self::Estimated,
            _ => Self::Satellite,
        }
    }

    fn from_gga(fields: &Fields) -> Self {
        match parse_decimal(fields[GGA_QUALITY]) {
            None | Some(0) => Self::Invalid,
            Some(6..=8) => Self::Estimated,
            Some(_) => Self::Satellite,
        }
    }
}

#[derive(Default)]
pub struct Nmea {
    /// When the `$` of the sentence in progress arrived, or `None` between sentences.
    started: Option<Stamp<Raw>>,
    /// The bytes since the `$`.
    sentence: Vec<u8>,
    /// The status in the last RMC or GGA, which also stands for ZDA's.
    status: FixStatus,
}

impl Nmea {
    /// Takes one byte. If that ends a sentence, returns when the sentence began, and its message.
    pub fn push(&mut self, at: Stamp<Raw>, byte: u8) -> Option<(Stamp<Raw>, Message)> {
        match byte {
            // Noise can run straight into a good sentence, so every `$` starts afresh.
            b'$' => {
                self.started = Some(at);
                self.sentence.clear();
            }
            b'\r' | b'\n' => {
                let started = self.started.take()?;
                return Some((started, self.decode_sentence()?));
            }
            b' '..=b'~' if self.sentence.len() < MAX_SENTENCE => self.sentence.push(byte),
            _ => self.started = None,
        }
        None
    }

    /// Returns `None` if the checksum is missing or wrong.
    fn decode_sentence(&mut self) -> Option<Message> {
        let mut parts = verified_body(&self.sentence)?.split(|&byte| byte == b',');
        let fields: Fields = std::array::from_fn(|_| parts.next().unwrap_or_default());
        let date = match fields[ADDRESS] {
            // P begins a vendor's own sentence: PGRMC is not an RMC.
            [b'P', ..] => return Some(Message::Other),
            [_, _, b'R', b'M', b'C'] => {
                self.status = FixStatus::from_rmc(&fields);
                rmc_date(&fields)
            }
            [_, _, b'Z', b'D', b'A'] => zda_date(&fields),
            [_, _, b'G', b'G', b'A'] => {
                self.status = FixStatus::from_gga(&fields);
                None
            }
            _ => return Some(Message::Other),
        };
        if self.status == FixStatus::Invalid {
            return Some(NO_FIX);
        }
        let has_fix = self.status == FixStatus::Satellite;
        let label = date.and_then(|date| label(&fields, date, has_fix));
        Some(label.map_or(Message::Other, Message::Time))
    }
}

/// The XOR of the bytes between `$` and `*`.
pub fn checksum(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum, byte| sum ^ byte)
}

/// The part of a sentence before its `*`, if the checksum after that is right.
fn verified_body(sentence: &[u8]) -> Option<&[u8]> {
    let (body, [b'*', hex_digits @ ..]) = sentence.split_last_chunk::<3>()? else {
        return None;
    };
    let [stated]: [u8; 1] = hex::FromHex::from_hex(hex_digits).ok()?;
    (stated == checksum(body)).then_some(body)
}

fn rmc_date(fields: &Fields) -> Option<Date> {
    let [day, month, year] = digit_pairs(fields[RMC_DATE])?;
    date(full_year(year), month, day)
}

fn zda_date(fields: &Fields) -> Option<Date> {
    let number = |position: usize| parse_decimal(fields[position]);
    date(number(ZDA_YEAR)?, number(ZDA_MONTH)?, number(ZDA_DAY)?)
}

/// Combines a date with the sentence's time, which is `hhmmss` and any number of decimals.
fn label(fields: &Fields, date: Date, has_fix: bool) -> Option<Label> {
    let (whole, decimals) = fields[TIME].split_at_checked(6)?;
    let [hour, minute, second] = digit_pairs(whole)?;
    let second = Second::new(date, TimeOfDay::new(hour, minute, second))?;
    let fraction = match decimals {
        [] => 0.0,
        [b'.', digits @ ..] => f64::from(parse_decimal(digits)?) / 10f64.powi(digits.len() as i32),
        _ => return None,
    };
    Some(Label {
        kind: fields[ADDRESS].try_into().ok()?,
        ..Label::new(second, fraction, has_fix)
    })
}

/// Parses six digits, such as `hhmmss` or `ddmmyy`, as three numbers.
fn digit_pairs(digits: &[u8]) -> Option<[u32; 3]> {
    let ([first, second, third], []) = digits.as_chunks::<2>() else {
        return None;
    };
    Some([
        parse_decimal(first)?,
        parse_decimal(second)?,
        parse_decimal(third)?,
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Decodes these bodies as sentences, each of which follows a false start.
    fn decode(bodies: &[&str]) -> Vec<Message> {
        let mut nmea = Nmea::default();
        let mut messages = Vec::new();
        for body in bodies {
            let line = format!("$x${body}*{:02X}\n", checksum(body.as_bytes()));
            for byte in line.bytes() {
                if let Some((_, message)) = nmea.push(Stamp::new(0), byte) {
                    messages.push(message);
                }
            }
        }
        messages
    }

    #[test]
    fn zda_follows_the_last_status_from_any_talker() {
        let zda = "BDZDA,120000.50,05,03,2030,00,00";
        let label = Label {
            kind: *b"BDZDA",
            ..Label::new(Second::plain(1_898_942_400), 0.5, true)
        };
        let messages = decode(&[zda, "GBGGA,120000.50,,,,,1,08", zda, "GPRMC,,V", zda]);
        assert_eq!(
            messages,
            [NO_FIX, Message::Other, Message::Time(label), NO_FIX, NO_FIX]
        );
    }

    #[test]
    fn dead_reckoning_is_no_fix_and_vendor_sentences_no_time() {
        let messages = decode(&[
            "GPRMC,120000,A,,,,,,,050330,,,E",
            "PGRMC,120000,A,,,,,,,050330",
        ]);
        assert!(matches!(
            messages[..],
            [Message::Time(Label { has_fix: false, .. }), Message::Other]
        ));
    }
}
