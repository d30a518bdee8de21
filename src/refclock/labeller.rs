//! Numbers the seconds of a PPS signal: it works out, from the receiver's timecodes, which second
//! each pulse begins.
//!
//! A timecode, such as an NMEA burst, arrives some time after the instant that it names, and never
//! before. So of the numberings that the recent timecodes allow, the right one is that in which the
//! quickest of them took less than a second. From then on the pulses are counted, and the latency
//! is followed wherever it creeps. The host's clock plays no part.

mod second_count;

use std::collections::VecDeque;

use self::second_count::{NumberedEdge, SecondCount};
use super::on_time_edge::{EdgeDoubt, OnTimeEdge};
use super::pulse_train::PulseTrain;
use crate::time::{Raw, Stamp};

/// The most timecodes that are kept in each list.
const MAX_TIMECODES: usize = 16;
/// The most edges that wait for a timecode. This allows for both edges of each pulse, and strays.
const MAX_EDGES: usize = 4 * MAX_TIMECODES;
/// The seconds for which an unexplained timecode can count towards a new numbering.
const MAX_TIMECODE_AGE: f64 = 60.0;
/// The timecodes in a row that must agree on a numbering.
const TIMECODES_TO_LOCK: usize = 4;
/// The seconds that they must span if even the quickest comes within `NEAR_PULSE` seconds after a
/// pulse. They may be late ones for the pulse before, so the wait for a quicker one is longer.
const SPAN_TO_LOCK_NEAR_PULSE: f64 = 8.5;
const NEAR_PULSE: f64 = 0.1;
/// The timecodes that must come too early for a numbering before it is replaced at once.
const EARLY_TIMECODES_TO_RELOCK: u32 = 2;
/// The seconds by which a timecode's latency may stray either way. It is under half a second, so
/// that a jump of a whole second is never taken for a change of latency.
const LATENCY_SPREAD: f64 = 0.45;
/// The seconds by which the latency may rise at once while the pulses are being counted.
const MAX_LATENCY_RISE: f64 = 0.75;
/// The latency that is followed is the least of this many timecodes'.
const FOLLOWED_TIMECODES: usize = 8;
/// A new train takes over the count of seconds if its phase is within this of the old one's.
const MAX_PHASE_CHANGE: f64 = 0.25;

/// A PPS edge, with its place in a pulse train.
#[derive(Clone, Copy)]
struct Edge {
    train_id: u64,
    index: i64,
    at: Stamp<Raw>,
}

/// What is expected of a timecode's latency, in seconds.
#[derive(Clone, Copy)]
pub struct ExpectedLatency {
    /// The start of the second within which it lies.
    pub least: f64,
    /// Its likeliest value, by which the edges of a square wave are told apart.
    pub likeliest: f64,
}

impl ExpectedLatency {
    pub const UNKNOWN: Self = Self {
        least: 0.0,
        likeliest: 0.25,
    };

    pub fn around(latency: f64) -> Self {
        Self {
            least: latency - 0.5,
            likeliest: latency,
        }
    }
}

/// A valid timecode: the instant that it names, and when it arrived.
#[derive(Clone, Copy)]
pub struct TimecodeArrival {
    /// The instant that the timecode names, as whole seconds of steady time and a fraction.
    pub second: i64,
    pub fraction: f64,
    pub arrived: Stamp<Raw>,
    pub latency: ExpectedLatency,
    /// The receiver's estimate of its own error, in seconds.
    pub error: f64,
}

impl TimecodeArrival {
    /// The earliest steady time at which it can have arrived. Its excess latency counts from then.
    fn earliest_arrival(&self) -> f64 {
        self.second as f64 + self.fraction + self.latency.least
    }

    /// The steady time of the train's first edge, if the timecode came as early as one can. The
    /// true origin is later than this by the timecode's excess latency.
    fn implied_origin(&self, train: &PulseTrain) -> f64 {
        self.earliest_arrival() - train.seconds_at(self.arrived)
    }

