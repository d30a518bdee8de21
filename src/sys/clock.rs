//! Reads the host's clocks, and on request steers CLOCK_REALTIME through adjtimex(2).

use std::io;

use nix::time::ClockId;

use crate::time::host::Clocks;
use crate::time::{NANOS, Raw, Real, Stamp};

/// A reading of the clocks that takes longer than this was interrupted, and is tried again.
const UNINTERRUPTED_NANOS: i64 = 1_000;
const MAX_RETRIES: usize = 2;

/// `timex.tick` at the nominal rate, in microseconds. One more makes the clock 100 ppm faster.
const NOMINAL_TICK: i64 = 10_000;
const PPM_PER_TICK_UNIT: f64 = 100.0;
/// `timex.freq` is in ppm, with 16 bits of fraction.
const FREQ_UNITS_PER_PPM: f64 = 65536.0;

#[inline]
fn now<C: Copy>(clock: ClockId) -> Stamp<C> {
    clock.now().map_or(Stamp::new(0), |time| {
        Stamp::from_parts(time.tv_sec(), time.tv_nsec())
    })
}

#[inline]
pub fn raw() -> Stamp<Raw> {
    now(ClockId::CLOCK_MONOTONIC_RAW)
}

pub fn real() -> Stamp<Real> {
    now(ClockId::CLOCK_REALTIME)
}

/// Reads the raw, monotonic and real-time clocks as nearly at one instant as it can.
#[inline]
pub fn read() -> Clocks {
    let mut best = read_once();
    for _ in 0..MAX_RETRIES {
        if best.uncertainty_nanos > UNINTERRUPTED_NANOS {
            best = std::cmp::min_by_key(best, read_once(), |clocks| clocks.uncertainty_nanos);
        }
    }
    best
}

/// Like [`read`], for a thread that has just woken. Its first reading stalls on cold caches, which
/// can skew one clock against another by a few hundred nanoseconds, so the quickest of several is
/// kept.
pub fn read_after_waking() -> Clocks {
    // A call through an opaque pointer runs the same, warmed instructions each time.
    let read: fn() -> Clocks = std::hint::black_box(read);
    let mut best = read();
    for _ in 0..MAX_RETRIES {
        best = std::cmp::min_by_key(best, read(), |clocks| clocks.uncertainty_nanos);
    }
    best
}

#[inline]
fn read_once() -> Clocks {
    let before = raw();
    let mono = now(ClockId::CLOCK_MONOTONIC);
    let real = real();
    let after = raw();
    Clocks {
        raw: before.midpoint(after),
        mono,
        real,
        uncertainty_nanos: after.nanos_since(before),
    }
}

/// How long the machine has been suspended since it started, in seconds.
pub fn time_suspended() -> f64 {
    let gap = || now::<()>(ClockId::CLOCK_BOOTTIME).since(now(ClockId::CLOCK_MONOTONIC));
    // A delay between the two readings can only shrink the gap, so the largest is the best.
    gap().max(gap()).max(gap())
}

/// Calls adjtimex(2) with what `fill` puts in a zeroed request, and returns the kernel's answer.
fn adjtimex(fill: impl FnOnce(&mut libc::timex)) -> io::Result<libc::timex> {
    // SAFETY: `timex` is plain integers, for which zero is valid.
    let mut timex: libc::timex = unsafe { std::mem::zeroed() };
    fill(&mut timex);
    // SAFETY: the pointer is to a live `timex`.
    nix::errno::Errno::result(unsafe { libc::adjtimex(&mut timex) })?;
    Ok(timex)
}

/// The kernel's maximum error for CLOCK_REALTIME, in seconds, and the sign of the leap second that
/// it expects. `None` unless the kernel says that the clock is synchronised.
pub fn kernel_status() -> Option<KernelStatus> {
    let timex = adjtimex(|_| {}).ok()?;
    let has_status = |flag| timex.status & flag != 0;
    if has_status(libc::STA_UNSYNC) {
        return None;
    }
    let leap = i8::from(has_status(libc::STA_INS)) - i8::from(has_status(libc::STA_DEL));
    Some(KernelStatus {
        max_error: timex.maxerror as f64 * 1e-6,
        leap,
    })
}

/// What the daemon that disciplines CLOCK_REALTIME has told the kernel about it.
#[derive(Default)]
pub struct KernelStatus {
    /// The bound on the clock's error, in seconds.
    pub max_error: f64,
    /// The sign of the leap second at the next midnight, or zero for none.
    pub leap: i8,
}

/// What the kernel is to do with CLOCK_REALTIME, and what it is to tell programs about it.
pub struct Steering {
    /// How much faster than the raw clock it is to run, as a fraction.
    pub frequency: f64,
    /// The bound on the clock's error, in seconds.
    pub max_error: f64,
    /// The estimate of the clock's error, in seconds.
    pub estimated_error: f64,
    /// 1 to insert a leap second at the next midnight, -1 to delete one, and otherwise 0.
    pub leap: i8,
    /// TAI minus UTC, in seconds.
    pub tai_offset: Option<i32>,
}

/// Applies `steering`, and marks the clock synchronised.
pub fn steer(steering: &Steering) -> io::Result<()> {
    adjtimex(|timex| {
        set_frequency(timex, steering.frequency);
        timex.modes |= libc::ADJ_STATUS | libc::ADJ_MAXERROR | libc::ADJ_ESTERROR;
        timex.maxerror = (steering.max_error * 1e6).ceil() as i64;
        timex.esterror = (steering.estimated_error * 1e6).ceil() as i64;
        timex.status = match steering.leap {
            1 => libc::STA_INS,
            -1 => libc::STA_DEL,
            _ => 0,
        };
        if let Some(offset) = steering.tai_offset {
            timex.modes |= libc::ADJ_TAI;
            timex.constant = offset.into();
        }
    })?;
    Ok(())
}

/// Leaves the clock running at `frequency`, and marks it unsynchronised.
pub fn stop_steering(frequency: f64) -> io::Result<()> {
    adjtimex(|timex| {
        set_frequency(timex, frequency);
        timex.modes |= libc::ADJ_STATUS;
        timex.status = libc::STA_UNSYNC;
    })?;
    Ok(())
}

/// `timex.freq` is limited to 500 ppm, so the tick takes the whole hundreds of ppm.
fn set_frequency(timex: &mut libc::timex, frequency: f64) {
    let tick_change = (frequency * NOMINAL_TICK as f64).round();
    let remaining_ppm = frequency * 1e6 - tick_change * PPM_PER_TICK_UNIT;
    timex.modes |= libc::ADJ_FREQUENCY | libc::ADJ_TICK;
    timex.tick = NOMINAL_TICK + tick_change as i64;
    timex.freq = (remaining_ppm * FREQ_UNITS_PER_PPM) as i64;
}

/// Steps CLOCK_REALTIME forward by `nanos`, or back if that is negative.
pub fn step(nanos: i64) -> io::Result<()> {
    adjtimex(|timex| {
        timex.modes = libc::ADJ_SETOFFSET | libc::ADJ_NANO;
        // With ADJ_NANO, `tv_usec` holds nanoseconds. It must not be negative.
        timex.time = libc::timeval {
            tv_sec: nanos.div_euclid(NANOS),
            tv_usec: nanos.rem_euclid(NANOS),
        };
    })?;
    Ok(())
}
