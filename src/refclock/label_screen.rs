//! Decides which of a receiver's labels are used: one for each second, and only while they advance
//! as the oscillator does. Durations are in seconds.

use std::collections::VecDeque;
use std::ops::Range;

use super::message::{CalendarContext, DecoderEvent, Label};
use crate::time::calendar::{DAY, Second, ends_half_year, month_end};
use crate::time::timescale::Leap;
use crate::time::{Raw, Stamp};

/// A label that repeats the last one sooner than this is a duplicate, and no leap second.
const DUPLICATE_WINDOW: f64 = 0.8;
/// The gaps between two labels that count as one second.
const ABOUT_ONE_SECOND: Range<f64> = 0.6..1.4;
/// The longest interval between labels that is taken for the receiver's normal rate.
const MAX_LABEL_INTERVAL: f64 = 16.0;
/// How many seconds are remembered, so that none is named twice by a receiver that is stuck.
const REMEMBERED_SECONDS: usize = 16;
/// Two labels are in step if the time between them is what they say it is, to within this.
const MAX_LATENCY_CHANGE: f64 = 0.75;
/// Labels that have not advanced for this long are stuck, and are not just the rest of a burst.
const STUCK_AFTER: f64 = 2.0;
/// A first date that is this far from the host's must last for `SURPRISE_WAIT` before it is used,
/// because some receivers call their firmware's date valid for a few seconds after power-up.
const SURPRISING_DIFFERENCE: i64 = 30 * DAY;
const SURPRISE_WAIT: f64 = 8.5;
/// A countdown to a leap second is dated only by a label that is younger than this.
const MAX_LABEL_AGE: f64 = 60.0;
/// A countdown must end this close to the end of a month to be believed.
const COUNTDOWN_TOLERANCE: i64 = 120;

const STUCK: &str = "the receiver's time is not advancing as it should; restart the receiver";
const SURPRISING_DATE: &str =
    "the receiver's date is far from the host's, so it must hold for some seconds first";

/// Why a label is not used, in words for the operator, or `None` if that is no fault.
pub type Refusal = Option<&'static str>;

#[derive(Clone, Copy)]
struct ReceivedLabel {
    burst_began: Stamp<Raw>,
    label: Label,
}

pub struct LabelScreen {
    last: Option<ReceivedLabel>,
    /// The seconds that have been named lately, newest first.
    named: VecDeque<Second>,
    /// When the labels last jumped, or began.
    in_step_since: Stamp<Raw>,
    has_passed_any: bool,
    /// The time between labels, and so between samples.
    pub interval: f64,
    /// The largest correction for GPS week rollover that has been reported.
    rollover_weeks: i64,
}

impl LabelScreen {
    pub fn new() -> Self {
        Self {
            last: None,
            named: VecDeque::new(),
            in_step_since: Stamp::default(),
            has_passed_any: false,
            interval: 1.0,
            rollover_weeks: 0,
        }
    }

    /// Returns the label, corrected for week rollover, if it is to be used.
    pub fn pass(
        &mut self,
        burst_began: Stamp<Raw>,
        mut label: Label,
        context: &CalendarContext,
        events: &mut Vec<DecoderEvent>,
    ) -> Result<Label, Refusal> {
        self.correct_week_rollover(&mut label, context.earliest, events);
        let received = ReceivedLabel { burst_began, label };
        if let Some(last) = self.last {
            self.follow(last, received, events)?;
        } else {
            self.remember(received);
            self.in_step_since = burst_began;
        }
        let is_surprising = context
            .guess
            .is_some_and(|guess| (label.second.unix - guess).abs() > SURPRISING_DIFFERENCE);
        let has_lasted = burst_began.since(self.in_step_since) >= SURPRISE_WAIT;
        if is_surprising && !has_lasted && !self.has_passed_any {
            return Err(Some(SURPRISING_DATE));
        }
        self.has_passed_any = true;
        if context.scale.is_ambiguous(label.second.unix) {
            return Err(None);
        }
        Ok(label)
    }

