//! The thread that tracks one PTP hardware clock.
//!
//! It publishes the map from that clock to the raw clock, by which workers convert a NIC's packet
//! timestamps. It also serves the sources that use the clock's time, or a PPS signal on its pins.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};

use super::edges::{self, Attempt};
use super::schedule::{self, ReadSchedule};
use super::timescale::{UtcWatch, is_hypervisor_clock};
use crate::host::logging::WarnOnce;
use crate::host::{files, sysfs};
use crate::sources::context::SourceContext;
use crate::sources::feed::{Feed, READ_TIMEOUT, Task, keep_reading};
use crate::sources::pps::Edges;
use crate::sys::clock;
use crate::sys::opener::{Access, Opener};
use crate::sys::ptp::PtpClock;
use crate::time::nic_clock::{CrossStamp, NicMap, NicTracker};
use crate::time::sample::Sample;
use crate::time::seqlock::{Reader, Writer, seqlock};
use crate::time::{Raw, Stamp};
use crate::timekeeper::SourceEvent;

/// A source takes the first cross-timestamp this long after its last, for about one a second.
const MIN_SAMPLE_INTERVAL: f64 = 1.0 - schedule::INTERVAL / 2.0;
/// The error allowed for the clock's own time, in seconds, beside that of the cross-timestamp.
const CLOCK_ERROR: f64 = 2e-6;
/// A reset of the NIC silently switches its pins off, so a pin that has been quiet for this many
/// seconds is enabled again.
const PIN_TIMEOUT: f64 = 5.0;
/// An edge whose age in seconds is outside this range was timestamped before a step of the clock.
const PLAUSIBLE_EDGE_AGE: Range<f64> = -0.001..1.0;

const LOOKS_LIKE_UTC: &str = "the clock seems to read UTC and not TAI, so it is not used; add \
    tai=0 if it keeps UTC, or wait for ptp4l to lock";

/// A pin that timestamps a source's pulses.
struct Pin {
    feed: Feed,
    number: u32,
    edges: Edges,
    /// The external timestamp channel that the pin is assigned to.
    channel: Option<u32>,
    /// When the pin last gave an edge, or was last enabled.
    last_activity: Stamp<Raw>,
}

/// A source that takes the clock's own time.
struct ClockSource {
    feed: Feed,
    /// TAI-UTC, if the operator gave it.
    tai_offset: Option<i32>,
    utc_watch: UtcWatch,
    last_sample: Stamp<Raw>,
}

pub struct Phc {
    path: PathBuf,
    pub map: Reader<NicMap>,
    map_writer: Writer<NicMap>,
    tracker: NicTracker,
    schedule: ReadSchedule,
    pins: Vec<Pin>,
    sources: Vec<ClockSource>,
}

pub fn open(opener: &Opener, path: &Path, access: Access) -> Result<PtpClock> {
    let file = files::open(opener, path, access)?;
    PtpClock::new(file).map_err(|error| {
        anyhow!(
            "{} is not a PTP clock: {error}; `ethtool -T` names a card's",
            path.display()
        )
    })
}

/// Checks what can be known of a pin without enabling it.
pub fn verify_pin(path: &Path, pin: u32, wanted: Edges) -> Result<()> {
    let device = open(&Opener::default(), path, Access::ReadWrite)?;
    let inputs = if device.pins > 0 {
        device.pins
    } else {
        device.channels
    };
    ensure!(
        device.channels > 0 && pin < inputs,
        "{} cannot stamp pin {pin} (it has {} pins, numbered from 0)",
        path.display(),
        device.pins
    );
    edges::attempts(wanted, &clock_name(path)).with_context(|| path.display().to_string())?;
    Ok(())
}

/// Finds or adds the one entry for a clock, however its path is spelled.
pub fn entry<'a>(clocks: &'a mut Vec<Phc>, path: &Path) -> &'a mut Phc {
    let canonical = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
    let known = clocks
        .iter()
        .position(|clock| canonical(&clock.path) == canonical(path));
    let index = known.unwrap_or(clocks.len());
    if known.is_none() {
        clocks.push(Phc::new(path));
    }
    &mut clocks[index]
}

