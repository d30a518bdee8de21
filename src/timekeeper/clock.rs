//! The served clock and its state machine, which decides when to set, slew, wait, step or give up.
//!
//! This is the clock-update procedure of RFC 1305 section 3.4, with NTPv4's step, stepout and panic
//! thresholds (RFC 5905 section 11.3). Three things are kept apart:
//!
//! - the [`Discipline`] makes the best estimate of true time;
//! - the served clock slews towards that estimate, so that it is continuous;
//! - the [`SyncState`] holds an interval that must contain true time, and judges each sample by it.

use super::allan::AllanDeviation;
use super::discipline::{self, Discipline, Measurement, Observation};
use super::error_bound::{MAX_FREQUENCY, TimeInterval};
use super::event::Notice;
use super::filter::{Baseline, Estimate};
use super::report::State;
use super::sync_state::{Circumstances, Judgement, Selection, SyncState};
use crate::config;
use crate::text::duration;
use crate::time::snapshot::SlewedLine;
use crate::time::{Line, Raw, Stamp, Steady};

/// The least time over which a correction is slewed, in seconds. It keeps a reader of a slightly
/// old snapshot in agreement with a reader of the new one.
const MIN_SLEW_TIME: f64 = 0.2;
/// The fastest slew, in seconds a second: 500 ppm, the limit of NTP's frequency corrections.
const MAX_SLEW_RATE: f64 = 500e-6;
/// The step threshold, in seconds, when a precise source takes over from a coarse one: the offset
/// that could be slewed away within two seconds.
const STEP_THRESHOLD_AFTER_COARSE: f64 = 2.0 * MAX_SLEW_RATE;
/// A source is coarse, next to another, if its radius is this many times greater.
const COARSE_RADIUS_RATIO: f64 = 10.0;
/// A reference clock with a wider radius than this, in seconds, is timed by its serial messages.
const TIMECODE_RADIUS: f64 = 0.1;
/// A host's clock that is further out than this many seconds says nothing of the date.
const MAX_HOST_ERROR: f64 = 30.0 * 86_400.0;
/// How many times narrower than the error bound an old sample must be to replace it.
const SURER_RATIO: f64 = 2.0;
/// A source counts as silent this many sample intervals after its last sample. The half interval
/// lets the third sample be late.
pub const MISSED_SAMPLES: f64 = 3.5;

/// The most that the served clock can differ from true time.
#[derive(Clone, Copy)]
pub struct MaxError {
    pub seconds: f64,
    /// The growth of `seconds` each second.
    pub growth: f64,
}

/// When the samples that have been offered were taken. Selection often offers a sample again.
struct OfferedSamples {
    last: Stamp<Raw>,
    newest: Stamp<Raw>,
}

pub struct Clock {
    settings: config::Clock,
    discipline: Box<dyn Discipline>,
    /// The served clock, as of the last call of `steer`.
    pub served: SlewedLine,
    /// `None` until a source has set the clock.
    sync_state: Option<SyncState>,
    offered: OfferedSamples,
    /// The host's clock as it last stood before a source set this one, and so could steer it.
    host_time: Line,
    pub allan: AllanDeviation,
    /// The last accepted sample's offset from the served clock, in seconds.
    pub offset: f64,
    /// The number of steps, not counting those that set an unsynchronised clock.
    pub steps: u64,
}

impl Clock {
    pub fn new(settings: &config::Clock) -> Self {
        let never = Stamp::new(i64::MIN);
        Self {
            settings: settings.clone(),
            discipline: discipline::new(settings),
            served: SlewedLine::default(),
            sync_state: None,
            offered: OfferedSamples {
                last: never,
                newest: never,
            },
            host_time: Line::default(),
            allan: AllanDeviation::default(),
            offset: 0.0,
            steps: 0,
        }
    }

    pub fn discipline(&self) -> &dyn Discipline {
        &*self.discipline
    }

    /// Takes the frequency that an earlier run saved, if it is plausible and the clock is not set.
    pub fn warm_start(&mut self, frequency: f64) {
        if self.sync_state.is_none() && frequency.abs() <= MAX_FREQUENCY {
            self.discipline.warm_start(frequency);
        }
    }

    /// Gives the clock a time to show, marked as unsynchronised, until a source sets it.
    pub fn set_provisional_time(&mut self, at: Stamp<Raw>, time: Stamp<Steady>) {
        if self.sync_state.is_none() {
            self.host_time = Line::nominal(at, time);
            self.served = SlewedLine::without_slew(self.host_time);
        }
    }

    /// Makes the clock unsynchronised, so that the next sample sets it whatever its offset.
    pub fn unsynchronise(&mut self) {
        self.sync_state = None;
    }

    /// The selection that last updated the clock.
    pub fn selection(&self) -> Option<&Selection> {
        Some(&self.sync_state.as_ref()?.selection)
    }

