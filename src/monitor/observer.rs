//! Gathers the threads' counters and reports into a status, and remembers the recent past.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::MonitorContext;
use super::history::{Minute, Recent, Series};
use super::source_alarms::{self, FailureLog};
use super::stamp_watch::{self, StampWatch};
use super::status::{Counts, NtsStatus, RecentLatency, Status, Traffic, VERSIONS, WorkerStatus};
use crate::alarm::{Alarm, AlarmKind};
use crate::config;
use crate::config::source::Source;
use crate::stats::histogram::{self, Summary};
use crate::stats::senders::{ClientList, HeavySenders};
use crate::stats::{Feature, Outcome, Sketch, StampKind, Totals};
use crate::sys::clock;
use crate::time::calendar::{DAY, date_of};
use crate::timekeeper::report::SourceReport;

const MINUTE: Duration = Duration::from_secs(60);
const MINUTES_KEPT: usize = 60;
/// The seconds between the points of the dashboard's two histories.
const RECENT_SPACING: f64 = 2.0;
const DAY_SPACING: f64 = 240.0;
const CERTIFICATE_NOTICE: i64 = 14 * DAY;
/// The seconds after the start that are left for a NIC's clock to be measured before any alarm is
/// logged.
const SETTLING: f64 = 2.5;
/// The kinds of alarm that are logged for each new text. The timekeeper logs its own.
const LOGGED_ALARMS: [AlarmKind; 5] = [
    AlarmKind::Certificate,
    AlarmKind::HardwareStamps,
    AlarmKind::LeapFile,
    AlarmKind::Receiver,
    AlarmKind::Xdp,
];

/// All the counters, as they stood at one instant.
#[derive(Clone)]
struct Checkpoint {
    at: Instant,
    totals: Totals,
}

pub struct Observer {
    context: MonitorContext,
    started: Instant,
    last_second: Checkpoint,
    replies_per_second: f64,
    this_minute_began: Checkpoint,
    last_minute_began: Checkpoint,
    minutes: Recent<Minute>,
    clients_this_minute: Sketch,
    clients_of_earlier_minutes: Recent<Sketch>,
    senders: HeavySenders,
    /// One for each of `MonitorContext::nics`.
    stamp_watches: Vec<StampWatch>,
    /// The alarms that have been logged and are still raised.
    logged: Vec<Alarm>,
    failure_log: FailureLog,
    pub recent_history: Series,
    pub day_history: Series,
}

fn named(names: &[&str], counts: &[u64]) -> Counts {
    names
        .iter()
        .zip(counts)
        .map(|(name, count)| ((*name).into(), *count))
        .collect()
}

impl Observer {
    pub fn new(context: MonitorContext) -> Self {
        let start = Checkpoint {
            at: Instant::now(),
            totals: Totals::default(),
        };
        let empty_minute = Minute::ending_now(Duration::ZERO, &start.totals);
        let mut observer = Self {
            started: start.at,
            last_second: start.clone(),
            replies_per_second: 0.0,
            this_minute_began: start.clone(),
            last_minute_began: start,
            minutes: Recent::new(MINUTES_KEPT, empty_minute),
            clients_this_minute: Sketch::default(),
            clients_of_earlier_minutes: Recent::new(MINUTES_KEPT - 1, Sketch::default()),
            senders: HeavySenders::default(),
            stamp_watches: context.nics.iter().map(|_| StampWatch::default()).collect(),
            logged: Vec::new(),
            failure_log: FailureLog::default(),
            recent_history: Series::new(RECENT_SPACING),
            day_history: Series::new(DAY_SPACING),
            context,
        };
        observer.drain_senders();
        observer
    }

    fn drain_senders(&mut self) {
        let is_off = self.client_list_setting() == config::ClientList::Off;
        for entry in self.context.counters.all() {
            for words in entry.tallies() {
                if is_off {
                    self.senders.switch_off(words);
                } else {
                    self.senders.drain(words);
                }
            }
        }
    }

