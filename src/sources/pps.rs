//! Reads the timestamps of edges from a kernel PPS device.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use super::feed::{Feed, READ_TIMEOUT, Task};
use crate::config::source::{Edge, Source};
use crate::host::files::{self, Unavailable};
use crate::host::sysfs;
use crate::refclock::names_usb_port;
use crate::sys::clock;
use crate::sys::opener::{Access, Opener};
use crate::sys::pps::PpsDevice;
use crate::time::host::ClockHistory;
use crate::timekeeper::SourceEvent;

/// How long udev gets to grant us a new device, in units of `READ_TIMEOUT`.
const UDEV_WAIT_TICKS: u32 = 20;

/// Which edges of a pulse are sent to the timekeeper.
#[derive(Clone, Copy, PartialEq)]
pub enum Edges {
    /// Whichever the device captures. The timekeeper works out which is on time.
    Any,
    Only(Edge),
    /// Both, because the pulse's width carries the data.
    Both,
}

impl Edges {
    pub fn of(spec: &Source) -> Self {
        spec.edge.map_or(Self::Any, Self::Only)
    }

    pub fn includes(self, edge: Edge) -> bool {
        match self {
            Self::Any | Self::Both => true,
            Self::Only(wanted) => wanted == edge,
        }
    }

    /// Whether the device must be told to capture the clear edge, which is off by default.
    fn requires_clear(self) -> bool {
        matches!(self, Self::Both | Self::Only(Edge::Clear))
    }
}

pub enum PpsLocation {
    Device(PathBuf),
    /// The device that the PPS line discipline makes for this serial port's DCD line.
    DcdOf(PathBuf),
}

impl PpsLocation {
    fn find_device(&self, opener: &Opener) -> Result<PathBuf> {
        match self {
            Self::Device(path) => Ok(path.clone()),
            Self::DcdOf(port) => {
                let path = dcd_device(port).with_context(|| {
                    Unavailable(format!(
                        "there is no PPS device for {} until that port is open",
                        port.display()
                    ))
                })?;
                wait_for_udev(opener, &path);
                Ok(path)
            }
        }
    }
}

/// Finds the PPS device whose `path` attribute in sysfs names this serial port.
fn dcd_device(port: &Path) -> Option<PathBuf> {
    let port = fs::canonicalize(port).ok()?;
    let belongs_to_port = |entry: &fs::DirEntry| {
        fs::read_to_string(entry.path().join("path"))
            .is_ok_and(|path| Path::new(path.trim()) == port)
    };
    let entries = fs::read_dir("/sys/class/pps").ok()?.flatten();
    let entry = entries.filter(belongs_to_port).last()?;
    Some(Path::new("/dev").join(entry.file_name()))
}

/// A DCD line's device has only just been made, and udev takes a moment to set its permissions.
fn wait_for_udev(opener: &Opener, path: &Path) {
    for _ in 0..UDEV_WAIT_TICKS {
        if opener.open(path, Access::Read).is_ok() {
            return;
        }
        std::thread::sleep(READ_TIMEOUT);
    }
}

fn open_device(opener: &Opener, path: &Path, edges: Edges) -> Result<PpsDevice> {
    let file = files::open(opener, path, Access::Read)?;
    let device = PpsDevice::new(file).map_err(|error| {
        anyhow!(
            "{} is not a PPS device: {error}; name one such as /dev/pps0",
            path.display()
        )
    })?;
    ensure!(
        !edges.requires_clear() || device.can_capture_both_edges()?,
        "{} captures only one edge; for a GPIO, choose it with assert_falling_edge",
        path.display()
    );
    Ok(device)
}

pub fn verify(path: &Path, edges: Edges) -> Result<()> {
    open_device(&Opener::default(), path, edges).map(drop)
}

pub fn task(feed: Feed, location: PpsLocation, edges: Edges) -> Result<Task> {
    let open = move |feed: &Feed| PpsReader::open(feed, &location, edges);
    feed.device_task("pps", open, PpsReader::read)
}

struct PpsReader {
    device: PpsDevice,
    history: ClockHistory,
    edges: Edges,
}

impl PpsReader {
    fn open(feed: &Feed, location: &PpsLocation, edges: Edges) -> Result<Self> {
        let opener = feed.context.opener();
        let path = location.find_device(opener)?;
        let device = open_device(opener, &path, edges)?;
        if edges.requires_clear() {
            device.capture_both_edges().with_context(|| {
                format!("cannot capture the falling edge on {}", path.display())
            })?;
        }
        // gpsd and ldattach make a PPS device of a port's DCD line, and its `path` names the port.
        if sysfs::device_attribute(&path, "path").is_some_and(|port| names_usb_port(port.as_ref()))
        {
            feed.send(clock::raw(), SourceEvent::Usb);
        }
        Ok(Self {
            device,
            history: ClockHistory::default(),
            edges,
        })
    }

    fn read(&mut self, feed: &Feed) -> Result<()> {
        let [assert, clear] = self
            .device
            .edges(READ_TIMEOUT)
            .context("the PPS device is gone")?;
        self.history.observe(clock::read());
        let mut timestamps = Vec::new();
        for (edge, timestamp) in [(Edge::Assert, assert), (Edge::Clear, clear)] {
            if let Some(timestamp) = timestamp
                && self.edges.includes(edge)
            {
                timestamps.extend(self.history.to_raw(timestamp));
            }
        }
        timestamps.sort();
        for at in timestamps {
            feed.send(at, SourceEvent::Pulse);
        }
        Ok(())
    }
}
