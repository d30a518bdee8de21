//! Works out the time by the sources that give all of it, for the bare pulses to be numbered by.
//!
//! It runs a selection of its own, without those pulses. The served clock would not do, since a
//! pulse that it follows would then confirm its own numbering.

use super::clock::Clock;
use super::selector::{Outcome, Selector};
use super::source::Source;
use super::vote::Trust;
use crate::config::Settings;
use crate::refclock::OtherSources;
use crate::time::{Line, Raw, Stamp};

/// A source that is this many seconds from the rest, and is not outvoted, puts the second in doubt.
const MAX_DISSENT: f64 = 0.5;

pub struct Numbering {
    selector: Selector,
    outcome: Outcome,
    /// How hard it was to forge the sources that last agreed. A pulse is trusted no further.
    pub trust: Trust,
}

impl Numbering {
    pub fn new(settings: &Settings) -> Self {
        Self {
            selector: Selector::new(settings),
            outcome: Outcome::NoCandidates,
            trust: Trust::Plain,
        }
    }

    /// This changes the sources' statuses, so the selection among them all must follow it.
    pub fn select(&mut self, sources: &mut [Source], clock: &Clock, now: Stamp<Raw>) {
        if !sources
            .iter()
            .any(|source| source.spec.kind.is_bare_pulse())
        {
            return;
        }
        self.outcome = self.selector.select(sources, None, clock, now);
        if let Outcome::Agreed(selection) = &self.outcome {
            self.trust = selection.trust;
        }
    }

    pub fn forget(&mut self) {
        self.outcome = Outcome::NoCandidates;
    }

    pub fn other_sources_at(&self, at: Stamp<Raw>, clock: &Clock) -> OtherSources {
        match &self.outcome {
            Outcome::Agreed(selection) if selection.dissent_max_offset > MAX_DISSENT => {
                OtherSources::Disagree
            }
            Outcome::Agreed(selection) if !selection.is_not_utc => {
                let baseline = clock.baseline(at);
                let interval = selection.estimate.time_interval();
                let line = Line {
                    at: interval.at,
                    time: interval.time,
                    ..baseline.line
                };
                let ageing = baseline.max_frequency_error * at.since(interval.at).abs();
                OtherSources::Agree {
                    time: line.time_at(at),
                    radius: interval.radius + ageing + selection.dissent_max_offset,
                }
            }
            Outcome::NoMajority { .. } => OtherSources::Disagree,
            Outcome::Agreed(_) | Outcome::OrphanLeader { .. } | Outcome::NoCandidates => {
                OtherSources::Silent
            }
        }
    }
}
