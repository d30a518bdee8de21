//! The driver for `system` and `local`. It opens nothing, because the timekeeper's own thread
//! reads the host's clock.

use anyhow::Result;

use super::driver::{CheckAction, Device, Driver, Setup};
use super::feed::Feed;
use crate::config::Settings;
use crate::config::source::Source;

pub struct HostClockDriver;

impl Driver for HostClockDriver {
    fn devices(&self, _: &Source) -> Vec<Device> {
        Vec::new()
    }

    fn check_action(&self) -> CheckAction<'_> {
        CheckAction::Nothing
    }

    fn verify(&self, _: &Source, _: &Settings) -> Result<()> {
        Ok(())
    }

    fn open(&self, _: &Source, _: Feed, _: &mut Setup<'_>) -> Result<()> {
        Ok(())
    }
}
