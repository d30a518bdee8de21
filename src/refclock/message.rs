//! What decoders say, and what drivers make of it.

use crate::time::Steady;
use crate::time::calendar::Second;
use crate::time::sample::Sample;
use crate::time::timescale::{Leap, Timescale};

/// A time that the receiver calls valid.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Label {
    pub second: Second,
    /// How far into the second the epoch lies.
    pub fraction: f64,
    /// False while the time is only coasting, estimated or simulated.
    pub has_fix: bool,
    /// The receiver's own estimate of its error, in seconds.
    pub error: f64,
    pub leap_warning: bool,
    /// Tells one kind of message from the others that name the same second.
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Message {
    Time(Label),
    /// The receiver has no valid time, for this reason.
    Unusable(&'static str),
    /// Seconds to add to the next pulse's stamp.
    Sawtooth(f64),
    Leaps {
        /// False while GPS-UTC is the firmware's guess.
        is_count_known: bool,
        /// The sign of a coming leap second, and the seconds until it.
        coming: Option<(i64, i64)>,
    },
    /// Well formed, which proves the baud rate, and of no other use.
    Other,
}

/// What a driver needs to know of the calendar.
#[derive(Clone, Copy, Debug, Default)]
pub struct Context {
    pub scale: Timescale,
    /// Unix time before which no date can be right.
    pub earliest: i64,
    /// A guess at Unix time, used only for a timecode that has no year.
    pub guess: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    Sample(Sample<Steady>),
    /// Later samples do not continue the earlier ones.
    Break,
    /// What the receiver has said so far was not UTC after all.
    Retraction,
    LeapComing(Option<Leap>),
    /// The labels have just gone through this leap second.
    LeapSeen(Leap),
    /// Dates are being moved on by this many weeks.
    Rollover(i64),
}

/// The number that is all of `digits`.
pub(super) fn number(digits: &[u8]) -> Option<u32> {
    let push = |value: u32, digit: &u8| {
        value
            .checked_mul(10)?
            .checked_add(char::from(*digit).to_digit(10)?)
    };
    digits
        .iter()
        .try_fold(0, push)
        .filter(|_| !digits.is_empty())
}
