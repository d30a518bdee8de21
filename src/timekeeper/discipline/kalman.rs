//! The default discipline, which estimates true time from all the sources' samples at once.
//!
//! `filter` is one Kalman filter, and `bank` weighs many of them so that none needs tuning.
//! `tracker` feeds them the samples and learns each source's offset. This file adds what happens
//! when the best source is lost: it takes back that source's last samples if they are suspect, and
//! holds over at the rate that `holdover` chooses.

mod bank;
mod channel;
mod filter;
mod holdover;
mod tracker;

use std::collections::VecDeque;

use self::filter::FREQUENCY;
use self::tracker::Tracker;
use super::{Discipline, Measurement, Observation};
use crate::time::{Line, Raw, Stamp};

/// The standard deviation of an unmeasured frequency: a common crystal's tolerance.
const COLD_FREQUENCY_DEVIATION: f64 = 100e-6;
/// The standard deviation of a saved frequency, which allows for a change of temperature since.
const WARM_FREQUENCY_DEVIATION: f64 = 2e-6;
/// The fewest samples before the frequency is saved, since the first noise estimates are rough.
const MIN_SAMPLES_TO_SETTLE: u32 = 8;
/// A source leads if its samples come at least this often, in seconds, and are no more than
/// `LEAD_NOISE_RATIO` times noisier than the steadiest source's. With rarer samples the filters are
/// judged over long gaps anyway.
const MAX_LEAD_INTERVAL: f64 = 16.0;
const LEAD_NOISE_RATIO: f64 = 30.0;
/// The leading source is lost after this many of its intervals without a usable sample.
const LOST_AFTER_INTERVALS: f64 = 8.0;
/// The states that are kept to go back to. They are as far apart as the history's estimates, so
/// the older is from 16 to 32 s before the last sample.
const CHECKPOINTS: usize = 2;
/// A back-test on shorter gaps than this, in seconds, says no more of the wander than the bank
/// knows.
const MIN_GAP_FOR_WANDER: f64 = 256.0;

/// The last usable sample of a leading source, and what has been done about the silence since.
struct Lead {
    last_sample: Stamp<Raw>,
    /// The silence, in seconds, at which the rate is next chosen.
    next_review: f64,
    /// The estimate that holdover started from; nothing until it has.
    start: Option<Line>,
}

pub struct KalmanDiscipline {
    tracker: Tracker,
    /// Earlier states of the tracker, oldest first.
    checkpoints: VecDeque<Tracker>,
    lead: Option<Lead>,
    samples_used: u32,
}

impl Default for KalmanDiscipline {
    fn default() -> Self {
        let mut discipline = Self {
            tracker: Tracker::new(),
            checkpoints: VecDeque::new(),
            lead: None,
            samples_used: 0,
        };
        discipline.set_frequency_deviation(COLD_FREQUENCY_DEVIATION);
        discipline
    }
}

impl KalmanDiscipline {
    fn set_frequency_deviation(&mut self, deviation: f64) {
        for filter in self.tracker.bank.filters() {
            filter.scale(FREQUENCY, 0.0);
            filter.add_noise(&[(FREQUENCY, 1.0)], deviation.powi(2));
        }
    }

    fn restart(&mut self, measurement: Measurement, frequency_deviation: f64) {
        self.tracker
            .restart(measurement, frequency_deviation.powi(2));
        self.checkpoints.clear();
        self.lead = None;
    }

    fn note_leading_sample(&mut self, measurement: Measurement) {
        self.lead = Some(Lead {
            last_sample: measurement.at,
            next_review: LOST_AFTER_INTERVALS * measurement.interval.max(1.0),
            start: None,
        });
        if self.tracker.history.record(self.tracker.bank.line) {
            if self.checkpoints.len() == CHECKPOINTS {
                self.checkpoints.pop_front();
            }
            self.checkpoints.push_back(self.tracker.clone());
        }
    }

