//! Combines a serial receiver's timecode and its PPS signal into one source.
//!
//! The timecode says which second it is (a label), and the pulse says when that second began.
//! Without a usable pulse, the timecode's own arrival time serves, with a much wider error bound.
//! Durations are in seconds.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::Path;

use super::decoder::Decoder;
use super::labeller::{Labeller, TimecodeArrival};
use super::message::{CalendarContext, DecoderEvent, Label, Message};
use super::timecode::Timecode;
use crate::config::source::{INTERRUPT_ERROR, Pps, Source, Timing};
use crate::time::calendar::{DAY, ends_half_year, month_end};
use crate::time::sample::Sample;
use crate::time::timescale::Leap;
use crate::time::{Raw, Stamp, Steady};

/// The error of a pulse that a PTP hardware clock timestamps, once mapped to the raw clock.
const PHC_PIN_ERROR: f64 = 2e-6;
/// The error of a pulse on a USB adapter's DCD line, which is polled once a millisecond.
const USB_DCD_ERROR: f64 = 2e-3;
/// The error of taking the wrong edge of a nearly square pulse.
const WRONG_EDGE_ERROR: f64 = 0.55;
/// A receiver's own error estimate is taken for one standard deviation, and bounded at this many.
const REPORTED_ERROR_SIGMAS: f64 = 3.0;

/// How many labels may pass without a usable pulse before the timecode's own timing is used.
/// The labeller gets longer when there are edges for it to make sense of.
const PULSE_WAIT_WITHOUT_EDGES: u32 = 8;
const PULSE_WAIT_WITH_EDGES: u32 = 16;

/// A label that repeats the last one sooner than this is a duplicate, and no leap second.
const DUPLICATE_WINDOW: f64 = 0.8;
/// The gaps between two labels that count as one second.
const ABOUT_ONE_SECOND: Range<f64> = 0.6..1.4;
/// The longest interval between labels that is taken for the receiver's normal rate.
const MAX_LABEL_INTERVAL: f64 = 16.0;
/// A countdown to a leap second is dated only by a label that is younger than this.
const MAX_LABEL_AGE: f64 = 60.0;
/// A countdown must end this close to the end of a month to be believed.
const COUNTDOWN_TOLERANCE: i64 = 120;
/// How many sawtooth corrections are kept for pulses that have yet to be labelled.
const KEPT_SAWTOOTH_CORRECTIONS: usize = 16;

const NO_TIMECODE: &str = "no timecode yet; check the wiring, and that the receiver sends the time";
const NO_LEAP_COUNT: &str =
    "waiting for the satellites' leap-second count, which takes up to 13 minutes";
const NO_FIX: &str = "the receiver is coasting without a fix; check the antenna";
const NO_PULSE: &str =
    "no usable pulse, so only the timecode's own timing is used; check the PPS wiring";
const SQUARE_PULSE: &str = "the pulse is square, so its on-time edge is a guess; \
    shorten it, or set edge or sentence_delay";

/// The fixed delays and errors of a receiver's wiring.
#[derive(Clone, Copy, Debug)]
struct Wiring {
    /// The most that a pulse's timestamp is off, or `None` if there is no PPS signal.
    pulse_error: Option<f64>,
    pulse_delay: f64,
    sentence_delay: Option<f64>,
    sentence_error: Option<f64>,
}

impl Wiring {
    /// The `delay` and `error` options describe the pulse if there is one, and else the sentences.
    fn new(spec: &Source, port: &Path) -> Self {
        match &spec.pps {
            Some(pps) => Self {
                pulse_error: Some(spec.error.unwrap_or(usual_pulse_error(pps, port))),
                pulse_delay: spec.delay.unwrap_or(0.0),
                sentence_delay: spec.sentence_delay,
                sentence_error: None,
            },
            None => Self {
                pulse_error: None,
                pulse_delay: 0.0,
                sentence_delay: spec.sentence_delay.or(spec.delay),
                sentence_error: spec.error,
            },
        }
    }
}

fn usual_pulse_error(pps: &Pps, port: &Path) -> f64 {
    let is_uart = port.to_string_lossy().starts_with("/dev/ttyS");
    match pps {
        Pps::Pin { .. } => PHC_PIN_ERROR,
        Pps::Dcd if !is_uart => USB_DCD_ERROR,
        Pps::Dcd | Pps::Device(_) | Pps::Sock(_) => INTERRUPT_ERROR,
    }
}

/// What the receiver has said of GPS-UTC, without which its labels may be whole seconds off.
#[derive(Clone, Copy, PartialEq)]
enum LeapCount {
    Unreported,
    /// The receiver is using its firmware's default.
    Guessed,
    Known,
}

