//! Gathers the threads' counters and reports into a status, and remembers the recent past.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::history::{Minute, Recent, Series};
use super::status::{Counts, NtsStatus, RecentLatency, Status, Traffic, VERSIONS, WorkerStatus};
use crate::alarm::{Alarm, AlarmKind};
use crate::host::logging::WarnOnce;
use crate::host::threads::lock;
use crate::live::Live;
use crate::stats::histogram::{self, Summary};
use crate::stats::{Feature, Outcome, Sketch, StampKind, Totals};
use crate::time::calendar::{DAY, date_of};
use crate::timekeeper::report::Report;

const MINUTES_KEPT: usize = 60;
const CERTIFICATE_NOTICE: i64 = 14 * DAY;
/// Replies in a row without a hardware stamp that show a card to have stopped giving them.
const UNSTAMPED_REPLIES: u64 = 16;
/// An unhealthy server is sent no requests, so it cannot wait for a stamped one to recover.
const UNHEALTHY_AFTER_DROP: Duration = Duration::from_secs(10);

pub struct Observer {
    pub live: Arc<Live>,
    started: Instant,
    last_second: (Instant, Totals),
    replies_per_second: f64,
    /// The totals when this minute and the last began.
    minute_started: (Instant, [Totals; 2]),
    minutes: Recent<Minute>,
    /// Of this minute, and of those before it.
    clients: (Sketch, Recent<Sketch>),
    unstamped: u64,
    last_unstamped_drop: Option<Instant>,
    warning: WarnOnce,
    pub series: [Series; 2],
}

/// The timekeeper's report, with what the readers know laid over it.
pub fn report(live: &Live) -> Report {
    let mut report = Report::clone(&live.report.load());
    for (source, link) in report.sources.iter_mut().zip(lock(&live.links).iter()) {
        source.address = link.address.map(|address| address.to_string());
        source.reach = link.reach.unwrap_or(source.reach);
        if let Some((last, follows)) = source.last.as_mut().zip(link.follows.clone()) {
            last.reference_id = follows;
        }
        source.problem = link.problem.clone().or(source.problem.take());
    }
    // The report is renewed only while the timekeeper runs; the snapshot knows if it has stopped.
    report.clock.synchronised &= live.reading().is_synchronised();
    report
}

fn named(names: &[&str], counts: &[u64]) -> Counts {
    names
        .iter()
        .zip(counts)
        .map(|(name, count)| ((*name).into(), *count))
        .collect()
}

