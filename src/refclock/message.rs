//! The types that pass from a timecode's parser to a reference clock's decoder ([`Message`]), and
//! from the decoder to the timekeeper ([`DecoderEvent`]).

use crate::time::Steady;
use crate::time::calendar::Second;
use crate::time::sample::Sample;
use crate::time::timescale::{Leap, Timescale};

/// The time in a message that the receiver marks as valid.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Label {
    pub second: Second,
    /// The fraction of a second by which the instant that is named follows `second`.
    pub fraction: f64,
    /// False while the receiver's time is only coasting, estimated or simulated.
    pub has_fix: bool,
    /// The receiver's own estimate of its error in seconds, or zero if it gives none.
    pub error: f64,
    /// Whether the message warns of a leap second at the end of the month.
    pub leap_warning: bool,
    /// The message's type: NMEA's talker and sentence type, or UBX's class and id. It tells a
    /// repeated second from another message about the same second.
    pub kind: [u8; 5],
}

impl Label {
    pub fn new(second: Second, fraction: f64, has_fix: bool) -> Self {
        Self {
            second,
            fraction,
            has_fix,
            error: 0.0,
            leap_warning: false,
            kind: [0; 5],
        }
    }
}

/// One decoded message from a receiver.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Message {
    Time(Label),
    /// The receiver has no valid time. The text tells the operator why.
    Unusable(&'static str),
    /// The sawtooth correction: the seconds to add to the next pulse's timestamp, because the
    /// receiver can send a pulse only on a tick of its own clock.
    Sawtooth(f64),
    /// What a GPS receiver knows of leap seconds.
    Leaps {
        /// False while GPS-UTC is the firmware's default, which may be out of date.
        is_count_known: bool,
        /// The sign of a coming leap second, and the seconds until it.
        coming: Option<(i64, i64)>,
    },
    /// A well-formed message that is of no use, except to prove the baud rate.
    Other,
}

/// What a decoder needs to know to turn a receiver's dates into steady time.
#[derive(Clone, Copy, Debug, Default)]
pub struct CalendarContext {
    pub scale: Timescale,
    /// The Unix time before which no date can be right: `clock.earliest`.
    pub earliest: i64,
    /// A guess at the Unix time, which is used only for a timecode that has no year.
    pub guess: Option<i64>,
}

/// What a reference clock's decoder tells the timekeeper.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DecoderEvent {
    Sample(Sample<Steady>),
    /// Later samples do not continue the earlier ones, so the clock filter must be cleared.
    Discontinuity,
    /// The samples so far were not UTC after all, so a clock that they alone have set is wrong.
    Retraction,
    /// The receiver announces this leap second, or that there is none.
    LeapAnnounced(Option<Leap>),
    /// The receiver's timecodes have just gone through this leap second.
    LeapObserved(Leap),
    /// The receiver's dates are being advanced by this many weeks, for a GPS week rollover.
    Rollover(i64),
}

/// Parses one or more decimal digits. Anything else, such as a sign or a space, gives `None`.
pub(super) fn parse_decimal(digits: &[u8]) -> Option<u32> {
    if digits.is_empty() {
        return None;
    }
    let mut value: u32 = 0;
    for &digit in digits {
        let digit = char::from(digit).to_digit(10)?;
        value = value.checked_mul(10)?.checked_add(digit)?;
    }
    Some(value)
}