#[derive(Clone, Copy)]
struct ReceivedLabel {
    arrived: Stamp<Raw>,
    label: Label,
}

/// The receiver's correction for the quantisation error of its next pulse.
struct Sawtooth {
    arrived: Stamp<Raw>,
    correction: f64,
}

pub struct SerialReceiver {
    timecode: Timecode,
    timing: Timing,
    wiring: Wiring,
    labeller: Labeller,
    last_label: Option<ReceivedLabel>,
    /// The time between labels, and so between samples.
    interval: f64,
    /// The recent corrections, newest first.
    sawtooth_corrections: VecDeque<Sawtooth>,
    leap_count: LeapCount,
    /// The largest correction for GPS week rollover that has been reported.
    rollover_weeks: i64,
    labels_since_pulse: u32,
    has_given_up_on_pulse: bool,
    timecode_problem: Option<&'static str>,
}

impl Decoder for SerialReceiver {
    fn pulse(&mut self, at: Stamp<Raw>, _: &CalendarContext, events: &mut Vec<DecoderEvent>) {
        self.labeller.add_edge(at);
        self.collect_labelled_pulses(events);
    }

    fn serial(
        &mut self,
        at: Stamp<Raw>,
        bytes: &[u8],
        context: &CalendarContext,
        events: &mut Vec<DecoderEvent>,
    ) {
        for (arrived, message) in self.timecode.push(at, bytes, context.guess) {
            self.take_message(arrived, message, context, events);
        }
    }

    fn set_baud(&mut self, baud: u32) {
        self.timecode.set_baud(baud);
    }

    fn problem(&self) -> Option<&'static str> {
        if self.timecode_problem.is_some() {
            self.timecode_problem
        } else if self.has_given_up_on_pulse {
            Some(NO_PULSE)
        } else if self.labeller.is_edge_a_guess() {
            Some(SQUARE_PULSE)
        } else {
            None
        }
    }

    fn pulse_width(&self) -> Option<f64> {
        self.labeller.width
    }
}

impl SerialReceiver {
    pub fn new(timecode: Timecode, spec: &Source, port: &Path) -> Self {
        let wiring = Wiring::new(spec, port);
        let known_latency = wiring
            .sentence_delay
            .or(timecode.marks_the_second().then_some(0.0));
        Self {
            timecode,
            timing: spec.kind.row().timing,
            wiring,
            labeller: Labeller::new(known_latency),
            last_label: None,
            interval: 1.0,
            sawtooth_corrections: VecDeque::new(),
            leap_count: LeapCount::Unreported,
            rollover_weeks: 0,
            labels_since_pulse: 0,
            has_given_up_on_pulse: false,
            timecode_problem: Some(NO_TIMECODE),
        }
    }

    fn take_message(
        &mut self,
        arrived: Stamp<Raw>,
        message: Message,
        context: &CalendarContext,
        events: &mut Vec<DecoderEvent>,
    ) {
        match message {
            Message::Time(_) if self.leap_count == LeapCount::Guessed => {
                self.timecode_problem = Some(NO_LEAP_COUNT);
            }
            Message::Time(label) if !label.has_fix => self.timecode_problem = Some(NO_FIX),
            Message::Time(label) => self.take_label(arrived, label, context, events),
            Message::Unusable(why) => self.timecode_problem = Some(why),
            Message::Sawtooth(correction) => {
                self.sawtooth_corrections
                    .truncate(KEPT_SAWTOOTH_CORRECTIONS - 1);
                self.sawtooth_corrections.push_front(Sawtooth {
                    arrived,
                    correction,
                });
            }
            Message::Leaps {
                is_count_known,
                coming,
            } => {
                if is_count_known {
                    self.leap_count = LeapCount::Known;
                } else {
                    self.distrust_leap_count(events);
                }
                let leap = coming.and_then(|(sign, until)| self.date_leap(arrived, sign, until));
                events.push(DecoderEvent::LeapAnnounced(leap));
            }
            Message::Other => {}
        }
    }

    fn distrust_leap_count(&mut self, events: &mut Vec<DecoderEvent>) {
        self.labeller.discard_timecodes();
        events.push(match self.leap_count {
            // Every label so far rested on the guess, and one of them may have set the clock.
            LeapCount::Unreported => DecoderEvent::Retraction,
            LeapCount::Guessed | LeapCount::Known => DecoderEvent::Discontinuity,
        });
        self.leap_count = LeapCount::Guessed;
    }

    /// Turns a countdown to a leap second into its date.
    fn date_leap(&self, now: Stamp<Raw>, sign: i64, seconds_until: i64) -> Option<Leap> {
        let last = self
            .last_label
            .filter(|last| now.since(last.arrived) < MAX_LABEL_AGE)?;
        let countdown_end = last.label.second.unix + seconds_until;
        let midnight = month_end(countdown_end - DAY / 2);
        ((midnight - countdown_end).abs() < COUNTDOWN_TOLERANCE).then_some(Leap { midnight, sign })
    }

