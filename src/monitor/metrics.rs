//! A status as Prometheus metrics. `docs/monitoring.md` lists them.

use anyhow::Result;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use super::status::{Counts, Status};
use crate::alarm::AlarmKind;
use crate::refclock::health::{Antenna, Fix};
use crate::shared::interfaces::InterfaceStatus;
use crate::stats::Totals;
use crate::timekeeper::report::{SelectStatus, SourceReport, State, name_of};

/// The latency buckets end at these powers of two of nanoseconds, from 1 us to 1 s. Those are also
/// edges of the workers' own buckets, so the counts are exact.
const LATENCY_EDGES: std::ops::RangeInclusive<u32> = 10..=30;

type Labels = Vec<(&'static str, String)>;

#[derive(Default)]
struct Families(Vec<MetricFamily>);

impl Families {
    fn push(&mut self, name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) {
        if !metrics.is_empty() {
            let mut family = MetricFamily::default();
            family.set_name(format!("tockd_{name}"));
            family.set_help(help.into());
            family.set_field_type(kind);
            family.set_metric(metrics);
            self.0.push(family);
        }
    }

    /// Adds a family of metrics: counters if the name ends in `_total`, and otherwise gauges.
    fn many(&mut self, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, f64)>) {
        let label = |(name, value): (&str, String)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value);
            pair
        };
        let metric = |(labels, value): (Labels, f64)| {
            let mut metric = Metric::from_label(labels.into_iter().map(label).collect());
            let mut counter = Counter::default();
            let mut gauge = Gauge::default();
            counter.set_value(value);
            gauge.set_value(value);
            metric.set_counter(counter);
            metric.set_gauge(gauge);
            metric
        };
        let kind = if name.ends_with("_total") {
            MetricType::COUNTER
        } else {
            MetricType::GAUGE
        };
        self.push(name, help, kind, values.into_iter().map(metric).collect());
    }

    /// Adds a metric without labels, unless it has no value.
    fn one(&mut self, name: &str, help: &str, value: impl Into<Option<f64>>) {
        self.many(name, help, value.into().map(|value| (Vec::new(), value)));
    }

    fn counts(&mut self, name: &str, help: &str, label: &'static str, counts: &Counts) {
        self.many(
            name,
            help,
            counts
                .iter()
                .map(|(value, count)| (vec![(label, value.clone())], *count as f64)),
        );
    }
}

fn flag(is_set: bool) -> f64 {
    is_set.into()
}

pub fn render(status: &Status, totals: &Totals) -> Result<String> {
    let mut families = Families::default();
    clock(&mut families, status);
    sources(&mut families, &status.report.sources);
    traffic(&mut families, status);
    timestamping(&mut families, status);
    xdp(&mut families, status);
    nts(&mut families, status);
    latency(&mut families, totals);
    Ok(prometheus::TextEncoder::new().encode_to_string(&families.0)?)
}

fn clock(out: &mut Families, status: &Status) {
    let clock = &status.report.clock;
    out.many(
        "build_info",
        "The version that is running.",
        [(vec![("version", status.version.clone())], 1.0)],
    );
    out.one(
        "healthy",
        "Whether /healthz says 200.",
        flag(status.healthy),
    );
    out.one(
        "synchronised",
        "Whether replies say that they are synchronised.",
        flag(clock.synchronised),
    );
    out.many(
        "state",
        "1 for the clock's present state.",
        State::ALL.map(|state| (vec![("state", name_of(state))], flag(state == clock.state))),
    );
    out.many(
        "alarm",
        "1 while an alarm is raised.",
        AlarmKind::ALL.map(|kind| {
            (
                vec![("kind", name_of(kind))],
                flag(status.report.alarms.iter().any(|alarm| alarm.kind == kind)),
            )
        }),
    );
    out.one(
        "stratum",
        "The stratum in replies; 0 while unsynchronised.",
        f64::from(clock.stratum),
    );
    out.one(
        "offset_seconds",
        "The last accepted sample's offset from the served clock.",
        clock.offset,
    );
    out.one(
        "error_bound_seconds",
        "The root distance: how far true time can be from served time.",
        clock.bound,
    );
    out.one(
        "likely_error_seconds",
        "The standard deviation that the served time's error is likely to have.",
        clock.likely_error,
    );
    out.one(
        "frequency_ppm",
        "The correction to the oscillator's rate.",
        clock.frequency_ppm,
    );
    out.one(
        "update_age_seconds",
        "The time since the last accepted sample.",
        clock.since_update,
    );
    out.one(
        "dropped_events_total",
        "Events that the timekeeper or the trace's recorder was too far behind to take.",
        status.dropped_events as f64,
    );
    out.one(
        "steps_total",
        "Steps of the served clock since it was first set.",
        clock.steps as f64,
    );
    out.many(
        "allan_deviation",
        "The oscillator's Allan deviation by averaging time in seconds.",
        clock
            .allan_deviation
            .iter()
            .map(|(tau, value)| (vec![("tau", tau.to_string())], *value)),
    );
    out.one(
        "leap_file_expiry_timestamp_seconds",
        "When the leap file expires.",
        clock.leap_file_expires.map(|at| at as f64),
    );
}

