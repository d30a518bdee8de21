//! The drivers for gpsd's two outputs: a SOCK socket and an SHM segment.

use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{SocketAddr as UnixAddress, UnixDatagram};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::driver::{CheckAction, Device, Driver, Setup};
use super::feed::{Feed, READ_TIMEOUT, Task};
use super::pulse_input::{self, NO_PORT};
use crate::config::Settings;
use crate::config::source::Source;
use crate::host::files::{self, Unavailable};
use crate::refclock::gpsd::{Comparison, ShmRecord, SockSample};
use crate::sys::clock;
use crate::sys::shm::Segment;
use crate::time::host::ClockHistory;
use crate::time::sample::Sample;
use crate::timekeeper::SourceEvent;

/// This is longer than a SOCK sample, so that an oversized datagram is not mistaken for one.
const DATAGRAM_BUFFER: usize = 64;

pub struct SockDriver<'a> {
    pub path: &'a Path,
}

impl Driver for SockDriver<'_> {
    fn devices(&self, spec: &Source) -> Vec<Device> {
        spec.pps.iter().filter_map(pulse_input::device).collect()
    }

    fn check_action(&self) -> CheckAction<'_> {
        CheckAction::Nothing
    }

    fn verify(&self, spec: &Source, _: &Settings) -> Result<()> {
        verify_socket(self.path)?;
        pulse_input::verify_pps_option(spec)
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        pulse_input::open_pps_option(spec, Path::new(NO_PORT), &feed, setup)?;
        setup.add_task(sock_task(feed, self.path, SockUse::Samples)?);
        Ok(())
    }
}

/// What is taken from the datagrams of a SOCK socket.
#[derive(Clone, Copy, PartialEq)]
pub enum SockUse {
    /// The whole time, for a source of its own.
    Samples,
    /// Only the instants of the pulses, for `pps=sock:` and `pps:sock:`.
    Pulses,
}

pub fn sock_task(feed: Feed, path: &Path, usage: SockUse) -> Result<Task> {
    let path = path.to_owned();
    let open = move |_: &Feed| SockReader::bind(&path, usage);
    feed.device_task("sock", open, SockReader::read)
}

struct SockReader {
    socket: UnixDatagram,
    history: ClockHistory,
    usage: SockUse,
}

impl SockReader {
    fn bind(path: &Path, usage: SockUse) -> Result<Self> {
        verify_socket(path)?;
        let _ = fs::remove_file(path);
        let socket = UnixDatagram::bind(path).with_context(|| {
            format!(
                "cannot make the socket {}, whose folder must exist and be writable",
                path.display()
            )
        })?;
        socket.set_read_timeout(Some(READ_TIMEOUT))?;
        Ok(Self {
            socket,
            history: ClockHistory::default(),
            usage,
        })
    }

    fn read(&mut self, feed: &Feed) -> Result<()> {
        let mut datagram = [0; DATAGRAM_BUFFER];
        let received = self.socket.recv(&mut datagram);
        self.history.observe(clock::read());
        let Ok(length) = received else {
            return Ok(());
        };
        let Some(sample) = SockSample::parse(&datagram[..length]) else {
            let problem = "the socket got something other than a SOCK sample";
            feed.show_problem(Some(problem.into()));
            return Ok(());
        };
        if self.usage == SockUse::Pulses {
            if let Some(at) = self.history.to_raw(sample.pulse()) {
                feed.show_problem(None);
                feed.send(at, SourceEvent::Pulse);
            }
        } else if sample.is_pulse {
            let problem =
                "the socket gives only pulses; name it as pps:sock:PATH, or in a source's pps=";
            feed.show_problem(Some(problem.into()));
        } else {
            send_comparison(feed, &self.history, sample);
        }
        Ok(())
    }
}

/// Checks that a socket can be made at `path`, where only one that an earlier run left may be.
pub fn verify_socket(path: &Path) -> Result<()> {
    UnixAddress::from_pathname(path)
        .with_context(|| format!("{} is too long a path for a socket", path.display()))?;
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure!(
            existing.file_type().is_socket(),
            "{} exists and is not a socket; name another path",
            path.display()
        );
        ensure!(
            UnixDatagram::unbound()?.connect(path).is_err(),
            Unavailable(format!(
                "{} is in use by another program; stop it",
                path.display()
            ))
        );
    }
    files::require_writable(path).context("cannot make the socket")
}

fn cannot_attach(unit: u8) -> String {
    format!("cannot attach SHM unit {unit}, which is usually for root alone")
}

pub struct ShmDriver {
    pub unit: u8,
}

impl Driver for ShmDriver {
    fn devices(&self, spec: &Source) -> Vec<Device> {
        spec.pps.iter().filter_map(pulse_input::device).collect()
    }

    fn check_action(&self) -> CheckAction<'_> {
        CheckAction::Nothing
    }

    fn verify(&self, spec: &Source, _: &Settings) -> Result<()> {
        Segment::verify(self.unit).with_context(|| cannot_attach(self.unit))?;
        pulse_input::verify_pps_option(spec)
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        pulse_input::open_pps_option(spec, Path::new(NO_PORT), &feed, setup)?;
        let unit = self.unit;
        let open = move |_: &Feed| ShmReader::attach(unit);
        setup.add_task(feed.device_task("shm", open, ShmReader::read)?);
        Ok(())
    }
}

struct ShmReader {
    segment: Segment,
    history: ClockHistory,
}

impl ShmReader {
    fn attach(unit: u8) -> Result<Self> {
        let segment = Segment::attach(unit).with_context(|| cannot_attach(unit))?;
        Ok(Self {
            segment,
            history: ClockHistory::default(),
        })
    }

    fn read(&mut self, feed: &Feed) -> Result<()> {
        std::thread::sleep(READ_TIMEOUT);
        let record: Option<ShmRecord> =
            self.segment.take().map(|words| zerocopy::transmute!(words));
        self.history.observe(clock::read());
        if let Some(comparison) = record.and_then(|record| record.comparison()) {
            send_comparison(feed, &self.history, comparison);
        }
        Ok(())
    }
}

/// Sends a comparison as a sample, if its CLOCK_REALTIME timestamp can be mapped to the raw clock.
fn send_comparison(feed: &Feed, history: &ClockHistory, comparison: Comparison) {
    if let Some(at) = history.to_raw(comparison.host) {
        feed.show_problem(None);
        feed.send_sample(Sample {
            leap_warning: comparison.leap_warning,
            ..Sample::from_reference_clock(at, comparison.time, comparison.error)
        });
    }
}