    fn take_label(
        &mut self,
        arrived: Stamp<Raw>,
        mut label: Label,
        context: &CalendarContext,
        events: &mut Vec<DecoderEvent>,
    ) {
        self.timecode_problem = None;
        self.correct_week_rollover(&mut label, context.earliest, events);
        if let Some(last) = self.last_label {
            let gap = arrived.since(last.arrived);
            if is_duplicate(&last.label, &label, gap) {
                return;
            }
            // The interval at most doubles, so that one outage does not pass for a slow receiver.
            self.interval = gap
                .round()
                .clamp(1.0, MAX_LABEL_INTERVAL)
                .min(2.0 * self.interval);
            if let Some(leap) = leap_between(&last.label, &label, gap) {
                events.push(DecoderEvent::LeapObserved(leap));
            }
        }
        self.last_label = Some(ReceivedLabel { arrived, label });

        let has_just_leapt = matches!(events.last(), Some(DecoderEvent::LeapObserved(_)));
        if has_just_leapt || context.scale.is_ambiguous(label.second.unix) {
            return;
        }
        let named = TimecodeArrival {
            second: context.scale.steady_second(label.second),
            fraction: label.fraction,
            arrived,
            error: REPORTED_ERROR_SIGMAS * label.error,
        };
        let has_pps = self.wiring.pulse_error.is_some();
        if has_pps {
            self.label_pulse(named, events);
        }
        if !has_pps || self.has_given_up_on_pulse {
            events.push(self.sentence_sample(&named));
        }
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

    /// Offers a label to the pulses, and gives up on them if too many labels have found none.
    fn label_pulse(&mut self, named: TimecodeArrival, events: &mut Vec<DecoderEvent>) {
        self.labeller.add_timecode(named);
        self.labels_since_pulse = self.labels_since_pulse.saturating_add(1);
        self.collect_labelled_pulses(events);
        let wait = if self.labeller.has_edges() {
            PULSE_WAIT_WITH_EDGES
        } else {
            PULSE_WAIT_WITHOUT_EDGES
        };
        if !self.has_given_up_on_pulse && self.labels_since_pulse > wait {
            self.has_given_up_on_pulse = true;
            events.push(DecoderEvent::Discontinuity);
        }
    }

    /// A sample that is timed by the sentence's arrival.
    fn sentence_sample(&self, named: &TimecodeArrival) -> DecoderEvent {
        let latency = self.timing.delay(self.wiring.sentence_delay);
        let usual_error = self.timing.error(self.wiring.sentence_delay);
        let time = Stamp::from_parts(named.second, 0).plus(named.fraction + latency);
        let error = self.wiring.sentence_error.unwrap_or(usual_error) + named.error;
        self.sample(named.arrived, time, error)
    }

    /// Makes a sample of each pulse whose second is now known.
    fn collect_labelled_pulses(&mut self, events: &mut Vec<DecoderEvent>) {
        while let Some(pulse) = self.labeller.next_labelled() {
            if self.has_given_up_on_pulse || pulse.is_first {
                events.push(DecoderEvent::Discontinuity);
            }
            self.has_given_up_on_pulse = false;
            self.labels_since_pulse = 0;
            let correction = self.sawtooth_correction(pulse.at) - self.wiring.pulse_delay;
            let edge_error = if self.labeller.is_edge_a_guess() {
                WRONG_EDGE_ERROR
            } else {
                0.0
            };
            let error = self.wiring.pulse_error.unwrap_or(0.0) + pulse.error + edge_error;
            let time = Stamp::from_parts(pulse.second, 0);
            events.push(self.sample(pulse.at.plus(correction), time, error));
        }
    }

    /// The correction that was sent in the second before the pulse, or zero.
    fn sawtooth_correction(&self, pulse_at: Stamp<Raw>) -> f64 {
        self.sawtooth_corrections
            .iter()
            .find(|sawtooth| (0.0..1.0).contains(&pulse_at.since(sawtooth.arrived)))
            .map_or(0.0, |sawtooth| sawtooth.correction)
    }

    fn sample(&self, at: Stamp<Raw>, time: Stamp<Steady>, error: f64) -> DecoderEvent {
        let warns_of_leap = self.last_label.is_some_and(|last| last.label.leap_warning);
        DecoderEvent::Sample(Sample {
            interval: self.interval,
            leap_warning: warns_of_leap.into(),
            ..Sample::from_reference_clock(at, time, error)
        })
    }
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
