//! The decoder for samples that another program, such as gpsd, writes to SHM or SOCK. With `pps=`,
//! they only number that pulse. Durations are in seconds.

mod grade;

use std::collections::VecDeque;
use std::ops::Range;

pub use self::grade::Channel;
use self::grade::{Grade, SERIAL_TIME_ERROR};
use super::decoder::{Decoder, DecoderStatus};
use super::labeller::{ExpectedLatency, Labeller, TimecodeArrival};
use super::message::{CalendarContext, DecoderEvent};
use super::on_time_edge::EdgeDoubt;
use super::pulse_wiring::PulseWiring;
use crate::config::source::Source;
use crate::time::sample::Sample;
use crate::time::{Raw, Stamp, Steady};

/// How many of the writer's times are remembered, so that one that is stuck gives no samples.
const REMEMBERED_TIMES: usize = 16;
/// The writer or the pulse has stopped once it has missed this many intervals.
const MISSED_INTERVALS: f64 = 3.5;
/// Time that is known to be from serial messages is never early, so it may be almost a second late.
const SERIAL_LATENCY: ExpectedLatency = ExpectedLatency {
    least: -0.005,
    ..ExpectedLatency::UNKNOWN
};
/// Any other writer's may be either. From 0.7 s late to 0.03 s early for the next pulse, there is
/// no telling which pulse it belongs to.
const OTHER_LATENCY: ExpectedLatency = ExpectedLatency {
    least: -0.2,
    likeliest: 0.0,
};
const SAFE_EXCESS_LATENCY: Range<f64> = 0.17..0.9;
/// The error of a pulse whose number may be that of its neighbour.
const WRONG_SECOND_ERROR: f64 = 1.0;

const NO_SAMPLES: &str = "no samples come; check that gpsd runs with -n, was started after tockd, \
    and has a fix";
const STUCK: &str = "the writer's time is not advancing; restart it and its receiver";
const JITTERY: &str = "its samples jitter as serial time does, so they get a bound of 1 s; \
    add pps=, or set error if they are better";
const NO_PULSE: &str = "no usable pulse; check the PPS wiring";
const FAR_FROM_PULSE: &str = "the writer's time is too far from the pulse to be sure of its \
    second; set sentence_delay to how late it is";

/// The pulse that a writer numbers.
struct NumberedPulse {
    wiring: PulseWiring,
    labeller: Labeller,
    stated_latency: Option<f64>,
    /// Whether the writer's time is known to be from serial messages, by its address or its claim.
    is_serial_time: bool,
    last_labelled: Option<Stamp<Raw>>,
}

pub struct Writer {
    channel: Channel,
    grade: Grade,
    delay: f64,
    stated_error: Option<f64>,
    pulse: Option<NumberedPulse>,
    /// The times that the writer has given lately, newest first.
    times: VecDeque<Stamp<Steady>>,
    is_stuck: bool,
    newest: Option<Sample<Steady>>,
}

impl Decoder for Writer {
    fn pulse(&mut self, at: Stamp<Raw>, _: &CalendarContext, events: &mut Vec<DecoderEvent>) {
        if let Some(pulse) = &mut self.pulse {
            pulse.labeller.add_edge(at);
            if let Some(newest) = &self.newest {
                pulse.collect_labelled(newest, events);
            }
        }
    }

    fn whole_sample(&mut self, written: Sample<Steady>, events: &mut Vec<DecoderEvent>) {
        self.is_stuck = self.times.contains(&written.time);
        if self.is_stuck {
            return;
        }
        let Some(error) = self.grade.add(&written) else {
            return;
        };
        self.times.truncate(REMEMBERED_TIMES - 1);
        self.times.push_front(written.time);
        let sample = Sample {
            interval: self.grade.interval(),
            dispersion: self.stated_error.unwrap_or(error),
            ..written.with_time(written.time.plus(self.delay))
        };
        let previous = self.newest.replace(sample);
        let Some(pulse) = &mut self.pulse else {
            events.push(DecoderEvent::Sample(sample));
            return;
        };
        if previous.is_none_or(|last| last.time.whole_seconds() != sample.time.whole_seconds()) {
            pulse.is_serial_time = matches!(self.channel, Channel::SerialTime | Channel::FirstUnit)
                || written.dispersion >= SERIAL_TIME_ERROR;
            pulse.add_timecode(&sample);
            pulse.collect_labelled(&sample, events);
        }
    }

