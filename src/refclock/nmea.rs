//! NMEA 0183: RMC, ZDA and GGA from any talker.

use super::message::{Label, Message, number};
use crate::time::calendar::{Second, date, full_year};
use crate::time::{Raw, Stamp};

/// The standard says 82, which real receivers exceed.
const MAX_SENTENCE: usize = 512;
const NO_FIX: Message =
    Message::Unusable("the receiver has no fix; check the antenna's view of the sky");

#[derive(Default)]
pub struct Nmea {
    /// When the sentence in progress began.
    started: Option<Stamp<Raw>>,
    sentence: Vec<u8>,
    /// ZDA has no status of its own, so it takes the last RMC's or GGA's.
    is_valid: bool,
    has_fix: bool,
}

impl Nmea {
    /// Gives a message, with the time of its first byte, once its last byte is in.
    pub fn push(&mut self, at: Stamp<Raw>, byte: u8) -> Option<(Stamp<Raw>, Message)> {
        match byte {
            b'$' => {
                self.started = Some(at);
                self.sentence.clear();
            }
            b'\r' | b'\n' => return Some((self.started.take()?, self.interpret()?)),
            b' '..=b'~' if self.sentence.len() < MAX_SENTENCE => self.sentence.push(byte),
            _ => self.started = None,
        }
        None
    }

    fn interpret(&mut self) -> Option<Message> {
        let (body, [b'*', stated @ ..]) = self.sentence.split_last_chunk::<3>()? else {
            return None;
        };
        (hex::FromHex::from_hex(stated) == Ok([checksum(body)])).then_some(())?;
        let mut fields = body.split(|&byte| byte == b',');
        let fields: [&[u8]; 13] = std::array::from_fn(|_| fields.next().unwrap_or_default());
        let day = match fields[0] {
            [b'P', ..] => return Some(Message::Other),
            [_, _, b'R', b'M', b'C'] => {
                self.is_valid = fields[2] == b"A";
                self.has_fix = self.is_valid && !matches!(fields[12], b"E" | b"M" | b"S" | b"N");
                pairs(fields[9]).and_then(|[day, month, year]| date(full_year(year), month, day))
            }
            [_, _, b'Z', b'D', b'A'] => {
                let [day, month, year] = [2, 3, 4].map(|index| number(fields[index]).unwrap_or(0));
                date(year, month, day)
            }
            [_, _, b'G', b'G', b'A'] => {
                let quality = number(fields[6]).unwrap_or(0);
                self.is_valid = quality > 0;
                self.has_fix = self.is_valid && !(6..=8).contains(&quality);
                None
            }
            _ => return Some(Message::Other),
        };
        if !self.is_valid {
            return Some(NO_FIX);
        }
        let label = day
            .zip(time_of_day(fields[1]))
            .and_then(|(day, (clock, fraction))| {
                Some(Label {
                    kind: fields[0].try_into().ok()?,
                    ..Label::new(Second::new(day, clock)?, fraction, self.has_fix)
                })
            });
        Some(label.map_or(Message::Other, Message::Time))
    }
}

pub fn checksum(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum, byte| sum ^ byte)
}

fn pairs(digits: &[u8]) -> Option<[u32; 3]> {
    let ([a, b, c], []) = digits.as_chunks::<2>() else {
        return None;
    };
    Some([number(a)?, number(b)?, number(c)?])
}

fn time_of_day(field: &[u8]) -> Option<([u32; 3], f64)> {
    let (clock, rest) = field.split_at_checked(6)?;
    let fraction = match rest {
        [] => 0.0,
        [b'.', digits @ ..] => f64::from(number(digits)?) / 10f64.powi(digits.len() as i32),
        _ => return None,
    };
    Some((pairs(clock)?, fraction))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bodies: &[&str]) -> Vec<Message> {
        let text: String = bodies
            .iter()
            .map(|body| format!("$x${body}*{:02X}\n", checksum(body.as_bytes())))
            .collect();
        let mut nmea = Nmea::default();
        text.bytes()
            .filter_map(|byte| Some(nmea.push(Stamp::new(0), byte)?.1))
            .collect()
    }

    #[test]
    fn zda_follows_the_last_status_from_any_talker() {
        let zda = "BDZDA,120000.50,05,03,2030,00,00";
        let label = Label {
            kind: *b"BDZDA",
            ..Label::new(Second::plain(1_898_942_400), 0.5, true)
        };
        let messages = read(&[zda, "GBGGA,120000.50,,,,,1,08", zda, "GPRMC,,V", zda]);
        assert_eq!(
            messages,
            [NO_FIX, Message::Other, Message::Time(label), NO_FIX, NO_FIX]
        );
    }

    #[test]
    fn dead_reckoning_is_no_fix_and_vendor_sentences_no_time() {
        let messages = read(&[
            "GPRMC,120000,A,,,,,,,050330,,,E",
            "PGRMC,120000,A,,,,,,,050330",
        ]);
        assert!(matches!(
            messages[..],
            [Message::Time(Label { has_fix: false, .. }), Message::Other]
        ));
    }
}
