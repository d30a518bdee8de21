//! A reader's line to the timekeeper, and its way of outliving a device.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use crossbeam::channel::Sender;

use crate::host::threads::{self, Heartbeat, lock};
use crate::live::{Link, Live};
use crate::time::{Raw, Stamp};
use crate::timekeeper::Event;

/// How long a reader waits for its device before it looks at the clocks again.
pub const READ_TIMEOUT: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF_TICKS: u32 = 20;

pub type Events = Sender<(Stamp<Raw>, Event)>;

type Work = Box<dyn FnOnce() -> Result<()> + Send>;

/// A thread that is ready to start, once root has been given up.
pub struct Task(String, Work);

impl Task {
    pub fn new(name: String, work: impl FnOnce() -> Result<()> + Send + 'static) -> Self {
        Self(name, Box::new(work))
    }

    pub fn start(self) -> Result<()> {
        threads::spawn(&self.0, &[], self.1).map(drop)
    }
}

#[derive(Clone)]
pub struct Feed {
    pub live: Arc<Live>,
    pub events: Events,
    pub index: usize,
    pub name: String,
}

impl Feed {
    /// A full queue means a flooding device or a stuck timekeeper, and the event is dropped.
    pub fn send(&self, at: Stamp<Raw>, event: Event) {
        let _ = self.events.try_send((at, event));
    }

    pub fn update_link<T>(&self, change: impl FnOnce(&mut Link) -> T) -> Option<T> {
        lock(&self.live.links).get_mut(self.index).map(change)
    }

    /// For `status`, and not for the log: packets from the network can cause these.
    pub fn show_problem(&self, problem: Option<String>) {
        self.update_link(|link| link.problem = problem);
    }

    pub fn show_and_log(&self, problem: Option<String>) {
        if self.update_link(|link| std::mem::replace(&mut link.problem, problem.clone()))
            != Some(problem.clone())
        {
            match problem {
                Some(problem) => log::warn!("{}: {problem}", self.name),
                None => log::info!("{}: the device is open again", self.name),
            }
        }
    }

    /// Opens a device now, so that a mistake stops the start, and reads it from a thread later.
    /// `read` must return within about `READ_TIMEOUT`.
    pub fn device_task<Device: Send + 'static>(
        self,
        kind: &str,
        open: impl Fn(&Self) -> Result<Device> + Send + 'static,
        read: impl Fn(&Self, &mut Device) -> Result<()> + Send + 'static,
    ) -> Result<Task> {
        let (device, name) = (open(&self)?, format!("{kind}-{}", self.index));
        let heartbeat = self.live.watchdog.watch(&name);
        Ok(Task::new(name, move || {
            keep_reading(
                device,
                &heartbeat,
                || open(&self),
                |device| read(&self, device),
                |problem| self.show_and_log(problem),
            )
        }))
    }
}

/// Reads for ever. A device that fails is closed, and opened again by its path.
pub fn keep_reading<Device>(
    mut device: Device,
    heartbeat: &Heartbeat,
    open: impl Fn() -> Result<Device>,
    mut read: impl FnMut(&mut Device) -> Result<()>,
    mut report: impl FnMut(Option<String>),
) -> ! {
    let mut backoff = 0;
    loop {
        heartbeat.beat();
        let Err(error) = read(&mut device) else {
            if std::mem::take(&mut backoff) > 0 {
                report(None);
            }
            continue;
        };
        drop(device);
        report(Some(format!("{error:#}; it will be opened again")));
        device = loop {
            backoff = (2 * backoff).clamp(1, LONGEST_BACKOFF_TICKS);
            for _ in 0..backoff {
                heartbeat.beat();
                std::thread::sleep(READ_TIMEOUT);
            }
            match open() {
                Ok(device) => break device,
                Err(error) => report(Some(format!("{error:#}"))),
            }
        };
    }
}