    /// How far its latency would be from the expected one, modulo a second, if this train were on
    /// time.
    fn misfit(&self, train: &PulseTrain) -> f64 {
        let latency = self.arrived.since(train.last_edge) - self.fraction;
        let error = latency - self.latency.likeliest;
        (error - error.round()).abs()
    }
}

/// Which second each edge of one pulse train begins.
struct Numbering {
    train_id: u64,
    /// The steady second of the train's first edge. Edge n begins second `origin + n`.
    origin: i64,
    count: SecondCount,
    /// The excess latencies, in seconds, of the last timecodes that fitted. Never empty.
    latencies: VecDeque<f64>,
    /// The timecodes that have come before their instant, which only a wrong numbering explains.
    early_timecodes: u32,
}

impl Numbering {
    fn new(train: &PulseTrain, origin: i64, latency: f64) -> Self {
        Self {
            train_id: train.id,
            origin,
            count: SecondCount::new(last_edge_of(train, origin)),
            latencies: [latency].into(),
            early_timecodes: 0,
        }
    }

    /// The same count of seconds on another train, if the oscillator can still tell it.
    fn carried_to(self, train: &PulseTrain) -> Option<Self> {
        let time = self.count.time_at(train.last_edge)?;
        let origin = time.round() as i64 - train.last_index;
        ((time - time.round()).abs() < MAX_PHASE_CHANGE).then(|| Self {
            latencies: self.latencies,
            ..Self::new(train, origin, 0.0)
        })
    }

    fn latency(&self) -> f64 {
        self.latencies.iter().copied().fold(f64::MAX, f64::min)
    }

    /// Whether a timecode with this excess latency fits the numbering. One that is a little too
    /// early is counted against the numbering; one that is far out is more likely wrong itself.
    fn check(&mut self, latency: f64) -> bool {
        let usual = self.latency();
        if latency < 0.0 && usual - latency < LATENCY_SPREAD {
            self.early_timecodes += 1;
        }
        let fits = (0.0..(usual + MAX_LATENCY_RISE).max(1.0)).contains(&latency);
        if fits {
            self.latencies.truncate(FOLLOWED_TIMECODES - 1);
            self.latencies.push_front(latency);
        }
        fits
    }
}

fn last_edge_of(train: &PulseTrain, origin: i64) -> NumberedEdge {
    NumberedEdge {
        at: train.last_edge,
        second: origin + train.last_index,
    }
}

/// An on-time PPS edge, with the second that it begins.
pub struct LabelledPulse {
    pub at: Stamp<Raw>,
    /// The whole seconds of steady time at the edge.
    pub second: i64,
    /// The receiver's estimate of its own error, and that of a guessed edge, in seconds.
    pub error: f64,
    /// Whether this is the first pulse of a new numbering, and so may not continue earlier ones.
    pub is_first: bool,
}

pub struct Labeller {
    pub edges: OnTimeEdge,
    numbering: Option<Numbering>,
    /// Whether no pulse has been labelled yet by the present numbering.
    is_numbering_new: bool,
    /// The timecodes that the numbering does not explain, or all of them while there is none.
    unexplained: Vec<TimecodeArrival>,
    /// The recent timecodes that fit the numbering. Each list is kept oldest first.
    accepted: VecDeque<TimecodeArrival>,
    unlabelled_edges: VecDeque<Edge>,
    /// Whether the latency is known well enough to tell the edges of a square wave apart.
    is_latency_known: bool,
}

impl Labeller {
    pub fn new(stated_width: Option<f64>, is_latency_known: bool) -> Self {
        Self {
            edges: OnTimeEdge::new(stated_width),
            numbering: None,
            is_numbering_new: false,
            unexplained: Vec::new(),
            accepted: VecDeque::new(),
            unlabelled_edges: VecDeque::new(),
            is_latency_known,
        }
    }

    /// Why the on-time edge is a guess, if it is.
    pub fn edge_doubt(&self) -> Option<EdgeDoubt> {
        self.edges
            .doubt
            .filter(|&doubt| doubt != EdgeDoubt::Square || !self.is_latency_known)
    }

