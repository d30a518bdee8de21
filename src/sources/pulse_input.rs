//! Opens a pulse input of any type, and is the driver for modules whose only output is pulses.

use std::path::Path;

use anyhow::Result;

use super::driver::{CheckAction, Device, Driver, Setup};
use super::feed::Feed;
use super::gpsd::{self, SockUse};
use super::phc;
use super::pps::{self, Edges, PpsLocation};
use crate::config::Settings;
use crate::config::source::{Pps, Source};
use crate::sys::opener::Access;

/// Stands for the serial port of a source that has none, and so cannot have named `Pps::Dcd`.
pub const NO_PORT: &str = "";

/// The device that a pulse input opens by a configured path, if there is one.
pub fn device(input: &Pps) -> Option<Device> {
    match input {
        Pps::Device(path) => Some((path.clone(), Access::Read)),
        Pps::Pin { clock, .. } => Some((clock.clone(), Access::ReadWrite)),
        Pps::Dcd | Pps::Sock(_) => None,
    }
}

pub fn verify_pps_option(spec: &Source) -> Result<()> {
    spec.pps
        .as_ref()
        .map_or(Ok(()), |input| verify(input, Edges::of(spec)))
}

fn verify(input: &Pps, edges: Edges) -> Result<()> {
    match input {
        Pps::Device(path) => pps::verify(path, edges),
        Pps::Dcd => Ok(()),
        Pps::Sock(path) => gpsd::verify_socket(path),
        Pps::Pin { clock, pin } => phc::verify_pin(clock, *pin, edges),
    }
}

/// Opens the input that a source's `pps` option names, if it has one.
pub fn open_pps_option(
    spec: &Source,
    port: &Path,
    feed: &Feed,
    setup: &mut Setup<'_>,
) -> Result<()> {
    match &spec.pps {
        Some(input) => open(input, port, Edges::of(spec), feed.for_pulse(), setup),
        None => Ok(()),
    }
}

/// Has `feed` get the input's edges. `port` is the serial port that `Pps::Dcd` refers to.
fn open(input: &Pps, port: &Path, edges: Edges, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
    match input {
        Pps::Device(path) => {
            setup.add_task(pps::task(feed, PpsLocation::Device(path.clone()), edges)?);
        }
        Pps::Dcd => setup.add_task(pps::task(feed, PpsLocation::DcdOf(port.into()), edges)?),
        Pps::Sock(path) => setup.add_task(gpsd::sock_task(feed, path, SockUse::Pulses)?),
        Pps::Pin { clock, pin } => phc::entry(&mut setup.clocks, clock).add_pin(feed, *pin, edges),
    }
    Ok(())
}

/// The driver for a source whose only output is pulses.
pub struct PulseDriver<'a> {
    pub input: &'a Pps,
    /// Whether the time is coded in the widths of the pulses, as for WWVB.
    pub is_coded: bool,
}

impl PulseDriver<'_> {
    fn edges(&self, spec: &Source) -> Edges {
        if self.is_coded {
            Edges::Both
        } else {
            Edges::of(spec)
        }
    }
}

impl Driver for PulseDriver<'_> {
    fn devices(&self, _: &Source) -> Vec<Device> {
        device(self.input).into_iter().collect()
    }

    fn check_action(&self) -> CheckAction<'_> {
        CheckAction::Nothing
    }

    fn verify(&self, spec: &Source, _: &Settings) -> Result<()> {
        verify(self.input, self.edges(spec))
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        open(
            self.input,
            Path::new(NO_PORT),
            self.edges(spec),
            feed,
            setup,
        )
    }
}
