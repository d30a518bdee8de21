//! The shape of `/status.json`. Durations are in seconds, and dates are Unix times.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::shared::interfaces::InterfaceStatus;
use crate::stats::histogram::Summary;
use crate::timekeeper::report::Report;

/// The keys of `Traffic::versions`.
pub const VERSIONS: &[&str] = &["1", "2", "3", "4"];

/// Counters by name.
pub type Counts = BTreeMap<String, u64>;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Status {
    pub version: String,
    pub uptime: f64,
    pub healthy: bool,
    #[serde(flatten)]
    pub report: Report,
    pub interfaces: Vec<InterfaceStatus>,
    /// For each NIC that was asked for hardware timestamps, whether it gives them.
    pub hardware_stamps: BTreeMap<String, bool>,
    /// For each of those NICs, the requests that came without one.
    #[serde(default)]
    pub missed_hardware_stamps: Counts,
    pub nts: Option<NtsStatus>,
    /// The events that the timekeeper or the recorder was too far behind to take.
    #[serde(default)]
    pub dropped_events: u64,
    pub traffic: Traffic,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct NtsStatus {
    pub certificate_expires: i64,
    pub connections: u64,
    /// The connections that were given cookies.
    pub key_exchanges: u64,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Traffic {
    pub replies: u64,
    pub replies_per_second: f64,
    /// Distinct IPv4 addresses and IPv6 /64s in the last hour, estimated.
    pub clients: u64,
    pub outcomes: Counts,
    pub versions: Counts,
    pub paths: Counts,
    /// Replies by the kind of their request's receive timestamp.
    pub stamps: Counts,
    pub features: Counts,
    /// The saved departures that made way for others while their clients might still have asked.
    #[serde(default)]
    pub interleaved_evictions: u64,
    pub workers: Vec<WorkerStatus>,
    /// The time from a request's arrival to its reply's departure, since the server started.
    pub latency: Summary,
    pub recent_latency: RecentLatency,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct WorkerStatus {
    pub path: String,
    pub worker: String,
    pub outcomes: Counts,
}

/// The latency over the last one to two minutes.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct RecentLatency {
    #[serde(flatten)]
    pub summary: Summary,
    /// The top of each bin, and its count.
    pub bins: Vec<(f64, u64)>,
    /// Quantiles and their values.
    pub percentiles: Vec<(f64, f64)>,
}