    /// How far, in seconds, the timecodes come into the second in which they may.
    pub fn excess_latency(&self) -> Option<f64> {
        self.numbering.as_ref().map(Numbering::latency)
    }

    /// Takes a PPS edge of either polarity.
    pub fn add_edge(&mut self, at: Stamp<Raw>) {
        let Some(train) = self.edges.add(at) else {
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
        self.unexplained
            .retain(|old| now.since(old.arrived) < MAX_TIMECODE_AGE);
        if self.unexplained.len() == MAX_TIMECODES {
            self.unexplained.remove(0);
        }
        self.unexplained.push(timecode);

        let in_use = self.numbering.as_ref().map(|numbering| numbering.train_id);
        let on_time = self.edges.choose(now, in_use, |one| timecode.misfit(one));
        let Some(train) = on_time else {
            self.follow_latency_without_pulses(&timecode);
            return;
        };
        if in_use != Some(train.id) {
            self.numbering = self.numbering.take().and_then(|old| old.carried_to(&train));
            self.is_numbering_new = true;
            self.accepted.clear();
        }
        let implied_origin = timecode.implied_origin(&train);
        if let Some(numbering) = &mut self.numbering
            && numbering.check(numbering.origin as f64 - implied_origin)
        {
            numbering.count.last = last_edge_of(&train, numbering.origin);
            self.accept_unexplained_from(self.unexplained.len() - 1);
        } else {
            self.try_new_numbering(&train, implied_origin);
        }
    }

    fn follow_latency_without_pulses(&mut self, timecode: &TimecodeArrival) {
        if let Some(numbering) = &mut self.numbering
            && let Some(arrived) = numbering.count.time_at(timecode.arrived)
            && numbering.check(arrived - timecode.earliest_arrival())
        {
            self.unexplained.clear();
        }
    }

    /// Numbers the train afresh, if enough unexplained timecodes in a row agree with the newest.
    fn try_new_numbering(&mut self, train: &PulseTrain, newest_origin: f64) {
        let origin_of = |timecode: &TimecodeArrival| timecode.implied_origin(train);
        let agrees = |timecode: &&TimecodeArrival| {
            (origin_of(timecode) - newest_origin).abs() < 2.0 * LATENCY_SPREAD
        };
        let run_length = self.unexplained.iter().rev().take_while(agrees).count();
        let run_start = self.unexplained.len() - run_length;

        // The quickest timecode implies the latest origin, and the true one is a whole second.
        let origins = self.unexplained[run_start..].iter().map(origin_of);
        let latest_origin = origins.fold(f64::MIN, f64::max);
        let latency = latest_origin.ceil() - latest_origin;
        if !self.is_enough(&self.unexplained[run_start..], latency) {
            return;
        }
        self.numbering = Some(Numbering::new(train, latest_origin.ceil() as i64, latency));
        self.is_numbering_new = true;
        self.accepted.clear();
        self.accept_unexplained_from(run_start);
    }

    /// Whether a run of timecodes, of which the quickest has this latency, makes a new numbering.
    fn is_enough(&self, run: &[TimecodeArrival], latency: f64) -> bool {
        let span = match run {
            [first, .., last] => last.arrived.since(first.arrived),
            _ => 0.0,
        };
        let is_disproved = self
            .numbering
            .as_ref()
            .is_some_and(|numbering| numbering.early_timecodes >= EARLY_TIMECODES_TO_RELOCK);
        let is_clear_of_pulse = latency >= NEAR_PULSE || span >= SPAN_TO_LOCK_NEAR_PULSE;
        is_disproved || (run.len() >= TIMECODES_TO_LOCK && is_clear_of_pulse)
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
        let numbering = self.numbering.as_ref()?;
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
                    error: timecode.error + self.edge_doubt().map_or(0.0, EdgeDoubt::error),
                    is_first: std::mem::take(&mut self.is_numbering_new),
                });
            }
        }
        None
    }
}
