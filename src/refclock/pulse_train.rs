//! Sorts signal edges into pulse trains: series of edges that recur at one phase of the second.
//!
//! A PPS signal makes one train, or two if both its edges are timestamped. A stray edge starts a
//! train of its own, which gains no more edges and soon expires.

use std::cmp::Reverse;

use crate::time::{Raw, Stamp};

/// The most trains that are tracked, which bounds the work that a noisy line can cause.
const MAX_TRAINS: usize = 16;
/// The greatest frequency error that the oscillator is assumed to have.
pub const MAX_FREQUENCY: f64 = 500e-6;
/// The seconds by which an edge may be overdue before it counts as missed.
const LATE_EDGE_ALLOWANCE: f64 = 0.1;

#[derive(Clone, Copy, Debug)]
pub struct PulseTrain {
    pub id: u64,
    pub last_edge: Stamp<Raw>,
    /// The number of the last edge: the seconds since the train's first, missed edges included.
    pub last_index: i64,
    /// A shift register, like NTP's reachability register: bit n is set if there was an edge n
    /// seconds before the last.
    history: u64,
}

impl PulseTrain {
    /// The number of edges in the `seconds` before `now`. `seconds` must be less than 64.
    pub fn edges_within(&self, seconds: u32, now: Stamp<Raw>) -> u32 {
        let missed = (now.since(self.last_edge) - LATE_EDGE_ALLOWANCE).max(0.0) as u32;
        let mask = (1 << seconds.saturating_sub(missed)) - 1;
        (self.history & mask).count_ones()
    }

    /// The seconds from the train's first edge to `at`, as the train itself counts them.
    pub fn seconds_at(&self, at: Stamp<Raw>) -> f64 {
        self.last_index as f64 + at.since(self.last_edge)
    }

    /// The number of edges in the 64 seconds up to the last.
    fn strength(&self) -> u32 {
        self.history.count_ones()
    }

    /// Adds an edge that is in phase with the train, unless it repeats or precedes the last one.
    fn extend(&mut self, at: Stamp<Raw>) -> Option<Self> {
        let seconds = u32::try_from(at.since(self.last_edge).round() as i64).ok()?;
        if seconds == 0 {
            return None;
        }
        self.history = self.history.unbounded_shl(seconds) | 1;
        self.last_index += i64::from(seconds);
        self.last_edge = at;
        Some(*self)
    }
}

/// The pulse trains on one signal line.
#[derive(Clone)]
pub struct PulseTrains {
    trains: Vec<PulseTrain>,
    last_id: u64,
    phase_tolerance: f64,
    timeout: f64,
}

impl PulseTrains {
    /// An edge joins a train if it is within `phase_tolerance` seconds of the train's phase. A
    /// train ends after `timeout` seconds without an edge.
    pub fn new(phase_tolerance: f64, timeout: f64) -> Self {
        Self {
            trains: Vec::new(),
            last_id: 0,
            phase_tolerance,
            timeout,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &PulseTrain> {
        self.trains.iter()
    }

    pub fn get(&self, id: u64) -> Option<PulseTrain> {
        self.trains.iter().find(|train| train.id == id).copied()
    }

    /// Drops the trains that have timed out.
    pub fn expire(&mut self, now: Stamp<Raw>) {
        self.trains
            .retain(|train| now.since(train.last_edge) < self.timeout);
    }

    /// Adds an edge, and returns the train that it extends or begins, or `None` if it is a repeat.
    pub fn add(&mut self, at: Stamp<Raw>) -> Option<PulseTrain> {
        self.expire(at);
        let is_in_phase = |train: &&mut PulseTrain| {
            let gap = at.since(train.last_edge);
            let max_drift = gap.abs().min(self.timeout) * MAX_FREQUENCY;
            (gap - gap.round()).abs() < self.phase_tolerance + max_drift
        };
        let in_phase = self.trains.iter_mut().filter(is_in_phase);
        match in_phase.max_by_key(|train| train.strength()) {
            Some(train) => train.extend(at),
            None => Some(self.begin_train(at)),
        }
    }

    /// Begins a train, in place of the weakest one if there is no room.
    fn begin_train(&mut self, at: Stamp<Raw>) -> PulseTrain {
        if self.trains.len() == MAX_TRAINS {
            self.trains
                .sort_by_key(|train| Reverse((train.strength(), train.last_edge)));
            self.trains.pop();
        }
        self.last_id += 1;
        let train = PulseTrain {
            id: self.last_id,
            last_edge: at,
            last_index: 0,
            history: 1,
        };
        self.trains.push(train);
        train
    }
}
