//! The timekeeper's thread. It waits on nothing but its events, so no disk or log can stall it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use crossbeam::atomic::AtomicCell;
use crossbeam::channel::{Receiver, Sender};

use super::recorder::Entry;
use crate::config::Settings;
use crate::config::source::Kind;
use crate::host::threads;
use crate::live::Live;
use crate::sys::clock;
use crate::time::sample::Sample;
use crate::time::seqlock::Writer;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp};
use crate::timekeeper::trace::TraceLine;
use crate::timekeeper::{Event, Notice, Timekeeper};

const TICK: Duration = Duration::from_millis(250);

pub struct Timekeeping {
    live: Arc<Live>,
    keeper: Timekeeper,
    writer: Writer<Snapshot>,
    /// The sources that read the host's clock, and whether each needs the kernel's word for it.
    host_sources: Vec<(usize, bool)>,
    host_read: Stamp<Raw>,
    time_asleep: f64,
    notices: Sender<Notice>,
    pub trace: Option<Sender<Entry>>,
    pub frequency: Arc<AtomicCell<Option<f64>>>,
}

impl Timekeeping {
    pub fn new(
        live: &Arc<Live>,
        settings: &Settings,
        writer: Writer<Snapshot>,
        notices: Sender<Notice>,
    ) -> Self {
        let sources = settings.numbered_sources();
        let reads_host = sources
            .iter()
            .enumerate()
            .filter(|(_, source)| matches!(source.kind, Kind::System | Kind::Local));
        Self {
            live: live.clone(),
            host_sources: reads_host
                .map(|(index, source)| (index, source.kind == Kind::System))
                .collect(),
            keeper: Timekeeper::new(settings, sources),
            writer,
            host_read: Stamp::new(i64::MIN),
            time_asleep: clock::time_asleep(),
            notices,
            trace: None,
            frequency: Arc::default(),
        }
    }

    /// Publishes the first snapshot before it returns.
    pub fn start(mut self, events: Receiver<(Stamp<Raw>, Event)>) -> Result<()> {
        self.step(events.try_iter());
        let heartbeat = self.live.watchdog.watch("timekeeper");
        let run = move || {
            loop {
                heartbeat.beat();
                let until_host_is_due = Duration::from_secs_f64(
                    (1.0 - clock::raw().since(self.host_read)).clamp(0.0, 1.0),
                );
                let first = events.recv_timeout(TICK.min(until_host_is_due));
                self.step(first.into_iter().chain(events.try_iter().take(256)));
            }
        };
        threads::spawn("timekeeper", &[], run).map(drop)
    }

    fn step(&mut self, events: impl Iterator<Item = (Stamp<Raw>, Event)>) {
        let asleep = clock::time_asleep();
        if asleep - std::mem::replace(&mut self.time_asleep, asleep) > 0.05 {
            self.handle(clock::raw(), Event::Resumed);
        }
        events.for_each(|(at, event)| self.handle(at, event));
        if clock::raw().since(self.host_read) >= 1.0 {
            self.read_host();
        }
        self.writer.publish(&self.keeper.tick(clock::raw()));
        self.live.report.store(Arc::new(self.keeper.report()));
        self.frequency.store(self.keeper.settled_frequency());
        self.keeper
            .take_notices()
            .into_iter()
            .for_each(|notice| drop(self.notices.try_send(notice)));
    }

    fn read_host(&mut self) {
        let now = clock::read();
        self.host_read = now.raw;
        self.handle(now.raw, Event::System(now.real));
        for (index, needs_word) in self.host_sources.clone() {
            let opinion = if needs_word {
                clock::kernel_opinion()
            } else {
                Some((0.0, 0))
            };
            let problem = opinion
                .is_none()
                .then(|| "the kernel says that its clock is not synchronised".into());
            threads::lock(&self.live.links)[index].problem = problem;
            let sample = |(error, leap_warning)| Sample {
                leap_warning,
                ..Sample::direct(
                    now.raw,
                    now.real.as_utc(),
                    error + 1e-6 + now.doubt_nanos as f64 * 1e-9,
                )
            };
            self.handle(
                now.raw,
                opinion.map_or(Event::Lost(index), |opinion| {
                    Event::Sample(index, sample(opinion))
                }),
            );
        }
        self.record(now.raw, TraceLine::Query(now.raw));
    }

    fn handle(&mut self, at: Stamp<Raw>, event: Event) {
        self.keeper.handle(at, &event);
        self.record(at, TraceLine::Event(at, event));
    }

    fn record(&self, at: Stamp<Raw>, line: TraceLine) {
        if let Some(trace) = &self.trace {
            let _ = trace.try_send(Some((at, line)));
        }
    }
}
