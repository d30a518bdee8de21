//! Adds and removes servers while the daemon runs. Other sources need privileges or mailboxes that
//! only start-up has.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::context::SourceContext;
use super::feed::{Events, Feed, Task};
use super::upstream::UpstreamDriver;
use crate::config::Settings;
use crate::config::source::{Kind, Source, SourceId};
use crate::shared::drivers::DriverStatus;
use crate::sys::clock;
use crate::timekeeper::Event;

/// How long the timekeeper's queue may stay full.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct RunningSources {
    context: Arc<SourceContext>,
    events: Events,
    /// Each source by its number, or `None` once it is removed. No number is given out twice, so
    /// nothing that was learned of one server is taken for another's.
    numbered: Vec<Option<Source>>,
}

/// Changes that are ready to be made.
pub struct Changes {
    added: Vec<(Source, Task)>,
    removed: Vec<SourceId>,
}

impl RunningSources {
    pub fn new(context: Arc<SourceContext>, events: Events, settings: &Settings) -> Self {
        Self {
            context,
            events,
            numbered: settings.numbered_sources().into_iter().map(Some).collect(),
        }
    }

    /// Works out what differs from `settings`, and prepares the new servers. It changes nothing.
    pub fn prepare(&self, settings: &Settings) -> Result<Changes> {
        let mut new = settings.numbered_sources();
        let mut removed = Vec::new();
        for (id, running) in SourceId::enumerate(&self.numbered) {
            match new.iter().position(|spec| Some(spec) == running.as_ref()) {
                Some(index) => drop(new.remove(index)),
                None => removed.extend(running.as_ref().map(|_| id)),
            }
        }
        let mut added = Vec::new();
        for spec in new {
            if let Kind::Ntp(host) = &spec.kind {
                let id = SourceId::new(self.numbered.len() + added.len());
                let feed = Feed::new(&self.context, &self.events, id, spec.name(), true);
                let task = UpstreamDriver { host }.task(&spec, feed, settings)?;
                added.push((spec, task));
            }
        }
        Ok(Changes { added, removed })
    }

    pub fn apply(&mut self, changes: Changes) -> Result<()> {
        for id in changes.removed {
            self.tell_timekeeper(Event::SourceRemoved(id))?;
            self.context.drivers.lock()[id.index()].is_removed = true;
            if let Some(spec) = self.numbered[id.index()].take() {
                log::info!("removed the source {}", spec.name());
            }
        }
        for (spec, task) in changes.added {
            self.tell_timekeeper(Event::SourceAdded(Box::new(spec.clone())))?;
            self.context.drivers.lock().push(DriverStatus::default());
            log::info!("added the source {}", spec.name());
            self.numbered.push(Some(spec));
            task.start()?;
        }
        Ok(())
    }

    fn tell_timekeeper(&self, event: Event) -> Result<()> {
        let sent = self
            .events
            .send_timeout((clock::raw(), event), QUEUE_TIMEOUT);
        sent.ok()
            .context("the timekeeper is too busy; reload again")
    }
}