impl Observer {
    pub fn new(live: Arc<Live>) -> Self {
        let now = Instant::now();
        Self {
            live,
            started: now,
            last_second: (now, Totals::default()),
            replies_per_second: 0.0,
            minute_started: (now, Default::default()),
            minutes: Recent::new(
                MINUTES_KEPT,
                Minute::ending_now(Duration::ZERO, &Totals::default()),
            ),
            clients: (
                Sketch::default(),
                Recent::new(MINUTES_KEPT - 1, Sketch::default()),
            ),
            unstamped: 0,
            last_unstamped_drop: None,
            warning: WarnOnce::default(),
            series: [Series::new(2.0), Series::new(240.0)],
        }
    }

    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        lock(&self.live.counted)
            .iter()
            .flat_map(|entry| entry.tallies())
            .for_each(|words| totals.add(words));
        totals
    }

    /// To be called once a second.
    pub fn sample(&mut self) {
        let (now, totals) = (Instant::now(), self.totals());
        let second = totals.since(&self.last_second.1);
        self.replies_per_second =
            second.replies() as f64 / (now - self.last_second.0).as_secs_f64();
        self.last_second = (now, totals.clone());
        // XDP's counts are not by card, so they say nothing where some card is not meant to stamp.
        let is_card = |name: &String| self.live.cards.iter().any(|card| card.nic.name == *name);
        let all_stamp = lock(&self.live.interfaces)
            .iter()
            .all(|interface| is_card(&interface.name));
        let missed = u64::from(all_stamp) * second.0.stamps[StampKind::Xdp as usize]
            + second.0.outcomes[Outcome::NoHardwareStamp as usize]
            + self.live.unstamped_on_sockets.swap(0, Relaxed);
        self.unstamped = if second.0.stamps[StampKind::Hardware as usize] > 0 {
            0
        } else {
            self.unstamped + missed
        };
        if second.0.outcomes[Outcome::NoHardwareStamp as usize] > 0 {
            self.last_unstamped_drop = Some(now);
        }
        lock(&self.live.counted)
            .iter()
            .flat_map(|entry| entry.tallies())
            .for_each(|words| self.clients.0.drain(words));
        if now - self.minute_started.0 >= Duration::from_secs(60) {
            self.minutes.push(self.this_minute());
            self.minute_started = (now, [totals, self.minute_started.1[0].clone()]);
            self.clients.1.push(std::mem::take(&mut self.clients.0));
        }
        let status = self.status();
        self.series
            .iter_mut()
            .for_each(|series| series.add(&status));
        let lasting = status.report.alarms.iter().filter(|alarm| {
            [
                AlarmKind::HardwareStamps,
                AlarmKind::LeapFile,
                AlarmKind::Certificate,
            ]
            .contains(&alarm.kind)
        });
        let texts: Vec<_> = lasting.map(|alarm| alarm.text.as_str()).collect();
        // The first seconds are left for a card's clock to be measured.
        if status.uptime > 2.5 {
            self.warning.note(
                "alarm",
                if texts.is_empty() {
                    Ok(())
                } else {
                    Err(anyhow::anyhow!(texts.join("; also, ")))
                },
            );
        }
    }

    fn this_minute(&self) -> Minute {
        Minute::ending_now(
            self.minute_started.0.elapsed(),
            &self.totals().since(&self.minute_started.1[0]),
        )
    }

    /// The last hour's latencies, a minute at a time.
    pub fn latency_log(&self) -> anyhow::Result<Vec<u8>> {
        histogram::interval_log(
            self.minutes
                .iter()
                .chain([&self.this_minute()])
                .map(Minute::interval),
        )
    }

    /// Why clients should not be sent here.
    pub fn trouble(&self) -> Option<String> {
        let is_dropping = self.unstamped >= UNSTAMPED_REPLIES
            && self
                .last_unstamped_drop
                .is_some_and(|at| at.elapsed() < UNHEALTHY_AFTER_DROP);
        self.live
            .trouble()
            .or_else(|| is_dropping.then(|| "requests come without hardware stamps".into()))
    }

    pub fn status(&self) -> Status {
        let live = &self.live;
        let mut report = report(live);
        report
            .sources
            .retain(|source| source.name != "peer:*" || source.address.is_some());
        let mut hardware_stamps: BTreeMap<_, _> = live
            .cards
            .iter()
            .map(|card| (card.nic.name.clone(), self.unstamped < UNSTAMPED_REPLIES))
            .collect();
        hardware_stamps.extend(
            live.failing_cards()
                .map(|card| (card.nic.name.clone(), false)),
        );
        for (name, _) in hardware_stamps.iter().filter(|(_, works)| !**works) {
            let result = if live.policy.load().needs_hardware {
                "its requests are dropped"
            } else {
                "software stamps are in use"
            };
            report.alarms.push(Alarm {
                kind: AlarmKind::HardwareStamps,
                text: format!("{name} gives no usable hardware stamps, so {result}"),
            });
        }
        let nts = live.certificate.load().as_ref().map(|certificate| {
            let [connections, key_exchanges] = live
                .key_exchanges
                .each_ref()
                .map(|count| count.load(Relaxed));
            NtsStatus {
                certificate_expires: certificate.expires,
                connections,
                key_exchanges,
            }
        });
        if let Some(nts) = nts.as_ref().filter(|nts| {
            report.clock.unix_time as i64 > nts.certificate_expires - CERTIFICATE_NOTICE
        }) {
            report.alarms.push(Alarm {
                kind: AlarmKind::Certificate,
                text: format!(
                    "the NTS certificate ends on {}; renew it",
                    date_of(nts.certificate_expires)
                ),
            });
        }
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime: self.started.elapsed().as_secs_f64(),
            healthy: self.trouble().is_none(),
            report,
            interfaces: lock(&live.interfaces).clone(),
            hardware_stamps,
            nts,
            traffic: self.traffic(),
        }
    }

    fn traffic(&self) -> Traffic {
        let (mut paths, mut workers) = (Counts::new(), Vec::new());
        for entry in lock(&self.live.counted).iter() {
            let mut own = Totals::default();
            entry.tallies().iter().for_each(|words| own.add(words));
            *paths.entry(entry.path.into()).or_default() += own.replies();
            workers.push(WorkerStatus {
                path: entry.path.into(),
                worker: entry.worker.clone(),
                outcomes: named(Outcome::NAMES, &own.0.outcomes),
            });
        }
        let totals = self.totals();
        let recent = totals.since(&self.minute_started.1[1]).latency();
        Traffic {
            replies: totals.replies(),
            replies_per_second: self.replies_per_second,
            clients: self
                .clients
                .1
                .iter()
                .fold(self.clients.0.clone(), Sketch::merged)
                .estimate(),
            outcomes: named(Outcome::NAMES, &totals.0.outcomes),
            versions: named(VERSIONS, &totals.0.versions[1..]),
            paths,
            stamps: named(StampKind::NAMES, &totals.0.stamps),
            features: named(Feature::NAMES, &totals.0.features),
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
