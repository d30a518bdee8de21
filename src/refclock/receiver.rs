//! A serial receiver and its pulse, which make one source.

use std::collections::VecDeque;

use super::labeller::{Labeller, Named};
use super::message::{Context, Finding, Label, Message};
use super::timecode::Timecode;
use crate::time::calendar::{DAY, ends_half_year, month_end};
use crate::time::sample::Sample;
use crate::time::timescale::Leap;
use crate::time::{Raw, Stamp};

/// A GPS sentence follows its instant by anything up to a second, most often by about this.
const USUAL_LATENCY: f64 = 0.25;
const UNKNOWN_LATENCY_ERROR: f64 = 0.8;
const CALIBRATED_LATENCY_ERROR: f64 = 0.15;
/// For a timecode whose first byte is on time: old units are 10 ms late, and USB adds 16 ms.
const ON_TIME_BYTE_ERROR: f64 = 0.05;
/// Sentences without a usable pulse before their own timing is used: with no edges at all, and with some.
const PULSELESS_LABELS: [u32; 2] = [8, 16];

/// The fixed properties of a receiver's wiring, in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wiring {
    /// The most that a pulse's stamp is off, where there is a pulse.
    pub pulse_error: Option<f64>,
    pub pulse_delay: f64,
    pub sentence_delay: Option<f64>,
    pub sentence_error: Option<f64>,
}

pub struct Receiver {
    timecode: Timecode,
    wiring: Wiring,
    labeller: Labeller,
    last_label: Option<(Stamp<Raw>, Label)>,
    interval: f64,
    sawteeth: VecDeque<(Stamp<Raw>, f64)>,
    /// Nothing until the receiver has said.
    is_leap_count_known: Option<bool>,
    rollover_weeks: i64,
    pulseless_labels: u32,
    has_given_up_on_pulse: bool,
    problem: Option<&'static str>,
}

impl Receiver {
    pub fn new(timecode: Timecode, wiring: Wiring) -> Self {
        let latency = wiring
            .sentence_delay
            .or(timecode.marks_the_second().then_some(0.0));
        Self {
            timecode,
            wiring,
            labeller: Labeller::new(latency),
            last_label: None,
            interval: 1.0,
            sawteeth: VecDeque::new(),
            is_leap_count_known: None,
            rollover_weeks: 0,
            pulseless_labels: 0,
            has_given_up_on_pulse: false,
            problem: Some(
                "no timecode yet; check the wiring, and that the receiver sends the time",
            ),
        }
    }

    pub fn set_baud(&mut self, baud: u32) {
        self.timecode.baud = baud.max(1);
    }

    pub fn pulse_width(&self) -> Option<f64> {
        self.labeller.width
    }

