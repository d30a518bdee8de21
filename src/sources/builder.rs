//! Opens every configured source through its driver, and prepares the threads that will read them.

use std::sync::Arc;

use anyhow::Result;

use super::context::SourceContext;
use super::driver::{Device, Opened, Setup};
use super::driver_for;
use super::feed::{Events, Feed};
use super::phc::Phc;
use crate::config::Settings;
use crate::config::source::{Source, SourceId};
use crate::workers::listeners::Listeners;

/// The devices that a source opens by path.
pub fn devices(spec: &Source) -> Vec<Device> {
    driver_for(&spec.kind).devices(spec)
}

pub struct SourceBuilder<'a> {
    pub context: &'a Arc<SourceContext>,
    pub settings: &'a Settings,
    pub events: &'a Events,
    pub listeners: &'a Listeners,
    /// The PTP hardware clocks that are already followed for packet timestamps.
    pub clocks: Vec<Phc>,
}

impl SourceBuilder<'_> {
    pub fn open_sources(self) -> Result<Opened> {
        let mut setup = Setup {
            settings: self.settings,
            listeners: self.listeners,
            clocks: self.clocks,
            opened: Opened::default(),
        };
        let has_several = self.settings.source.len() > 1;
        for (id, spec) in SourceId::enumerate(self.settings.numbered_sources()) {
            let feed = Feed::new(self.context, self.events, id, spec.name(), has_several);
            driver_for(&spec.kind).open(&spec, feed, &mut setup)?;
        }
        // The clocks come last, because any source may have added a pin to one.
        let mut opened = setup.opened;
        for clock in setup.clocks {
            opened.tasks.push(clock.into_task(self.context)?);
        }
        Ok(opened)
    }
}
