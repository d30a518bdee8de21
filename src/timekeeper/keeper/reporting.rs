//! Describes the timekeeper's state for people and monitors.

use super::Timekeeper;
use crate::alarm::{Alarm, AlarmKind};
use crate::protocol::ntp::reference_name;
use crate::text::duration;
use crate::time::calendar::{DAY, date_of};
use crate::timekeeper::report::{
    ClockReport, LastSample, Report, SelectStatus, SourceReport, State,
};
use crate::timekeeper::selector::Outcome;
use crate::timekeeper::source::Source;
use crate::timekeeper::sync_state::Selection;

const NOTABLE_DISSENT: f64 = 2e-3;
/// Editions of the leap file appear about five months before the last one expires.
const LEAP_FILE_NOTICE: i64 = 28 * DAY;

impl Timekeeper {
    /// As of the last `tick`.
    pub fn report(&self) -> Report {
        let snapshot = self.snapshot();
        let reading = snapshot.read(self.now);
        let unix = reading.time.whole_seconds();
        let table = self.leaps.table.as_ref();
        let estimate = self.clock.verdict().map(|verdict| verdict.estimate);
        let clock = ClockReport {
            state: self.state(),
            summary: self.summary(),
            synchronised: reading.is_synchronised(),
            unix_time: reading.time.nanos() as f64 * 1e-9,
            leap: reading.leap,
            stratum: reading.stratum,
            reference_id: reference_name(reading.reference_id, reading.stratum),
            offset: self.clock.offset,
            jitter: estimate.map_or(0.0, |estimate| estimate.deviation),
            bound: reading.bound(),
            root_delay: reading.root_delay,
            frequency_ppm: snapshot.frequency() * 1e6,
            since_update: estimate.map(|estimate| self.now.since(estimate.sample.at)),
            time_constant: self.clock.discipline().time_constant(),
            steps: self.clock.steps,
            tai_offset: table.and_then(|table| table.tai_offset(unix)),
            next_leap: self
                .leaps
                .scale
                .leap
                .map(|leap| leap.midnight)
                .filter(|&midnight| midnight > unix),
            leap_file_expires: table.map(|table| table.expires),
            allan_deviation: self.clock.allan.curve().collect(),
        };
        let sources = self
            .sources
            .iter()
            .map(|source| self.describe(source))
            .collect();
        Report {
            alarms: self.alarms(unix),
            clock,
            sources,
        }
    }

    fn describe(&self, source: &Source) -> SourceReport {
        let last = source
            .filter
            .estimate(&self.clock.yardstick(self.now), self.now)
            .map(|estimate| {
                let sample = estimate.sample;
                LastSample {
                    age: self
                        .now
                        .since(source.filter.newest().map_or(sample.at, |newest| newest.at)),
                    interval: sample.interval,
                    stratum: sample.peer_variables.stratum,
                    reference_id: reference_name(
                        sample.peer_variables.reference_id,
                        if source.spec.is_network() { 2 } else { 0 },
                    ),
                    offset: estimate.offset,
                    delay: sample.delay,
                    jitter: estimate.jitter,
                    bound: estimate.distance,
                }
            });
        SourceReport {
            name: source.spec.name().into(),
            address: None,
            verdict: source.standing,
            reach: source.reach(self.now),
            last,
            pulse_width: source.pulse_width(),
            problem: source.problem().map(Into::into),
        }
    }

    fn alarms(&self, unix: i64) -> Vec<Alarm> {
        let mut alarms = Vec::new();
        let mut raise = |kind: AlarmKind, text: String| alarms.push(Alarm { kind, text });
        if let Some(offset) = self.clock.disputed_offset() {
            raise(
                AlarmKind::Jump,
                format!(
                    "the sources have jumped by {} and are not being followed",
                    duration(offset)
                ),
            );
        }
        if matches!(self.state(), State::Holdover | State::Expired) {
            raise(AlarmKind::Holdover, "no source is in use".into());
        }
        for source in self
            .sources
            .iter()
            .filter(|source| source.standing == SelectStatus::Falseticker)
        {
            raise(
                AlarmKind::Falseticker,
                format!("{} disagrees with the other sources", source.spec.name()),
            );
        }
        if let Outcome::Agreed(Selection {
            dissent: dissent @ NOTABLE_DISSENT..,
            ..
        }) = self.outcome
        {
            raise(
                AlarmKind::Falseticker,
                format!(
                    "sources differ by up to {}, and none is outvoted; the bound covers all",
                    duration(dissent)
                ),
            );
        }
        if let Some(table) = self
            .leaps
            .table
            .as_ref()
            .filter(|table| unix > table.expires - LEAP_FILE_NOTICE)
        {
            let tense = if unix > table.expires {
                "expired"
            } else {
                "expires"
            };
            raise(
                AlarmKind::LeapFile,
                format!(
                    "the leap file {tense} on {}; update tzdata or replace it",
                    date_of(table.expires)
                ),
            );
        }
        alarms
    }
}
