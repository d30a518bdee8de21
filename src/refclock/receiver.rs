//! Combines a serial receiver's timecode and its PPS signal into one source.
//!
//! The timecode says which second it is (a label), and the pulse says when that second began.
//! Without a usable pulse, the timecode's own arrival time serves, with a much wider error bound.
//! Durations are in seconds.

use std::collections::VecDeque;
use std::path::Path;

use super::decoder::{Decoder, DecoderStatus};
use super::epoch::Bursts;
use super::health::HealthWatch;
use super::label_screen::LabelScreen;
use super::labeller::{ExpectedLatency, Labeller, TimecodeArrival};
use super::message::{CalendarContext, DecoderEvent, Label, Message, TimedMessage};
use super::on_time_edge::EdgeDoubt;
use super::pulse_wiring::PulseWiring;
use super::timecode::Timecode;
use super::veto::Vetoes;
use crate::config::source::{Source, Timing};
use crate::time::sample::Sample;
use crate::time::{Raw, Stamp, Steady};

/// A receiver's own error estimate is taken for one standard deviation, and bounded at this many.
const REPORTED_ERROR_SIGMAS: f64 = 3.0;

/// How many labels may pass without a usable pulse before the timecode's own timing is used.
/// The labeller gets longer when there are edges for it to make sense of.
const PULSE_WAIT_WITHOUT_EDGES: u32 = 8;
const PULSE_WAIT_WITH_EDGES: u32 = 16;
/// How many sawtooth corrections are kept for pulses that have yet to be labelled.
const KEPT_SAWTOOTH_CORRECTIONS: usize = 16;
/// How roughly the operator may have measured `sentence_delay`.
const STATED_DELAY_TOLERANCE: f64 = 0.2;
/// How long before its pulse a burst may seem to start, once `sentence_delay` is given.
const EARLY_ALLOWANCE: f64 = 0.1;
/// The labels have stopped once none has come for this many of their intervals.
const MISSED_LABELS: f64 = 2.5;
/// Bytes or messages have stopped once none has come for this long.
const SILENCE: f64 = 6.0;

const NO_BYTES: &str = "the receiver sends nothing; check its power, and that its TX meets our RX";
const NO_MESSAGES: &str =
    "nothing that it sends is understood; check the baud rate and the receiver's protocol";
const NO_DATE: &str = "the receiver sends no date; have it send RMC, ZDA or NAV-PVT";
const NO_FIX: &str = "the receiver is coasting without a fix; check the antenna";
const NO_PULSE: &str =
    "no usable pulse, so only the timecode's own timing is used; check the PPS wiring";

/// The receiver's correction for the quantisation error of its next pulse.
struct Sawtooth {
    arrived: Stamp<Raw>,
    correction: f64,
}

/// When each stage of decoding last gave something, from which the cause of a silence is told.
#[derive(Default)]
struct LastHeard {
    bytes: Option<Stamp<Raw>>,
    message: Option<Stamp<Raw>>,
    label: Option<Stamp<Raw>>,
    /// Why the last label or date was refused, if that was after the last good label.
    refusal: Option<&'static str>,
}

pub struct SerialReceiver {
    timecode: Timecode,
    timing: Timing,
    /// `None` if there is no PPS signal.
    pulse: Option<PulseWiring>,
    sentence_delay: Option<f64>,
    sentence_error: Option<f64>,
    bursts: Bursts,
    vetoes: Vetoes,
    screen: LabelScreen,
    labeller: Labeller,
    health: HealthWatch,
    /// The recent corrections, newest first.
    sawtooth_corrections: VecDeque<Sawtooth>,
    labels_since_pulse: u32,
    has_given_up_on_pulse: bool,
    last_heard: LastHeard,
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
        self.last_heard.bytes = Some(at);
        for message in self.timecode.push(at, bytes, context.guess) {
            self.last_heard.message = Some(at);
            self.take_message(message, context, events);
        }
    }

    fn set_baud(&mut self, baud: u32) {
        self.timecode.set_baud(baud);
    }

    fn note_usb(&mut self) {
        if let Some(pulse) = &mut self.pulse {
            pulse.note_usb();
        }
    }

    fn status(&self, now: Stamp<Raw>) -> DecoderStatus {
        let pulse_problem = if self.has_given_up_on_pulse {
            Some(NO_PULSE)
        } else {
            self.labeller.edge_doubt().map(EdgeDoubt::advice)
        };
        DecoderStatus {
            problem: self.timecode_problem(now).or(pulse_problem).map(Into::into),
            is_degraded: pulse_problem.is_some(),
            pulse_width: self.labeller.edges.width,
            health: self.health.report(now),
        }
    }
}

