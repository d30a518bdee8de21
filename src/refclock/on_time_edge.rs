//! Decides which edge of a PPS signal is on time, when the device timestamps both.
//!
//! Each edge makes a pulse train. The operator may state the pulse's width. If not, a pulse is
//! taken to be shorter than the gap between pulses, so that in either polarity the on-time edge is
//! the one that ends the longer gap. For a square wave, only the time from elsewhere can decide.

use super::pulse_train::{PulseTrain, PulseTrains};
use crate::time::{Raw, Stamp};

/// The seconds by which a PPS edge may be out of phase, which covers the jitter of USB.
pub const PHASE_TOLERANCE: f64 = 0.01;
/// The seconds without an edge after which a pulse train is given up.
const TRAIN_TIMEOUT: f64 = 8.0;
/// A train is live with two edges in the last four seconds, and steady with three.
const RECENT_SECONDS: u32 = 4;
const MIN_LIVE_EDGES: u32 = 2;
const MIN_STEADY_EDGES: u32 = 3;
/// Stray edges can make a steady train by chance, but not for long. Of the last sixteen seconds, a
/// train needs edges in twelve to displace the one in use, and in eight to rule another out.
const LONG_SECONDS: u32 = 16;
const MIN_TAKEOVER_EDGES: u32 = 12;
const MIN_ESTABLISHED_EDGES: u32 = 8;
/// A pulse that is wider than this, in seconds, is too near square to show its on-time edge.
const MAX_UNAMBIGUOUS_WIDTH: f64 = 0.45;
/// The seconds by which the measured width may differ from the stated one.
const WIDTH_TOLERANCE: f64 = 0.02;
/// The error of taking the wrong edge of a nearly square pulse, and of any pulse.
const SQUARE_ERROR: f64 = 0.55;
const WRONG_EDGE_ERROR: f64 = 1.0;

/// Why the choice of the on-time edge is a guess.
#[derive(Clone, Copy, PartialEq)]
pub enum EdgeDoubt {
    Square,
    /// Neither part of the signal lasts as long as the `width` option says.
    WrongWidth,
}

impl EdgeDoubt {
    /// The most, in seconds, by which the guess can be wrong.
    pub fn error(self) -> f64 {
        match self {
            Self::Square => SQUARE_ERROR,
            Self::WrongWidth => WRONG_EDGE_ERROR,
        }
    }

    pub fn advice(self) -> &'static str {
        match self {
            Self::Square => {
                "the pulse is square, so its on-time edge is a guess; \
                 shorten it, or set sentence_delay"
            }
            Self::WrongWidth => {
                "the pulse is not as wide as width says, so its on-time edge is a guess; \
                 correct width, or remove it"
            }
        }
    }
}

pub struct OnTimeEdge {
    trains: PulseTrains,
    stated_width: Option<f64>,
    /// The train of the pulses' trailing edges. It is never used, even if the leading edges stop.
    trailing_train_id: Option<u64>,
    /// The pulse width in seconds, if both edges are timestamped.
    pub width: Option<f64>,
    pub doubt: Option<EdgeDoubt>,
}

impl OnTimeEdge {
    pub fn new(stated_width: Option<f64>) -> Self {
        Self {
            trains: PulseTrains::new(PHASE_TOLERANCE, TRAIN_TIMEOUT),
            stated_width,
            trailing_train_id: None,
            width: None,
            doubt: None,
        }
    }

    /// Takes an edge of either polarity. Returns its train, or `None` if it is a repeat.
    pub fn add(&mut self, at: Stamp<Raw>) -> Option<PulseTrain> {
        self.trains.add(at)
    }

    /// Whether any edge has come lately, usable or not.
    pub fn has_edges(&self, now: Stamp<Raw>) -> bool {
        self.trains
            .iter()
            .any(|train| now.since(train.last_edge) < TRAIN_TIMEOUT)
    }

    /// The train of on-time edges. While the signal is unclear, this stays the train in use.
    /// `misfit` says how far a train is from where the on-time edge is expected.
    pub fn choose(
        &mut self,
        now: Stamp<Raw>,
        in_use_id: Option<u64>,
        misfit: impl Fn(&PulseTrain) -> f64,
    ) -> Option<PulseTrain> {
        self.trains.expire(now);
        let recent_edges = |train: &PulseTrain| train.edges_within(RECENT_SECONDS, now);
        let is_live = |train: &PulseTrain| recent_edges(train) >= MIN_LIVE_EDGES;
        let is_steady = |train: &PulseTrain| recent_edges(train) >= MIN_STEADY_EDGES;
        let live: Vec<_> = self.trains.iter().copied().filter(is_live).collect();
        let in_use = in_use_id.and_then(|id| self.trains.get(id));
        match live[..] {
            [a, b] if is_steady(&a) && is_steady(&b) => {
                let a_is_likelier = match in_use {
                    Some(in_use) => in_use.id == a.id,
                    None => misfit(&a) < misfit(&b),
                };
                let pair = if a_is_likelier { [a, b] } else { [b, a] };
                Some(self.choose_of_two(pair, in_use, now))
            }
            [only] if is_steady(&only) && self.trailing_train_id != Some(only.id) => {
                // What was measured of two real edges still holds if one of them stops.
                if in_use.is_none() || self.trailing_train_id.is_none() {
                    self.width = None;
                    self.doubt = None;
                }
                in_use.or(Some(only))
            }
            _ => in_use,
        }
    }

    /// Chooses between the two edges of one pulse, and records the pulse's width. If the signal's
    /// shape does not decide, the `likelier` is taken.
    fn choose_of_two(
        &mut self,
        [likelier, other]: [PulseTrain; 2],
        in_use: Option<PulseTrain>,
        now: Stamp<Raw>,
    ) -> PulseTrain {
        let gap =
            |from: &PulseTrain, to: &PulseTrain| to.last_edge.since(from.last_edge).rem_euclid(1.0);
        let fits = [gap(&likelier, &other), gap(&other, &likelier)].map(|gap| self.is_width(gap));
        let (leading, trailing, doubt) = match fits {
            [true, false] => (likelier, other, None),
            [false, true] => (other, likelier, None),
            [false, false] if self.stated_width.is_some() => {
                (likelier, other, Some(EdgeDoubt::WrongWidth))
            }
            _ => (likelier, other, Some(EdgeDoubt::Square)),
        };

        let leading_edges = leading.edges_within(LONG_SECONDS, now);
        let is_takeover = in_use.is_some_and(|in_use| in_use.id == trailing.id);
        // A stray train would hardly fall just the stated width before the real one.
        if is_takeover && self.stated_width.is_none() && leading_edges < MIN_TAKEOVER_EDGES {
            return trailing;
        }
        self.width = Some(gap(&leading, &trailing));
        self.doubt = doubt;
        if leading_edges.min(trailing.edges_within(LONG_SECONDS, now)) >= MIN_ESTABLISHED_EDGES {
            self.trailing_train_id = Some(trailing.id);
        }
        leading
    }

    /// Whether the time from one edge to the other can be the pulse, and not the gap after it.
    fn is_width(&self, seconds: f64) -> bool {
        match self.stated_width {
            Some(stated) => (seconds - stated).abs() <= WIDTH_TOLERANCE,
            None => seconds <= MAX_UNAMBIGUOUS_WIDTH,
        }
    }
}
