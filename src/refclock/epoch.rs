//! Finds when a receiver began to report a navigation epoch.
//!
//! A receiver sends each epoch as a burst of messages. On a slow line the one with the date can
//! come after a long list of satellites, and so after the next pulse. The first message that
//! carries the epoch's time, with or without a date, is the one that shows which pulse is meant.

use std::collections::VecDeque;

use super::message::MessageKind;
use crate::time::calendar::{DAY, TimeOfDay};
use crate::time::{Raw, Stamp};

/// No burst lasts this many seconds.
const MAX_BURST: f64 = 2.0;
/// This is more than the messages with a time in any burst.
const MAX_MARKS: usize = 32;

/// A message's statement of its epoch. The two protocols name an epoch in different ways, and only
/// a UBX message with a date has both.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EpochMark {
    pub kind: MessageKind,
    /// When the message's first byte was read.
    pub began: Stamp<Raw>,
    /// Hundredths of a second since midnight UTC.
    pub time_of_day: Option<u32>,
    /// Milliseconds since the start of the GPS week.
    pub time_of_week: Option<u32>,
}

impl EpochMark {
    /// A time of day as `time_of_day` holds it. Sentences differ in their decimals, so it is cut to
    /// the two that most of them give.
    pub fn centiseconds(time: TimeOfDay, fraction: f64) -> u32 {
        let seconds = time.hour * 3600 + time.minute * 60 + time.second;
        100 * seconds + (fraction * 1e3).round() as u32 / 10
    }

    fn is_same_epoch(&self, other: &Self) -> bool {
        let matches = |a: Option<u32>, b: Option<u32>| a.is_some() && a == b;
        matches(self.time_of_day, other.time_of_day)
            || matches(self.time_of_week, other.time_of_week)
    }
}

#[derive(Default)]
pub struct Bursts {
    /// The recent marks, oldest first.
    marks: VecDeque<EpochMark>,
}

impl Bursts {
    /// Takes a message's mark, and returns when the first message of its epoch began.
    pub fn start_of(&mut self, mut mark: EpochMark, gps_utc: i64) -> Stamp<Raw> {
        mark.time_of_week = mark.time_of_week.or(self.time_of_week_for(&mark, gps_utc));
        self.marks
            .retain(|old| mark.began.since(old.began) < MAX_BURST);
        // A type comes once in a burst. If it comes again, the receiver is repeating an epoch.
        let is_repeat = |old: &EpochMark| old.kind == mark.kind && old.is_same_epoch(&mark);
        if self.marks.iter().any(is_repeat) {
            self.marks.retain(|old| !old.is_same_epoch(&mark));
        }
        let first = self.marks.iter().find(|old| old.is_same_epoch(&mark));
        let start = first.map_or(mark.began, |first| first.began);
        if self.marks.len() == MAX_MARKS {
            self.marks.pop_front();
        }
        self.marks.push_back(mark);
        start
    }

    /// The time of week of the newest UBX epoch, if an NMEA sentence's time of day is that epoch's.
    fn time_of_week_for(&self, mark: &EpochMark, gps_utc: i64) -> Option<u32> {
        let newest = self.marks.iter().rev().find_map(|old| old.time_of_week)?;
        let time_of_day = (i64::from(newest / 10) - 100 * gps_utc).rem_euclid(100 * DAY);
        (time_of_day == i64::from(mark.time_of_day?)).then_some(newest)
    }
}
