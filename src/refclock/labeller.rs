//! Numbers the seconds of a PPS signal: it works out, from the receiver's timecodes, which second
//! each pulse begins.
//!
//! A timecode, such as an NMEA sentence, arrives some time after the instant that it names, and
//! never before. So of the numberings that the recent timecodes allow, the right one is that in
//! which the quickest of them took less than a second. The host's clock plays no part.

mod on_time_edge;

use std::collections::VecDeque;

use super::pulse_train::{PulseTrain, PulseTrains};
use crate::time::{Raw, Stamp};

/// The seconds by which a PPS edge may be out of phase, which covers the jitter of USB.
const PHASE_TOLERANCE: f64 = 0.01;
/// The seconds without an edge after which a pulse train, and so its numbering, is given up.
const TRAIN_TIMEOUT: f64 = 8.0;
/// The most timecodes that are kept in each list.
const MAX_TIMECODES: usize = 16;
/// The most edges that wait for a timecode. This allows for both edges of each pulse, and strays.
const MAX_EDGES: usize = 4 * MAX_TIMECODES;
/// The seconds for which an unexplained timecode can count towards a new numbering.
const MAX_TIMECODE_AGE: f64 = 60.0;
/// The timecodes in a row that must agree on a numbering.
const TIMECODES_TO_LOCK: usize = 4;
/// The timecodes that must agree if even the quickest comes within `NEAR_PULSE` seconds after a
/// pulse. They may be late ones for the pulse before, so the wait for a quicker one is longer.
const TIMECODES_TO_LOCK_NEAR_PULSE: usize = 10;
const NEAR_PULSE: f64 = 0.1;
/// The timecodes that must come too early for a numbering before it is replaced at once.
const EARLY_TIMECODES_TO_RELOCK: u32 = 2;
/// The seconds by which a timecode's latency may stray either way. It is under half a second, so
/// that a jump of a whole second is never taken for a change of latency.
const LATENCY_SPREAD: f64 = 0.45;

/// A PPS edge, with its place in a pulse train.
#[derive(Clone, Copy)]
struct Edge {
    train_id: u64,
    index: i64,
    at: Stamp<Raw>,
}

/// A valid timecode: the instant that it names, and when it arrived.
#[derive(Clone, Copy)]
pub struct TimecodeArrival {
    /// The instant that the timecode names, as whole seconds of steady time and a fraction.
    pub second: i64,
    pub fraction: f64,
    pub arrived: Stamp<Raw>,
    /// The receiver's estimate of its own error, in seconds.
    pub error: f64,
}

/// Which second each edge of one pulse train begins.
#[derive(Clone, Copy)]
struct Numbering {
    train_id: u64,
    /// The steady second of the train's first edge. Edge n begins second `origin + n`.
    origin: i64,
    /// The excess latency, in seconds, of the quickest timecode on which the numbering was based.
    latency: f64,
    /// The timecodes that have come before their instant, which only a wrong numbering explains.
    early_timecodes: u32,
}

impl Numbering {
    /// Whether a timecode with this implied origin fits the numbering. One that is a little too
    /// early is counted against the numbering; one that is far out is more likely wrong itself.
    fn check(&mut self, implied_origin: f64) -> bool {
        let latency = self.origin as f64 - implied_origin;
        if latency < 0.0 && self.latency - latency < LATENCY_SPREAD {
            self.early_timecodes += 1;
        }
        let max_latency = (self.latency + LATENCY_SPREAD).max(1.0);
        (0.0..max_latency).contains(&latency)
    }
}

/// An on-time PPS edge, with the second that it begins.
pub struct LabelledPulse {
    pub at: Stamp<Raw>,
    /// The whole seconds of steady time at the edge.
    pub second: i64,
    /// The receiver's estimate of its own error, in seconds.
    pub error: f64,
    /// Whether this is the first pulse of a new numbering, and so may not continue earlier ones.
    pub is_first: bool,
}

pub struct Labeller {
    trains: PulseTrains,
    /// The train of the pulses' trailing edges. It is never used, even if the leading edges stop.
    trailing_train_id: Option<u64>,
    numbering: Option<Numbering>,
    /// Whether no pulse has been labelled yet by the present numbering.
    is_numbering_new: bool,
    /// The timecodes that the numbering does not explain, or all of them while there is none.
    unexplained: Vec<TimecodeArrival>,
    /// The recent timecodes that fit the numbering. Each list is kept oldest first.
    accepted: VecDeque<TimecodeArrival>,
    unlabelled_edges: VecDeque<Edge>,
    /// The pulse width in seconds, if both edges are timestamped.
    pub width: Option<f64>,
    /// The timecodes' usual latency in seconds, if it is known.
    expected_latency: Option<f64>,
}

impl Labeller {
    pub fn new(expected_latency: Option<f64>) -> Self {
        Self {
            trains: PulseTrains::new(PHASE_TOLERANCE, TRAIN_TIMEOUT),
            trailing_train_id: None,
            numbering: None,
            is_numbering_new: false,
            unexplained: Vec::new(),
            accepted: VecDeque::new(),
            unlabelled_edges: VecDeque::new(),
            width: None,
            expected_latency,
        }
    }

