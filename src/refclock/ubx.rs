//! Decodes u-blox's binary UBX protocol: NAV-PVT, NAV-TIMEUTC, NAV-TIMELS and TIM-TP.
//!
//! A frame is two sync bytes, a class and an id, a 16-bit length, the payload and a checksum. After
//! each byte, the decoder looks back to see whether one of those four frames has just ended. So
//! noise that looks like the start of a frame delays nothing, and nothing is ever rescanned.

pub mod layout;

use std::ops::Range;

use self::layout::{nav_pvt, nav_timels, nav_timeutc, tim_tp};
use super::message::{Label, Message};
use crate::time::calendar::{Second, TimeOfDay, date};

/// A message's class and id.
pub type MessageId = [u8; 2];

pub const SYNC: [u8; 2] = [0xb5, 0x62];
pub const NAV_PVT: MessageId = [0x01, 0x07];
pub const NAV_TIMEUTC: MessageId = [0x01, 0x21];
pub const NAV_TIMELS: MessageId = [0x01, 0x26];
pub const TIM_TP: MessageId = [0x0d, 0x01];

/// The frames that are looked for, each with the length of its payload.
const FRAMES: [(MessageId, u8); 5] = [
    (NAV_PVT, nav_pvt::LENGTH),
    (NAV_PVT, nav_pvt::OLD_FIRMWARE_LENGTH),
    (NAV_TIMEUTC, nav_timeutc::LENGTH),
    (NAV_TIMELS, nav_timels::LENGTH),
    (TIM_TP, tim_tp::LENGTH),
];
/// The bytes of a frame other than its payload.
const FRAME_OVERHEAD: usize = 8;
const MAX_FRAME: usize = nav_pvt::LENGTH as usize + FRAME_OVERHEAD;
/// The buffer holds several frames, so that it seldom has to be shifted.
const BUFFER_SIZE: usize = 10 * MAX_FRAME;

/// A receiver that reports this error or more, in seconds, is coasting. With a fix it knows the
/// time far better.
const MIN_COASTING_ERROR: f64 = 10e-6;
/// The fractions that put a navigation epoch off the whole second. The calendar fields are rounded
/// to 10 ms, so an epoch within 5 ms of a second is taken to be on it.
const OFF_SECOND_FRACTIONS: Range<f64> = 0.005..1.0;
/// The limit on a sawtooth correction, in picoseconds. A real one is tens of nanoseconds at most.
const MAX_SAWTOOTH_PICOS: u32 = 1_000_000;
const NO_TIME: Message =
    Message::Unusable("the receiver has not resolved UTC; check the antenna's view of the sky");

/// A frame with a good checksum. Its payload has the length that `FRAMES` gives for its id, so
/// every offset in that message's layout is in range.
struct Frame<'a> {
    id: MessageId,
    payload: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The frame with this id and payload length that ends `bytes`, if there is one.
    fn at_end_of(bytes: &'a [u8], id: MessageId, length: u8) -> Option<Self> {
        let start = bytes
            .len()
            .checked_sub(usize::from(length) + FRAME_OVERHEAD)?;
        let (body, stated_checksum) = bytes[start..].strip_prefix(&SYNC)?.split_last_chunk()?;
        let payload = body.strip_prefix(&id)?.strip_prefix(&[length, 0])?;
        (checksum(body) == *stated_checksum).then_some(Self { id, payload })
    }

    fn bytes_at<const N: usize>(&self, offset: usize) -> [u8; N] {
        std::array::from_fn(|index| self.payload[offset + index])
    }

    fn i32_at(&self, offset: usize) -> i32 {
        i32::from_le_bytes(self.bytes_at(offset))
    }

    fn has_flags(&self, offset: usize, flags: u8) -> bool {
        self.payload[offset] & flags == flags
    }

    fn calendar_at(&self, offset: usize) -> Option<Second> {
        let year = u16::from_le_bytes(self.bytes_at(offset));
        let [month, day, hour, minute, second] = self.bytes_at(offset + 2).map(u32::from);
        Second::new(
            date(year.into(), month, day)?,
            TimeOfDay::new(hour, minute, second),
        )
    }
}

/// Where NAV-PVT or NAV-TIMEUTC has the fields that the two share.
struct TimeLayout {
    calendar: usize,
    accuracy: usize,
    nanos: usize,
    validity: usize,
    /// The bits of the validity field that must all be set.
    required_flags: u8,
}

const NAV_PVT_TIME: TimeLayout = TimeLayout {
    calendar: nav_pvt::CALENDAR,
    accuracy: nav_pvt::ACCURACY,
    nanos: nav_pvt::NANOS,
    validity: nav_pvt::VALIDITY,
    required_flags: nav_pvt::VALID_AND_RESOLVED,
};

const NAV_TIMEUTC_TIME: TimeLayout = TimeLayout {
    calendar: nav_timeutc::CALENDAR,
    accuracy: nav_timeutc::ACCURACY,
    nanos: nav_timeutc::NANOS,
    validity: nav_timeutc::VALIDITY,
    required_flags: nav_timeutc::VALID_UTC,
};