    pub fn client_list_setting(&self) -> config::ClientList {
        self.context.policy.load().client_list
    }

    pub fn clients(&self) -> ClientList {
        self.senders.list()
    }

    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for entry in self.context.counters.all() {
            for words in entry.tallies() {
                totals.add(words);
            }
        }
        totals
    }

    /// To be called once a second.
    pub fn sample(&mut self) {
        let now = Checkpoint {
            at: Instant::now(),
            totals: self.totals(),
        };
        let replies = now.totals.since(&self.last_second.totals).replies();
        self.replies_per_second = replies as f64 / (now.at - self.last_second.at).as_secs_f64();
        self.senders
            .age((now.at - self.last_second.at).as_secs_f64());
        self.drain_senders();
        self.last_second = now.clone();
        for (watch, nic) in self.stamp_watches.iter_mut().zip(&self.context.nics) {
            watch.observe(stamp_watch::counts_of(nic, &self.context.counters), now.at);
        }
        for entry in self.context.counters.all() {
            for words in entry.tallies() {
                self.clients_this_minute.drain(words);
            }
        }
        if now.at - self.this_minute_began.at >= MINUTE {
            self.minutes.push(self.this_minute());
            self.last_minute_began = std::mem::replace(&mut self.this_minute_began, now);
            let clients = std::mem::take(&mut self.clients_this_minute);
            self.clients_of_earlier_minutes.push(clients);
        }
        let status = self.status();
        self.recent_history.add(&status);
        self.day_history.add(&status);
    }

    fn log_new_alarms(&mut self, mut alarms: Vec<Alarm>) {
        alarms.retain(|alarm| LOGGED_ALARMS.contains(&alarm.kind));
        for alarm in alarms.iter().filter(|alarm| !self.logged.contains(alarm)) {
            log::warn!("alarm: {}", alarm.text);
        }
        self.logged = alarms;
    }

    /// `sources` must have every source in its place.
    fn log_new_failures(&mut self, sources: &[SourceReport]) {
        let drivers = self.context.reporter.drivers.lock().clone();
        for failure in self.failure_log.new_failures(sources, &drivers) {
            log::warn!("alarm: {failure}");
        }
    }

    fn this_minute(&self) -> Minute {
        let began = &self.this_minute_began;
        Minute::ending_now(began.at.elapsed(), &self.totals().since(&began.totals))
    }

    /// The last hour's latencies as an HdrHistogram log, a minute at a time.
    pub fn latency_log(&self) -> anyhow::Result<Vec<u8>> {
        let this_minute = self.this_minute();
        let minutes = self.minutes.iter().chain([&this_minute]);
        histogram::interval_log(minutes.map(Minute::interval))
    }

    /// Why clients should not be sent here.
    pub fn trouble(&self) -> Option<String> {
        let now = Instant::now();
        let is_dropping = self.context.policy.load().needs_hardware
            && self.stamp_watches.iter().any(|one| one.is_missing_now(now));
        let dropping = is_dropping.then(|| "requests come without hardware stamps".into());
        self.context.trouble().or(dropping)
    }

    /// It logs any new alarm, so that whoever sees one also finds it in the log.
    pub fn status(&mut self) -> Status {
        let mut report = self.context.reporter.report();
        let uptime = self.started.elapsed().as_secs_f64();
        if uptime > SETTLING {
            self.log_new_failures(&report.sources);
        }
        let context = &self.context;
        // A place for an unconfigured peer is shown only while one has it.
        report.sources.retain(|source| {
            let is_shown = |spec: &Source| !spec.kind.is_passive_peer() || source.address.is_some();
            source.spec.as_ref().is_some_and(is_shown)
        });
        let mut hardware_stamps = BTreeMap::new();
        let mut missed_hardware_stamps = Counts::new();
        for (watch, one) in self.stamp_watches.iter().zip(&context.nics) {
            let works = one.is_followed(clock::raw()) && !watch.has_stopped();
            let missed = stamp_watch::counts_of(one, &context.counters).missed;
            hardware_stamps.insert(one.nic.name.clone(), works);
            missed_hardware_stamps.insert(one.nic.name.clone(), missed);
        }
        let nts = context
            .certificate
            .load()
            .as_ref()
            .map(|certificate| NtsStatus {
                certificate_expires: certificate.expires,
                connections: context.key_exchanges.connections.load(Relaxed),
                key_exchanges: context.key_exchanges.grants.load(Relaxed),
            });
        let mut status = Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime,
            healthy: self.trouble().is_none(),
            report,
            interfaces: Vec::clone(&context.interfaces.load()),
            hardware_stamps,
            missed_hardware_stamps,
            nts,
            dropped_events: context.reporter.drivers.dropped_events(),
            traffic: self.traffic(),
        };
        let alarms = self.serving_alarms(&status);
        status.report.alarms.extend(alarms);
        if uptime > SETTLING {
            self.log_new_alarms(status.report.alarms.clone());
        }
        status
    }

    /// The alarms that are not the timekeeper's.
    fn serving_alarms(&self, status: &Status) -> Vec<Alarm> {
        let mut alarms = source_alarms::alarms(&status.report.sources);
        let mut raise = |kind, text| alarms.push(Alarm { kind, text });
        let result = if self.context.policy.load().needs_hardware {
            "its requests are dropped"
        } else {
            "software stamps are in use"
        };
        for (name, _) in status.hardware_stamps.iter().filter(|(_, works)| !**works) {
            let text = format!("{name} gives no usable hardware stamps, so {result}");
            raise(AlarmKind::HardwareStamps, text);
        }
        if let Some(refusal) = self.context.reload_refusal.load().as_deref() {
            raise(
                AlarmKind::Reload,
                format!("the last reload was refused; {refusal}"),
            );
        }
        for interface in &status.interfaces {
            for fault in &interface.faults {
                let name = &interface.name;
                let text = format!("{name}: {fault}; the sockets answer until it recovers");
                raise(AlarmKind::Xdp, text);
            }
        }
        if let Some(nts) = &status.nts
            && status.report.clock.unix_time as i64 > nts.certificate_expires - CERTIFICATE_NOTICE
        {
            let date = date_of(nts.certificate_expires);
            let text = format!("the NTS certificate or its chain ends on {date}; renew it");
            raise(AlarmKind::Certificate, text);
        }
        alarms
    }

    fn traffic(&self) -> Traffic {
        let mut paths = Counts::new();
        let mut workers = Vec::new();
        for entry in self.context.counters.all() {
            let mut own = Totals::default();
            for words in entry.tallies() {
                own.add(words);
            }
            *paths.entry(entry.path.name().into()).or_default() += own.replies();
            workers.push(WorkerStatus {
                path: entry.path.name().into(),
                worker: entry.worker,
                outcomes: named(Outcome::NAMES, &own.counts.outcomes),
            });
        }
        let totals = self.totals();
        let recent = totals.since(&self.last_minute_began.totals).latency();
        let earlier_clients = self.clients_of_earlier_minutes.iter();
        let clients = earlier_clients.fold(self.clients_this_minute.clone(), Sketch::merged);
        Traffic {
            replies: totals.replies(),
            replies_per_second: self.replies_per_second,
            clients: clients.estimate(),
            outcomes: named(Outcome::NAMES, &totals.counts.outcomes),
            versions: named(VERSIONS, &totals.counts.versions[1..]),
            paths,
            stamps: named(StampKind::NAMES, &totals.counts.stamps),
            features: named(Feature::NAMES, &totals.counts.features),
            interleaved_evictions: self.context.responder.interleaved_evictions(),
            workers,
            latency: Summary::of(&totals.latency()),
            recent_latency: RecentLatency {
                summary: Summary::of(&recent),
                bins: histogram::bins(&recent),
                percentiles: histogram::percentile_curve(&recent),
            },
        }
    }
}
