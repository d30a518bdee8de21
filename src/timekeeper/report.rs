//! The timekeeper's account of itself, as `/status.json` gives it. Durations are in seconds.

use serde::{Deserialize, Serialize};

use crate::alarm::Alarm;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    #[default]
    Acquiring,
    Locked,
    Holdover,
    /// The sources contradict the clock, and the stepout has yet to pass.
    Disputed,
    Orphan,
    /// Holdover has lasted longer than its limit.
    Expired,
    /// The sources are too far from the clock to be followed.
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
                "Not synchronised: the sources jumped beyond clock.panic; restart to follow them"
                    .into()
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum SelectStatus {
    Selected,
    Combined,
    /// True, but too vague or too far out to be combined.
    Agrees,
    Falseticker,
    Standby,
    Watched,
    /// Without enough recent samples to vote.
    Waiting,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct ClockReport {
    pub state: State,
    pub summary: String,
    pub synchronised: bool,
    pub unix_time: f64,
    pub leap: u8,
    pub stratum: u8,
    pub reference_id: String,
    pub offset: f64,
    pub jitter: f64,
    pub bound: f64,
    pub root_delay: f64,
    pub frequency_ppm: f64,
    pub since_update: Option<f64>,
    pub time_constant: Option<i8>,
    pub steps: u64,
    pub tai_offset: Option<i32>,
    pub next_leap: Option<i64>,
    pub leap_file_expires: Option<i64>,
    /// Averaging times with their deviations.
    pub allan_deviation: Vec<(f64, f64)>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct SourceReport {
    pub name: String,
    pub address: Option<String>,
    pub verdict: SelectStatus,
    pub reach: u8,
    pub last: Option<LastSample>,
    pub pulse_width: Option<f64>,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct LastSample {
    pub age: f64,
    pub interval: f64,
    pub stratum: u8,
    pub reference_id: String,
    pub offset: f64,
    pub delay: f64,
    pub jitter: f64,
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
