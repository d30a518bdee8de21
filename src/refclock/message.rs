//! The types that pass from a timecode's parser to a reference clock's decoder ([`Message`]), and
//! from the decoder to the timekeeper ([`DecoderEvent`]).

use super::epoch::EpochMark;
use super::health::HealthNews;
use crate::time::calendar::Second;
use crate::time::sample::Sample;
use crate::time::timescale::{Leap, Timescale};
use crate::time::{Raw, Stamp, Steady};

/// A message's type: NMEA's talker and sentence type, or UBX's class and id.
pub type MessageKind = [u8; 5];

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
    /// It tells a repeated second from another message about the same second.
    pub kind: MessageKind,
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
    /// The sign of a coming leap second and the seconds until it, or `None` if none is coming.
    ComingLeap(Option<(i64, i64)>),
    /// A well-formed message that gives no date.
    Other,
}

/// What one type of message says of the receiver's UTC. It speaks for all the other types too.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UtcStatus {
    Valid,
    /// The receiver does not know the time.
    Invalid,
    /// GPS-UTC is only the firmware's default, so the time may be whole seconds off.
    LeapCountGuessed,
}

/// All that one sentence or frame has to tell.
#[derive(Clone, Debug, PartialEq)]
pub struct TimedMessage {
    /// When an NMEA sentence began, a UBX frame ended, or a Spectracom timecode was on time.
    pub arrived: Stamp<Raw>,
    pub message: Message,
    /// The navigation epoch that it belongs to, if it carries a time of any sort.
    pub epoch: Option<EpochMark>,
    pub utc_status: Option<(MessageKind, UtcStatus)>,
    pub health: Vec<HealthNews>,
}

impl TimedMessage {
    pub fn new(arrived: Stamp<Raw>, message: Message) -> Self {
        Self {
            arrived,
            message,
            epoch: None,
            utc_status: None,
            health: Vec::new(),
        }
    }
}

/// What the sources that give the whole time say of one instant.
#[derive(Clone, Copy, Debug, Default)]
pub enum OtherSources {
    #[default]
    Silent,
    Disagree,
    /// True time is within `radius` seconds of `time`.
    Agree {
        time: Stamp<Steady>,
        radius: f64,
    },
}

/// What a decoder needs to know to turn a receiver's dates into steady time.
#[derive(Clone, Copy, Debug, Default)]
pub struct CalendarContext {
    pub scale: Timescale,
    /// The Unix time before which no date can be right: `clock.earliest`.
    pub earliest: i64,
    /// A guess at the Unix time, for a timecode that has no year or a surprising one.
    pub guess: Option<i64>,
    /// GPS-UTC in seconds, by the leap file.
    pub gps_utc: i64,
    /// It is worked out only for a bare pulse, which has no dates of its own.
    pub other_sources: OtherSources,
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
