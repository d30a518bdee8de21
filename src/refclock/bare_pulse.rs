//! The decoder for a pulse that has no timecode, and whose seconds the other sources number.
//! Durations are in seconds.

use super::decoder::{Decoder, DecoderStatus};
use super::message::{CalendarContext, DecoderEvent, OtherSources};
use super::on_time_edge::{EdgeDoubt, OnTimeEdge, PHASE_TOLERANCE};
use super::pulse_train::PulseTrain;
use super::pulse_wiring::PulseWiring;
use crate::config::source::{Pps, Source};
use crate::text::duration;
use crate::time::sample::Sample;
use crate::time::{NANOS, Raw, Stamp, Steady};

/// The other sources must be this sure of the time to number a pulse.
const MAX_NUMBERING_RADIUS: f64 = 0.25;
/// How fast the error grows while no other source vouches for the pulse. Its receiver may have lost
/// its fix and be pulsing on by its own crystal, for which this is NTP's tolerance.
const UNCHECKED_DRIFT: f64 = 15e-6;

const NO_PULSE: &str = "no steady pulse; check the PPS wiring, and that the receiver has a fix";
const NO_NUMBERING: &str = "no other source knows the time to a quarter of a second, as it must \
    to number the pulse; add a server, or give the pulse to its timecode's source as pps=";
const CONTESTED: &str = "the other sources disagree, so they cannot number the pulse";

#[derive(Clone, Copy)]
struct Numbering {
    train_id: u64,
    /// The steady second of the train's first edge.
    origin: i64,
    /// When the other sources last confirmed it.
    confirmed_at: Stamp<Raw>,
}

pub struct BarePulse {
    wiring: PulseWiring,
    edges: OnTimeEdge,
    numbering: Option<Numbering>,
    /// Why the last edge gave no sample.
    problem: Option<String>,
}

impl Decoder for BarePulse {
    fn pulse(&mut self, at: Stamp<Raw>, context: &CalendarContext, events: &mut Vec<DecoderEvent>) {
        let Some(train) = self.edges.add(at) else {
            return;
        };
        let others = context.other_sources;
        let misfit = |train: &PulseTrain| match others {
            OtherSources::Agree { time, .. } => {
                let (_, error) = nearest_second(time.plus(train.last_edge.since(at)));
                error.abs()
            }
            OtherSources::Silent | OtherSources::Disagree => 0.0,
        };
        let in_use = self.numbering.map(|numbering| numbering.train_id);
        match self.edges.choose(at, in_use, misfit) {
            Some(on_time) if on_time.id == train.id => self.take_on_time(&train, others, events),
            Some(_) => {}
            None => self.problem = Some(NO_PULSE.into()),
        }
    }

    fn note_usb(&mut self) {
        self.wiring.note_usb();
    }

    fn status(&self, now: Stamp<Raw>) -> DecoderStatus {
        let doubt = self.edge_doubt();
        let problem = if self.edges.has_edges(now) {
            let advice = doubt.map(|doubt| doubt.advice().into());
            self.problem.clone().or(advice)
        } else {
            Some(NO_PULSE.into())
        };
        DecoderStatus {
            problem,
            is_degraded: doubt.is_some(),
            pulse_width: self.edges.width,
            health: None,
        }
    }
}

impl BarePulse {
    pub fn new(spec: &Source, input: &Pps) -> Self {
        Self {
            wiring: PulseWiring::new(spec, input, None),
            edges: OnTimeEdge::new(spec.width),
            numbering: None,
            problem: None,
        }
    }

    /// Sources that are sure enough to number a square wave also tell its edges apart.
    fn edge_doubt(&self) -> Option<EdgeDoubt> {
        self.edges.doubt.filter(|&doubt| doubt != EdgeDoubt::Square)
    }

    fn take_on_time(
        &mut self,
        train: &PulseTrain,
        others: OtherSources,
        events: &mut Vec<DecoderEvent>,
    ) {
        let identity = |numbering: Numbering| (numbering.train_id, numbering.origin);
        let result = self.number(train, others);
        let earlier = std::mem::replace(&mut self.numbering, result.as_ref().ok().copied());
        self.problem = result.err();
        if earlier.map(identity) != self.numbering.map(identity) {
            events.push(DecoderEvent::Discontinuity);
        }
        let Some(numbering) = self.numbering else {
            return;
        };
        let drift = UNCHECKED_DRIFT * train.last_edge.since(numbering.confirmed_at);
        let edge_error = self.edge_doubt().map_or(0.0, EdgeDoubt::error);
        events.push(DecoderEvent::Sample(Sample::from_reference_clock(
            train.last_edge.plus(-self.wiring.delay),
            Stamp::from_parts(numbering.origin + train.last_index, 0),
            self.wiring.error() + drift + edge_error,
        )));
    }

    /// The numbering as of the train's last edge, or why there is none.
    fn number(&self, train: &PulseTrain, others: OtherSources) -> Result<Numbering, String> {
        match others {
            OtherSources::Agree { time, radius } if radius < MAX_NUMBERING_RADIUS => {
                let (second, late_by) = nearest_second(time.plus(-self.wiring.delay));
                if late_by.abs() > radius + self.wiring.error() + PHASE_TOLERANCE {
                    return Err(format!(
                        "the pulse comes {} after the other sources' second, so it is not used; \
                         if that is its trailing edge, set edge or width",
                        duration(late_by.rem_euclid(1.0))
                    ));
                }
                Ok(Numbering {
                    train_id: train.id,
                    origin: second - train.last_index,
                    confirmed_at: train.last_edge,
                })
            }
            OtherSources::Agree { .. } | OtherSources::Silent => self
                .numbering
                .filter(|numbering| numbering.train_id == train.id)
                .ok_or_else(|| NO_NUMBERING.into()),
            OtherSources::Disagree => Err(CONTESTED.into()),
        }
    }
}

/// The whole second that is nearest to `time`, and the seconds by which `time` is after it.
fn nearest_second(time: Stamp<Steady>) -> (i64, f64) {
    let second = time.plus_nanos(NANOS / 2).whole_seconds();
    (second, time.since(Stamp::from_parts(second, 0)))
}