    /// Checks that `next` is a new second, and the one that should follow `last` by now.
    fn follow(
        &mut self,
        last: ReceivedLabel,
        next: ReceivedLabel,
        events: &mut Vec<DecoderEvent>,
    ) -> Result<(), Refusal> {
        let gap = next.burst_began.since(last.burst_began);
        if !is_duplicate(&last.label, &next.label, gap)
            && let Some(leap) = leap_between(&last.label, &next.label, gap)
        {
            events.push(DecoderEvent::LeapObserved(leap));
            self.remember(next);
            return Err(None);
        }
        if self.named.contains(&next.label.second) {
            return Err((gap > STUCK_AFTER).then_some(STUCK));
        }
        self.remember(next);
        if (seconds_between(&last.label, &next.label) - gap).abs() > MAX_LATENCY_CHANGE {
            self.in_step_since = next.burst_began;
            return Err(Some(STUCK));
        }
        // The interval at most doubles, so that one outage does not pass for a slow receiver.
        self.interval = gap
            .round()
            .clamp(1.0, MAX_LABEL_INTERVAL)
            .min(2.0 * self.interval);
        Ok(())
    }

    fn remember(&mut self, received: ReceivedLabel) {
        self.last = Some(received);
        self.named.truncate(REMEMBERED_SECONDS - 1);
        self.named.push_front(received.label.second);
    }

    /// Moves a date that is before `earliest` on by whole GPS eras of 1024 weeks.
    fn correct_week_rollover(
        &mut self,
        label: &mut Label,
        earliest: i64,
        events: &mut Vec<DecoderEvent>,
    ) {
        let stated = label.second.unix;
        label.second = label.second.corrected_for_rollover(earliest);
        let weeks = (label.second.unix - stated) / (7 * DAY);
        if weeks > self.rollover_weeks {
            self.rollover_weeks = weeks;
            events.push(DecoderEvent::Rollover(weeks));
        }
    }

    pub fn warns_of_leap(&self) -> bool {
        self.last.is_some_and(|last| last.label.leap_warning)
    }

    /// Turns a countdown to a leap second into its date.
    pub fn date_leap(&self, now: Stamp<Raw>, sign: i64, seconds_until: i64) -> Option<Leap> {
        let last = self
            .last
            .filter(|last| now.since(last.burst_began) < MAX_LABEL_AGE)?;
        let countdown_end = last.label.second.unix + seconds_until;
        let midnight = month_end(countdown_end - DAY / 2);
        ((midnight - countdown_end).abs() < COUNTDOWN_TOLERANCE).then_some(Leap { midnight, sign })
    }
}

fn seconds_between(last: &Label, next: &Label) -> f64 {
    (next.second.unix - last.second.unix) as f64 + next.fraction - last.fraction
}

/// Several sentences, talkers and epochs name each second. Only the first is used, because it has
/// the least latency.
fn is_duplicate(last: &Label, next: &Label, gap: f64) -> bool {
    last.second == next.second
        && (next.kind != last.kind || next.fraction > last.fraction || gap < DUPLICATE_WINDOW)
}

/// The leap second that two successive labels reveal.
fn leap_between(last: &Label, next: &Label, gap: f64) -> Option<Leap> {
    if last.second.is_leap {
        return None;
    }
    let midnight = (next.second.unix + 1).div_euclid(DAY) * DAY;
    let from = last.second.unix - midnight;
    let to = next.second.unix - midnight;
    let is_next_second = ABOUT_ONE_SECOND.contains(&gap);
    // Some receivers repeat 23:59:59 or 00:00:00 in place of sending 23:59:60.
    let repeats_a_second = is_next_second && from == to && matches!(to, -1 | 0);
    let skips_a_second = is_next_second && from == -2 && to == 0;
    let sign = if next.second.is_leap || repeats_a_second {
        1
    } else if skips_a_second {
        -1
    } else {
        return None;
    };
    ends_half_year(midnight).then_some(Leap { midnight, sign })
}
