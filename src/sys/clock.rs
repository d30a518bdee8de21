//! Reads the host's clocks, and on request steers CLOCK_REALTIME.

use std::io;

use nix::time::ClockId;

use crate::time::host::Clocks;
use crate::time::{NANOS, Raw, Real, Stamp};

/// Longer than this, and a reading of the clocks was interrupted.
const UNDISTURBED_NANOS: i64 = 1_000;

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

#[inline]
pub fn read() -> Clocks {
    let once = || {
        let (before, mono, real, after) = (raw(), now(ClockId::CLOCK_MONOTONIC), real(), raw());
        Clocks {
            raw: before.midpoint(after),
            mono,
            real,
            doubt_nanos: after.nanos_since(before),
        }
    };
    let mut best = once();
    for _ in 0..2 {
        if best.doubt_nanos > UNDISTURBED_NANOS {
            best = std::cmp::min_by_key(best, once(), |clocks| clocks.doubt_nanos);
        }
    }
    best
}

/// How long the machine has been suspended since it started, in seconds.
pub fn time_asleep() -> f64 {
    let gap = || now::<()>(ClockId::CLOCK_BOOTTIME).since(now(ClockId::CLOCK_MONOTONIC));
    // A delay between the two readings can only shrink the gap.
    gap().max(gap()).max(gap())
}

fn adjust(change: impl FnOnce(&mut libc::timex)) -> io::Result<libc::timex> {
    // SAFETY: `timex` is plain integers, for which zero is valid.
    let mut timex: libc::timex = unsafe { std::mem::zeroed() };
    change(&mut timex);
    // SAFETY: the pointer is to a live `timex`.
    nix::errno::Errno::result(unsafe { libc::adjtimex(&mut timex) })?;
    Ok(timex)
}

/// The kernel's bound on its clock's error and its leap warning, while it is synchronised.
pub fn kernel_opinion() -> Option<(f64, i8)> {
    let timex = adjust(|_| {})
        .ok()
        .filter(|timex| timex.status & libc::STA_UNSYNC == 0)?;
    let leap =
        i8::from(timex.status & libc::STA_INS != 0) - i8::from(timex.status & libc::STA_DEL != 0);
    Some((timex.maxerror as f64 * 1e-6, leap))
}

/// What the kernel is to do with its clock, and say about it. Errors are in seconds.
pub struct Steering {
    pub frequency: f64,
    pub max_error: f64,
    pub likely_error: f64,
    pub leap: i8,
    pub tai_offset: Option<i32>,
}

pub fn steer(steering: &Steering) -> io::Result<()> {
    adjust(|timex| {
        set_rate(timex, steering.frequency);
        timex.modes |= libc::ADJ_STATUS | libc::ADJ_MAXERROR | libc::ADJ_ESTERROR;
        timex.maxerror = (steering.max_error * 1e6).ceil() as i64;
        timex.esterror = (steering.likely_error * 1e6).ceil() as i64;
        timex.status = match steering.leap {
            1 => libc::STA_INS,
            -1 => libc::STA_DEL,
            _ => 0,
        };
        if let Some(offset) = steering.tai_offset {
            timex.modes |= libc::ADJ_TAI;
            timex.constant = offset.into();
        }
    })
    .map(drop)
}

/// Leaves the clock running at `frequency`, and marks it unsynchronised.
pub fn let_go(frequency: f64) -> io::Result<()> {
    adjust(|timex| {
        set_rate(timex, frequency);
        (timex.modes, timex.status) = (timex.modes | libc::ADJ_STATUS, libc::STA_UNSYNC);
    })
    .map(drop)
}

/// The tick takes whole hundreds of ppm, which keeps the frequency field within its range.
fn set_rate(timex: &mut libc::timex, frequency: f64) {
    let hundreds = (frequency * 1e4).round();
    timex.modes |= libc::ADJ_FREQUENCY | libc::ADJ_TICK;
    timex.tick = 10_000 + hundreds as i64;
    timex.freq = ((frequency * 1e6 - hundreds * 100.0) * 65536.0) as i64;
}

pub fn step(nanos: i64) -> io::Result<()> {
    adjust(|timex| {
        timex.modes = libc::ADJ_SETOFFSET | libc::ADJ_NANO;
        timex.time = libc::timeval {
            tv_sec: nanos.div_euclid(NANOS),
            tv_usec: nanos.rem_euclid(NANOS),
        };
    })
    .map(drop)
}
