//! Finds the on-time edge of a pulse, and which second each one begins.
//!
//! A sentence cannot precede the instant that it names. So of the numberings that the recent
//! sentences allow, the right one is that in which the quickest of them took under a second.

use std::collections::VecDeque;

use super::trains::{Train, Trains};
use crate::time::{Raw, Stamp};

const KEPT: usize = 16;
const LABELS_TO_LOCK: usize = 4;
/// Sentences that land just after a pulse may be the previous second's, so more are watched.
const LABELS_TO_LOCK_NEAR_PULSE: usize = 10;
const NEAR_PULSE: f64 = 0.1;
/// How far a sentence's latency may stray and still agree with the others.
const LATENCY_SPREAD: f64 = 0.45;

#[derive(Clone, Copy)]
struct Edge {
    train: u64,
    index: i64,
    at: Stamp<Raw>,
}

/// A steady second that a valid sentence named.
#[derive(Clone, Copy)]
pub struct Named {
    pub second: i64,
    pub fraction: f64,
    pub arrived: Stamp<Raw>,
    pub error: f64,
}

impl Named {
    /// The train's first second, had the sentence taken no time.
    fn origin(&self, train: &Train) -> f64 {
        self.second as f64 + self.fraction - train.position(self.arrived)
    }
}

#[derive(Clone, Copy)]
struct Numbering {
    train: u64,
    origin: i64,
    latency: f64,
    /// Sentences that came before their instant, which only a wrong numbering explains.
    too_early: u32,
}

pub struct Labelled {
    pub at: Stamp<Raw>,
    pub second: i64,
    pub error: f64,
    /// The first of a new numbering.
    pub is_first: bool,
}

pub struct Labeller {
    trains: Trains,
    /// A train once seen to trail another never stands in for it.
    trailing: Option<u64>,
    numbering: Option<Numbering>,
    is_renumbered: bool,
    /// Sentences that the numbering does not explain, or all of them while there is none.
    unexplained: Vec<Named>,
    named: VecDeque<Named>,
    edges: VecDeque<Edge>,
    pub width: Option<f64>,
    /// The usual latency of sentences, if the operator gave it.
    expected_latency: Option<f64>,
}

impl Labeller {
    pub fn new(expected_latency: Option<f64>) -> Self {
        Self {
            trains: Trains::new(0.01, 8.0),
            trailing: None,
            numbering: None,
            is_renumbered: false,
            unexplained: Vec::new(),
            named: VecDeque::new(),
            edges: VecDeque::new(),
            width: None,
            expected_latency,
        }
    }

    /// Whether the pulse is so near square that the edge in use is a guess.
    pub fn is_edge_a_guess(&self) -> bool {
        self.expected_latency.is_none() && self.width.is_some_and(|width| width > 0.45)
    }

    pub fn has_edges(&self) -> bool {
        self.trains.iter().next().is_some()
    }

    pub fn edge(&mut self, at: Stamp<Raw>) {
        if let Some(train) = self.trains.add(at) {
            if self.edges.len() == 4 * KEPT {
                self.edges.pop_front();
            }
            self.edges.push_back(Edge {
                train: train.id,
                index: train.index,
                at,
            });
        }
    }

    /// Forgets sentences that turned out not to be UTC.
    pub fn distrust_labels(&mut self) {
        self.numbering = None;
        self.unexplained.clear();
        self.named.clear();
    }

