//! Builds the timekeeper's report for `tockd status`, the dashboard, the metrics and `ntpq`.

use super::{Timekeeper, falseticker_message};
use crate::alarm::{Alarm, AlarmKind};
use crate::protocol::ntp::reference_name;
use crate::text::duration;
use crate::time::calendar::{DAY, date_of};
use crate::timekeeper::report::{ClockReport, LastSample, Report, SourceReport, State};
use crate::timekeeper::selector::Outcome;
use crate::timekeeper::source::Source;

/// Truechimers that contradict the system peer by this many seconds raise an alarm.
const NOTABLE_DISSENT: f64 = 2e-3;
/// The alarm for the leap file comes this long before it expires. A new edition appears about five
/// months before that, so by then the update is overdue.
const LEAP_FILE_NOTICE: i64 = 28 * DAY;

/// Strata at which `reference_name` shows a reference id as text, and as an address.
const STRATUM_FOR_TEXT: u8 = 0;
const STRATUM_FOR_ADDRESS: u8 = 2;

impl Timekeeper {
    /// Describes the state as of the last `tick`.
    pub fn report(&self) -> Report {
        let snapshot = self.snapshot();
        let reading = snapshot.read(self.now);
        let unix = reading.time.whole_seconds();
        let leap_table = self.leaps.table.as_ref();
        let leap_midnight = self.leaps.scale.leap.map(|leap| leap.midnight);
        let estimate = self.clock.selection().map(|selection| selection.estimate);
        let clock = ClockReport {
            state: self.state(),
            summary: self.summary(),
            synchronised: reading.is_synchronised(),
            unix_time: reading.time.nanos() as f64 * 1e-9,
            leap: reading.leap as u8,
            stratum: reading.stratum,
            reference_id: reference_name(reading.reference_id, reading.stratum),
            offset: self.clock.offset,
            jitter: estimate.map_or(0.0, |estimate| estimate.deviation),
            bound: reading.root_distance(),
            likely_error: self.likely_error(reading.root_distance()),
            root_delay: reading.root_delay,
            frequency_ppm: snapshot.frequency() * 1e6,
            since_update: estimate.map(|estimate| self.now.since(estimate.sample.at)),
            time_constant: self.clock.discipline().time_constant(),
            steps: self.clock.steps,
            tai_offset: leap_table.and_then(|table| table.tai_offset(unix)),
            next_leap: leap_midnight.filter(|&midnight| midnight > unix),
            leap_file_expires: leap_table.map(|table| table.expires),
            allan_deviation: self.clock.allan.curve().collect(),
        };
        Report {
            clock,
            sources: self
                .sources
                .iter()
                .map(|source| self.source_report(source))
                .collect(),
            alarms: self.alarms(unix),
        }
    }

    /// Nothing while the sources contradict the clock or each other, since either side may be
    /// right.
    fn likely_error(&self, bound: f64) -> Option<f64> {
        let is_uncontested = match self.outcome {
            Outcome::Agreed(selection) => selection.dissent_max_offset < NOTABLE_DISSENT,
            Outcome::NoCandidates => true,
            Outcome::NoMajority { .. } | Outcome::OrphanLeader { .. } => false,
        };
        let is_known = is_uncontested && matches!(self.state(), State::Locked | State::Holdover);
        let likely = self.clock.likely_error(self.now).filter(|_| is_known)?;
        Some(likely.min(bound))
    }

    fn source_report(&self, source: &Source) -> SourceReport {
        let decoder = source.decoder_status(self.now);
        let is_too_uncertain = source.is_too_uncertain(&self.clock.baseline(self.now), self.now);
        let own_problem = is_too_uncertain
            .then_some("its root distance is too great for it to be used; mend it, or raise clock.max_distance")
            .or(source.smear_problem());
        SourceReport {
            name: source.spec.name().into(),
            // Only the driver knows the address and the edges, and the monitor fills them in.
            spec: (!source.is_removed).then(|| source.spec.clone()),
            authentication: source.spec.authentication.name().map(Into::into),
            address: None,
            pulse_edges: None,
            status: source.status,
            reach: source.reach(self.now),
            last: self.last_sample(source),
            pulse_width: decoder.pulse_width,
            problem: own_problem.map(Into::into).or(decoder.problem),
            failing: source.is_overdue(self.now) || is_too_uncertain || decoder.is_degraded,
            receiver: decoder.health,
        }
    }

    fn last_sample(&self, source: &Source) -> Option<LastSample> {
        let newest = source.filter.newest()?;
        let estimate = source
            .filter
            .estimate(&self.clock.baseline(self.now), self.now)?;
        let sample = estimate.sample;
        let shown_as = if source.spec.kind.is_network() {
            STRATUM_FOR_ADDRESS
        } else {
            STRATUM_FOR_TEXT
        };
        Some(LastSample {
            age: self.now.since(newest.at),
            interval: sample.interval,
            stratum: sample.peer_variables.stratum,
            reference_id: reference_name(sample.peer_variables.reference_id, shown_as),
            offset: estimate.offset,
            delay: sample.delay,
            jitter: estimate.jitter,
            bound: estimate.distance,
        })
    }

    fn alarms(&self, unix: i64) -> Vec<Alarm> {
        let mut alarms = Vec::new();
        let mut raise = |kind: AlarmKind, text: String| alarms.push(Alarm { kind, text });
        if let Some(offset) = self.clock.disputed_offset() {
            let jump = duration(offset);
            let text = format!("the sources have jumped by {jump} and are not being followed");
            raise(AlarmKind::Jump, text);
        }
        if matches!(self.state(), State::Holdover | State::Expired) {
            raise(AlarmKind::Holdover, "no source is in use".into());
        }
        for source in &self.sources {
            if source.is_falseticker() {
                raise(AlarmKind::Falseticker, falseticker_message(source));
            }
        }
        if let Outcome::Agreed(selection) = self.outcome
            && selection.dissent_max_offset >= NOTABLE_DISSENT
        {
            let text = format!(
                "sources differ by up to {}, and none is outvoted; the bound covers all",
                duration(selection.dissent_max_offset)
            );
            raise(AlarmKind::Falseticker, text);
        }
        if let Some(table) = &self.leaps.table
            && unix > table.expires - LEAP_FILE_NOTICE
        {
            let verb = if unix > table.expires {
                "expired"
            } else {
                "expires"
            };
            let date = date_of(table.expires);
            let text = format!("the leap file {verb} on {date}; update tzdata or replace it");
            raise(AlarmKind::LeapFile, text);
        }
        alarms
    }
}