fn sources(out: &mut Families, sources: &[SourceReport]) {
    let mut each = |name, help, value: &dyn Fn(&SourceReport) -> Option<f64>| {
        let labels = |index: usize, source: &SourceReport| {
            vec![
                ("index", index.to_string()),
                ("source", source.name.clone()),
            ]
        };
        out.many(
            name,
            help,
            sources
                .iter()
                .enumerate()
                .filter_map(|(index, source)| Some((labels(index, source), value(source)?))),
        );
    };
    each(
        "source_selected",
        "1 for the source that the clock follows.",
        &|source| Some(flag(source.status == SelectStatus::Selected)),
    );
    each(
        "source_falseticker",
        "1 for a source that the others outvote.",
        &|source| Some(flag(source.status == SelectStatus::Falseticker)),
    );
    each(
        "source_reach_ratio",
        "The share of its last eight samples that came.",
        &|source| Some(f64::from(source.reach.count_ones()) / 8.0),
    );
    each(
        "source_offset_seconds",
        "The source's offset from the served clock.",
        &|source| Some(source.last.as_ref()?.offset),
    );
    each(
        "source_error_bound_seconds",
        "The source's synchronisation distance.",
        &|source| Some(source.last.as_ref()?.bound),
    );
    each(
        "source_failing",
        "1 for a source that is not delivering, or whose pulse is not.",
        &|source| Some(flag(source.failing)),
    );
    each(
        "receiver_fix",
        "1 while a receiver has a fix from satellites.",
        &|source| Some(flag(source.receiver.as_ref()?.fix? == Fix::Satellite)),
    );
    each(
        "receiver_satellites_used",
        "The satellites in a receiver's solution.",
        &|source| source.receiver.as_ref()?.satellites_used.map(f64::from),
    );
    each(
        "receiver_satellites_seen",
        "The satellites that a receiver lists as in view.",
        &|source| source.receiver.as_ref()?.satellites_seen.map(f64::from),
    );
    each(
        "receiver_signal_dbhz",
        "The mean C/N0 of the satellites that a receiver tracks.",
        &|source| source.receiver.as_ref()?.signal_dbhz,
    );
    each(
        "receiver_antenna_fault",
        "1 while a receiver reports its antenna as open or shorted.",
        &|source| Some(flag(source.receiver.as_ref()?.antenna? != Antenna::Ok)),
    );
    each(
        "receiver_jamming",
        "A receiver's jamming monitor: 0 for none, 1 for a warning, 2 for critical.",
        &|source| Some(f64::from(source.receiver.as_ref()?.jamming? as u8)),
    );
    each(
        "receiver_spoofing",
        "A receiver's spoofing detector: 0 for none, 1 for a warning, 2 for critical.",
        &|source| Some(f64::from(source.receiver.as_ref()?.spoofing? as u8)),
    );
}

