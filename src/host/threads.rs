//! Starts threads without privileges, and notices when one is stuck.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use caps::Capability;
use crossbeam::utils::CachePadded;

use crate::sys::privileges;

/// A panic ends the process, so a poisoned lock is never seen.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A thread that fails ends the process, so that it is never left half alive.
pub fn spawn(
    name: &str,
    capabilities: &'static [Capability],
    work: impl FnOnce() -> Result<()> + Send + 'static,
) -> Result<JoinHandle<()>> {
    let label = name.to_owned();
    let run = move || {
        if let Err(error) = privileges::keep_only(capabilities).and_then(|()| work()) {
            super::logging::release();
            log::error!("the {label} thread failed: {error:#}");
            std::process::exit(1);
        }
    };
    std::thread::Builder::new()
        .name(name.into())
        .spawn(run)
        .with_context(|| format!("cannot start the {name} thread"))
}

/// A thread is watched for as long as it holds this.
pub struct Heartbeat(Arc<CachePadded<AtomicBool>>);

impl Heartbeat {
    #[inline]
    pub fn beat(&self) {
        self.0.store(true, Relaxed);
    }
}

struct Watched {
    name: String,
    beat: Weak<CachePadded<AtomicBool>>,
    missed: u32,
}

#[derive(Default)]
pub struct Watchdog(Mutex<Vec<Watched>>);

impl Watchdog {
    pub fn watch(&self, name: &str) -> Heartbeat {
        let beat = Arc::default();
        lock(&self.0).push(Watched {
            name: name.into(),
            beat: Arc::downgrade(&beat),
            missed: 0,
        });
        Heartbeat(beat)
    }

    /// Counts rounds and not seconds, so that a pause of the whole process blames nobody.
    pub fn make_round(&self) {
        lock(&self.0).retain_mut(|thread| {
            let Some(beat) = thread.beat.upgrade() else {
                return false;
            };
            thread.missed = if beat.swap(false, Relaxed) {
                0
            } else {
                thread.missed + 1
            };
            true
        });
    }

    pub fn silent_for(&self, rounds: u32) -> Option<String> {
        lock(&self.0)
            .iter()
            .find(|thread| thread.missed >= rounds)
            .map(|thread| thread.name.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_live_thread_that_stops_beating_is_blamed() {
        let watchdog = Watchdog::default();
        let (busy, _stuck) = (watchdog.watch("busy"), watchdog.watch("stuck"));
        drop(watchdog.watch("finished"));
        for _ in 0..3 {
            assert_eq!(watchdog.silent_for(3), None);
            busy.beat();
            watchdog.make_round();
        }
        assert_eq!(watchdog.silent_for(3).as_deref(), Some("stuck"));
    }
}