    fn note_usb(&mut self) {
        if let Some(pulse) = &mut self.pulse {
            pulse.wiring.note_usb();
        }
    }

    fn status(&self, now: Stamp<Raw>) -> DecoderStatus {
        let patience = MISSED_INTERVALS * self.grade.interval();
        let has_stopped = |last: Option<Stamp<Raw>>| last.is_none_or(|at| now.since(at) > patience);
        let doubt = self.pulse.as_ref().and_then(NumberedPulse::doubt);
        let problem = if has_stopped(self.newest.map(|newest| newest.at)) {
            Some(if self.is_stuck { STUCK } else { NO_SAMPLES })
        } else if let Some(pulse) = &self.pulse {
            has_stopped(pulse.last_labelled)
                .then_some(NO_PULSE)
                .or(doubt)
        } else {
            (self.grade.is_too_jittery && self.stated_error.is_none()).then_some(JITTERY)
        };
        DecoderStatus {
            problem: problem.map(Into::into),
            is_degraded: doubt.is_some(),
            pulse_width: self
                .pulse
                .as_ref()
                .and_then(|pulse| pulse.labeller.edges.width),
            health: None,
        }
    }
}

impl Writer {
    /// The `delay` and `error` options describe the pulse if there is one, and else the samples.
    pub fn new(spec: &Source, channel: Channel) -> Self {
        let pulse = spec.pps.as_ref().map(|input| NumberedPulse {
            wiring: PulseWiring::new(spec, input, None),
            labeller: Labeller::new(spec.width, spec.sentence_delay.is_some()),
            stated_latency: spec.sentence_delay,
            is_serial_time: false,
            last_labelled: None,
        });
        Self {
            channel,
            grade: Grade::new(channel),
            delay: spec.delay.filter(|_| pulse.is_none()).unwrap_or(0.0),
            stated_error: spec.error.filter(|_| pulse.is_none()),
            pulse,
            times: VecDeque::new(),
            is_stuck: false,
            newest: None,
        }
    }
}

impl NumberedPulse {
    fn add_timecode(&mut self, sample: &Sample<Steady>) {
        let latency = match self.stated_latency {
            Some(stated) => ExpectedLatency::around(stated),
            None if self.is_serial_time => SERIAL_LATENCY,
            None => OTHER_LATENCY,
        };
        let second = sample.time.whole_seconds();
        self.labeller.add_timecode(TimecodeArrival {
            second,
            fraction: sample.time.since(Stamp::from_parts(second, 0)),
            arrived: sample.at,
            latency,
            error: 0.0,
        });
    }

    fn is_second_in_doubt(&self) -> bool {
        let latency = self.labeller.excess_latency();
        !self.is_serial_time
            && self.stated_latency.is_none()
            && latency.is_some_and(|latency| !SAFE_EXCESS_LATENCY.contains(&latency))
    }

    fn doubt(&self) -> Option<&'static str> {
        if self.is_second_in_doubt() {
            return Some(FAR_FROM_PULSE);
        }
        self.labeller.edge_doubt().map(EdgeDoubt::advice)
    }

    /// Makes a sample of each pulse whose second is now known. `newest` is the writer's last.
    fn collect_labelled(&mut self, newest: &Sample<Steady>, events: &mut Vec<DecoderEvent>) {
        while let Some(pulse) = self.labeller.next_labelled() {
            if pulse.is_first {
                events.push(DecoderEvent::Discontinuity);
            }
            self.last_labelled = Some(pulse.at);
            let mut error = self.wiring.error() + pulse.error;
            if self.is_second_in_doubt() {
                error += WRONG_SECOND_ERROR;
            }
            events.push(DecoderEvent::Sample(Sample {
                at: pulse.at.plus(-self.wiring.delay),
                time: Stamp::from_parts(pulse.second, 0),
                dispersion: error,
                ..*newest
            }));
        }
    }
}