impl Phc {
    fn new(path: &Path) -> Self {
        let (map_writer, map) = seqlock(NicMap::default());
        Self {
            path: path.into(),
            map,
            map_writer,
            tracker: NicTracker::default(),
            schedule: ReadSchedule::default(),
            pins: Vec::new(),
            sources: Vec::new(),
        }
    }

    pub(in crate::sources) fn add_pin(&mut self, feed: Feed, number: u32, edges: Edges) {
        self.pins.push(Pin {
            feed,
            number,
            edges,
            channel: None,
            last_activity: clock::raw(),
        });
    }

    pub(super) fn add_source(&mut self, feed: Feed, tai_offset: Option<i32>) {
        self.sources.push(ClockSource {
            feed,
            tai_offset,
            utc_watch: UtcWatch::default(),
            last_sample: Stamp::default(),
        });
    }

    /// Opens the clock and enables its pins now, so that a mistake stops the start.
    pub(in crate::sources) fn into_task(mut self, context: &Arc<SourceContext>) -> Result<Task> {
        let context = context.clone();
        let path = self.path.clone();
        let access = if self.pins.is_empty() {
            Access::Read
        } else {
            Access::ReadWrite
        };
        let pin_feeds = self.pins.iter().map(|pin| pin.feed.clone());
        let source_feeds = self.sources.iter().map(|source| source.feed.clone());
        let feeds: Vec<_> = pin_feeds.chain(source_feeds).collect();
        let opened = open(context.opener(), &path, access);
        let device = match feeds.first() {
            Some(feed) => feed.unless_awaited(opened)?,
            None => Some(opened?),
        };
        if let Some(device) = &device {
            self.begin(device)?;
        }

        let heartbeat = context.watch("phc");
        Ok(Task::new("phc".into(), move || {
            let mut warning = WarnOnce::default();
            let report = |fault: Option<String>| {
                for feed in &feeds {
                    feed.report_fault(fault.clone());
                }
                if feeds.is_empty() {
                    let result = fault.map_or(Ok(()), |text| Err(anyhow!(text)));
                    warning.ok_or_warn("a PTP clock is out of use", result);
                }
            };
            keep_reading(
                device,
                &heartbeat,
                || open(context.opener(), &path, access),
                |device| self.read(device),
                report,
            )
        }))
    }

    fn begin(&mut self, device: &PtpClock) -> Result<()> {
        let (_, method) = device
            .cross_stamp()
            .with_context(|| format!("cannot read {}", self.path.display()))?;
        let path = self.path.display();
        log::info!("{path}: following it by {method} cross-timestamps");
        (0..self.pins.len()).try_for_each(|index| self.enable_pin(device, index))
    }

    fn enable_pin(&mut self, device: &PtpClock, index: usize) -> Result<()> {
        self.pins[index].channel = None;
        let taken_channels: Vec<_> = self.pins.iter().filter_map(|pin| pin.channel).collect();
        let pin = &mut self.pins[index];
        pin.last_activity = clock::raw();
        let (channel, meaning) = edges::attempts(pin.edges, &clock_name(&self.path))
            .and_then(|attempts| enable_any_channel(device, pin.number, &attempts, &taken_channels))
            .with_context(|| {
                format!(
                    "{} cannot stamp pin {} (it has {} pins, numbered from 0)",
                    self.path.display(),
                    pin.number,
                    device.pins
                )
            })?;
        pin.channel = Some(channel);
        let earlier = pin
            .feed
            .update_status(|status| status.pulse_edges.replace(meaning));
        if edges::is_caveat(meaning) && earlier.flatten() != Some(meaning) {
            log::warn!("{}: {meaning}", pin.feed.name);
        }
        Ok(())
    }

