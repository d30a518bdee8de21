//! Steers the host's clock to the served one, for `clock.steer_host`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use caps::Capability;

use crate::host::threads::{self, Watchdog};
use crate::shared::reports::SharedReport;
use crate::shared::served_clock::ServedClock;
use crate::shared::stop_flag::StopFlag;
use crate::sys::clock::{self, Steering};
use crate::text::duration;
use crate::time::calendar::DAY;
use crate::time::nanos;

const UPDATE_INTERVAL: Duration = Duration::from_millis(500);
/// The time constant, in seconds, with which an offset is slewed away.
const TIME_CONSTANT: f64 = 4.0;
/// The fastest slew, as a fraction of the clock's rate.
const MAX_SLEW: f64 = 400e-6;

/// What the thread that steers is handed.
pub struct HostClockContext {
    pub clock: ServedClock,
    pub report: SharedReport,
    pub stop_flag: StopFlag,
    pub watchdog: Arc<Watchdog>,
}

/// Starts the thread that steers. An offset above `step_threshold` seconds is stepped, not slewed.
pub fn spawn(context: HostClockContext, step_threshold: f64) -> Result<()> {
    let heartbeat = context.watchdog.watch("host-clock");
    let mut host_clock = HostClock {
        context,
        step_threshold,
        is_steering: false,
    };
    let run = move || {
        loop {
            std::thread::sleep(UPDATE_INTERVAL);
            heartbeat.beat();
            host_clock
                .update()
                .context("cannot steer the host's clock")?;
        }
    };
    threads::spawn("host-clock", &[Capability::CAP_SYS_TIME], run)?;
    Ok(())
}

struct HostClock {
    context: HostClockContext,
    step_threshold: f64,
    /// Whether the kernel is running at a rate of ours that includes a slew.
    is_steering: bool,
}

impl HostClock {
    fn update(&mut self) -> std::io::Result<()> {
        let snapshot = self.context.clock.snapshot();
        let report = self.context.report.load();
        let now = clock::read();
        let reading = snapshot.read(now.raw);
        if !reading.is_synchronised() || self.context.stop_flag.is_set() {
            // A slew that was left running would carry the clock off.
            if self.is_steering {
                self.is_steering = false;
                clock::stop_steering(snapshot.frequency())?;
            }
            return Ok(());
        }

        let mut offset = reading.time.since(now.real.as_utc());
        if offset.abs() > self.step_threshold {
            // The kernel applies a leap second a tick late, which is no reason to step.
            if is_around_midnight(reading.time.whole_seconds()) {
                return Ok(());
            }
            clock::step(nanos(offset))?;
            log::warn!("stepped the host's clock by {}", duration(offset));
            offset = 0.0;
        }

        self.is_steering = true;
        let slew = (offset / TIME_CONSTANT).clamp(-MAX_SLEW, MAX_SLEW);
        clock::steer(&Steering {
            frequency: snapshot.frequency() + slew,
            max_error: reading.root_distance() + offset.abs(),
            estimated_error: report.clock.jitter + offset.abs(),
            leap: reading.leap.sign(),
            tai_offset: report.clock.tai_offset,
        })
    }
}

/// Whether a Unix time is from 23:59:59 to 00:00:01 UTC, where a leap second can fall.
fn is_around_midnight(unix_seconds: i64) -> bool {
    (unix_seconds + 1).rem_euclid(DAY) <= 2
}
