//! Decodes the time from u-blox's binary UBX protocol: NAV-PVT, NAV-TIMEUTC, NAV-TIMEGPS,
//! NAV-TIMELS and TIM-TP.

pub mod frame;
mod health;
pub mod layout;
pub mod poll;

use std::ops::Range;

use self::frame::{Frame, Framer, MessageId};
use self::layout::{TIME_OF_WEEK, nav_pvt, nav_timegps, nav_timels, nav_timeutc, tim_tp};
use super::epoch::EpochMark;
use super::health::Fix;
use super::message::{Label, Message, MessageKind, TimedMessage, UtcStatus};
use crate::time::calendar::{DAY, Second, TimeOfDay, date};
use crate::time::{Raw, Stamp};

const NAV_CLASS: u8 = 0x01;
pub const NAV_STATUS: MessageId = [NAV_CLASS, 0x03];
pub const NAV_SOL: MessageId = [NAV_CLASS, 0x06];
pub const NAV_PVT: MessageId = [NAV_CLASS, 0x07];
pub const NAV_TIMEGPS: MessageId = [NAV_CLASS, 0x20];
pub const NAV_TIMEUTC: MessageId = [NAV_CLASS, 0x21];
pub const NAV_TIMELS: MessageId = [NAV_CLASS, 0x26];
pub const NAV_SVINFO: MessageId = [NAV_CLASS, 0x30];
pub const NAV_SAT: MessageId = [NAV_CLASS, 0x35];
pub const MON_HW: MessageId = [0x0a, 0x09];
pub const MON_RF: MessageId = [0x0a, 0x38];
pub const TIM_TP: MessageId = [0x0d, 0x01];
pub const SEC_SIG: MessageId = [0x27, 0x09];

/// The ids of the NAV messages in which a version comes before the time of week: ODO, HPPOSECEF,
/// HPPOSLLH, SVIN and RELPOSNED.
const VERSIONED_NAV_IDS: [u8; 5] = [0x09, 0x13, 0x14, 0x3b, 0x3c];
const VERSIONED_TIME_OF_WEEK: usize = 4;

/// The Unix time at which GPS time began, and the seconds in one of its weeks.
pub const GPS_EPOCH: i64 = 315_964_800;
pub const WEEK: i64 = 7 * DAY;
/// The values that GPS-UTC can have, in seconds.
const LEAP_COUNTS: Range<i64> = 0..128;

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

/// The fields of a message that gives the time.
struct StatedTime {
    status: UtcStatus,
    second: Option<Second>,
    fraction: f64,
    accuracy_nanos: u32,
}

#[derive(Default)]
pub struct Ubx {
    framer: Framer,
    /// Whether the last message with a fix had none. This also stands for the messages that give
    /// only the time, which stays valid after the fix is lost.
    is_fix_lost: bool,
}

impl Ubx {
    /// Takes one byte, and returns the message that it ends, if any.
    pub fn push(&mut self, at: Stamp<Raw>, byte: u8) -> Option<TimedMessage> {
        let frame = self.framer.push(at, byte)?;
        if let Some(fix) = health::fix_in(&frame) {
            self.is_fix_lost = fix != Fix::Satellite;
        }
        let mut timed = TimedMessage::new(at, Message::Other);
        timed.health = health::read(&frame);
        let stated = match (frame.id, frame.payload.len()) {
            (NAV_PVT, nav_pvt::LENGTH | nav_pvt::OLD_FIRMWARE_LENGTH) => Some(time_in_pvt(&frame)),
            (NAV_TIMEUTC, nav_timeutc::LENGTH) => Some(time_in_timeutc(&frame)),
            (NAV_TIMEGPS, nav_timegps::LENGTH) => Some(time_in_timegps(&frame)),
            (NAV_TIMELS, nav_timels::LENGTH) => {
                timed.message = Message::ComingLeap(coming_leap(&frame));
                timed.utc_status = Some((kind_of(&frame), leap_count_status(&frame)));
                None
            }
            (TIM_TP, tim_tp::LENGTH) => {
                timed.message = decode_sawtooth(&frame);
                None
            }
            _ => None,
        };
        if let Some(stated) = stated {
            timed.message = self.label(&frame, &stated).map_or(NO_TIME, Message::Time);
            timed.utc_status = Some((kind_of(&frame), stated.status));
        }
        timed.epoch = epoch_mark(&frame, &timed.message);
        Some(timed)
    }

    fn label(&self, frame: &Frame, stated: &StatedTime) -> Option<Label> {
        let second = stated
            .second
            .filter(|_| stated.status == UtcStatus::Valid)?;
        let error = f64::from(stated.accuracy_nanos) * 1e-9;
        let has_fix = !self.is_fix_lost && error < MIN_COASTING_ERROR;
        let fraction = if OFF_SECOND_FRACTIONS.contains(&stated.fraction) {
            stated.fraction
        } else {
            0.0
        };
        Some(Label {
            error,
            kind: kind_of(frame),
            ..Label::new(second, fraction, has_fix)
        })
    }
}

fn kind_of(frame: &Frame) -> MessageKind {
    let [class, id] = frame.id;
    [class, id, 0, 0, 0]
}

