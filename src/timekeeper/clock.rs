//! The served clock and its state machine: when to set, slew, wait, step or give up.

use super::allan::Allan;
use super::discipline::{self, Discipline, Measurement};
use super::error_bound::{MAX_FREQUENCY, TimeInterval};
use super::event::Notice;
use super::filter::{Estimate, Yardstick};
use super::report::State;
use super::sync_state::{Ruling, Selection, SyncState};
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
/// A source has gone quiet once it has missed this many samples.
pub const MISSED_SAMPLES: f64 = 3.5;

pub struct Clock {
    settings: config::Clock,
    discipline: Box<dyn Discipline>,
    pub course: Course,
    lock: Option<SyncState>,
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
            self.course = Course::new(
                Line {
                    at,
                    time,
                    frequency: 0.0,
                },
                0.0,
                0.0,
            );
        }
    }

    pub fn forget(&mut self) {
        self.lock = None;
    }

    pub fn verdict(&self) -> Option<&Selection> {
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
        let growth = self
            .lock
            .as_ref()
            .map_or(MAX_FREQUENCY + frequency.abs(), |lock| {
                lock.error_bound.growth_from(frequency)
            });
        Yardstick {
            line: Line {
                at: now,
                time: self.course.time_at(now),
                frequency,
            },
            growth,
        }
    }

    pub fn state(&self, now: Stamp<Raw>) -> State {
        let Some(lock) = &self.lock else {
            return State::Acquiring;
        };
        // A network filter may rightly keep an old sample for eight polls.
        let Sample {
            at,
            interval,
            delay,
            ..
        } = lock.verdict.estimate.sample;
        let overdue =
            now.since(at) - interval * (MISSED_SAMPLES + if delay > 0.0 { 8.0 } else { 0.0 });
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

    pub fn offer(&mut self, verdict: Selection, now: Stamp<Raw>, notices: &mut Vec<Notice>) {
        let Estimate {
            sample,
            radius,
            deviation,
            offset,
            ..
        } = verdict.estimate;
        let fix = TimeInterval {
            at: sample.at,
            time: sample.time,
            radius,
        };
        if !self.hear(&fix) {
            return;
        }
        let measurement = Measurement {
            at: sample.at,
            time: sample.time,
            deviation,
            interval: sample.interval,
        };
        let (needs_step, is_expired) = (
            self.needs_step(offset, radius),
            self.state(now) == State::Expired,
        );
        let ruling = self
            .lock
            .as_mut()
            .map(|lock| lock.weigh(fix, verdict, needs_step, is_expired, &self.settings));
        let is_first = ruling.is_none();
        let is_jump = match ruling {
            None => false,
            Some(Ruling::Unused) => return,
            Some(Ruling::Joins { is_jump }) => is_jump,
            Some(Ruling::Overthrows) => {
                self.lock = None;
                true
            }
        };
        self.lock
            .get_or_insert_with(|| SyncState::new(fix, verdict, &self.settings));

        self.offset = offset;
        if is_first || needs_step {
            self.step(measurement, now);
            self.steps += u64::from(!is_first);
            notices.extend((!is_first).then(|| {
                Notice::Warning(format!("stepped the served clock by {}", duration(offset)))
            }));
        } else if is_jump {
            self.discipline.jump(measurement);
            self.allan.skip();
        } else {
            self.discipline.update(measurement);
        }
        self.allan.add(sample.at, sample.time);
    }

    /// Notes a sample, and says whether it is news.
    fn hear(&mut self, fix: &TimeInterval) -> bool {
        let [last, newest] = self.heard.unwrap_or([Stamp::new(i64::MIN); 2]);
        // An older sample, from a source that has just taken over, is news only if it contradicts the clock.
        if fix.at == last
            || (fix.at <= newest
                && self
                    .lock
                    .as_ref()
                    .is_some_and(|lock| lock.error_bound.admits(fix)))
        {
            return false;
        }
        self.heard = Some([fix.at, newest.max(fix.at)]);
        true
    }

    fn needs_step(&self, offset: f64, radius: f64) -> bool {
        // A clock that was set only by a timecode would take minutes to slew to its pulse.
        let was_coarse = self
            .verdict()
            .is_some_and(|last| last.estimate.radius > self.settings.step.0.max(10.0 * radius));
        offset.abs()
            > radius.max(if was_coarse {
                BRIEF_SLEW
            } else {
                self.settings.step.0
            })
    }

    fn step(&mut self, measurement: Measurement, now: Stamp<Raw>) {
        self.discipline.step(measurement);
        let target = self.discipline.target(now);
        self.course = Course::new(
            Line {
                at: now,
                time: target.time_at(now),
                ..target
            },
            0.0,
            0.0,
        );
        self.allan.skip();
        self.offset = 0.0;
    }

    /// Sets a course from where the served clock stands to where the discipline wants it.
    pub fn steer(&mut self, now: Stamp<Raw>) {
        let time = self.course.time_at(now);
        let target = self.discipline.target(now);
        let correction = if self.lock.is_some() {
            target.time_at(now).since(time)
        } else {
            0.0
        };
        let span = (correction.abs() / MAX_SLEW_RATE).max(MIN_SLEW_TIME);
        self.course = Course::new(
            Line {
                at: now,
                time,
                frequency: target.frequency,
            },
            correction,
            span,
        );
    }

    /// How far true time can be from the course that was set at `now`, and how fast that grows.
    pub fn bound(&self, now: Stamp<Raw>) -> Option<(f64, f64)> {
        let SyncState {
            error_bound,
            dispute,
            ..
        } = self.lock.as_ref()?;
        let target = self.discipline.target(now);
        let from_centre = |time| error_bound.centre().offset_of(now, time).abs();
        let straying = from_centre(self.course.time_at(now)).max(from_centre(target.time_at(now)));
        let bound =
            straying + error_bound.radius_at(now) + dispute.map_or(0.0, |dispute| dispute.reach);
        Some((bound, error_bound.growth_from(target.frequency)))
    }
}
