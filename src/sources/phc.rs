//! Follows one PTP clock: publishes its map, and reads its pins and its time for the sources that use it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};

use super::feed::{Feed, READ_TIMEOUT, Task, keep_reading};
use crate::host::files;
use crate::host::logging::WarnOnce;
use crate::live::Live;
use crate::sys::clock;
use crate::sys::opener::{Access, Opener};
use crate::sys::ptp::PtpClock;
use crate::time::nic_clock::{CrossStamp, NicMap, NicTracker};
use crate::time::sample::Sample;
use crate::time::seqlock::{Reader, Writer, seqlock};
use crate::time::{Raw, Stamp};
use crate::timekeeper::Event;

const READING_INTERVAL: f64 = 0.19;
/// A reset of the card silently switches its pins off, so a quiet pin is asked for again.
const PIN_PATIENCE: f64 = 5.0;

struct Pin {
    feed: Feed,
    number: u32,
    /// Rising, falling.
    edges: [bool; 2],
    channel: Option<u32>,
    last_heard: Stamp<Raw>,
}

/// A source that takes the clock's own time, with TAI-UTC if the operator gave it.
struct Follower {
    feed: Feed,
    tai_offset: Option<i32>,
    last_sample: Stamp<Raw>,
}

pub struct Phc {
    pub path: PathBuf,
    pub map: Reader<NicMap>,
    writer: Writer<NicMap>,
    tracker: NicTracker,
    last_reading: Stamp<Raw>,
    pins: Vec<Pin>,
    followers: Vec<Follower>,
}

pub fn open(opener: &Opener, path: &Path, access: Access) -> Result<PtpClock> {
    PtpClock::new(files::open(opener, path, access)?)
        .ok()
        .with_context(|| {
            format!(
                "{} is not a PTP clock; `ethtool -T` names a card's",
                path.display()
            )
        })
}

/// The one entry for a clock, however its path is spelled.
pub fn entry<'a>(clocks: &'a mut Vec<Phc>, path: &Path) -> &'a mut Phc {
    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
    let index = clocks
        .iter()
        .position(|clock| real(&clock.path) == real(path))
        .unwrap_or_else(|| {
            let (writer, map) = seqlock(NicMap::default());
            clocks.push(Phc {
                path: path.into(),
                map,
                writer,
                tracker: NicTracker::default(),
                last_reading: Stamp::default(),
                pins: Vec::new(),
                followers: Vec::new(),
            });
            clocks.len() - 1
        });
    &mut clocks[index]
}

impl Phc {
    pub(super) fn add_pin(&mut self, feed: Feed, number: u32, edges: [bool; 2]) {
        self.pins.push(Pin {
            feed,
            number,
            edges,
            channel: None,
            last_heard: clock::raw(),
        });
    }

    pub(super) fn add_follower(&mut self, feed: Feed, tai_offset: Option<i32>) {
        self.followers.push(Follower {
            feed,
            tai_offset,
            last_sample: Stamp::default(),
        });
    }

    pub fn task(mut self, live: &Arc<Live>) -> Result<Task> {
        let (live, path) = (live.clone(), self.path.clone());
        let access = if self.pins.is_empty() {
            Access::Read
        } else {
            Access::ReadWrite
        };
        let device = open(&live.opener, &path, access)?;
        (0..self.pins.len()).try_for_each(|index| self.request_pin(&device, index))?;
        let (_, method) = device
            .cross_stamp()
            .with_context(|| format!("cannot read {}", path.display()))?;
        log::info!(
            "{}: following it by {method} cross-timestamps",
            path.display()
        );
        let heartbeat = live.watchdog.watch("phc");
        Ok(Task::new("phc".into(), move || {
            let mut warning = WarnOnce::default();
            let report = |problem: Option<String>| {
                _ = warning.note(
                    "a PTP clock is out of use",
                    problem.map_or(Ok(()), |text| Err(anyhow!(text))),
                )
            };
            keep_reading(
                device,
                &heartbeat,
                || open(&live.opener, &path, access),
                |device| self.read(device),
                report,
            )
        }))
    }

    fn request_pin(&mut self, device: &PtpClock, index: usize) -> Result<()> {
        self.pins[index].channel = None;
        let taken: Vec<_> = self.pins.iter().filter_map(|pin| pin.channel).collect();
        let pin = &mut self.pins[index];
        pin.last_heard = clock::raw();
        let channel = device.stamp_edges(pin.number, pin.edges, &taken);
        pin.channel = Some(channel.with_context(|| {
            format!(
                "{} cannot stamp pin {} (it has {} pins, numbered from 0)",
                self.path.display(),
                pin.number,
                device.pins
            )
        })?);
        Ok(())
    }

    fn read(&mut self, device: &mut PtpClock) -> Result<()> {
        // Events that we did not ask for are another program's.
        let edge = if self.pins.is_empty() {
            std::thread::sleep(READ_TIMEOUT);
            None
        } else {
            device
                .next_edge(READ_TIMEOUT)
                .context("the clock is gone")?
        };
        let now = clock::raw();
        // A reading after each edge shows whether the clock was stepped before it.
        if edge.is_some() || now.since(self.last_reading) >= READING_INTERVAL {
            self.last_reading = now;
            let (reading, _) = device.cross_stamp().context("the clock is gone")?;
            let map = self.tracker.update(reading);
            self.writer.publish(&map);
            self.followers
                .iter_mut()
                .for_each(|follower| follower.sample(&reading, &map));
        }
        let map = *self.map.latest();
        for index in 0..self.pins.len() {
            let pin = &mut self.pins[index];
            if let Some((_, stamp)) = edge.filter(|(channel, _)| Some(*channel) == pin.channel) {
                pin.last_heard = now;
                let at = map.to_raw(stamp);
                if map.is_current(now) && (-0.001..1.0).contains(&now.since(at)) {
                    pin.feed.send(at, Event::Pulse(pin.feed.index));
                }
            } else if now.since(pin.last_heard) > PIN_PATIENCE {
                self.request_pin(device, index)?;
            }
        }
        Ok(())
    }
}

impl Follower {
    fn sample(&mut self, reading: &CrossStamp, map: &NicMap) {
        if reading.raw.since(self.last_sample) < 1.0 - READING_INTERVAL / 2.0 {
            return;
        }
        self.last_sample = reading.raw;
        let tai = reading.nic.whole_seconds();
        let listed = || {
            self.feed
                .live
                .leap_table
                .load()
                .as_ref()
                .and_then(|table| table.tai_offset(tai - i64::from(table.tai_offset(tai)?)))
        };
        let problem = match self.tai_offset.or_else(listed) {
            _ if !map.is_current(reading.raw) => "the clock is not running steadily",
            None => "TAI-UTC is not known; set clock.leap_file, or add tai=37",
            Some(offset) => {
                let time = Stamp::new(reading.nic.plus(-f64::from(offset)).nanos());
                self.feed.send(
                    clock::raw(),
                    Event::Sample(
                        self.feed.index,
                        Sample::direct(reading.raw, time, 2e-6 + reading.doubt),
                    ),
                );
                return self.feed.show_problem(None);
            }
        };
        self.feed.show_problem(Some(problem.into()));
    }
}