impl SerialReceiver {
    /// The `delay` and `error` options describe the pulse if there is one, and else the sentences.
    pub fn new(timecode: Timecode, spec: &Source, port: &Path) -> Self {
        let pulse = spec.pps.as_ref();
        let sentence_delay = spec
            .sentence_delay
            .or(spec.delay.filter(|_| pulse.is_none()));
        let is_latency_known = sentence_delay.is_some() || timecode.marks_the_second();
        Self {
            timecode,
            timing: spec.kind.row().timing,
            pulse: pulse.map(|input| PulseWiring::new(spec, input, Some(port))),
            sentence_delay,
            sentence_error: spec.error.filter(|_| pulse.is_none()),
            bursts: Bursts::default(),
            vetoes: Vetoes::default(),
            screen: LabelScreen::new(),
            labeller: Labeller::new(spec.width, is_latency_known),
            health: HealthWatch::new(spec.has_passive_antenna),
            sawtooth_corrections: VecDeque::new(),
            labels_since_pulse: 0,
            has_given_up_on_pulse: false,
            last_heard: LastHeard::default(),
        }
    }

    /// Why labels are not coming, by the first stage of decoding that gives nothing.
    fn timecode_problem(&self, now: Stamp<Raw>) -> Option<&'static str> {
        let heard = &self.last_heard;
        let is_within = |last: Option<Stamp<Raw>>, seconds: f64| {
            last.is_some_and(|last| now.since(last) < seconds)
        };
        if is_within(heard.label, MISSED_LABELS * self.screen.interval) {
            None
        } else if !is_within(heard.bytes, SILENCE) {
            Some(NO_BYTES)
        } else if !is_within(heard.message, SILENCE) {
            Some(NO_MESSAGES)
        } else {
            let refusal = self.vetoes.objection(now).or(heard.refusal);
            Some(refusal.unwrap_or(NO_DATE))
        }
    }

    fn take_message(
        &mut self,
        timed: TimedMessage,
        context: &CalendarContext,
        events: &mut Vec<DecoderEvent>,
    ) {
        let arrived = timed.arrived;
        let burst_began = timed
            .epoch
            .map_or(arrived, |mark| self.bursts.start_of(mark, context.gps_utc));
        self.health.take(timed.health, arrived);
        if let Some((kind, status)) = timed.utc_status
            && let Some(doubt) = self.vetoes.note(kind, status, arrived)
        {
            self.labeller.discard_timecodes();
            events.push(doubt);
        }
        match timed.message {
            Message::Time(_) if self.vetoes.objection(arrived).is_some() => {}
            Message::Time(label) if !label.has_fix => self.last_heard.refusal = Some(NO_FIX),
            Message::Time(label) => match self.screen.pass(burst_began, label, context, events) {
                Ok(label) => self.take_label(label, burst_began, arrived, context, events),
                Err(refusal) => self.last_heard.refusal = refusal.or(self.last_heard.refusal),
            },
            Message::Unusable(why) => self.last_heard.refusal = Some(why),
            Message::Sawtooth(correction) => {
                self.sawtooth_corrections
                    .truncate(KEPT_SAWTOOTH_CORRECTIONS - 1);
                self.sawtooth_corrections.push_front(Sawtooth {
                    arrived,
                    correction,
                });
            }
            Message::ComingLeap(coming) => {
                let date = |(sign, until)| self.screen.date_leap(arrived, sign, until);
                events.push(DecoderEvent::LeapAnnounced(coming.and_then(date)));
            }
            Message::Other => {}
        }
    }

    /// `arrived` is when the message with the date came.
    fn take_label(
        &mut self,
        label: Label,
        burst_began: Stamp<Raw>,
        arrived: Stamp<Raw>,
        context: &CalendarContext,
        events: &mut Vec<DecoderEvent>,
    ) {
        self.last_heard.label = Some(arrived);
        self.last_heard.refusal = None;
        let named = TimecodeArrival {
            second: context.scale.steady_second(label.second),
            fraction: label.fraction,
            arrived: burst_began,
            latency: self.expected_latency(arrived.since(burst_began)),
            error: REPORTED_ERROR_SIGMAS * label.error,
        };
        if self.pulse.is_some() {
            self.label_pulse(named, events);
        }
        if self.pulse.is_none() || self.has_given_up_on_pulse {
            events.push(self.sentence_sample(&named, arrived));
        }
    }

    /// The latency to expect of a burst whose date comes `date_lag` after its start.
    ///
    /// `sentence_delay` is the latency of the date. But the lag changes with the satellites in
    /// view, and the operator may have measured the start. So the burst is still allowed the whole
    /// second after the pulse that it follows.
    fn expected_latency(&self, date_lag: f64) -> ExpectedLatency {
        let stated = match self.sentence_delay {
            Some(stated) => stated,
            None if self.timecode.marks_the_second() => 0.0,
            None => return ExpectedLatency::UNKNOWN,
        };
        let pulse_before = stated.floor().min(0.0);
        let start = stated - date_lag;
        let is_start_possible = start > pulse_before - STATED_DELAY_TOLERANCE;
        let least_for_whole_second = (stated - 0.5).min(pulse_before - EARLY_ALLOWANCE);
        ExpectedLatency {
            least: (start - 0.5).max(least_for_whole_second),
            likeliest: if is_start_possible { start } else { stated },
        }
    }

    /// Offers a label to the pulses, and gives up on them if too many labels have found none.
    fn label_pulse(&mut self, named: TimecodeArrival, events: &mut Vec<DecoderEvent>) {
        self.labeller.add_timecode(named);
        self.labels_since_pulse = self.labels_since_pulse.saturating_add(1);
        self.collect_labelled_pulses(events);
        let wait = if self.labeller.edges.has_edges(named.arrived) {
            PULSE_WAIT_WITH_EDGES
        } else {
            PULSE_WAIT_WITHOUT_EDGES
        };
        if !self.has_given_up_on_pulse && self.labels_since_pulse > wait {
            self.has_given_up_on_pulse = true;
            events.push(DecoderEvent::Discontinuity);
        }
    }

    /// A sample that is timed by the burst's start or, if the operator has given a delay, by the
    /// message with the date. That one moves as the burst grows, which the error then covers.
    fn sentence_sample(&self, named: &TimecodeArrival, date_arrived: Stamp<Raw>) -> DecoderEvent {
        let at = match self.sentence_delay {
            Some(_) => date_arrived,
            None => named.arrived,
        };
        let latency = self.timing.delay(self.sentence_delay);
        let usual_error = self.timing.error(self.sentence_delay) + at.since(named.arrived);
        let time = Stamp::from_parts(named.second, 0).plus(named.fraction + latency);
        let error = self.sentence_error.unwrap_or(usual_error) + named.error;
        self.make_sample(at, time, error)
    }

    /// Makes a sample of each pulse whose second is now known.
    fn collect_labelled_pulses(&mut self, events: &mut Vec<DecoderEvent>) {
        let Some(wiring) = self.pulse else {
            return;
        };
        while let Some(pulse) = self.labeller.next_labelled() {
            if self.has_given_up_on_pulse || pulse.is_first {
                events.push(DecoderEvent::Discontinuity);
            }
            self.has_given_up_on_pulse = false;
            self.labels_since_pulse = 0;
            let at = pulse
                .at
                .plus(self.sawtooth_correction(pulse.at) - wiring.delay);
            let time = Stamp::from_parts(pulse.second, 0);
            events.push(self.make_sample(at, time, wiring.error() + pulse.error));
        }
    }

    /// The correction that was sent in the second before the pulse, or zero.
    fn sawtooth_correction(&self, pulse_at: Stamp<Raw>) -> f64 {
        self.sawtooth_corrections
            .iter()
            .find(|sawtooth| (0.0..1.0).contains(&pulse_at.since(sawtooth.arrived)))
            .map_or(0.0, |sawtooth| sawtooth.correction)
    }

    fn make_sample(&self, at: Stamp<Raw>, time: Stamp<Steady>, error: f64) -> DecoderEvent {
        DecoderEvent::Sample(Sample {
            interval: self.screen.interval,
            leap_warning: self.screen.warns_of_leap().into(),
            ..Sample::from_reference_clock(at, time, error)
        })
    }
}