    /// Whether several sources have agreed with the clock since it was set.
    pub fn is_corroborated(&self) -> bool {
        self.sync_state
            .as_ref()
            .is_some_and(|sync_state| sync_state.is_corroborated)
    }

    /// The offset, in seconds, of samples that contradict the clock. A lone spike gives `None`.
    pub fn disputed_offset(&self) -> Option<f64> {
        let dispute = self.sync_state.as_ref()?.dispute?;
        (dispute.last_at > dispute.first_at).then_some(dispute.offset)
    }

    /// The served clock at `now`, without its slew, against which the sources' offsets are taken.
    pub fn baseline(&self, now: Stamp<Raw>) -> Baseline {
        let frequency = self.discipline.target(now).frequency;
        let max_frequency_error = match &self.sync_state {
            Some(sync_state) => sync_state.error_bound.max_frequency_error(frequency),
            None => MAX_FREQUENCY + frequency.abs(),
        };
        let time = self.served.time_at(now);
        Baseline {
            line: Line {
                at: now,
                time,
                frequency,
            },
            max_frequency_error,
        }
    }

    pub fn state(&self, now: Stamp<Raw>) -> State {
        let Some(sync_state) = &self.sync_state else {
            return State::Acquiring;
        };
        let time_in_holdover = now.since(sync_state.silent_from);
        if sync_state.is_in_panic(&self.settings) {
            State::Panic
        } else if time_in_holdover > self.settings.holdover.0 {
            State::Expired
        } else if self.disputed_offset().is_some() {
            State::Disputed
        } else if time_in_holdover > 0.0 {
            State::Holdover
        } else {
            State::Locked
        }
    }

    /// Offers the result of source selection to the clock, which may ignore it. A step takes effect
    /// at once and adds to `notices`; a slew begins at the next call of [`Self::steer`].
    pub fn offer(&mut self, selection: Selection, now: Stamp<Raw>, notices: &mut Vec<Notice>) {
        let estimate = selection.estimate;
        let interval = estimate.time_interval();
        if let Some(sync_state) = &mut self.sync_state {
            sync_state.note_heard(&selection);
        }
        let is_holdover_expired = self.state(now) == State::Expired;
        if !self.is_new(&estimate, now) && !is_holdover_expired {
            return;
        }
        self.offered.last = interval.at;
        self.offered.newest = self.offered.newest.max(interval.at);

        let measurement = Measurement::from(&estimate);
        let circumstances = Circumstances {
            needs_step: self.needs_step(&estimate),
            is_holdover_expired,
            does_host_back_clock: self.does_host_back_clock(&interval),
        };
        let Some(sync_state) = &mut self.sync_state else {
            // The first sample always steps the clock, by any amount.
            self.sync_state = Some(SyncState::new(selection, &self.settings));
            self.step(measurement, now);
            self.allan.add(measurement.at, measurement.time);
            return;
        };
        let judgement = sync_state.judge(selection, circumstances, &self.settings);
        match judgement {
            Judgement::Ignore => return,
            Judgement::Resynchronise => *sync_state = SyncState::new(selection, &self.settings),
            Judgement::Accept | Judgement::AcceptAsJump => {}
        }

        self.offset = estimate.offset;
        if circumstances.needs_step {
            self.step(measurement, now);
            self.steps += 1;
            let text = format!("stepped the served clock by {}", duration(estimate.offset));
            notices.push(Notice::Warning(text));
        } else if judgement == Judgement::Accept {
            self.discipline.update(measurement);
        } else if judgement == Judgement::AcceptAsJump {
            self.discipline.jump(measurement);
            self.allan.restart_intervals();
        } else {
            self.discipline.resynchronise(measurement);
            self.allan.restart_intervals();
        }
        self.allan.add(measurement.at, measurement.time);
    }

    fn does_host_back_clock(&self, sample: &TimeInterval) -> bool {
        let from_host = |time| self.host_time.offset_of(sample.at, time).abs();
        from_host(self.served.time_at(sample.at)) < from_host(sample.time).min(MAX_HOST_ERROR)
    }

    /// Whether a sample tells the clock anything new. An old one, from a source that has just taken
    /// over, does so only if it contradicts the clock or is much surer than the error bound.
    fn is_new(&self, estimate: &Estimate, now: Stamp<Raw>) -> bool {
        let interval = estimate.time_interval();
        let is_repeat = interval.at == self.offered.last;
        let is_old = interval.at <= self.offered.newest;
        let is_surer = self.sync_state.as_ref().is_some_and(|sync_state| {
            SURER_RATIO * estimate.distance < sync_state.error_bound.radius_at(now)
        });
        !is_repeat && (!is_old || is_surer || !self.agrees_with(&interval))
    }

    /// Whether the clock is set, and both it and `interval` can be right.
    pub fn agrees_with(&self, interval: &TimeInterval) -> bool {
        self.sync_state
            .as_ref()
            .is_some_and(|sync_state| sync_state.error_bound.overlaps(interval))
    }