fn traffic(out: &mut Families, status: &Status) {
    let traffic = &status.traffic;
    out.one("replies_total", "Replies sent.", traffic.replies as f64);
    let outcomes = traffic.workers.iter().flat_map(|worker| {
        let labels = |outcome: &String| {
            vec![
                ("outcome", outcome.clone()),
                ("path", worker.path.clone()),
                ("worker", worker.worker.clone()),
            ]
        };
        worker
            .outcomes
            .iter()
            .map(move |(outcome, count)| (labels(outcome), *count as f64))
    });
    out.many(
        "requests_total",
        "Requests, by what became of them.",
        outcomes,
    );
    out.counts(
        "version_replies_total",
        "Replies by NTP version.",
        "version",
        &traffic.versions,
    );
    out.counts(
        "arrival_stamps_total",
        "Replies by who stamped their request's arrival.",
        "kind",
        &traffic.stamps,
    );
    out.counts(
        "feature_replies_total",
        "Replies that used a key, NTS, interleaving or a hardware departure stamp.",
        "feature",
        &traffic.features,
    );
    out.one(
        "interleaved_evictions_total",
        "Saved departures that were lost because the table was full.",
        traffic.interleaved_evictions as f64,
    );
    out.one(
        "clients",
        "Distinct clients in the last hour, estimated.",
        traffic.clients as f64,
    );
}

fn timestamping(out: &mut Families, status: &Status) {
    let nics = status
        .hardware_stamps
        .iter()
        .map(|(name, works)| (vec![("interface", name.clone())], flag(*works)));
    out.many(
        "hardware_stamps",
        "Whether a card that was asked to stamp does.",
        nics,
    );
    out.counts(
        "missed_hardware_stamps_total",
        "Requests that came without a usable hardware timestamp.",
        "interface",
        &status.missed_hardware_stamps,
    );
}

fn xdp(out: &mut Families, status: &Status) {
    let mut each = |name, help, value: fn(&InterfaceStatus) -> u64| {
        out.many(
            name,
            help,
            status.interfaces.iter().map(|interface| {
                (
                    vec![("interface", interface.name.clone())],
                    value(interface) as f64,
                )
            }),
        );
    };
    each("xdp_queues", "Queues with an AF_XDP socket.", |interface| {
        interface.queues as u64
    });
    each(
        "xdp_dropped_total",
        "Requests that came while their worker was too far behind.",
        |interface| interface.dropped,
    );
    each(
        "xdp_unsent_total",
        "Replies that the kernel took and did not send.",
        |interface| interface.unsent,
    );
    each(
        "xdp_fill_ring_empty_total",
        "Times that the driver found no frame to receive into.",
        |interface| interface.fill_ring_empty,
    );
    each(
        "xdp_invalid_descriptors_total",
        "Ring entries that the kernel refused.",
        |interface| interface.invalid_descriptors,
    );
    each(
        "xdp_frames_sending",
        "Frames handed to the kernel and not yet back.",
        |interface| interface.frames_sending,
    );
}

fn nts(out: &mut Families, status: &Status) {
    let nts = status.nts.as_ref();
    out.one(
        "nts_certificate_expiry_timestamp_seconds",
        "When the NTS certificate expires.",
        nts.map(|nts| nts.certificate_expires as f64),
    );
    out.one(
        "nts_connections_total",
        "Connections to the key exchange.",
        nts.map(|nts| nts.connections as f64),
    );
    out.one(
        "nts_key_exchanges_total",
        "Key exchanges that gave cookies.",
        nts.map(|nts| nts.key_exchanges as f64),
    );
}

fn latency(out: &mut Families, totals: &Totals) {
    let latency = totals.latency();
    let bucket = |exponent: u32| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(f64::from(1u32 << exponent) / 1e9);
        bucket.set_cumulative_count(latency.count_between(0, (1 << exponent) - 1));
        bucket
    };
    let mut histogram = Histogram::default();
    histogram.set_sample_count(latency.len());
    histogram.set_sample_sum(totals.counts.latency_sum as f64 / 1e9);
    histogram.set_bucket(LATENCY_EDGES.map(bucket).collect());
    let mut metric = Metric::default();
    metric.set_histogram(histogram);
    out.push(
        "response_seconds",
        "From a request's arrival to its reply's departure.",
        MetricType::HISTOGRAM,
        vec![metric],
    );
}