    /// Whether any edge has come lately, usable or not.
    pub fn has_edges(&self) -> bool {
        !self.trains.is_empty()
    }

    /// Takes a PPS edge of either polarity.
    pub fn add_edge(&mut self, at: Stamp<Raw>) {
        let Some(train) = self.trains.add(at) else {
            return;
        };
        if self.unlabelled_edges.len() == MAX_EDGES {
            self.unlabelled_edges.pop_front();
        }
        self.unlabelled_edges.push_back(Edge {
            train_id: train.id,
            index: train.last_index,
            at,
        });
    }

    /// Discards the timecodes so far, and their numbering, because they turned out not to be UTC.
    pub fn discard_timecodes(&mut self) {
        self.numbering = None;
        self.unexplained.clear();
        self.accepted.clear();
    }

    /// Takes a timecode, which confirms the numbering or counts towards a new one.
    pub fn add_timecode(&mut self, timecode: TimecodeArrival) {
        let now = timecode.arrived;
        self.trains.expire(now);
        self.unexplained
            .retain(|old| now.since(old.arrived) < MAX_TIMECODE_AGE);
        if self.unexplained.len() == MAX_TIMECODES {
            self.unexplained.remove(0);
        }
        self.unexplained.push(timecode);

        let Some(train) = self.on_time_train(&timecode) else {
            return;
        };
        if self
            .numbering
            .is_some_and(|numbering| numbering.train_id != train.id)
        {
            self.numbering = None;
        }
        let implied_origin = self.implied_origin(&timecode, &train);
        if let Some(numbering) = &mut self.numbering
            && numbering.check(implied_origin)
        {
            self.accept_unexplained_from(self.unexplained.len() - 1);
        } else {
            self.try_new_numbering(&train, implied_origin);
        }
    }

    /// The steady time of the train's first edge, if the timecode came as early as one can. The
    /// true origin is later than this by the timecode's excess latency.
    fn implied_origin(&self, timecode: &TimecodeArrival, train: &PulseTrain) -> f64 {
        // A known latency centres the second in which a timecode may come.
        let min_latency = self.expected_latency.map_or(0.0, |latency| latency - 0.5);
        let named_time = timecode.second as f64 + timecode.fraction;
        named_time - train.seconds_at(timecode.arrived) + min_latency
    }

    /// Numbers the train afresh, if enough unexplained timecodes in a row agree with the newest.
    fn try_new_numbering(&mut self, train: &PulseTrain, newest_origin: f64) {
        let origin_of = |timecode: &TimecodeArrival| self.implied_origin(timecode, train);
        let agrees = |timecode: &&TimecodeArrival| {
            (origin_of(timecode) - newest_origin).abs() < 2.0 * LATENCY_SPREAD
        };
        let run_length = self.unexplained.iter().rev().take_while(agrees).count();
        let run_start = self.unexplained.len() - run_length;

        // The quickest timecode implies the latest origin, and the true one is a whole second.
        let origins = self.unexplained[run_start..].iter().map(origin_of);
        let latest_origin = origins.fold(f64::MIN, f64::max);
        let latency = latest_origin.ceil() - latest_origin;
        if run_length < self.timecodes_needed(latency) {
            return;
        }
        self.numbering = Some(Numbering {
            train_id: train.id,
            origin: latest_origin.ceil() as i64,
            latency,
            early_timecodes: 0,
        });
        self.is_numbering_new = true;
        self.accepted.clear();
        self.accept_unexplained_from(run_start);
    }

    /// The timecodes that must agree on a new numbering, in which the quickest has this latency.
    fn timecodes_needed(&self, latency: f64) -> usize {
        let is_disproved = self
            .numbering
            .is_some_and(|numbering| numbering.early_timecodes >= EARLY_TIMECODES_TO_RELOCK);
        if is_disproved {
            1
        } else if latency < NEAR_PULSE {
            TIMECODES_TO_LOCK_NEAR_PULSE
        } else {
            TIMECODES_TO_LOCK
        }
    }

    /// Accepts the unexplained timecodes from index `start` on, and discards those before it.
    fn accept_unexplained_from(&mut self, start: usize) {
        self.accepted.extend(&self.unexplained[start..]);
        self.unexplained.clear();
        let excess = self.accepted.len().saturating_sub(MAX_TIMECODES);
        self.accepted.drain(..excess);
    }

    /// Removes and returns the oldest pulse whose second an accepted timecode names. Other pulses
    /// are never used, because a receiver may go on pulsing after it has lost its fix.
    pub fn next_labelled(&mut self) -> Option<LabelledPulse> {
        let numbering = self.numbering?;
        for (position, &edge) in self.unlabelled_edges.iter().enumerate() {
            if edge.train_id != numbering.train_id {
                continue;
            }
            let second = numbering.origin + edge.index;
            let timecode = self
                .accepted
                .iter()
                .rfind(|timecode| timecode.second == second);
            if let Some(timecode) = timecode {
                self.unlabelled_edges.drain(..=position);
                return Some(LabelledPulse {
                    at: edge.at,
                    second,
                    error: timecode.error,
                    is_first: std::mem::take(&mut self.is_numbering_new),
                });
            }
        }
        None
    }
}
