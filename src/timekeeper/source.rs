//! The timekeeper's state for one source: its decoder, its clock filter and its reachability.

use super::clock::MISSED_SAMPLES;
use super::event::SourceEvent;
use super::filter::{Baseline, Estimate, Filter};
use super::leaps::warned_leap;
use super::report::SelectStatus;
use super::smear::SmearWatch;
use crate::config;
use crate::config::source::{self as spec, LeapNotice};
use crate::refclock::{self, CalendarContext, DEFAULT_BAUD, Decoder, DecoderEvent, DecoderStatus};
use crate::time::sample::{PeerVariables, Sample};
use crate::time::timescale::{Leap, Timescale};
use crate::time::{Raw, Stamp, Steady, Utc};

/// A sample counts as missed in the reachability register once it is this many intervals late.
const REACH_GRACE: f64 = 0.5;
/// NTP.MAXDISPERSE of RFC 1305: a source this uncertain, in seconds, says nothing of the time.
const MAX_DISPERSION: f64 = 16.0;
/// The seconds of silence that never raise an alarm. A pulse can take as long to be renumbered.
const MIN_PATIENCE: f64 = 20.0;

/// What a source says about the next leap second.
#[derive(Clone, Copy)]
pub enum LeapVote {
    /// The source has not said, or has no means to, as with NMEA.
    Abstains,
    /// The leap second that is coming, or `None` if the source says that none is.
    Announces(Option<Leap>),
}

/// The part that a source's samples play in steering the clock.
#[derive(Clone, Copy, PartialEq)]
pub enum SteeringRole {
    None,
    /// They help to keep the rate, and the source's offset is learned.
    Assists,
    /// They also have a say in what time it is.
    DefinesTime,
}

pub struct Source {
    pub spec: spec::Source,
    decoder: Option<Box<dyn Decoder>>,
    /// The root distance, in seconds, at which it is no longer followed.
    max_distance: f64,
    /// Whether a reload has taken it out. It keeps its place, so that the others keep their
    /// numbers.
    pub is_removed: bool,
    pub filter: Filter,
    pub status: SelectStatus,
    pub steering_role: SteeringRole,
    /// When the last sample was taken that the discipline has had, or is not to have.
    pub steered_until: Stamp<Raw>,
    pub smear: SmearWatch,
    /// What the receiver's last dated message said of leap seconds.
    dated_leap: LeapVote,
    /// When the newest sample reached the timekeeper, which can be well after it was taken.
    last_arrival: Stamp<Raw>,
    /// That sample's interval, or `None` if there has never been one.
    last_interval: Option<f64>,
    /// When the timekeeper first ticked with this source.
    pub started: Option<Stamp<Raw>>,
    /// When the driver last sent anything.
    last_input: Option<Stamp<Raw>>,
    /// The reachability register as it stood when the newest sample arrived.
    reach_at_arrival: u8,
}

impl Source {
    pub fn new(spec: spec::Source, settings: &config::Clock) -> Self {
        let max_distance = if spec.kind.is_network() {
            settings.max_distance.0
        } else {
            MAX_DISPERSION
        };
        let mut decoder = refclock::decoder_for(&spec);
        if let Some(decoder) = &mut decoder {
            decoder.set_baud(spec.baud.unwrap_or(DEFAULT_BAUD));
        }
        Self {
            spec,
            decoder,
            max_distance,
            is_removed: false,
            filter: Filter::default(),
            status: SelectStatus::Waiting,
            steering_role: SteeringRole::None,
            steered_until: Stamp::new(i64::MIN),
            smear: SmearWatch::default(),
            dated_leap: LeapVote::Abstains,
            last_arrival: Stamp::new(0),
            last_interval: None,
            started: None,
            last_input: None,
            reach_at_arrival: 0,
        }
    }

    /// Works out what an event from this source's driver amounts to.
    pub fn decode(
        &mut self,
        at: Stamp<Raw>,
        event: &SourceEvent,
        context: &CalendarContext,
    ) -> Vec<DecoderEvent> {
        let mut events = Vec::new();
        self.last_input = Some(at);
        match (event, &mut self.decoder) {
            (SourceEvent::Pulse, Some(decoder)) => decoder.pulse(at, context, &mut events),
            (SourceEvent::Serial(bytes), Some(decoder)) => {
                decoder.serial(at, bytes, context, &mut events);
            }
            (SourceEvent::Baud(baud), Some(decoder)) => decoder.set_baud(*baud),
            (SourceEvent::Usb, Some(decoder)) => decoder.note_usb(),
            (SourceEvent::Sample(sample), _) => self.take_whole(*sample, context, &mut events),
            (SourceEvent::Lost, _) => events.push(DecoderEvent::Discontinuity),
            (_, None) => {}
        }
        events
    }

