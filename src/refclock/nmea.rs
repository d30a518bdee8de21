//! Decodes the time from NMEA 0183 sentences, from any talker.
//!
//! A sentence is `$`, a body of comma-separated fields, `*`, a checksum in two hex digits, and the
//! end of the line. RMC gives the time, the date and a status. ZDA gives the time and the date but
//! no status, and GGA a status but no date, so those two are useful together.

mod sky;

use jiff::civil::Date;

use self::sky::Sky;
use super::epoch::EpochMark;
use super::health::{Fix, HealthNews};
use super::message::{Label, Message, MessageKind, TimedMessage, UtcStatus, parse_decimal};
use crate::time::calendar::{Second, TimeOfDay, date, full_year};
use crate::time::{Raw, Stamp};

/// The longest sentence that is accepted. The standard says 82 bytes, which real receivers exceed.
const MAX_SENTENCE: usize = 512;
const NO_FIX: Message =
    Message::Unusable("the receiver has no fix; check the antenna's view of the sky");
const NO_STATUS: Message = Message::Unusable(
    "the receiver sends ZDA, but no RMC or GGA to say whether it is valid; enable one of them",
);

// The positions of the fields. The address is the talker and the sentence type, such as GPRMC.
const ADDRESS: usize = 0;
const TIME: usize = 1;
const GLL_TIME: usize = 5;
const RMC_STATUS: usize = 2;
const RMC_DATE: usize = 9;
const RMC_MODE: usize = 12;
const ZDA_DAY: usize = 2;
const ZDA_MONTH: usize = 3;
const ZDA_YEAR: usize = 4;
const GGA_QUALITY: usize = 6;
const GGA_SATELLITES: usize = 7;
const PUBX_TYPE: usize = 1;
const PUBX_TIME: usize = 2;
const PUBX_04_LEAP_COUNT: usize = 6;

/// The names under which two sentences' statuses are kept. An RMC's is the same for every talker.
const ANY_RMC: MessageKind = *b"--RMC";
const PUBX: MessageKind = *b"PUBX-";

/// A sentence's fields, up to the last that gives the time. Those that it lacks are empty.
type Fields<'a> = [&'a [u8]; RMC_MODE + 1];

fn fix_in_rmc(fields: &Fields) -> Fix {
    if fields[RMC_STATUS] != b"A" {
        return Fix::None;
    }
    match fields[RMC_MODE] {
        b"E" | b"M" | b"S" | b"N" => Fix::Estimated,
        _ => Fix::Satellite,
    }
}

fn fix_in_gga(fields: &Fields) -> Fix {
    match parse_decimal(fields[GGA_QUALITY]) {
        None | Some(0) => Fix::None,
        Some(6..=8) => Fix::Estimated,
        Some(_) => Fix::Satellite,
    }
}

#[derive(Default)]
pub struct Nmea {
    /// When the `$` of the sentence in progress arrived, or `None` between sentences.
    started: Option<Stamp<Raw>>,
    /// The bytes since the `$`.
    sentence: Vec<u8>,
    state: ReceiverState,
}

/// What earlier sentences have said that bears on later ones.
#[derive(Default)]
struct ReceiverState {
    /// The status in the last RMC or GGA, which also stands for ZDA's, and that sentence's time.
    fix: Option<Fix>,
    fix_epoch: Option<u32>,
    sky: Sky,
}

impl Nmea {
    /// Takes one byte, and returns the sentence that it ends, if that has a good checksum.
    pub fn push(&mut self, at: Stamp<Raw>, byte: u8) -> Option<TimedMessage> {
        match byte {
            // Noise can run straight into a good sentence, so every `$` starts afresh.
            b'$' => {
                self.started = Some(at);
                self.sentence.clear();
            }
            b'\r' | b'\n' => {
                let started = self.started.take()?;
                return Some(self.state.decode(verified_body(&self.sentence)?, started));
            }
            b' '..=b'~' if self.sentence.len() < MAX_SENTENCE => self.sentence.push(byte),
            _ => self.started = None,
        }
        None
    }
}

