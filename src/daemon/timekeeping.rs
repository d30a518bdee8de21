//! The timekeeper's thread. It waits on nothing but its events, so no disk or log can stall it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use crossbeam::atomic::AtomicCell;
use crossbeam::channel::{Receiver, Sender, TrySendError};

use super::recorder::{Entry, TimedLine};
use crate::config::Settings;
use crate::config::source::{HostClock, SourceId};
use crate::host::threads::{self, Watchdog};
use crate::shared::SampleRequest;
use crate::shared::drivers::DriverStatuses;
use crate::shared::reports::SharedReport;
use crate::sys;
use crate::sys::clock::{self, KernelStatus};
use crate::time::sample::Sample;
use crate::time::seqlock::Writer;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp, Utc};
use crate::timekeeper::trace::TraceLine;
use crate::timekeeper::{Event, Notice, SourceEvent, Timekeeper};

/// The longest wait for an event, and so the longest time between snapshots.
const TICK: Duration = Duration::from_millis(250);
/// A snapshot is published after this many events, so that a flood cannot let the last one expire.
const MAX_EVENTS_PER_STEP: usize = 256;
/// Seconds between readings of the host's clock.
const HOST_READ_INTERVAL: f64 = 1.0;
/// The least error of a sample of the host's clock, in seconds.
const HOST_READ_ERROR: f64 = 1e-6;
/// A rise of this many seconds in the time asleep is a suspension, and not noise in the reading.
const MIN_SUSPENSION: f64 = 0.05;
/// The reference timestamp is made up to this many nanoseconds early, at random.
const REFERENCE_FUZZ_NANOS: u32 = 1_000_000;

/// A source that reads the host's clock, and so needs no thread of its own.
#[derive(Clone, Copy)]
struct HostSource {
    id: SourceId,
    clock: HostClock,
}

pub struct Timekeeping {
    report: SharedReport,
    drivers: DriverStatuses,
    samples_wanted_since: SampleRequest,
    keeper: Timekeeper,
    snapshot_writer: Writer<Snapshot>,
    host_sources: Vec<HostSource>,
    last_host_read: Stamp<Raw>,
    /// The seconds that the machine had spent suspended, as of the last step.
    time_suspended: f64,
    notices: Sender<Notice>,
    /// The recorder's queue, if a trace is being recorded.
    pub trace: Option<Sender<Entry>>,
    /// The settled frequency correction, for the supervisor to save.
    pub frequency: Arc<AtomicCell<Option<f64>>>,
}

impl Timekeeping {
    pub fn new(
        settings: &Settings,
        report: SharedReport,
        drivers: DriverStatuses,
        samples_wanted_since: SampleRequest,
        snapshot_writer: Writer<Snapshot>,
        notices: Sender<Notice>,
    ) -> Result<Self> {
        let sources = settings.numbered_sources();
        let mut host_sources = Vec::new();
        for (id, source) in SourceId::enumerate(&sources) {
            if let Some(clock) = source.kind.host_clock() {
                host_sources.push(HostSource { id, clock });
            }
        }
        let mut keeper = Timekeeper::new(settings, sources);
        keeper.reference_fuzz = (sys::random::<u32>()? % REFERENCE_FUZZ_NANOS).into();
        Ok(Self {
            report,
            drivers,
            samples_wanted_since,
            keeper,
            snapshot_writer,
            host_sources,
            last_host_read: Stamp::new(i64::MIN),
            time_suspended: clock::time_suspended(),
            notices,
            trace: None,
            frequency: Arc::default(),
        })
    }

    /// Publishes the first snapshot, and then starts the thread.
    pub fn start(
        mut self,
        events: Receiver<(Stamp<Raw>, Event)>,
        watchdog: &Watchdog,
    ) -> Result<()> {
        self.step(events.try_iter());
        let heartbeat = watchdog.watch("timekeeper");
        let run = move || {
            loop {
                heartbeat.beat();
                let first = events.recv_timeout(TICK.min(self.until_host_read()));
                let queued = events.try_iter().take(MAX_EVENTS_PER_STEP);
                self.step(first.into_iter().chain(queued));
            }
        };
        threads::spawn("timekeeper", &[], run)?;
        Ok(())
    }

    fn until_host_read(&self) -> Duration {
        let remaining = HOST_READ_INTERVAL - clock::raw().since(self.last_host_read);
        Duration::from_secs_f64(remaining.clamp(0.0, HOST_READ_INTERVAL))
    }

    /// Handles a batch of events, and publishes the results.
    fn step(&mut self, events: impl Iterator<Item = (Stamp<Raw>, Event)>) {
        self.detect_suspension();
        for (at, event) in events {
            self.handle(at, event);
        }
        if clock::raw().since(self.last_host_read) >= HOST_READ_INTERVAL {
            self.read_host_clock();
        }
        self.snapshot_writer
            .publish(&self.keeper.tick(clock::raw()));
        self.report.store(Arc::new(self.keeper.report()));
        self.frequency.store(self.keeper.settled_frequency());
        self.samples_wanted_since
            .store(self.keeper.wants_samples_since());
        for notice in self.keeper.take_notices() {
            let _ = self.notices.try_send(notice);
        }
    }

    fn detect_suspension(&mut self) {
        let time_suspended = clock::time_suspended();
        let newly_suspended = time_suspended - self.time_suspended;
        self.time_suspended = time_suspended;
        if newly_suspended > MIN_SUSPENSION {
            self.handle(clock::raw(), Event::Resumed);
        }
    }

    fn read_host_clock(&mut self) {
        let now = clock::read_after_waking();
        self.last_host_read = now.raw;
        self.handle(now.raw, Event::System(now.real));
        let read_error = now.uncertainty_nanos as f64 * 1e-9;
        for source in self.host_sources.clone() {
            let sample = host_sample(source.clock, now.raw, now.real.as_utc(), read_error);
            self.drivers.lock()[source.id.index()].problem = match sample {
                Some(_) => None,
                None => Some("the kernel says that its clock is not synchronised".into()),
            };
            let event = sample.map_or(SourceEvent::Lost, SourceEvent::Sample);
            self.handle(now.raw, Event::Source(source.id, event));
        }
        // A query each second makes a replay of the trace print what was served.
        self.record(now.raw, TraceLine::Query(now.raw));
    }

    fn handle(&mut self, at: Stamp<Raw>, event: Event) {
        self.keeper.handle(at, &event);
        self.record(at, TraceLine::Event(at, event));
    }

    /// If the recorder has fallen behind, the line is dropped.
    fn record(&self, at: Stamp<Raw>, line: TraceLine) {
        if let Some(trace) = &self.trace
            && let Err(TrySendError::Full(_)) = trace.try_send(Entry::Line(TimedLine { at, line }))
        {
            self.drivers.count_dropped_event();
        }
    }
}

/// A sample of the host's clock, or `None` if its daemon has not synchronised it.
fn host_sample(
    host_clock: HostClock,
    at: Stamp<Raw>,
    time: Stamp<Utc>,
    read_error: f64,
) -> Option<Sample<Utc>> {
    let kernel = match host_clock {
        HostClock::Disciplined => clock::kernel_status()?,
        HostClock::Undisciplined => KernelStatus::default(),
    };
    Some(Sample {
        leap_warning: kernel.leap,
        ..Sample::from_reference_clock(at, time, kernel.max_error + HOST_READ_ERROR + read_error)
    })
}