    /// Takes a whole sample, unless its date is impossible or a leap second makes its Unix time
    /// ambiguous. Where there is no decoder to apply the `delay` and `error` options, this does.
    fn take_whole(
        &mut self,
        mut sample: Sample<Utc>,
        context: &CalendarContext,
        events: &mut Vec<DecoderEvent>,
    ) {
        let unix = sample.time.whole_seconds();
        let is_plausible = unix >= context.earliest || self.spec.kind.is_undisciplined();
        if !is_plausible || context.scale.is_ambiguous(unix) {
            return;
        }
        if self.spec.kind.is_network() {
            self.smear.observe(context.scale.leap, &mut sample);
        }
        let time = context.scale.steady(sample.time);
        match &mut self.decoder {
            Some(decoder) => decoder.whole_sample(sample.with_time(time), events),
            None => events.push(DecoderEvent::Sample(Sample {
                dispersion: self.spec.error.unwrap_or(sample.dispersion),
                ..sample.with_time(time.plus(self.spec.delay.unwrap_or(0.0)))
            })),
        }
    }

    pub fn add_sample(&mut self, mut sample: Sample<Steady>, baseline: &Baseline, now: Stamp<Raw>) {
        if let Some(identity) = self.spec.identity() {
            sample.peer_variables = PeerVariables {
                stratum: identity.stratum - 1,
                reference_id: identity.reference_id,
                ..PeerVariables::default()
            };
        }
        let intervals_passed = match self.filter.newest() {
            Some(last) => (sample.at.since(last.at) / last.interval).round().max(1.0) as u32,
            None => u8::BITS,
        };
        self.reach_at_arrival = self.reach_at_arrival.unbounded_shl(intervals_passed) | 1;
        self.last_arrival = now;
        self.last_interval = Some(sample.interval);
        self.filter.add(sample, baseline);
    }

    pub fn discard_samples(&mut self) {
        self.filter = Filter::default();
    }

    pub fn set_dated_leap(&mut self, leap: Option<Leap>) {
        self.dated_leap = LeapVote::Announces(leap);
    }

    pub fn leap_vote(&self, scale: &Timescale) -> LeapVote {
        let Some(newest) = self.filter.newest() else {
            return LeapVote::Abstains;
        };
        match self.spec.kind.row().leap_notice {
            LeapNotice::DatedMessage => self.dated_leap,
            LeapNotice::Flag => {
                let unix = scale.utc(newest.time).whole_seconds();
                LeapVote::Announces(warned_leap(newest.leap_warning, unix))
            }
        }
    }

    /// The clock filter's estimate, if the source is fit to be a candidate for selection.
    pub fn fit_estimate(&self, baseline: &Baseline, now: Stamp<Raw>) -> Option<Estimate> {
        let fitness = self.spec.kind.row().fitness;
        let estimate = self.filter.estimate(baseline, now)?;
        let is_fit = self.filter.samples_taken >= fitness.min_samples
            && self.silent_intervals(now) < MISSED_SAMPLES
            && estimate.distance < self.max_distance;
        is_fit.then_some(estimate)
    }

    /// Whether the last selection found that the source agrees with the majority.
    pub fn is_truechimer(&self) -> bool {
        matches!(
            self.status,
            SelectStatus::Selected | SelectStatus::Combined | SelectStatus::Agrees
        )
    }

    pub fn is_falseticker(&self) -> bool {
        self.status == SelectStatus::Falseticker
    }

    /// How long ago the newest sample arrived, in units of the source's sample interval.
    fn silent_intervals(&self, now: Stamp<Raw>) -> f64 {
        match self.filter.newest() {
            Some(newest) => now.since(self.last_arrival) / newest.interval,
            None => f64::MAX,
        }
    }

    /// NTP's reachability register: one bit for each of the last eight samples that were due.
    pub fn reach(&self, now: Stamp<Raw>) -> u8 {
        let missed = (self.silent_intervals(now) - REACH_GRACE) as u32;
        self.reach_at_arrival.unbounded_shl(missed)
    }

    /// Whether the source has been silent for too long.
    pub fn is_overdue(&self, now: Stamp<Raw>) -> bool {
        let started = self.started.unwrap_or(now);
        let acquisition_time = self.spec.kind.row().fitness.acquisition_time;
        let is_heard_from = self
            .last_input
            .is_some_and(|last| now.since(last) < MIN_PATIENCE);
        let (since, patience) = match self.last_interval {
            _ if self.spec.kind.is_passive_peer() => return false,
            Some(interval) => (self.last_arrival, MISSED_SAMPLES * interval),
            None if is_heard_from || self.spec.kind.is_network() => (started, acquisition_time),
            None => (started, 0.0),
        };
        now.since(since) > patience.max(MIN_PATIENCE)
    }

    /// Whether its samples come, but are too uncertain for it to be a candidate.
    pub fn is_too_uncertain(&self, baseline: &Baseline, now: Stamp<Raw>) -> bool {
        let fitness = self.spec.kind.row().fitness;
        let estimate = self.filter.estimate(baseline, now);
        self.filter.samples_taken >= fitness.min_samples
            && estimate.is_some_and(|estimate| estimate.radius >= self.max_distance)
    }

    pub fn decoder_status(&self, now: Stamp<Raw>) -> DecoderStatus {
        let status = self.decoder.as_ref().map(|decoder| decoder.status(now));
        status.unwrap_or_default()
    }

    pub fn smear_problem(&self) -> Option<&'static str> {
        if self.status == SelectStatus::Smearing {
            Some("it is smearing the leap second, and is left out; use another server")
        } else if self.smear.is_suspect {
            Some("it has given no warning of the leap second, so it may be smearing")
        } else {
            None
        }
    }
}
