//! A driver's channel to the timekeeper, and the read loop that survives an unplugged device.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use crossbeam::channel::Sender;

use super::context::SourceContext;
use crate::config::source::SourceId;
use crate::host::files::Unavailable;
use crate::host::threads::{self, Heartbeat};
use crate::shared::drivers::DriverStatus;
use crate::sys::clock;
use crate::time::sample::Sample;
use crate::time::{Raw, Stamp, Utc};
use crate::timekeeper::{Event, SourceEvent};

/// How long a read may block. Between reads a thread compares the clocks and feeds the watchdog.
pub const READ_TIMEOUT: Duration = Duration::from_millis(100);
/// The longest wait before a device is opened again, in units of `READ_TIMEOUT`.
const MAX_BACKOFF_TICKS: u32 = 20;

/// The timekeeper's queue of events, each with the time at which it happened.
pub type Events = Sender<(Stamp<Raw>, Event)>;

/// A thread that is ready to start once privileges have been dropped.
pub struct Task {
    name: String,
    work: Box<dyn FnOnce() -> Result<()> + Send>,
}

impl Task {
    pub fn new(name: String, work: impl FnOnce() -> Result<()> + Send + 'static) -> Self {
        Self {
            name,
            work: Box::new(work),
        }
    }

    pub fn start(self) -> Result<()> {
        threads::spawn(&self.name, &[], self.work)?;
        Ok(())
    }
}

/// One source's means of sending events and of showing its status.
#[derive(Clone)]
pub struct Feed {
    pub context: Arc<SourceContext>,
    pub id: SourceId,
    pub name: String,
    events: Events,
    is_for_pulse: bool,
    has_other_sources: bool,
}

impl Feed {
    pub fn new(
        context: &Arc<SourceContext>,
        events: &Events,
        id: SourceId,
        name: &str,
        has_other_sources: bool,
    ) -> Self {
        Self {
            context: context.clone(),
            id,
            name: name.into(),
            events: events.clone(),
            is_for_pulse: false,
            has_other_sources,
        }
    }

    /// A name for one of this source's threads, such as `pps-0`.
    pub fn thread_name(&self, prefix: &str) -> String {
        format!("{prefix}-{}", self.id)
    }

    /// A full queue means a flooding device or a stuck timekeeper, so the event is then dropped.
    pub fn send(&self, at: Stamp<Raw>, event: SourceEvent) {
        if self
            .events
            .try_send((at, Event::Source(self.id, event)))
            .is_err()
        {
            self.context.drivers.count_dropped_event();
        }
    }

    pub fn send_sample(&self, sample: Sample<Utc>) {
        self.send(clock::raw(), SourceEvent::Sample(sample));
    }

    /// Tells the timekeeper to discard this source's samples.
    pub fn send_lost(&self) {
        self.send(clock::raw(), SourceEvent::Lost);
    }

    pub fn is_removed(&self) -> bool {
        self.update_status(|status| status.is_removed) == Some(true)
    }

    pub fn update_status<T>(&self, change: impl FnOnce(&mut DriverStatus) -> T) -> Option<T> {
        self.context
            .drivers
            .lock()
            .get_mut(self.id.index())
            .map(change)
    }

    /// Sets the problem that `tockd status` shows. It is not logged, because packets from the
    /// network can cause it and could flood the log.
    pub fn show_problem(&self, problem: Option<String>) {
        self.update_status(|status| status.problem = problem);
    }

    /// Sets the problem that `tockd status` shows, and logs it if it has changed.
    pub fn show_and_log_problem(&self, problem: String) {
        let previous = self.update_status(|status| {
            status.logged_problem = Some(problem.clone());
            status.problem.replace(problem.clone())
        });
        if previous.flatten().as_ref() != Some(&problem) {
            log::warn!("{}: {problem}", self.name);
        }
    }

    /// The same feed, for the thread that reads the source's pulse.
    pub fn for_pulse(&self) -> Self {
        Self {
            is_for_pulse: true,
            ..self.clone()
        }
    }

    /// Sets or clears the fault of this feed's device, which raises an alarm, and logs a change.
    pub fn report_fault(&self, fault: Option<String>) {
        let previous = self.update_status(|status| {
            let slot = if self.is_for_pulse {
                &mut status.pulse_fault
            } else {
                &mut status.device_fault
            };
            std::mem::replace(slot, fault.clone())
        });
        if previous.as_ref() == Some(&fault) {
            return;
        }
        match fault {
            Some(fault) => log::warn!("{}: {fault}", self.name),
            None => log::info!("{}: the device is open again", self.name),
        }
    }

    /// Judges the first attempt to open a device. A mistake stops the start. So does a device that
    /// is absent or in use, unless there are other sources to serve from while it is awaited.
    pub fn unless_awaited<Device>(&self, opened: Result<Device>) -> Result<Option<Device>> {
        match opened {
            Err(error) if error.is::<Unavailable>() && self.has_other_sources => {
                self.report_fault(Some(format!("{error:#}")));
                Ok(None)
            }
            opened => opened.map(Some),
        }
    }

    /// Opens a device now, and makes the thread that reads it. `read` must return within about
    /// `READ_TIMEOUT`.
    pub fn device_task<Device: Send + 'static>(
        self,
        thread_prefix: &str,
        open: impl Fn(&Self) -> Result<Device> + Send + 'static,
        read: impl Fn(&mut Device, &Self) -> Result<()> + Send + 'static,
    ) -> Result<Task> {
        let device = self.unless_awaited(open(&self))?;
        let name = self.thread_name(thread_prefix);
        let heartbeat = self.context.watch(&name);
        Ok(Task::new(name, move || {
            keep_reading(
                device,
                &heartbeat,
                || open(&self),
                |device| read(device, &self),
                |fault| self.report_fault(fault),
            )
        }))
    }
}

/// Reads for ever. A device that fails is closed, and opened again with exponential backoff.
/// `report` gets each failure, and `None` after the first good read that follows.
pub fn keep_reading<Device>(
    mut device: Option<Device>,
    heartbeat: &Heartbeat,
    open: impl Fn() -> Result<Device>,
    mut read: impl FnMut(&mut Device) -> Result<()>,
    mut report: impl FnMut(Option<String>),
) -> ! {
    let mut backoff_ticks = 0;
    loop {
        heartbeat.beat();
        let Some(open_device) = &mut device else {
            backoff_ticks = (2 * backoff_ticks).clamp(1, MAX_BACKOFF_TICKS);
            for _ in 0..backoff_ticks {
                heartbeat.beat();
                std::thread::sleep(READ_TIMEOUT);
            }
            match open() {
                Ok(opened) => device = Some(opened),
                Err(error) => report(Some(format!("{error:#}"))),
            }
            continue;
        };
        if let Err(error) = read(open_device) {
            device = None;
            report(Some(format!("{error:#}; it will be opened again")));
        } else if backoff_ticks > 0 {
            backoff_ticks = 0;
            report(None);
        }
    }
}
