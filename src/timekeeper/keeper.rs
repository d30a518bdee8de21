//! Routes events to the sources, holds the vote, and publishes the result.

use super::clock::Clock;
use super::event::{Event, Notice};
use super::filter::Filter;
use super::leaps::Leaps;
use super::report::{SelectStatus, State};
use super::selector::{Outcome, Selector};
use super::source::Source;
use crate::config::{self, Settings};
use crate::refclock::{Context, Finding};
use crate::time::snapshot::{Snapshot, SystemVariables};
use crate::time::{Raw, Stamp};

mod reporting;

/// How long a snapshot vouches for the time. The timekeeper renews it several times a second.
const SNAPSHOT_LIFETIME: f64 = 4.0;
/// An orphan leader's bound stops here, so that the other orphans still follow it.
const MAX_ORPHAN_BOUND: f64 = 1.0;

pub struct Timekeeper {
    settings: config::Clock,
    sources: Vec<Source>,
    election: Selector,
    outcome: Outcome,
    /// When the last vote was held; nothing if a new sample calls for another.
    voted: Option<Stamp<Raw>>,
    clock: Clock,
    leaps: Leaps,
    now: Stamp<Raw>,
    announced: (State, Option<usize>),
    notices: Vec<Notice>,
}

impl Timekeeper {
    pub fn new(settings: &Settings, sources: Vec<config::source::Source>) -> Self {
        Self {
            settings: settings.clock.clone(),
            sources: sources.into_iter().map(Source::new).collect(),
            election: Selector::new(settings.orphan.clone()),
            outcome: Outcome::Silence,
            voted: None,
            clock: Clock::new(&settings.clock),
            leaps: Leaps::default(),
            now: Stamp::new(i64::MIN),
            announced: (State::Acquiring, None),
            notices: Vec::new(),
        }
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    pub fn settled_frequency(&self) -> Option<f64> {
        self.clock.discipline().settled_frequency().filter(|_| {
            self.clock
                .verdict()
                .is_some_and(|verdict| !verdict.is_arbitrary)
        })
    }

    /// Takes an event that happened at `at`. Nothing that is served changes until the next `tick`.
    pub fn handle(&mut self, at: Stamp<Raw>, event: &Event) {
        match event {
            Event::System(time) => self.clock.guess(at, self.leaps.scale.steady(time.as_utc())),
            Event::Leaps(table) => self.leaps.table = Some(table.clone()),
            Event::Frequency(frequency) => self.clock.warm_start(*frequency),
            Event::Resumed => self.start_over(),
            _ => event
                .source()
                .into_iter()
                .for_each(|index| self.route(index, at, event)),
        }
    }

    fn route(&mut self, index: usize, at: Stamp<Raw>, event: &Event) {
        let Some(source) = self.sources.get_mut(index) else {
            return;
        };
        let earliest = self.settings.earliest.0;
        let guess = Some(
            self.leaps
                .scale
                .utc(self.clock.course.time_at(at))
                .whole_seconds(),
        );
        let context = Context {
            scale: self.leaps.scale,
            earliest,
            guess: guess.filter(|&guess| guess >= earliest),
        };
        let mut findings = Vec::new();
        match event {
            Event::Pulse(_) => source.pulse(at, &context, &mut findings),
            Event::Serial(_, bytes) => source.serial(at, bytes, &context, &mut findings),
            Event::Baud(_, baud) => source.set_baud(*baud),
            Event::Sample(_, sample) => findings.extend(source.whole_sample(*sample, &context)),
            _ => findings.push(Finding::Break),
        }
        for finding in findings {
            self.act_on(index, finding, at);
        }
    }

    fn act_on(&mut self, index: usize, finding: Finding, at: Stamp<Raw>) {
        let source = &mut self.sources[index];
        match finding {
            Finding::Sample(sample) => source.add(sample, at),
            Finding::Break => source.filter = Filter::default(),
            Finding::Retraction => {
                source.filter = Filter::default();
                if !self.clock.is_corroborated()
                    && self
                        .clock
                        .verdict()
                        .is_some_and(|verdict| verdict.source == index)
                {
                    self.clock.forget();
                }
            }
            Finding::LeapComing(leap) => return source.announce(leap),
            Finding::LeapSeen(leap) => {
                if is_trusted(source) && self.leaps.witness(leap) {
                    let text = format!(
                        "{} went through an unannounced leap second; install a current leap file",
                        source.spec.name()
                    );
                    self.notices.push(Notice::Warning(text));
                }
            }
            Finding::Rollover(weeks) => {
                let text = format!(
                    "{} gives dates before clock.earliest; adding {weeks} weeks for its week rollover",
                    source.spec.name()
                );
                self.notices.push(Notice::Warning(text));
            }
        }
        self.voted = None;
    }

    fn start_over(&mut self) {
        self.sources = self
            .sources
            .drain(..)
            .map(|source| Source::new(source.spec))
            .collect();
        self.clock.forget();
        self.voted = None;
        self.notices.push(Notice::Warning(
            "the machine was suspended; acquiring the time again".into(),
        ));
    }

    /// Brings the clock up to `now`, and gives what is to be served from then on.
    pub fn tick(&mut self, now: Stamp<Raw>) -> Snapshot {
        self.now = self.now.max(now);
        let now = self.now;
        if self.voted.is_none_or(|voted| now.since(voted) >= 1.0) {
            self.vote(now);
        }
        self.clock.steer(now);
        self.announce_state();
        self.snapshot()
    }

    fn vote(&mut self, now: Stamp<Raw>) {
        self.voted = Some(now);
        let was_false: Vec<_> = self
            .sources
            .iter()
            .map(|source| source.standing == SelectStatus::Falseticker)
            .collect();
        self.outcome = self.election.hold(&mut self.sources, &self.clock, now);
        if let Outcome::Agreed(verdict) = self.outcome {
            self.clock.offer(verdict, now, &mut self.notices);
            let trusted = self.sources.iter().filter(|source| is_trusted(source));
            self.leaps.hear(
                &trusted
                    .filter_map(|source| source.announced_leap(&self.leaps.scale))
                    .collect::<Vec<_>>(),
            );
        }
        self.leaps.schedule(self.clock.course.time_at(now));
        for (source, was_false) in self.sources.iter().zip(was_false) {
            if source.standing == SelectStatus::Falseticker && !was_false {
                self.notices.push(Notice::Warning(format!(
                    "{} disagrees with the other sources",
                    source.spec.name()
                )));
            }
        }
    }

    fn state(&self) -> State {
        match (&self.outcome, self.clock.state(self.now)) {
            (Outcome::Lead(_), _) => State::Orphan,
            (Outcome::Split(_) | Outcome::Silence, State::Locked) => State::Holdover,
            (_, state) => state,
        }
    }

    fn summary(&self) -> String {
        let source = self
            .clock
            .verdict()
            .and_then(|verdict| self.sources.get(verdict.source));
        self.state()
            .explain(source.map_or("", |source| source.spec.name()))
    }

    fn announce_state(&mut self) {
        let state = (
            self.state(),
            self.clock.verdict().map(|verdict| verdict.source),
        );
        if std::mem::replace(&mut self.announced, state) != state {
            let notice = if state.0 == State::Locked {
                Notice::Info
            } else {
                Notice::Warning
            };
            let mut text = self.summary();
            text[..1].make_ascii_lowercase();
            self.notices.push(notice(text));
        }
    }

    fn snapshot(&self) -> Snapshot {
        let snapshot =
            Snapshot::unsynchronised(self.clock.course, self.leaps.scale, self.settings.smear);
        self.system_variables()
            .map_or(snapshot, |system_variables| {
                snapshot.vouched(system_variables, self.now.plus(SNAPSHOT_LIFETIME))
            })
    }

    fn system_variables(&self) -> Option<SystemVariables> {
        let bound = self.clock.bound(self.now);
        if let Outcome::Lead(stratum) = self.outcome {
            return Some(SystemVariables {
                root_dispersion: bound.map_or(0.0, |(bound, _)| bound.min(MAX_ORPHAN_BOUND)),
                growth: self.settings.tolerance_ppm * 1e-6,
                updated: self
                    .leaps
                    .scale
                    .utc(self.clock.course.time_at(self.now))
                    .nanos(),
                stratum: stratum.into(),
                reference_id: *b"LOCL",
                root_delay: 0.0,
            });
        }
        let (mut bound, growth) = bound.filter(|_| self.state().is_synchronised())?;
        match self.outcome {
            // The clock has only ever had one side's word.
            Outcome::Split(reach) if !self.clock.is_corroborated() => bound += reach,
            Outcome::Agreed(verdict) => bound += verdict.dissent,
            _ => {}
        }
        let sample = self.clock.verdict()?.estimate.sample;
        let root_delay = sample.delay + sample.peer_variables.root_delay;
        Some(SystemVariables {
            root_delay,
            root_dispersion: bound - root_delay / 2.0,
            growth,
            updated: self.leaps.scale.utc(sample.time).nanos(),
            stratum: u32::from(sample.peer_variables.stratum) + 1,
            reference_id: sample.peer_variables.reference_id,
        })
    }
}

fn is_trusted(source: &Source) -> bool {
    matches!(
        source.standing,
        SelectStatus::Selected | SelectStatus::Combined | SelectStatus::Agrees
    )
}
