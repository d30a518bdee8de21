//! PTP hardware clocks (PHCs): the driver for `phc:` sources, and the thread that tracks a clock.

mod edges;
mod schedule;
mod timescale;
mod tracking;

use std::path::Path;

use anyhow::Result;

pub use self::tracking::{Phc, entry, open, verify_pin};
use super::driver::{CheckAction, Device, Driver, Setup};
use super::feed::Feed;
use crate::config::Settings;
use crate::config::source::Source;
use crate::sys::opener::{Access, Opener};

pub(super) struct PhcDriver<'a> {
    pub path: &'a Path,
}

impl Driver for PhcDriver<'_> {
    fn devices(&self, _: &Source) -> Vec<Device> {
        vec![(self.path.into(), Access::Read)]
    }

    fn check_action(&self) -> CheckAction<'_> {
        CheckAction::Nothing
    }

    fn verify(&self, _: &Source, _: &Settings) -> Result<()> {
        open(&Opener::default(), self.path, Access::Read).map(drop)
    }

    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()> {
        entry(&mut setup.clocks, self.path).add_source(feed, spec.tai_offset);
        Ok(())
    }
}
