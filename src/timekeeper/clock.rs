//! The served clock and its state machine: when to set, slew, wait, step or give up.

use super::allan::Allan;
use super::belief::{Belief, Fix, MAX_FREQUENCY};
use super::discipline::{self, Discipline, Measurement};
use super::event::Notice;
use super::filter::{Estimate, Yardstick};
use super::report::State;
use crate::config;
use crate::text::duration;
use crate::time::sample::Sample;
use crate::time::snapshot::Course;
use crate::time::{Line, Raw, Stamp, Steady};

/// Corrections are spread over at least this long, so that a reader of a slightly old snapshot
/// and a reader of the new one agree.
const MIN_SLEW_TIME: f64 = 0.2;
const MAX_SLEW_RATE: f64 = 500e-6;
/// An offset that is slewed away within two seconds.
const BRIEF_SLEW: f64 = 2.0 * MAX_SLEW_RATE;
/// How long a jump too small for a step must last before it is followed.
const SMALL_JUMP_WAIT: f64 = 30.0;
/// A source has gone quiet once it has missed this many samples.
pub const MISSED_SAMPLES: f64 = 3.5;

/// What the sources have agreed on.
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    pub source: usize,
    pub estimate: Estimate,
    /// More than one source stands behind it.
    pub is_corroborated: bool,
    /// How far from it the sources reach that contradict it without being outvoted.
    pub dissent: f64,
    /// It comes from a clock that is not known to be UTC.
    pub is_arbitrary: bool,
}

/// Samples that contradict the clock. Either may be right, so the bound covers both.
#[derive(Clone, Copy)]
struct Dispute {
    since: Stamp<Raw>,
    last: Stamp<Raw>,
    offset: f64,
    radius: f64,
    reach: f64,
}

struct Lock {
    belief: Belief,
    verdict: Verdict,
    /// Several sources have agreed with the clock since it was set.
    is_corroborated: bool,
    dispute: Option<Dispute>,
}

pub struct Clock {
    settings: config::Clock,
    discipline: Box<dyn Discipline>,
    pub course: Course,
    lock: Option<Lock>,
    /// The time of the last sample that was offered, and of the newest.
    heard: Option<[Stamp<Raw>; 2]>,
    pub allan: Allan,
    /// The last accepted sample's offset from the served clock.
    pub offset: f64,
    pub steps: u64,
}

impl Clock {
    pub fn new(settings: &config::Clock) -> Self {
        Self {
            settings: settings.clone(),
            discipline: discipline::new(settings),
            course: Course::default(),
            lock: None,
            heard: None,
            allan: Allan::default(),
            offset: 0.0,
            steps: 0,
        }
    }

    pub fn discipline(&self) -> &dyn Discipline {
        &*self.discipline
    }

    pub fn warm_start(&mut self, frequency: f64) {
        if self.lock.is_none() && frequency.abs() <= MAX_FREQUENCY {
            self.discipline.warm_start(frequency);
        }
    }

    /// Gives the clock a time to show until it has a real one.
    pub fn guess(&mut self, at: Stamp<Raw>, time: Stamp<Steady>) {
        if self.lock.is_none() {
            self.course = Course::new(Line { at, time, frequency: 0.0 }, 0.0, 0.0);
        }
    }

    pub fn forget(&mut self) {
        self.lock = None;
    }

    pub fn verdict(&self) -> Option<&Verdict> {
        self.lock.as_ref().map(|lock| &lock.verdict)
    }

    pub fn is_corroborated(&self) -> bool {
        self.lock.as_ref().is_some_and(|lock| lock.is_corroborated)
    }

    /// The offset of the samples that have contradicted the clock more than once.
    pub fn disputed_offset(&self) -> Option<f64> {
        let dispute = self.lock.as_ref()?.dispute?;
        (dispute.last > dispute.since).then_some(dispute.offset)
    }

    pub fn yardstick(&self, now: Stamp<Raw>) -> Yardstick {
        let frequency = self.discipline.target(now).frequency;
        let growth =
            self.lock.as_ref().map_or(MAX_FREQUENCY + frequency.abs(), |lock| lock.belief.growth_from(frequency));
        Yardstick { line: Line { at: now, time: self.course.time_at(now), frequency }, growth }
    }

    pub fn state(&self, now: Stamp<Raw>) -> State {
        let Some(lock) = &self.lock else {
            return State::Acquiring;
        };
        // A network filter may rightly keep an old sample for eight polls.
        let Sample { at, interval, delay, .. } = lock.verdict.estimate.sample;
        let overdue = now.since(at) - interval * (MISSED_SAMPLES + if delay > 0.0 { 8.0 } else { 0.0 });
        match lock.dispute {
            Some(dispute)
                if dispute.last.since(dispute.since) >= self.settings.stepout.0
                    && dispute.offset.abs() > self.settings.panic.0 =>
            {
                State::Panic
            }
            _ if overdue > self.settings.holdover.0 => State::Expired,
            _ if self.disputed_offset().is_some() => State::Disputed,
            _ if overdue > 0.0 => State::Holdover,
            _ => State::Locked,
        }
    }