    pub fn label(&mut self, named: Named) {
        self.trains.expire(named.arrived);
        self.unexplained
            .retain(|old| named.arrived.since(old.arrived) < 60.0);
        if self.unexplained.len() == KEPT {
            self.unexplained.remove(0);
        }
        self.unexplained.push(named);
        let Some(train) = self.on_time_train(&named) else {
            return;
        };
        // Latencies are measured from the earliest that a sentence can come.
        let earliest = self.expected_latency.map_or(0.0, |latency| latency - 0.5);
        let origin = |named: &Named| named.origin(&train) + earliest;
        self.numbering
            .take_if(|numbering| numbering.train != train.id);
        if let Some(numbering) = &mut self.numbering {
            let latency = numbering.origin as f64 - origin(&named);
            if (0.0..(numbering.latency + LATENCY_SPREAD).max(1.0)).contains(&latency) {
                self.unexplained.drain(..self.unexplained.len() - 1);
                return self.accept_unexplained();
            }
            numbering.too_early +=
                u32::from(latency < 0.0 && numbering.latency - latency < LATENCY_SPREAD);
        }
        let agrees = |old: &Named| (origin(old) - origin(&named)).abs() < 2.0 * LATENCY_SPREAD;
        let start = self
            .unexplained
            .iter()
            .rposition(|old| !agrees(old))
            .map_or(0, |index| index + 1);
        let run = &self.unexplained[start..];
        let quickest = run.iter().map(origin).fold(f64::MIN, f64::max);
        let latency = quickest.ceil() - quickest;
        let needed = match self.numbering {
            Some(numbering) if numbering.too_early >= 2 => 1,
            _ if latency < NEAR_PULSE => LABELS_TO_LOCK_NEAR_PULSE,
            _ => LABELS_TO_LOCK,
        };
        if run.len() >= needed {
            self.numbering = Some(Numbering {
                train: train.id,
                origin: quickest.ceil() as i64,
                latency,
                too_early: 0,
            });
            self.is_renumbered = true;
            self.named.clear();
            self.unexplained.drain(..start);
            self.accept_unexplained();
        }
    }

    fn accept_unexplained(&mut self) {
        self.named.extend(self.unexplained.drain(..));
        self.named.drain(..self.named.len().saturating_sub(KEPT));
    }

    /// The oldest pulse that a valid sentence has vouched for. Others are not known to be UTC.
    pub fn next_labelled(&mut self) -> Option<Labelled> {
        let numbering = self.numbering?;
        let (position, named) = self.edges.iter().enumerate().find_map(|(position, edge)| {
            let names_it = |named: &&Named| {
                edge.train == numbering.train && named.second == numbering.origin + edge.index
            };
            Some((position, *self.named.iter().rfind(names_it)?))
        })?;
        let edge = self.edges.drain(..=position).next_back()?;
        let is_first = std::mem::take(&mut self.is_renumbered);
        Some(Labelled {
            at: edge.at,
            second: named.second,
            error: named.error,
            is_first,
        })
    }

    fn on_time_train(&mut self, named: &Named) -> Option<Train> {
        let now = named.arrived;
        let live: Vec<_> = self
            .trains
            .iter()
            .filter(|train| train.hits_within(4, now) >= 2)
            .copied()
            .collect();
        let current = self
            .numbering
            .and_then(|numbering| self.trains.get(numbering.train))
            .copied();
        let is_steady = |train: &Train| train.hits_within(4, now) >= 3;
        match live[..] {
            [a, b] if is_steady(&a) && is_steady(&b) => {
                let a_to_b = b.last.since(a.last).rem_euclid(1.0);
                let width = a_to_b.min(1.0 - a_to_b);
                // Only a square wave leaves it to the sentence, which follows the on-time edge.
                let misfit = |train: &Train| {
                    let latency = now.since(train.last)
                        - named.fraction
                        - self.expected_latency.unwrap_or(0.25);
                    (latency - latency.round()).abs()
                };
                let a_leads = match current {
                    _ if width <= 0.45 => a_to_b < 0.5,
                    Some(current) => current.id == a.id,
                    None => misfit(&a) < misfit(&b),
                };
                let (leading, trailing) = if a_leads { (a, b) } else { (b, a) };
                // An established train is not given up for one that has only just appeared.
                if current.is_some_and(|current| current.id == trailing.id)
                    && leading.hits_within(16, now) < 12
                {
                    return current;
                }
                (self.width, self.trailing) = (Some(width), Some(trailing.id));
                Some(leading)
            }
            [only] if current.is_none() && is_steady(&only) && self.trailing != Some(only.id) => {
                self.width = None;
                Some(only)
            }
            _ => current,
        }
    }
}
