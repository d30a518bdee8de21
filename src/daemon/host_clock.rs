//! Steers the host's clock to the served one, for `clock.steer_host`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use caps::Capability;

use crate::host::threads;
use crate::live::Live;
use crate::sys::clock::{self, Steering};
use crate::text::duration;
use crate::time::calendar::DAY;
use crate::time::nanos;
use crate::time::sample::leap_sign;

/// The time in which an offset is slewed away, and the fastest that it may be.
const TIME_CONSTANT: f64 = 4.0;
const MAX_SLEW: f64 = 400e-6;

pub fn spawn(live: &Arc<Live>, step_threshold: f64) -> Result<()> {
    let (live, heartbeat) = (live.clone(), live.watchdog.watch("host-clock"));
    let run = move || {
        let mut is_steering = false;
        loop {
            std::thread::sleep(Duration::from_millis(500));
            heartbeat.beat();
            steer(&live, step_threshold, &mut is_steering)
                .context("cannot steer the host's clock")?;
        }
    };
    threads::spawn("host-clock", &[Capability::CAP_SYS_TIME], run).map(drop)
}

fn steer(live: &Live, step_threshold: f64, is_steering: &mut bool) -> std::io::Result<()> {
    let (snapshot, report, now) = (live.snapshot.current(), live.report.load(), clock::read());
    let reading = snapshot.read(now.raw);
    if !reading.is_synchronised() || live.is_stopping.load(std::sync::atomic::Ordering::Relaxed) {
        // A slew that was left running would carry the clock off.
        return if std::mem::take(is_steering) {
            clock::let_go(snapshot.frequency())
        } else {
            Ok(())
        };
    }
    let mut offset = reading.time.since(now.real.as_utc());
    if offset.abs() > step_threshold {
        // The kernel applies a leap second a tick late, which is no reason to step.
        if (reading.time.whole_seconds() + 1).rem_euclid(DAY) <= 2 {
            return Ok(());
        }
        clock::step(nanos(offset))?;
        log::warn!(
            "stepped the host's clock by {}",
            duration(std::mem::take(&mut offset))
        );
    }
    *is_steering = true;
    clock::steer(&Steering {
        frequency: snapshot.frequency() + (offset / TIME_CONSTANT).clamp(-MAX_SLEW, MAX_SLEW),
        max_error: reading.bound() + offset.abs(),
        likely_error: report.clock.jitter + offset.abs(),
        leap: leap_sign(reading.leap.into()),
        tai_offset: report.clock.tai_offset,
    })
}
