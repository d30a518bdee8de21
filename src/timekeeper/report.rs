//! The timekeeper's state, as `/status.json` gives it. Field names are JSON keys, and so are part
//! of the stable interface. Durations are in seconds.

use serde::{Deserialize, Serialize};

use crate::alarm::Alarm;
use crate::config::source::Source;
use crate::refclock::health::Health;

/// The state of the served clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// No source has set the clock yet.
    #[default]
    Acquiring,
    /// The clock is following a source.
    Locked,
    /// No source is usable, and the clock runs on at its last frequency.
    Holdover,
    /// The sources contradict the clock, and the stepout has yet to pass.
    Disputed,
    /// No source of UTC is reachable, and this server leads the others in orphan mode.
    Orphan,
    /// Holdover has lasted longer than its limit.
    Expired,
    /// A source that nothing confirms is too far from the clock to be followed.
    Panic,
}

impl State {
    pub const ALL: [Self; 7] = [
        Self::Acquiring,
        Self::Locked,
        Self::Holdover,
        Self::Disputed,
        Self::Orphan,
        Self::Expired,
        Self::Panic,
    ];

    pub fn is_synchronised(self) -> bool {
        !matches!(self, Self::Acquiring | Self::Expired | Self::Panic)
    }

    /// One sentence for the operator. `source` names the system peer.
    pub fn explain(self, source: &str) -> String {
        match self {
            Self::Acquiring => "Not synchronised: waiting for a source".into(),
            Self::Locked => format!("Locked to {source}"),
            Self::Holdover => {
                format!("Holding over since {source} was last usable; the error bound is growing")
            }
            Self::Disputed => {
                "Holding over: the sources contradict the clock, and the error bound covers both"
                    .into()
            }
            Self::Orphan => "Leading as an orphan: no source of UTC is reachable".into(),
            Self::Expired => "Not synchronised: holdover has passed its limit".into(),
            Self::Panic => {
                "Not synchronised: a lone source jumped beyond clock.panic; restart to follow it"
                    .into()
            }
        }
    }
}

/// What the last selection made of a source.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum SelectStatus {
    /// The source is the system peer.
    Selected,
    /// The source survived clustering, and counts in the combined offset.
    Combined,
    /// The source is a truechimer, but too uncertain or too far out to be combined.
    Agrees,
    /// The source disagrees with the majority, or there is no majority.
    Falseticker,
    /// The source is a server that is smearing a leap second.
    Smearing,
    /// The source is fit, but is held back while better ones are in use.
    Standby,
    /// The source is fit, but the `watch` option keeps it out of selection.
    Watched,
    /// The source lacks enough recent samples to be a candidate.
    Waiting,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct ClockReport {
    pub state: State,
    pub summary: String,
    pub synchronised: bool,
    pub unix_time: f64,
    /// The leap indicator that replies carry.
    pub leap: u8,
    pub stratum: u8,
    pub reference_id: String,
    /// The last accepted sample's offset from the served clock.
    pub offset: f64,
    pub jitter: f64,
    /// The root distance: true time is within this of the served clock.
    pub bound: f64,
    /// The standard deviation that the served clock's error is likely to have. It is no promise.
    #[serde(default)]
    pub likely_error: Option<f64>,
    pub root_delay: f64,
    pub frequency_ppm: f64,
    /// The age of the sample that the clock is following.
    pub since_update: Option<f64>,
    /// The discipline's time constant as log2 of seconds, if it has one.
    pub time_constant: Option<i8>,
    /// How often the served clock has been stepped since it was first set.
    pub steps: u64,
    pub tai_offset: Option<i32>,
    /// The Unix time of the midnight at which the next leap second falls.
    pub next_leap: Option<i64>,
    pub leap_file_expires: Option<i64>,
    /// Pairs of an averaging time and the oscillator's Allan deviation over it.
    pub allan_deviation: Vec<(f64, f64)>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct SourceReport {
    pub name: String,
    /// It is for the server's own use, and `None` there means that a reload has removed the source.
    #[serde(skip)]
    pub spec: Option<Source>,
    /// `key` or `nts`, if the source has either.
    #[serde(default)]
    pub authentication: Option<String>,
    pub address: Option<String>,
    #[serde(rename = "verdict")]
    pub status: SelectStatus,
    /// The reachability register: one bit for each of the last eight samples that were due.
    pub reach: u8,
    pub last: Option<LastSample>,
    pub pulse_width: Option<f64>,
    /// Which edges the pulse's input timestamps, if that is not plain from the configuration.
    #[serde(default)]
    pub pulse_edges: Option<String>,
    pub problem: Option<String>,
    /// Whether the source, or its pulse, has stopped delivering or never began.
    #[serde(default)]
    pub failing: bool,
    #[serde(default)]
    pub receiver: Option<Health>,
}

impl SourceReport {
    /// Its name, with its address if the name does not tell that.
    pub fn title(&self) -> String {
        match &self.address {
            Some(address) if !self.name.contains(address.trim_end_matches(":123")) => {
                format!("{} ({address})", self.name)
            }
            _ => self.name.clone(),
        }
    }
}

/// The sample that a source's clock filter has chosen.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct LastSample {
    /// The age of the source's newest sample, which may not be the chosen one.
    pub age: f64,
    pub interval: f64,
    pub stratum: u8,
    pub reference_id: String,
    pub offset: f64,
    pub delay: f64,
    pub jitter: f64,
    /// The source's root distance.
    pub bound: f64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Report {
    pub clock: ClockReport,
    pub sources: Vec<SourceReport>,
    pub alarms: Vec<Alarm>,
}

/// An enum's spelling in JSON, for labels and tables.
pub fn name_of(value: impl Serialize) -> String {
    serde_json::to_value(value)
        .ok()
        .and_then(|name| name.as_str().map(Into::into))
        .unwrap_or_default()
}