/// Every NAV message has its epoch's time of week. One with a date has the time of day too.
fn epoch_mark(frame: &Frame, message: &Message) -> Option<EpochMark> {
    let offset = match frame.id {
        [NAV_CLASS, id] if VERSIONED_NAV_IDS.contains(&id) => VERSIONED_TIME_OF_WEEK,
        [NAV_CLASS, _] => TIME_OF_WEEK,
        _ => return None,
    };
    let time_of_week = u32::from_le_bytes(*frame.payload.get(offset..)?.first_chunk()?);
    let mut mark = EpochMark {
        kind: kind_of(frame),
        began: frame.began,
        time_of_day: None,
        time_of_week: Some(time_of_week),
    };
    if let Message::Time(label) = message {
        let time = label.second.time_of_day();
        mark.time_of_day = Some(EpochMark::centiseconds(time, label.fraction));
        // A time of week that does not go with the date must not tie it to other messages.
        let leap_count = (i64::from(time_of_week / 1000) - label.second.unix).rem_euclid(DAY);
        mark.time_of_week = mark
            .time_of_week
            .filter(|_| LEAP_COUNTS.contains(&leap_count));
    }
    Some(mark)
}

fn calendar_at(frame: &Frame, offset: usize) -> Option<Second> {
    let year = u16::from_le_bytes(frame.bytes_at(offset));
    let [month, day, hour, minute, second] = frame.bytes_at(offset + 2).map(u32::from);
    Second::new(
        date(year.into(), month, day)?,
        TimeOfDay::new(hour, minute, second),
    )
}

/// The status of a message with flags for its GPS time and, apart from those, for its UTC.
fn status_at(frame: &Frame, offset: usize, time_flags: u8, utc_flags: u8) -> UtcStatus {
    if frame.has_flags(offset, utc_flags) {
        UtcStatus::Valid
    } else if frame.has_flags(offset, time_flags) {
        UtcStatus::LeapCountGuessed
    } else {
        UtcStatus::Invalid
    }
}

fn time_in_pvt(frame: &Frame) -> StatedTime {
    use nav_pvt::*;
    StatedTime {
        status: status_at(frame, VALIDITY, VALID_DATE_AND_TIME, VALID_AND_RESOLVED),
        second: calendar_at(frame, CALENDAR),
        fraction: f64::from(frame.i32_at(NANOS)) * 1e-9,
        accuracy_nanos: frame.u32_at(ACCURACY),
    }
}

fn time_in_timeutc(frame: &Frame) -> StatedTime {
    use nav_timeutc::*;
    StatedTime {
        status: status_at(frame, VALIDITY, VALID_TIME_OF_WEEK | VALID_WEEK, VALID_UTC),
        second: calendar_at(frame, CALENDAR),
        fraction: f64::from(frame.i32_at(NANOS)) * 1e-9,
        accuracy_nanos: frame.u32_at(ACCURACY),
    }
}

fn time_in_timegps(frame: &Frame) -> StatedTime {
    use nav_timegps::*;
    let week = i64::from(i16::from_le_bytes(frame.bytes_at(WEEK_NUMBER)));
    let time_of_week = f64::from(frame.u32_at(TIME_OF_WEEK)) * 1e-3;
    let second_of_week = (time_of_week + OFF_SECOND_FRACTIONS.start).floor();
    let leap_count = i64::from(frame.byte_at(LEAP_COUNT) as i8);
    let unix = GPS_EPOCH + week * WEEK + second_of_week as i64 - leap_count;
    let is_plausible = (0..MAX_WEEK_NUMBER).contains(&week)
        && time_of_week < WEEK as f64
        && LEAP_COUNTS.contains(&leap_count);
    StatedTime {
        status: status_at(frame, VALIDITY, VALID_TIME, VALID_TIME | VALID_LEAP_COUNT),
        second: is_plausible.then_some(Second::plain(unix)),
        fraction: time_of_week - second_of_week,
        accuracy_nanos: frame.u32_at(ACCURACY),
    }
}

fn leap_count_status(frame: &Frame) -> UtcStatus {
    use nav_timels::*;
    let is_default = matches!(
        frame.byte_at(COUNT_SOURCE),
        SOURCE_FIRMWARE_DEFAULT | SOURCE_UNKNOWN
    );
    if frame.has_flags(VALIDITY, VALID_COUNT) && !is_default {
        UtcStatus::Valid
    } else {
        UtcStatus::LeapCountGuessed
    }
}

/// The sign of a coming leap second, and the seconds until it.
fn coming_leap(frame: &Frame) -> Option<(i64, i64)> {
    use nav_timels::*;
    let sign = i64::from(frame.byte_at(CHANGE) as i8);
    let seconds_until = i64::from(frame.i32_at(SECONDS_TO_CHANGE));
    let is_coming =
        frame.has_flags(VALIDITY, VALID_SECONDS_TO_CHANGE) && sign.abs() == 1 && seconds_until >= 0;
    is_coming.then_some((sign, seconds_until))
}

fn decode_sawtooth(frame: &Frame) -> Message {
    let picos = frame.i32_at(tim_tp::QUANTISATION_ERROR);
    let is_invalid = frame.has_flags(tim_tp::FLAGS, tim_tp::QUANTISATION_ERROR_INVALID);
    if is_invalid || picos.unsigned_abs() >= MAX_SAWTOOTH_PICOS {
        return Message::Other;
    }
    Message::Sawtooth(f64::from(picos) * 1e-12)
}