    fn read(&mut self, device: &mut PtpClock) -> Result<()> {
        let edge = if self.pins.is_empty() {
            // Any events on the device are another program's, and reading would steal them.
            std::thread::sleep(READ_TIMEOUT);
            None
        } else {
            device
                .next_edge(READ_TIMEOUT)
                .context("the clock is gone")?
        };
        let now = clock::raw();
        // A cross-timestamp after each edge shows whether the clock was stepped before the edge.
        if edge.is_some() || self.schedule.is_due(now, !self.pins.is_empty()) {
            self.schedule.note_read(now);
            self.update_map(device)?;
        }
        let map = *self.map.latest();
        for index in 0..self.pins.len() {
            let pin = &mut self.pins[index];
            if let Some((channel, timestamp)) = edge
                && pin.channel == Some(channel)
            {
                pin.last_activity = now;
                let at = map.to_raw(timestamp);
                if map.is_current(now) && PLAUSIBLE_EDGE_AGE.contains(&now.since(at)) {
                    pin.feed.send(at, SourceEvent::Pulse);
                    self.schedule.note_edge(at);
                }
            } else if pin.channel.is_none() || now.since(pin.last_activity) > PIN_TIMEOUT {
                self.enable_pin(device, index)?;
            }
        }
        Ok(())
    }

    fn update_map(&mut self, device: &PtpClock) -> Result<()> {
        let (cross_stamp, _) = device.cross_stamp().context("the clock is gone")?;
        let map = self.tracker.update(cross_stamp);
        self.map_writer.publish(&map);
        for source in &mut self.sources {
            source.sample_if_due(&cross_stamp, &map, &self.path);
        }
        Ok(())
    }
}

fn clock_name(path: &Path) -> String {
    sysfs::device_attribute(path, "clock_name").unwrap_or_default()
}

/// Returns the channel that will report the pin's edges, and what the granted request means. Some
/// NICs tie each pin to one channel, so every free one is tried.
fn enable_any_channel(
    device: &PtpClock,
    pin: u32,
    attempts: &[Attempt],
    taken: &[u32],
) -> Result<(u32, &'static str)> {
    let mut last_error = anyhow!("the clock has no free channel for it");
    for channel in (0..device.channels).filter(|channel| !taken.contains(channel)) {
        if let Err(error) = device.assign_pin(pin, channel) {
            last_error = error.into();
            continue;
        }
        for &(request, meaning) in attempts {
            match device.enable_channel(channel, request) {
                Ok(()) => return Ok((channel, meaning)),
                Err(error) => last_error = error.into(),
            }
        }
    }
    Err(last_error)
}

impl ClockSource {
    fn sample_if_due(&mut self, cross_stamp: &CrossStamp, map: &NicMap, path: &Path) {
        if cross_stamp.raw.since(self.last_sample) < MIN_SAMPLE_INTERVAL {
            return;
        }
        self.last_sample = cross_stamp.raw;
        if !map.is_current(cross_stamp.raw) {
            let problem = "the clock is not running steadily";
            self.feed.show_problem(Some(problem.into()));
            return;
        }
        let tai = cross_stamp.nic;
        let from_leap_file = || self.feed.context.tai_offset_at(tai.whole_seconds());
        let Some(tai_offset) = self.tai_offset.or_else(from_leap_file) else {
            let problem = "TAI-UTC is not known; set clock.leap_file, or add tai=37";
            self.feed.show_problem(Some(problem.into()));
            return;
        };
        let host = clock::read();
        let ahead_of_host = tai.since(Stamp::new(host.real.nanos()));
        if self.tai_offset.is_none()
            && (self
                .utc_watch
                .looks_like_utc(cross_stamp, ahead_of_host, tai_offset)
                || is_hypervisor_clock(&clock_name(path)))
        {
            self.feed.show_and_log_problem(LOOKS_LIKE_UTC.into());
            return;
        }
        let utc = Stamp::new(tai.plus(-f64::from(tai_offset)).nanos());
        let error = CLOCK_ERROR + cross_stamp.uncertainty;
        self.feed
            .send_sample(Sample::from_reference_clock(cross_stamp.raw, utc, error));
        self.feed.show_problem(None);
    }
}
