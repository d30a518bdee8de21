//! The timekeeper itself. It routes events to the sources, runs selection, steers the served
//! clock, and makes the snapshot from which requests are answered.

use super::clock::Clock;
use super::event::{Event, Notice, SourceEvent};
use super::leaps::Leaps;
use super::numbering::Numbering;
use super::report::{SelectStatus, State};
use super::selector::{Outcome, Selector, system_peer};
use super::source::{LeapVote, Source, SteeringRole};
use crate::config::source::SourceId;
use crate::config::{self, Settings};
use crate::refclock::{CalendarContext, DecoderEvent};
use crate::time::snapshot::{Snapshot, SystemVariables};
use crate::time::{Raw, Stamp};

mod reporting;

/// A snapshot says "unsynchronised" after this many seconds, so that a dead timekeeper cannot serve
/// wrong time with confidence. A live one renews it several times a second.
const SNAPSHOT_LIFETIME: f64 = 4.0;
/// Selection runs after each new sample, and after this many seconds without one.
const SELECTION_INTERVAL: f64 = 1.0;
/// An orphan leader's error bound stops at this many seconds, so that the others still follow it.
const MAX_ORPHAN_BOUND: f64 = 1.0;
/// A sample steers the clock only if its source is a truechimer within this many seconds of it.
const MAX_STEERING_AGE: f64 = 16.0;
/// TAI-GPS in seconds, which is fixed, and the GPS-UTC that is assumed without a leap file.
const TAI_GPS: i64 = 19;
const GPS_UTC_SINCE_2017: i64 = 18;

/// What the log was last told of the clock.
#[derive(Clone, Copy, PartialEq)]
struct LoggedState {
    state: State,
    system_peer: Option<SourceId>,
}

pub struct Timekeeper {
    settings: config::Clock,
    sources: Vec<Source>,
    selector: Selector,
    numbering: Numbering,
    outcome: Outcome,
    /// When selection last ran, or `None` if a source has had news since.
    last_selection: Option<Stamp<Raw>>,
    clock: Clock,
    leaps: Leaps,
    /// The latest time that `tick` has been given.
    now: Stamp<Raw>,
    logged: LoggedState,
    notices: Vec<Notice>,
    /// What is taken off the reference timestamp, in nanoseconds. Two servers with receivers would
    /// otherwise give the same one, and each take the other's replies for its own.
    pub reference_fuzz: i64,
}

