//! Decides which edge of a PPS signal is on time, when the device timestamps both.
//!
//! Each edge makes a pulse train. A pulse is shorter than the gap between pulses, so in either
//! polarity the on-time edge is the one that ends the longer gap. A square wave has no longer gap,
//! and then only the timecode's arrival can decide.

use super::{Labeller, TimecodeArrival};
use crate::refclock::pulse_train::PulseTrain;

/// A train is live with two edges in the last four seconds, and steady with three.
const RECENT_SECONDS: u32 = 4;
const MIN_LIVE_EDGES: u32 = 2;
const MIN_STEADY_EDGES: u32 = 3;
/// To displace the train in use, another needs twelve edges in the last sixteen seconds, so that a
/// burst of interference cannot.
const TAKEOVER_SECONDS: u32 = 16;
const MIN_TAKEOVER_EDGES: u32 = 12;
/// A pulse that is wider than this, in seconds, is too near square to show its on-time edge.
const MAX_UNAMBIGUOUS_WIDTH: f64 = 0.45;
/// The latency in seconds that is assumed of a timecode, if the operator has not given one.
const TYPICAL_LATENCY: f64 = 0.25;

impl Labeller {
    /// Whether the pulse is so near square that the choice of its on-time edge is a guess.
    pub fn is_edge_a_guess(&self) -> bool {
        self.expected_latency.is_none()
            && self
                .width
                .is_some_and(|width| width > MAX_UNAMBIGUOUS_WIDTH)
    }

    /// The train of on-time edges. While the signal is unclear, this stays the train in use.
    pub(super) fn on_time_train(&mut self, timecode: &TimecodeArrival) -> Option<PulseTrain> {
        let recent_edges =
            |train: &PulseTrain| train.edges_within(RECENT_SECONDS, timecode.arrived);
        let is_live = |train: &PulseTrain| recent_edges(train) >= MIN_LIVE_EDGES;
        let is_steady = |train: &PulseTrain| recent_edges(train) >= MIN_STEADY_EDGES;
        let live: Vec<_> = self.trains.iter().copied().filter(is_live).collect();
        let in_use = self.train_in_use();
        match live[..] {
            [a, b] if is_steady(&a) && is_steady(&b) => Some(self.choose_edge(a, b, timecode)),
            [only]
                if in_use.is_none()
                    && is_steady(&only)
                    && self.trailing_train_id != Some(only.id) =>
            {
                self.width = None;
                Some(only)
            }
            _ => in_use,
        }
    }

    fn train_in_use(&self) -> Option<PulseTrain> {
        self.trains.get(self.numbering?.train_id)
    }

    /// Chooses between the two edges of one pulse, and records the pulse's width.
    fn choose_edge(
        &mut self,
        a: PulseTrain,
        b: PulseTrain,
        timecode: &TimecodeArrival,
    ) -> PulseTrain {
        let in_use = self.train_in_use();
        let a_to_b = b.last_edge.since(a.last_edge).rem_euclid(1.0);
        let width = a_to_b.min(1.0 - a_to_b);
        let a_leads = if width <= MAX_UNAMBIGUOUS_WIDTH {
            a_to_b < 0.5
        } else if let Some(in_use) = in_use {
            in_use.id == a.id
        } else {
            self.latency_error(&a, timecode) < self.latency_error(&b, timecode)
        };
        let leading = if a_leads { a } else { b };
        let trailing = if a_leads { b } else { a };

        let is_takeover = in_use.is_some_and(|in_use| in_use.id == trailing.id);
        let is_established =
            leading.edges_within(TAKEOVER_SECONDS, timecode.arrived) >= MIN_TAKEOVER_EDGES;
        if is_takeover && !is_established {
            return trailing;
        }
        self.width = Some(width);
        self.trailing_train_id = Some(trailing.id);
        leading
    }

    /// How far the timecode's latency would be from the expected one, modulo a second, if this
    /// train were on time.
    fn latency_error(&self, train: &PulseTrain, timecode: &TimecodeArrival) -> f64 {
        let latency = timecode.arrived.since(train.last_edge) - timecode.fraction;
        let error = latency - self.expected_latency.unwrap_or(TYPICAL_LATENCY);
        (error - error.round()).abs()
    }
}