    /// A receiver that is losing its fix gives its worst pulses last. They are taken back if they
    /// moved the estimate more than the oscillator usually does.
    fn discard_last_samples(&mut self) {
        if self.checkpoints.len() == CHECKPOINTS
            && let Some(checkpoint) = self.checkpoints.pop_front()
            && checkpoint.is_surprised_by(&self.tracker.bank.line)
        {
            self.tracker = checkpoint;
        }
        self.checkpoints.clear();
    }

    /// Puts the estimate on the line from `start` at the rate that would have been best for `gap`.
    fn choose_holdover_rate(&mut self, start: Line, gap: f64) {
        let Some(best) = self.tracker.history.back_test(gap) else {
            return;
        };
        let bank = &mut self.tracker.bank;
        let change = best.frequency - bank.line.frequency;
        bank.shift(change * bank.line.at.since(start.at), change);
        if best.gap >= MIN_GAP_FOR_WANDER {
            bank.favour_wander(best.wander);
        }
    }
}

impl Discipline for KalmanDiscipline {
    fn warm_start(&mut self, frequency: f64) {
        self.tracker.bank.line.frequency = frequency;
        self.set_frequency_deviation(WARM_FREQUENCY_DEVIATION);
    }

    fn step(&mut self, measurement: Measurement) {
        self.restart(measurement, WARM_FREQUENCY_DEVIATION);
    }

    /// A change of frequency may have caused the jump, so the frequency becomes uncertain by as
    /// much as would explain it.
    fn resynchronise(&mut self, measurement: Measurement) {
        let line = self.tracker.served_line();
        let offset = line.offset_of(measurement.at, measurement.time);
        let elapsed = measurement.at.since(self.tracker.last_used).max(1.0);
        let deviation = (offset / elapsed).abs().min(COLD_FREQUENCY_DEVIATION);
        self.restart(measurement, deviation);
    }

    fn observe(&mut self, observation: Observation) {
        let measurement = observation.measurement;
        if !self.tracker.observe(observation) {
            return;
        }
        self.samples_used = self.samples_used.saturating_add(1);
        // Learned offsets that put the time outside the system peer's interval cannot be right.
        let line = self.tracker.served_line();
        let offset = line.offset_of(measurement.at, measurement.time);
        if observation.is_system_peer && offset.abs() > observation.radius {
            self.restart(measurement, WARM_FREQUENCY_DEVIATION);
            self.tracker.observe(observation);
        }
        if measurement.interval <= MAX_LEAD_INTERVAL
            && self
                .tracker
                .is_among_steadiest(&observation, LEAD_NOISE_RATIO)
        {
            self.note_leading_sample(measurement);
        }
    }

    /// The best rate depends on how long the gap will be, so it is chosen again each time that the
    /// gap has doubled, until another source's samples have corrected the estimate.
    fn advance(&mut self, now: Stamp<Raw>) {
        let is_due = |lead: &mut Lead| now.since(lead.last_sample) >= lead.next_review;
        let Some(mut lead) = self.lead.take_if(is_due) else {
            return;
        };
        let gap = 2.0 * now.since(lead.last_sample);
        if lead.start.is_none() {
            self.discard_last_samples();
        }
        let start = *lead.start.get_or_insert(self.tracker.bank.line);
        if self.tracker.last_used <= start.at {
            self.choose_holdover_rate(start, gap);
        } else if let Some(best) = self.tracker.history.back_test(gap)
            && best.gap >= MIN_GAP_FOR_WANDER
        {
            self.tracker.bank.favour_wander(best.wander);
        }
        lead.next_review = gap;
        self.lead = Some(lead);
    }

    fn target(&self, _now: Stamp<Raw>) -> Line {
        self.tracker.served_line()
    }

    fn likely_error(&self, now: Stamp<Raw>) -> Option<f64> {
        self.tracker.likely_error(now)
    }

    /// The frequency has settled once it is as good as a warm start will assume it to be.
    fn settled_frequency(&self) -> Option<f64> {
        let bank = &self.tracker.bank;
        let is_settled = self.samples_used >= MIN_SAMPLES_TO_SETTLE
            && bank.variance(&[(FREQUENCY, 1.0)]) < WARM_FREQUENCY_DEVIATION.powi(2);
        is_settled.then_some(bank.line.frequency)
    }
}
