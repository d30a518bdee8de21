//! Reads edges from a PPS device.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::feed::{Feed, READ_TIMEOUT, Task};
use crate::config::source::Edge;
use crate::host::files;
use crate::sys::clock;
use crate::sys::opener::Access;
use crate::sys::pps::PpsDevice;
use crate::time::host::Bridge;
use crate::timekeeper::Event;

pub enum Place {
    Device(PathBuf),
    CarrierOf(PathBuf),
}

impl Place {
    fn device(&self) -> Result<PathBuf> {
        match self {
            Self::Device(path) => Ok(path.clone()),
            Self::CarrierOf(tty) => carrier_device(tty).with_context(|| {
                format!(
                    "the kernel made no PPS device for {}; run `modprobe pps_ldisc`",
                    tty.display()
                )
            }),
        }
    }
}

fn carrier_device(tty: &Path) -> Option<PathBuf> {
    let tty = fs::canonicalize(tty).ok()?;
    let is_its = |entry: &fs::DirEntry| {
        fs::read_to_string(entry.path().join("path"))
            .is_ok_and(|path| Path::new(path.trim()) == tty)
    };
    Some(
        Path::new("/dev").join(
            fs::read_dir("/sys/class/pps")
                .ok()?
                .flatten()
                .filter(is_its)
                .last()?
                .file_name(),
        ),
    )
}

/// With no `edge`, both are passed on and the timekeeper chooses.
pub fn task(feed: Feed, place: Place, edge: Option<Edge>, needs_both: bool) -> Result<Task> {
    let open = move |feed: &Feed| {
        let path = place.device()?;
        // A carrier line's device is new, and udev takes a moment to grant it to us.
        let is_awaited = || {
            matches!(place, Place::CarrierOf(_))
                && feed.live.opener.open(&path, Access::Read).is_err()
        };
        (0..20)
            .take_while(|_| is_awaited())
            .for_each(|_| std::thread::sleep(READ_TIMEOUT));
        let device = PpsDevice::new(files::open(&feed.live.opener, &path, Access::Read)?).ok();
        let device = device.with_context(|| {
            format!(
                "{} is not a PPS device; name one such as /dev/pps0",
                path.display()
            )
        })?;
        if needs_both || edge == Some(Edge::Clear) {
            device.capture_both_edges().with_context(|| {
                format!("cannot capture the falling edge on {}", path.display())
            })?;
        }
        Ok((device, Bridge::default()))
    };
    let read = move |feed: &Feed, (device, bridge): &mut (PpsDevice, Bridge)| {
        let edges = device
            .edges(READ_TIMEOUT)
            .context("the PPS device is gone")?;
        bridge.observe(clock::read());
        let wanted = edges
            .into_iter()
            .zip([Edge::Assert, Edge::Clear])
            .filter(|(_, kind)| edge.is_none_or(|edge| edge == *kind));
        let mut stamps: Vec<_> = wanted
            .filter_map(|(stamp, _)| bridge.to_raw(stamp?))
            .collect();
        stamps.sort();
        stamps
            .into_iter()
            .for_each(|at| feed.send(at, Event::Pulse(feed.index)));
        Ok(())
    };
    feed.device_task("pps", open, read)
}