impl ReceiverState {
    fn decode(&mut self, body: &[u8], began: Stamp<Raw>) -> TimedMessage {
        let all_fields: Vec<_> = body.split(|&byte| byte == b',').collect();
        let fields: Fields = std::array::from_fn(|at| all_fields.get(at).copied().unwrap_or(b""));
        let mut timed = TimedMessage::new(began, Message::Other);
        timed.epoch = epoch_mark(&fields, began);
        match fields[ADDRESS] {
            b"PUBX" => timed.utc_status = leap_count_status(&fields).map(|status| (PUBX, status)),
            // P begins a vendor's own sentence: PGRMC is not an RMC.
            [b'P', ..] => timed.health.extend(self.sky.read(&all_fields)),
            [_, _, b'R', b'M', b'C'] => {
                let fix = fix_in_rmc(&fields);
                self.note_fix(fix, &mut timed);
                let status = match fix {
                    Fix::None => UtcStatus::Invalid,
                    Fix::Estimated | Fix::Satellite => UtcStatus::Valid,
                };
                timed.utc_status = Some((ANY_RMC, status));
                timed.message = self.message(&fields, rmc_date(&fields));
            }
            [_, _, b'Z', b'D', b'A'] => timed.message = self.message(&fields, zda_date(&fields)),
            [_, _, b'G', b'G', b'A'] => {
                let fix = fix_in_gga(&fields);
                self.note_fix(fix, &mut timed);
                let used =
                    parse_decimal(fields[GGA_SATELLITES]).or((fix == Fix::None).then_some(0));
                timed.health.extend(used.map(HealthNews::UsedCount));
                timed.message = self.message(&fields, None);
            }
            _ => timed.health.extend(self.sky.read(&all_fields)),
        }
        timed
    }

    fn note_fix(&mut self, fix: Fix, timed: &mut TimedMessage) {
        let epoch = timed.epoch.and_then(|mark| mark.time_of_day);
        if epoch.is_none() || epoch != self.fix_epoch {
            self.sky.begin_epoch();
        }
        self.fix = Some(fix);
        self.fix_epoch = epoch;
        timed.health.push(HealthNews::Fix(fix));
    }

    fn message(&self, fields: &Fields, date: Option<Date>) -> Message {
        let has_fix = match self.fix {
            None => return NO_STATUS,
            Some(Fix::None) => return NO_FIX,
            Some(fix) => fix == Fix::Satellite,
        };
        let label = date.and_then(|date| label(fields, date, has_fix));
        label.map_or(Message::Other, Message::Time)
    }
}

/// The epoch of any sentence that carries the time of day.
fn epoch_mark(fields: &Fields, began: Stamp<Raw>) -> Option<EpochMark> {
    let (kind, position) = match (fields[ADDRESS], fields[PUBX_TYPE]) {
        (b"PUBX", [b'0', digit @ (b'0' | b'4')]) => ([b'P', b'U', b'B', b'X', *digit], PUBX_TIME),
        ([b'P', ..], _) => return None,
        (address, _) => {
            let position = match address.get(2..)? {
                b"RMC" | b"ZDA" | b"GGA" | b"GNS" | b"GST" | b"GBS" | b"GRS" | b"GFA" => TIME,
                b"GLL" => GLL_TIME,
                _ => return None,
            };
            (address.try_into().ok()?, position)
        }
    };
    let (time, fraction) = time_of_day(fields[position])?;
    Some(EpochMark {
        kind,
        began,
        time_of_day: Some(EpochMark::centiseconds(time, fraction)),
        time_of_week: None,
    })
}

/// u-blox's PUBX,04 gives GPS-UTC, followed by a `D` while that is the firmware's default.
fn leap_count_status(fields: &Fields) -> Option<UtcStatus> {
    match (fields[PUBX_TYPE], fields[PUBX_04_LEAP_COUNT]) {
        (b"04", [.., b'D']) => Some(UtcStatus::LeapCountGuessed),
        (b"04", [_, ..]) => Some(UtcStatus::Valid),
        _ => None,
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

/// Parses `hhmmss` and any number of decimals.
fn time_of_day(field: &[u8]) -> Option<(TimeOfDay, f64)> {
    let (whole, decimals) = field.split_at_checked(6)?;
    let [hour, minute, second] = digit_pairs(whole)?;
    let fraction = match decimals {
        [] => 0.0,
        [b'.', digits @ ..] => f64::from(parse_decimal(digits)?) / 10f64.powi(digits.len() as i32),
        _ => return None,
    };
    Some((TimeOfDay::new(hour, minute, second), fraction))
}

fn label(fields: &Fields, date: Date, has_fix: bool) -> Option<Label> {
    let (time, fraction) = time_of_day(fields[TIME])?;
    let second = Second::new(date, time)?;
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
                if let Some(timed) = nmea.push(Stamp::new(0), byte) {
                    messages.push(timed.message);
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
            [
                NO_STATUS,
                Message::Other,
                Message::Time(label),
                NO_FIX,
                NO_FIX
            ]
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