    /// Gives the discipline the truechimers' new samples, oldest first. It gets none that
    /// contradicts the error bound, and none during a dispute.
    pub fn observe(&mut self, observations: &[Observation], now: Stamp<Raw>) {
        let is_disputed = self
            .sync_state
            .as_ref()
            .is_some_and(|one| one.dispute.is_some());
        for observation in observations {
            let interval = TimeInterval {
                at: observation.measurement.at,
                time: observation.measurement.time,
                radius: observation.radius,
            };
            if !is_disputed && self.agrees_with(&interval) && !self.is_too_coarse(observation) {
                self.discipline.observe(*observation);
            }
        }
        self.discipline.advance(now);
    }

    /// Whether a sample is a bare timecode, while the clock knows the time much better. A
    /// timecode's latency creeps with the length of its burst, which the discipline would take for
    /// drift.
    fn is_too_coarse(&self, observation: &Observation) -> bool {
        let is_timecode = observation.path_delay.is_none() && observation.radius > TIMECODE_RADIUS;
        is_timecode
            && self.sync_state.as_ref().is_some_and(|sync_state| {
                let own_radius = sync_state.error_bound.radius_at(observation.measurement.at);
                let followed_radius = sync_state.selection.estimate.radius;
                observation.radius > own_radius.max(COARSE_RADIUS_RATIO * followed_radius)
            })
    }

    /// The last instant at which a dispute called for new samples: its start, or the end of its
    /// stepout, when one more sample settles it.
    pub fn dispute_wants_samples_since(&self, now: Stamp<Raw>) -> Option<Stamp<Raw>> {
        let dispute = self.sync_state.as_ref()?.dispute?;
        let stepout = SyncState::stepout(&dispute, &self.settings);
        let stepout_end = dispute.first_at.plus(stepout);
        Some(if now >= stepout_end {
            stepout_end
        } else {
            dispute.first_at
        })
    }

    /// The standard deviation of the served clock's error, if the discipline can tell.
    pub fn likely_error(&self, now: Stamp<Raw>) -> Option<f64> {
        let target = self.discipline.target(now).time_at(now);
        let yet_to_slew = target.since(self.served.time_at(now));
        Some(self.discipline.likely_error(now)?.hypot(yet_to_slew))
    }

    /// Whether the offset exceeds both the step threshold and the sample's own possible error.
    fn needs_step(&self, estimate: &Estimate) -> bool {
        // A clock that was set by a timecode alone would take minutes to slew to its PPS.
        let coarse_radius = self
            .settings
            .step
            .0
            .max(COARSE_RADIUS_RATIO * estimate.radius);
        let was_coarse = self
            .selection()
            .is_some_and(|last| last.estimate.radius > coarse_radius);
        let threshold = if was_coarse {
            STEP_THRESHOLD_AFTER_COARSE
        } else {
            self.settings.step.0
        };
        estimate.offset.abs() > estimate.radius.max(threshold)
    }

    fn step(&mut self, measurement: Measurement, now: Stamp<Raw>) {
        self.discipline.step(measurement);
        let target = self.discipline.target(now);
        let line = Line {
            at: now,
            time: target.time_at(now),
            ..target
        };
        self.served = SlewedLine::without_slew(line);
        self.allan.restart_intervals();
        self.offset = 0.0;
    }

    /// Starts a new slew, from the served clock's time at `now` to the discipline's estimate.
    pub fn steer(&mut self, now: Stamp<Raw>) {
        let time = self.served.time_at(now);
        let target = self.discipline.target(now);
        let correction = if self.sync_state.is_some() {
            target.time_at(now).since(time)
        } else {
            0.0
        };
        let slew_time = (correction.abs() / MAX_SLEW_RATE).max(MIN_SLEW_TIME);
        let line = Line {
            at: now,
            time,
            frequency: target.frequency,
        };
        self.served = SlewedLine::new(line, correction, slew_time);
    }

    /// The served clock's maximum error throughout the slew that began at `now`, or `None` if the
    /// clock is not set. This is the basis of the root distance.
    pub fn max_error(&self, now: Stamp<Raw>) -> Option<MaxError> {
        let sync_state = self.sync_state.as_ref()?;
        let error_bound = &sync_state.error_bound;
        let target = self.discipline.target(now);
        // The served clock is furthest from the bound's centre at one end of the slew or the other.
        let from_centre = |time| error_bound.centre().offset_of(now, time).abs();
        let at_slew_start = from_centre(self.served.time_at(now));
        let at_slew_end = from_centre(target.time_at(now));
        let disputed = sync_state.dispute.map_or(0.0, |dispute| dispute.max_offset);
        Some(MaxError {
            seconds: at_slew_start.max(at_slew_end) + error_bound.radius_at(now) + disputed,
            growth: error_bound.max_frequency_error(target.frequency),
        })
    }
}