#[derive(Default)]
pub struct Ubx {
    /// The latest bytes from the receiver.
    buffer: Vec<u8>,
    /// Whether the last NAV-PVT had no fix. This also stands for NAV-TIMEUTC, which stays valid
    /// after the fix is lost.
    is_fix_lost: bool,
}

impl Ubx {
    /// Takes one byte, and returns the message that it ends, if any.
    pub fn push(&mut self, byte: u8) -> Option<Message> {
        if self.buffer.len() == BUFFER_SIZE {
            self.buffer.drain(..BUFFER_SIZE - MAX_FRAME);
        }
        self.buffer.push(byte);
        let frame = FRAMES
            .into_iter()
            .find_map(|(id, length)| Frame::at_end_of(&self.buffer, id, length))?;
        Some(match frame.id {
            NAV_PVT => {
                self.is_fix_lost = !has_satellite_fix(&frame);
                self.decode_time(&frame, &NAV_PVT_TIME)
            }
            NAV_TIMEUTC => self.decode_time(&frame, &NAV_TIMEUTC_TIME),
            NAV_TIMELS => decode_leap_seconds(&frame),
            TIM_TP => decode_sawtooth(&frame),
            _ => Message::Other,
        })
    }

    fn decode_time(&self, frame: &Frame, layout: &TimeLayout) -> Message {
        if !frame.has_flags(layout.validity, layout.required_flags) {
            return NO_TIME;
        }
        let Some(second) = frame.calendar_at(layout.calendar) else {
            return NO_TIME;
        };
        let error = f64::from(u32::from_le_bytes(frame.bytes_at(layout.accuracy))) * 1e-9;
        let has_fix = !self.is_fix_lost && error < MIN_COASTING_ERROR;
        let fraction = f64::from(frame.i32_at(layout.nanos)) * 1e-9;
        let fraction = if OFF_SECOND_FRACTIONS.contains(&fraction) {
            fraction
        } else {
            0.0
        };
        let [class, id] = frame.id;
        Message::Time(Label {
            error,
            kind: [class, id, 0, 0, 0],
            ..Label::new(second, fraction, has_fix)
        })
    }
}

fn has_satellite_fix(frame: &Frame) -> bool {
    use nav_pvt::*;
    match frame.payload[FIX_TYPE] {
        FIX_TIME_ONLY => true,
        FIX_2D | FIX_3D | FIX_WITH_DEAD_RECKONING => frame.has_flags(FIX_FLAGS, FIX_OK),
        _ => false,
    }
}

fn decode_leap_seconds(frame: &Frame) -> Message {
    use nav_timels::*;
    let is_count_known = frame.has_flags(VALIDITY, VALID_COUNT)
        && !matches!(
            frame.payload[COUNT_SOURCE],
            SOURCE_FIRMWARE_DEFAULT | SOURCE_UNKNOWN
        );
    let sign = i64::from(frame.payload[CHANGE] as i8);
    let seconds_until = i64::from(frame.i32_at(SECONDS_TO_CHANGE));
    let is_coming =
        frame.has_flags(VALIDITY, VALID_SECONDS_TO_CHANGE) && sign.abs() == 1 && seconds_until >= 0;
    Message::Leaps {
        is_count_known,
        coming: is_coming.then_some((sign, seconds_until)),
    }
}

fn decode_sawtooth(frame: &Frame) -> Message {
    let picos = frame.i32_at(tim_tp::QUANTISATION_ERROR);
    let is_invalid = frame.has_flags(tim_tp::FLAGS, tim_tp::QUANTISATION_ERROR_INVALID);
    if is_invalid || picos.unsigned_abs() >= MAX_SAWTOOTH_PICOS {
        return Message::Other;
    }
    Message::Sawtooth(f64::from(picos) * 1e-12)
}

/// UBX's 8-bit Fletcher checksum, of the bytes from the class to the end of the payload.
pub fn checksum(body: &[u8]) -> [u8; 2] {
    let mut sum = 0u8;
    let mut sum_of_sums = 0u8;
    for &byte in body {
        sum = sum.wrapping_add(byte);
        sum_of_sums = sum_of_sums.wrapping_add(sum);
    }
    [sum, sum_of_sums]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_found_right_after_a_false_start() {
        let false_start = [0xb5, 0x62, 0x01, 0x07, 92, 0];
        // The body is a TIM-TP's four bytes of header, then a payload with a qErr of -4000 ps.
        let mut body = [0; 20];
        body[..3].copy_from_slice(&[0x0d, 0x01, 16]);
        body[12..16].copy_from_slice(&(-4000i32).to_le_bytes());
        let bytes = [&false_start[..], &SYNC, &body, &checksum(&body)].concat();
        let mut ubx = Ubx::default();
        let messages: Vec<_> = bytes.iter().filter_map(|&byte| ubx.push(byte)).collect();
        assert_eq!(messages, [Message::Sawtooth(-4e-9)]);
    }
}
