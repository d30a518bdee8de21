//! Starts threads with only the capabilities that they need, and notices when one is stuck.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use caps::Capability;
use crossbeam::utils::CachePadded;

use crate::sys::privileges;

/// Locks `mutex`. A panic ends the process, so a poisoned lock is never seen.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work` on a new thread that keeps only `capabilities`. If `work` fails the whole process
/// exits, so that the server is never left half alive.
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

/// A thread's sign of life to the `Watchdog`, which watches the thread until this is dropped.
pub struct Heartbeat(Arc<CachePadded<AtomicBool>>);

impl Heartbeat {
    #[inline]
    pub fn beat(&self) {
        self.0.store(true, Relaxed);
    }
}

struct Watched {
    name: String,
    /// Set by the thread, and cleared by each round.
    beat: Weak<CachePadded<AtomicBool>>,
    /// How many rounds in a row have found no beat.
    missed_rounds: u32,
}

/// Finds threads that have stopped beating.
#[derive(Default)]
pub struct Watchdog(Mutex<Vec<Watched>>);

impl Watchdog {
    pub fn watch(&self, name: &str) -> Heartbeat {
        let beat = Arc::default();
        lock(&self.0).push(Watched {
            name: name.into(),
            beat: Arc::downgrade(&beat),
            missed_rounds: 0,
        });
        Heartbeat(beat)
    }

    /// Checks and clears every thread's beat. Silence is counted in rounds and not in seconds, so
    /// that a pause of the whole process makes no thread look stuck.
    pub fn check(&self) {
        lock(&self.0).retain_mut(|thread| {
            let Some(beat) = thread.beat.upgrade() else {
                return false;
            };
            if beat.swap(false, Relaxed) {
                thread.missed_rounds = 0;
            } else {
                thread.missed_rounds += 1;
            }
            true
        });
    }

    /// The name of a thread that has missed at least `rounds` in a row, if there is one.
    pub fn stuck_thread(&self, rounds: u32) -> Option<String> {
        lock(&self.0)
            .iter()
            .find(|thread| thread.missed_rounds >= rounds)
            .map(|thread| thread.name.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_live_thread_that_stops_beating_is_blamed() {
        let watchdog = Watchdog::default();
        let busy = watchdog.watch("busy");
        let _stuck = watchdog.watch("stuck");
        drop(watchdog.watch("finished"));
        for _ in 0..3 {
            assert_eq!(watchdog.stuck_thread(3), None);
            busy.beat();
            watchdog.check();
        }
        assert_eq!(watchdog.stuck_thread(3).as_deref(), Some("stuck"));
    }
}
