//! u-blox UBX: NAV-PVT, NAV-TIMEUTC, NAV-TIMELS and TIM-TP.
//!
//! After each byte it asks whether one of those frames has just ended. So noise that looks like
//! the start of a frame delays nothing, and there is never anything to rescan.

use super::message::{Label, Message};
use crate::time::calendar::{Second, date};

pub const SYNC: [u8; 2] = [0xb5, 0x62];
pub const NAV_PVT: [u8; 2] = [0x01, 0x07];
pub const NAV_TIMEUTC: [u8; 2] = [0x01, 0x21];
pub const NAV_TIMELS: [u8; 2] = [0x01, 0x26];
pub const TIM_TP: [u8; 2] = [0x0d, 0x01];

const FRAMES: [([u8; 2], u8); 5] = [
    (NAV_PVT, 92),
    (NAV_PVT, 84),
    (NAV_TIMEUTC, 20),
    (NAV_TIMELS, 24),
    (TIM_TP, 16),
];
const LONGEST_FRAME: usize = 100;
/// With a fix a receiver knows the time far better than this, so above it, it is coasting.
const COASTING: f64 = 10e-6;
const NO_TIME: Message =
    Message::Unusable("the receiver has not resolved UTC; check the antenna's view of the sky");

#[derive(Default)]
pub struct Ubx {
    recent: Vec<u8>,
    /// NAV-TIMEUTC stays valid after the fix is lost, so it takes the last NAV-PVT's word.
    fix_is_lost: bool,
}

impl Ubx {
    pub fn push(&mut self, byte: u8) -> Option<Message> {
        if self.recent.len() == 10 * LONGEST_FRAME {
            self.recent.drain(..9 * LONGEST_FRAME);
        }
        self.recent.push(byte);
        let (kind, payload) = FRAMES.iter().find_map(|&(kind, length)| {
            let frame = &self.recent[self.recent.len().checked_sub(usize::from(length) + 8)?..];
            let (body, stated) = frame.strip_prefix(&SYNC)?.split_last_chunk()?;
            let payload = body.strip_prefix(&[kind[0], kind[1], length, 0])?;
            (checksum(body) == *stated).then_some((kind, payload))
        })?;
        let mut fields = [0; 24];
        fields
            .iter_mut()
            .zip(payload)
            .for_each(|(field, byte)| *field = *byte);
        Some(self.interpret(kind, &fields))
    }

    fn interpret(&mut self, kind: [u8; 2], fields: &[u8; 24]) -> Message {
        let signed =
            |at: usize| i32::from_le_bytes(std::array::from_fn(|index| fields[at + index]));
        let label = |calendar: usize, accuracy: usize, nano: usize, fix_is_lost: bool| {
            let [low, high, month, day, hour, minute, second] =
                std::array::from_fn(|index| u32::from(fields[calendar + index]));
            let second = Second::new(date(high << 8 | low, month, day)?, [hour, minute, second])?;
            let error = f64::from(signed(accuracy) as u32) * 1e-9;
            // The calendar is rounded to 10 ms, so an epoch this near is on the second.
            let fraction =
                Some(f64::from(signed(nano)) * 1e-9).filter(|nano| (0.005..1.0).contains(nano));
            let label = Label::new(
                second,
                fraction.unwrap_or(0.0),
                !fix_is_lost && error < COASTING,
            );
            Some(Message::Time(Label {
                error,
                kind: [kind[0], kind[1], 0, 0, 0],
                ..label
            }))
        };
        match kind {
            NAV_PVT => {
                let is_time_only = fields[20] == 5;
                self.fix_is_lost =
                    !(is_time_only || (2..=4).contains(&fields[20]) && fields[21] & 1 == 1);
                label(4, 12, 16, self.fix_is_lost)
                    .filter(|_| fields[11] & 7 == 7)
                    .unwrap_or(NO_TIME)
            }
            NAV_TIMEUTC => label(12, 4, 8, self.fix_is_lost)
                .filter(|_| fields[19] & 4 != 0)
                .unwrap_or(NO_TIME),
            NAV_TIMELS => {
                let (sign, until) = (i64::from(fields[11] as i8), i64::from(signed(12)));
                Message::Leaps {
                    is_count_known: fields[23] & 1 != 0 && !matches!(fields[8], 0 | 255),
                    coming: (fields[23] & 2 != 0 && sign.abs() == 1 && until >= 0)
                        .then_some((sign, until)),
                }
            }
            // A sawtooth is tens of nanoseconds; anything near a microsecond is something else.
            _ if fields[14] & 0x10 == 0 && signed(8).unsigned_abs() < 1_000_000 => {
                Message::Sawtooth(f64::from(signed(8)) * 1e-12)
            }
            _ => Message::Other,
        }
    }
}

pub fn checksum(body: &[u8]) -> [u8; 2] {
    body.iter().fold([0u8; 2], |[a, b], byte| {
        [a.wrapping_add(*byte), b.wrapping_add(a).wrapping_add(*byte)]
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_found_right_after_a_false_start() {
        let mut body = [0; 20];
        body[..3].copy_from_slice(&[0x0d, 0x01, 16]);
        body[12..16].copy_from_slice(&(-4000i32).to_le_bytes());
        let bytes = [
            &[0xb5, 0x62, 1, 7, 92, 0][..],
            &SYNC,
            &body,
            &checksum(&body),
        ]
        .concat();
        let mut ubx = Ubx::default();
        let messages: Vec<_> = bytes.iter().filter_map(|&byte| ubx.push(byte)).collect();
        assert_eq!(messages, [Message::Sawtooth(-4e-9)]);
    }
}
