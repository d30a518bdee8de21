//! Works a snapshot into a plan: the straight line and ready header by which the XDP program
//! (`bpf/answer.h`) answers for a short while.
//!
//! Whatever is not straight (a leap second, an expiry, no lock) gives an empty plan, and then
//! the workers answer.

use zerocopy::{FromZeros, IntoBytes};

use super::Policy;
use super::arrival::NicTimestamps;
use crate::protocol::kernel::Plan;
use crate::protocol::ntp::{Header, NtpTimestamp};
use crate::time::host::Clocks;
use crate::time::nanos;
use crate::time::snapshot::{Reading, Snapshot};

/// How long a plan is good for, in seconds. XDP can read only CLOCK_MONOTONIC, which another
/// program may slew, so it is short.
pub const SPAN: f64 = 0.04;
/// The change in that slew which the error bound allows for.
pub const SLEW_ALLOWANCE: f64 = 500e-6;
/// How far back a plan looks for a leap second, in seconds, since a hardware timestamp can be
/// older than the plan. It is the greatest `timestamps.max_lag`.
const LOOK_BACK: f64 = 0.1;
/// Served time that strays further than this from a straight line, in seconds, has a leap in it.
const MAX_BEND: f64 = 1e-3;

/// `mono_gain` is what the oscillator gains on the monotonic clock each second.
pub fn plan(
    snapshot: &Snapshot,
    policy: &Policy,
    nic: &NicTimestamps,
    hash_keys: [u64; 3],
    now: Clocks,
    mono_gain: f64,
) -> Plan {
    let read = |seconds: f64| snapshot.read(now.raw.plus(seconds * (1.0 + mono_gain)));
    let before = read(-LOOK_BACK);
    let first = read(0.0);
    let last = read(SPAN);
    let is_straight = last.is_synchronised()
        && before.leap == last.leap
        && (last.time.since(before.time) - SPAN - LOOK_BACK).abs() < MAX_BEND
        && mono_gain.abs() <= SLEW_ALLOWANCE;
    if !is_straight {
        return Plan::new_zeroed();
    }
    let gain = last.time.since(first.time) / SPAN - 1.0;
    let header = Header::describing(&Reading {
        root_dispersion: last.root_dispersion + SLEW_ALLOWANCE * SPAN,
        ..first
    });
    let mut plan = Plan {
        start: now.mono.nanos() as u64,
        span: nanos(SPAN) as u64,
        time: NtpTimestamp::from_utc(first.time).to_bits(),
        rate: ((1.0 + gain) * 2f64.powi(64) / 1e9) as i64,
        header: header.as_bytes().first_chunk().copied().unwrap_or_default(),
        needs_hardware: nic.is_required.into(),
        has_rules: (!policy.access.is_open).into(),
        hash_keys,
        limits: policy.limits,
        ..Plan::new_zeroed()
    };
    if let Some(map) = nic.map {
        plan.nic_start = map.to_nic(now.raw).nanos() as u64;
        plan.nic_rate = ((map.frequency - mono_gain) * 2f64.powi(32)) as i64;
        plan.nanos_per_byte = nic.correction.nanos_per_byte;
        plan.receive_latency = nic.correction.receive_latency;
        plan.max_lag = nic.max_lag;
        plan.max_lead = nic.max_lead;
    }
    if let Some([a, b, c, d, e, f]) = policy.next_hop {
        plan.next_hop = [a, b, c, d, e, f, 1, 0];
    }
    plan
}