    pub fn offer(&mut self, verdict: Verdict, now: Stamp<Raw>, notices: &mut Vec<Notice>) {
        let Estimate { sample, radius, deviation, .. } = verdict.estimate;
        let fix = Fix { at: sample.at, time: sample.time, radius };
        let [last, newest] = self.heard.unwrap_or([Stamp::new(i64::MIN); 2]);
        // An older sample, from a source that has just taken over, is news only if it contradicts the clock.
        if sample.at == last || (sample.at <= newest && self.lock.as_ref().is_some_and(|lock| lock.belief.admits(&fix)))
        {
            return;
        }
        self.heard = Some([sample.at, newest.max(sample.at)]);
        let measurement = Measurement { at: sample.at, time: sample.time, deviation, interval: sample.interval };
        let offset = verdict.estimate.offset;
        // A clock that was set only by a timecode would take minutes to slew to its pulse.
        let was_coarse =
            self.verdict().is_some_and(|last| last.estimate.radius > self.settings.step.0.max(10.0 * radius));
        let needs_step = offset.abs() > radius.max(if was_coarse { BRIEF_SLEW } else { self.settings.step.0 });
        let is_expired = self.state(now) == State::Expired;
        let is_first = self.lock.is_none();

        let mut is_jump = false;
        if let Some(lock) = &mut self.lock {
            let is_new_regime =
                (lock.verdict.is_arbitrary || verdict.is_arbitrary) && lock.verdict.source != verdict.source;
            let last_radius = lock.verdict.estimate.radius;
            // A vague source can jump by a whole second and still overlap what it said a moment ago.
            let has_leapt = needs_step
                && lock.verdict.source == verdict.source
                && (0.5..2.0).contains(&(lock.belief.radius_at(fix.at) / radius))
                && (0.5..2.0).contains(&(last_radius / radius));
            if lock.belief.admits(&fix) && !is_new_regime && !has_leapt {
                lock.dispute = None;
                lock.is_corroborated |= verdict.is_corroborated;
                let is_worse_than_holdover = radius > 2.0 * last_radius && radius > lock.belief.radius_at(fix.at);
                if is_worse_than_holdover && !is_expired {
                    return;
                }
                // Nothing but its scatter bounds a direct sample, so one that surprises may be an outlier.
                let surprise =
                    if sample.delay > 0.0 { 0.0 } else { lock.belief.centre().offset_of(fix.at, fix.time).abs() };
                lock.belief.update(Fix { radius: radius + surprise, ..fix });
                // A much better or worse source has a different fixed error, which is not drift.
                is_jump = !(0.1..10.0).contains(&(radius / last_radius)) && offset.abs() > radius.min(last_radius);
                lock.verdict = verdict;
            } else if is_new_regime || lock.concedes(&fix, &verdict, &self.settings) {
                self.lock = None;
                is_jump = true;
            } else {
                return;
            }
        }
        let tolerance = self.settings.tolerance_ppm * 1e-6;
        let is_corroborated = verdict.is_corroborated;
        self.lock.get_or_insert_with(|| Lock {
            belief: Belief::new(fix, tolerance),
            verdict,
            is_corroborated,
            dispute: None,
        });

        self.offset = offset;
        if is_first || needs_step {
            self.step(measurement, now);
            self.steps += u64::from(!is_first);
            notices.extend(
                (!is_first).then(|| Notice::Warning(format!("stepped the served clock by {}", duration(offset)))),
            );
        } else if is_jump {
            self.discipline.jump(measurement);
            self.allan.skip();
        } else {
            self.discipline.update(measurement);
        }
        self.allan.add(sample.at, sample.time);
    }

    fn step(&mut self, measurement: Measurement, now: Stamp<Raw>) {
        self.discipline.step(measurement);
        let target = self.discipline.target(now);
        self.course = Course::new(Line { at: now, time: target.time_at(now), ..target }, 0.0, 0.0);
        self.allan.skip();
        self.offset = 0.0;
    }

    /// Sets a course from where the served clock stands to where the discipline wants it.
    pub fn steer(&mut self, now: Stamp<Raw>) {
        let time = self.course.time_at(now);
        let target = self.discipline.target(now);
        let correction = if self.lock.is_some() { target.time_at(now).since(time) } else { 0.0 };
        let span = (correction.abs() / MAX_SLEW_RATE).max(MIN_SLEW_TIME);
        self.course = Course::new(Line { at: now, time, frequency: target.frequency }, correction, span);
    }

    /// How far true time can be from the course that was set at `now`, and how fast that grows.
    pub fn bound(&self, now: Stamp<Raw>) -> Option<(f64, f64)> {
        let Lock { belief, dispute, .. } = self.lock.as_ref()?;
        let target = self.discipline.target(now);
        let from_centre = |time| belief.centre().offset_of(now, time).abs();
        let straying = from_centre(self.course.time_at(now)).max(from_centre(target.time_at(now)));
        let bound = straying + belief.radius_at(now) + dispute.map_or(0.0, |dispute| dispute.reach);
        Some((bound, belief.growth_from(target.frequency)))
    }
}

impl Lock {
    /// Records a sample that contradicts the clock, and says whether the clock should give way.
    fn concedes(&mut self, fix: &Fix, verdict: &Verdict, settings: &config::Clock) -> bool {
        let offset = self.belief.centre().offset_of(fix.at, fix.time);
        let mut dispute =
            Dispute { since: fix.at, last: fix.at, offset, radius: fix.radius, reach: offset.abs() + fix.radius };
        if let Some(earlier) = self.dispute {
            dispute.reach = dispute.reach.max(earlier.reach);
            let leeway = earlier.radius + fix.radius + 2.0 * MAX_FREQUENCY * fix.at.since(earlier.last);
            if (offset - earlier.offset).abs() <= leeway {
                dispute.since = earlier.since;
            }
        }
        self.dispute = Some(dispute);
        let wait =
            if offset.abs() > settings.step.0 { settings.stepout.0 } else { settings.stepout.0.min(SMALL_JUMP_WAIT) };
        let is_outvoted = verdict.is_corroborated && !self.is_corroborated && offset.abs() > settings.step.0;
        let is_bearable = offset.abs() <= settings.panic.0 || verdict.is_arbitrary;
        is_outvoted || (is_bearable && fix.at.since(dispute.since) >= wait)
    }
}