    pub fn problem(&self) -> Option<&'static str> {
        let no_pulse =
            "no usable pulse, so only the timecode's own timing is used; check the PPS wiring";
        let square = "the pulse is square, so its on-time edge is a guess; shorten it, or set edge or sentence_delay";
        self.problem
            .or(self.has_given_up_on_pulse.then_some(no_pulse))
            .or(self.labeller.is_edge_a_guess().then_some(square))
    }

    pub fn pulse(&mut self, at: Stamp<Raw>, findings: &mut Vec<Finding>) {
        self.labeller.edge(at);
        self.collect_pulses(findings);
    }

    pub fn serial(
        &mut self,
        at: Stamp<Raw>,
        bytes: &[u8],
        context: &Context,
        findings: &mut Vec<Finding>,
    ) {
        for (at, message) in self.timecode.push(at, bytes, context.guess) {
            match message {
                Message::Time(_) if self.is_leap_count_known == Some(false) => {
                    self.problem = Some(
                        "waiting for the satellites' leap-second count, which takes up to 13 minutes",
                    );
                }
                Message::Time(label) if label.has_fix => self.label(at, label, context, findings),
                Message::Time(_) => {
                    self.problem = Some("the receiver is coasting without a fix; check the antenna")
                }
                Message::Unusable(why) => self.problem = Some(why),
                Message::Sawtooth(correction) => {
                    self.sawteeth.truncate(15);
                    self.sawteeth.push_front((at, correction));
                }
                Message::Leaps {
                    is_count_known,
                    coming,
                } => {
                    let is_first_word = self.is_leap_count_known.replace(is_count_known).is_none();
                    if !is_count_known {
                        self.labeller.distrust_labels();
                        findings.push(if is_first_word {
                            Finding::Retraction
                        } else {
                            Finding::Break
                        });
                    }
                    findings.push(Finding::LeapComing(
                        coming.and_then(|coming| self.place_leap(at, coming)),
                    ));
                }
                Message::Other => {}
            }
        }
    }

    fn place_leap(&self, at: Stamp<Raw>, (sign, until): (i64, i64)) -> Option<Leap> {
        let (_, label) = self
            .last_label
            .filter(|(arrived, _)| at.since(*arrived) < 60.0)?;
        let about = label.second.unix + until;
        let midnight = month_end(about - DAY / 2);
        ((midnight - about).abs() < 120).then_some(Leap { midnight, sign })
    }

    fn label(
        &mut self,
        at: Stamp<Raw>,
        mut label: Label,
        context: &Context,
        findings: &mut Vec<Finding>,
    ) {
        self.problem = None;
        let stated = label.second.unix;
        label.second = label.second.unrolled(context.earliest);
        let weeks = (label.second.unix - stated) / (7 * DAY);
        if weeks > self.rollover_weeks {
            self.rollover_weeks = weeks;
            findings.push(Finding::Rollover(weeks));
        }
        if let Some((last_at, last)) = self.last_label {
            let gap = at.since(last_at);
            // Several sentences, talkers and epochs name each second; the first is the promptest.
            if last.second == label.second
                && (label.kind != last.kind || label.fraction > last.fraction || gap < 0.8)
            {
                return;
            }
            self.interval = gap.round().clamp(1.0, 16.0).min(2.0 * self.interval);
            findings.extend(leap_between(&last, &label, gap).map(Finding::LeapSeen));
        }
        self.last_label = Some((at, label));
        let has_just_leapt = matches!(findings.last(), Some(Finding::LeapSeen(_)));
        if has_just_leapt || context.scale.is_ambiguous(label.second.unix) {
            return;
        }
        let second = context.scale.steady_second(label.second);
        let named = Named {
            second,
            fraction: label.fraction,
            arrived: at,
            error: 3.0 * label.error,
        };
        if self.wiring.pulse_error.is_some() {
            self.labeller.label(named);
            self.pulseless_labels = self.pulseless_labels.saturating_add(1);
            self.collect_pulses(findings);
            if !self.has_given_up_on_pulse {
                if self.pulseless_labels <= PULSELESS_LABELS[usize::from(self.labeller.has_edges())]
                {
                    return;
                }
                self.has_given_up_on_pulse = true;
                findings.push(Finding::Break);
            }
        }
        findings.push(self.sentence_sample(&named));
    }

    fn sentence_sample(&self, named: &Named) -> Finding {
        let (latency, error) = match (self.wiring.sentence_delay, self.timecode.marks_the_second())
        {
            (delay, true) => (delay.unwrap_or(0.0), ON_TIME_BYTE_ERROR),
            (Some(delay), false) => (delay, CALIBRATED_LATENCY_ERROR),
            (None, false) => (USUAL_LATENCY, UNKNOWN_LATENCY_ERROR),
        };
        let time = Stamp::from_parts(named.second, 0).plus(named.fraction + latency);
        self.finding(Sample::direct(
            named.arrived,
            time,
            self.wiring.sentence_error.unwrap_or(error) + named.error,
        ))
    }

    fn collect_pulses(&mut self, findings: &mut Vec<Finding>) {
        while let Some(pulse) = self.labeller.next_labelled() {
            if std::mem::take(&mut self.has_given_up_on_pulse) || pulse.is_first {
                findings.push(Finding::Break);
            }
            self.pulseless_labels = 0;
            let sawtooth = self
                .sawteeth
                .iter()
                .find(|(sent, _)| (0.0..1.0).contains(&pulse.at.since(*sent)));
            let at = pulse.at.plus(
                sawtooth.map_or(0.0, |(_, correction)| *correction) - self.wiring.pulse_delay,
            );
            let doubt = if self.labeller.is_edge_a_guess() {
                0.55
            } else {
                0.0
            };
            let error = self.wiring.pulse_error.unwrap_or(0.0) + pulse.error + doubt;
            findings.push(self.finding(Sample::direct(
                at,
                Stamp::from_parts(pulse.second, 0),
                error,
            )));
        }
    }

    fn finding(&self, sample: Sample<crate::time::Steady>) -> Finding {
        let leap_warning = self
            .last_label
            .is_some_and(|(_, label)| label.leap_warning)
            .into();
        Finding::Sample(Sample {
            interval: self.interval,
            leap_warning,
            ..sample
        })
    }
}

/// The leap second that two successive labels reveal. Some receivers repeat a second for it.
fn leap_between(last: &Label, next: &Label, gap: f64) -> Option<Leap> {
    let midnight = (next.second.unix + 1).div_euclid(DAY) * DAY;
    let is_prompt = (0.6..1.4).contains(&gap);
    let sign = match (last.second.unix - midnight, next.second.unix - midnight) {
        _ if last.second.is_leap => return None,
        _ if next.second.is_leap => 1,
        (-1, -1) | (0, 0) if is_prompt => 1,
        (-2, 0) if is_prompt => -1,
        _ => return None,
    };
    ends_half_year(midnight).then_some(Leap { midnight, sign })
}