impl Timekeeper {
    /// A source's position in `sources` is its `SourceId`.
    pub fn new(settings: &Settings, sources: Vec<config::source::Source>) -> Self {
        Self {
            settings: settings.clock.clone(),
            sources: sources
                .into_iter()
                .map(|spec| Source::new(spec, &settings.clock))
                .collect(),
            selector: Selector::new(settings),
            numbering: Numbering::new(settings),
            outcome: Outcome::NoCandidates,
            last_selection: None,
            clock: Clock::new(&settings.clock),
            leaps: Leaps::default(),
            now: Stamp::new(i64::MIN),
            logged: LoggedState {
                state: State::Acquiring,
                system_peer: None,
            },
            notices: Vec::new(),
            reference_fuzz: 0,
        }
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// The frequency correction to save for the next run, once it has settled against real UTC.
    pub fn settled_frequency(&self) -> Option<f64> {
        if self.clock.selection()?.is_not_utc {
            return None;
        }
        self.clock.discipline().settled_frequency()
    }

    /// The last instant at which a disagreement called for a new sample from every server.
    pub fn wants_samples_since(&self) -> Option<Stamp<Raw>> {
        let for_dispute = self.clock.dispute_wants_samples_since(self.now);
        self.selector.newest_conflict().max(for_dispute)
    }

    /// Takes an event that happened at `at`. Nothing that is served changes until the next `tick`.
    pub fn handle(&mut self, at: Stamp<Raw>, event: &Event) {
        match event {
            Event::System(time) => self
                .clock
                .set_provisional_time(at, self.leaps.scale.steady(time.as_utc())),
            Event::Source(id, event) => self.handle_source_event(*id, at, event),
            Event::Leaps(table) => self.leaps.table = Some(table.clone()),
            Event::NoLeaps => self.leaps.table = None,
            Event::SourceAdded(spec) => self
                .sources
                .push(Source::new(*spec.clone(), &self.settings)),
            Event::SourceRemoved(id) => self.remove_source(*id),
            Event::Frequency(frequency) => self.clock.warm_start(*frequency),
            Event::Resumed => self.restart_after_suspension(),
        }
    }

    fn remove_source(&mut self, id: SourceId) {
        if let Some(source) = self.sources.get_mut(id.index()) {
            source.discard_samples();
            source.is_removed = true;
            self.last_selection = None;
        }
    }

    fn handle_source_event(&mut self, id: SourceId, at: Stamp<Raw>, event: &SourceEvent) {
        let earliest = self.settings.earliest.0;
        let served = self
            .leaps
            .scale
            .utc(self.clock.served.time_at(at))
            .whole_seconds();
        let tai_offset = self
            .leaps
            .table
            .as_ref()
            .and_then(|table| table.tai_offset(served.max(earliest)));
        let context = CalendarContext {
            scale: self.leaps.scale,
            earliest,
            guess: (served >= earliest).then_some(served),
            gps_utc: tai_offset.map_or(GPS_UTC_SINCE_2017, |tai| i64::from(tai) - TAI_GPS),
            other_sources: self.numbering.other_sources_at(at, &self.clock),
        };
        let Some(source) = self
            .sources
            .get_mut(id.index())
            .filter(|one| !one.is_removed)
        else {
            return;
        };
        for decoder_event in source.decode(at, event, &context) {
            self.apply_decoder_event(id, decoder_event, at);
        }
    }

    fn apply_decoder_event(&mut self, id: SourceId, decoder_event: DecoderEvent, at: Stamp<Raw>) {
        let source = &mut self.sources[id.index()];
        match decoder_event {
            DecoderEvent::Sample(sample) => source.add_sample(sample, &self.clock.baseline(at), at),
            DecoderEvent::Discontinuity => source.discard_samples(),
            DecoderEvent::Retraction => {
                source.discard_samples();
                // The clock is wrong too, if no other source has confirmed what this one set.
                if !self.clock.is_corroborated() && system_peer(&self.clock) == Some(id) {
                    self.clock.unsynchronise();
                }
            }
            DecoderEvent::LeapAnnounced(leap) => {
                source.set_dated_leap(leap);
                // An announcement changes no offset, so it can wait for the next selection.
                return;
            }
            DecoderEvent::LeapObserved(leap) => {
                if source.is_truechimer() && self.leaps.adopt_observed(leap) {
                    self.notices.push(Notice::Warning(format!(
                        "{} went through an unannounced leap second; install a current leap file",
                        source.spec.name()
                    )));
                }
            }
            DecoderEvent::Rollover(weeks) => self.notices.push(Notice::Warning(format!(
                "{} gives dates before clock.earliest; adding {weeks} weeks for its week rollover",
                source.spec.name()
            ))),
        }
        self.last_selection = None;
    }

    fn restart_after_suspension(&mut self) {
        for source in self.sources.iter_mut().filter(|source| !source.is_removed) {
            *source = Source::new(source.spec.clone(), &self.settings);
        }
        self.clock.unsynchronise();
        self.numbering.forget();
        self.last_selection = None;
        self.notices.push(Notice::Warning(
            "the machine was suspended; acquiring the time again".into(),
        ));
    }

    /// Brings the clock up to `now`, and gives the snapshot to serve from then on.
    pub fn tick(&mut self, now: Stamp<Raw>) -> Snapshot {
        self.now = self.now.max(now);
        let now = self.now;
        for source in &mut self.sources {
            source.started.get_or_insert(now);
        }
        if self
            .last_selection
            .is_none_or(|last| now.since(last) >= SELECTION_INTERVAL)
        {
            self.run_selection(now);
        }
        self.clock.steer(now);
        self.log_state_change();
        self.snapshot()
    }

    fn run_selection(&mut self, now: Stamp<Raw>) {
        self.last_selection = Some(now);
        let earlier_statuses: Vec<_> = self.sources.iter().map(|source| source.status).collect();
        self.select(now);
        if let Outcome::Agreed(selection) = self.outcome {
            let served = self.clock.served;
            self.clock.offer(selection, now, &mut self.notices);
            if self.clock.served.time_at(now) != served.time_at(now) {
                // The outcome's offsets are from the served clock, which has just been stepped.
                self.select(now);
            }
            self.count_leap_votes();
        }
        self.steer_by_new_samples(now);
        self.leaps.schedule(self.clock.served.time_at(now));
        for (source, earlier) in self.sources.iter().zip(earlier_statuses) {
            if source.status == earlier {
                continue;
            }
            if source.is_falseticker() {
                self.notices
                    .push(Notice::Warning(falseticker_message(source)));
            } else if source.status == SelectStatus::Smearing {
                let name = source.spec.name();
                let text = format!("{name} is smearing the leap second, and is left out");
                self.notices.push(Notice::Warning(text));
            }
        }
    }

    fn select(&mut self, now: Stamp<Raw>) {
        self.numbering.select(&mut self.sources, &self.clock, now);
        let pulse_trust = Some(self.numbering.trust);
        self.outcome = self
            .selector
            .select(&mut self.sources, pulse_trust, &self.clock, now);
    }

    fn steer_by_new_samples(&mut self, now: Stamp<Raw>) {
        if self.clock.selection().is_none() {
            return;
        }
        let mut observations = Vec::new();
        for (id, source) in SourceId::enumerate(&mut self.sources) {
            if source.steering_role != SteeringRole::None {
                let after = source.steered_until.max(now.plus(-MAX_STEERING_AGE));
                for mut observation in source.filter.observations(id, after) {
                    observation.may_define_time = source.steering_role == SteeringRole::DefinesTime;
                    observation.is_system_peer = source.status == SelectStatus::Selected;
                    observations.push(observation);
                }
            }
            if let Some(newest) = source.filter.newest() {
                source.steered_until = newest.at;
            }
        }
        observations.sort_by_key(|observation| observation.measurement.at);
        self.clock.observe(&observations, now);
    }

    fn count_leap_votes(&mut self) {
        let mut announcements = Vec::new();
        for source in &self.sources {
            if source.is_truechimer()
                && let LeapVote::Announces(leap) = source.leap_vote(&self.leaps.scale)
            {
                announcements.push(leap);
            }
        }
        self.leaps.count_votes(&announcements);
    }

    /// The clock's own state, adjusted for what the last selection found.
    fn state(&self) -> State {
        match (&self.outcome, self.clock.state(self.now)) {
            (Outcome::OrphanLeader { .. }, _) => State::Orphan,
            (Outcome::NoMajority { .. } | Outcome::NoCandidates, State::Locked) => State::Holdover,
            (_, state) => state,
        }
    }

    fn summary(&self) -> String {
        let peer = system_peer(&self.clock).and_then(|id| self.sources.get(id.index()));
        self.state()
            .explain(peer.map_or("", |peer| peer.spec.name()))
    }

    fn log_state_change(&mut self) {
        let current = LoggedState {
            state: self.state(),
            system_peer: system_peer(&self.clock),
        };
        if current == self.logged {
            return;
        }
        self.logged = current;
        let mut text = self.summary();
        text[..1].make_ascii_lowercase();
        self.notices.push(if current.state == State::Locked {
            Notice::Info(text)
        } else {
            Notice::Warning(text)
        });
    }

    fn snapshot(&self) -> Snapshot {
        let snapshot =
            Snapshot::unsynchronised(self.clock.served, self.leaps.scale, self.settings.smear);
        match self.system_variables() {
            Some(variables) => snapshot.synchronised(variables, self.now.plus(SNAPSHOT_LIFETIME)),
            None => snapshot,
        }
    }

    /// What replies say of the clock's accuracy and origin, or `None` while it is unsynchronised.
    fn system_variables(&self) -> Option<SystemVariables> {
        if let Outcome::OrphanLeader { stratum } = self.outcome {
            return Some(self.orphan_variables(stratum));
        }
        if !self.state().is_synchronised() {
            return None;
        }
        let max_error = self.clock.max_error(self.now)?;
        let mut bound = max_error.seconds;
        match self.outcome {
            Outcome::NoMajority { max_offset } => bound += max_offset,
            Outcome::Agreed(selection) => bound += selection.dissent_max_offset,
            Outcome::OrphanLeader { .. } | Outcome::NoCandidates => {}
        }
        let sample = self.clock.selection()?.estimate.sample;
        let root_delay = sample.delay + sample.peer_variables.root_delay;
        Some(SystemVariables {
            root_delay,
            // Clients add half the root delay to get the root distance (RFC 1305 appendix H).
            root_dispersion: bound - root_delay / 2.0,
            dispersion_rate: max_error.growth,
            reference_time: self.leaps.scale.utc(sample.time).nanos() - self.reference_fuzz,
            stratum: u32::from(sample.peer_variables.stratum) + 1,
            reference_id: sample.peer_variables.reference_id,
        })
    }

    fn orphan_variables(&self, stratum: u8) -> SystemVariables {
        let max_error = self.clock.max_error(self.now);
        let served = self.clock.served.time_at(self.now);
        SystemVariables {
            root_delay: 0.0,
            root_dispersion: max_error.map_or(0.0, |error| error.seconds.min(MAX_ORPHAN_BOUND)),
            dispersion_rate: self.settings.tolerance_ppm * 1e-6,
            reference_time: self.leaps.scale.utc(served).nanos() - self.reference_fuzz,
            stratum: stratum.into(),
            reference_id: *b"LOCL",
        }
    }
}

fn falseticker_message(source: &Source) -> String {
    format!("{} disagrees with the other sources", source.spec.name())
}
