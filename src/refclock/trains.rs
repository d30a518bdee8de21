//! Sorts edges into trains that recur once a second. Strays and repeats join none that matters.

use crate::time::{Raw, Stamp};

const MAX_TRAINS: usize = 16;
/// The most that an oscillator is taken to be off.
const MAX_FREQUENCY: f64 = 500e-6;

#[derive(Clone, Copy, Debug)]
pub struct Train {
    pub id: u64,
    pub last: Stamp<Raw>,
    /// Seconds from the train's first edge to its last, counted by time and not by edges.
    pub index: i64,
    /// Bit n is set if there was an edge n seconds before the last.
    hits: u64,
}

impl Train {
    /// The edges in the `seconds` before `now`.
    pub fn hits_within(&self, seconds: u32, now: Stamp<Raw>) -> u32 {
        let silent = (now.since(self.last) - 0.1).max(0.0) as u32;
        (self.hits & ((1 << seconds.saturating_sub(silent)) - 1)).count_ones()
    }

    /// `at` on the train's own count of seconds.
    pub fn position(&self, at: Stamp<Raw>) -> f64 {
        self.index as f64 + at.since(self.last)
    }
}

#[derive(Clone)]
pub struct Trains {
    trains: Vec<Train>,
    next_id: u64,
    tolerance: f64,
    patience: f64,
}

impl Trains {
    /// An edge may be `tolerance` off its second, and a train ends after `patience` seconds without one.
    pub fn new(tolerance: f64, patience: f64) -> Self {
        Self {
            trains: Vec::new(),
            next_id: 0,
            tolerance,
            patience,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Train> {
        self.trains.iter()
    }

    pub fn get(&self, id: u64) -> Option<&Train> {
        self.trains.iter().find(|train| train.id == id)
    }

    pub fn expire(&mut self, now: Stamp<Raw>) {
        self.trains
            .retain(|train| now.since(train.last) < self.patience);
    }

    /// The train that this edge extends or begins; nothing if it repeats an edge.
    pub fn add(&mut self, at: Stamp<Raw>) -> Option<Train> {
        self.expire(at);
        let fits = |train: &&mut Train| {
            let gap = at.since(train.last);
            (gap - gap.round()).abs()
                < self.tolerance + gap.abs().min(self.patience) * MAX_FREQUENCY
        };
        if let Some(train) = self
            .trains
            .iter_mut()
            .filter(fits)
            .max_by_key(|train| train.hits.count_ones())
        {
            let seconds = u32::try_from(at.since(train.last).round() as i64)
                .ok()
                .filter(|&seconds| seconds > 0)?;
            train.hits = train.hits.unbounded_shl(seconds) | 1;
            train.index += i64::from(seconds);
            train.last = at;
            return Some(*train);
        }
        if self.trains.len() == MAX_TRAINS {
            self.trains
                .sort_by_key(|train| std::cmp::Reverse((train.hits.count_ones(), train.last)));
            self.trains.pop();
        }
        self.next_id += 1;
        self.trains.push(Train {
            id: self.next_id,
            last: at,
            index: 0,
            hits: 1,
        });
        self.trains.last().copied()
    }
}
