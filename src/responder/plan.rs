//! Works a snapshot into the straight line by which the XDP program answers for a short while.
//!
//! Whatever is not straight (a leap second, an expiry, no lock) gives an empty plan, and then
//! the workers answer.

use zerocopy::{FromZeros, IntoBytes};

use super::Policy;
use super::arrival::Card;
use crate::protocol::kernel::Plan;
use crate::protocol::ntp::{self, Header};
use crate::time::host::Clocks;
use crate::time::nanos;
use crate::time::snapshot::{Reading, Snapshot};

/// XDP can read only CLOCK_MONOTONIC, which another program may slew; so a plan is short-lived.
pub const SPAN: f64 = 0.04;
/// The change in that slew which the error bound allows for.
pub const SLEW_ALLOWANCE: f64 = 500e-6;

/// `mono_gain` is what the oscillator gains on the monotonic clock each second.
pub fn plan(
    snapshot: &Snapshot,
    policy: &Policy,
    card: &Card,
    hash_keys: [u64; 3],
    now: Clocks,
    mono_gain: f64,
) -> Plan {
    let read = |seconds: f64| snapshot.read(now.raw.plus(seconds * (1.0 + mono_gain)));
    let (before, first, last) = (read(-0.1), read(0.0), read(SPAN));
    let gain = last.time.since(first.time) / SPAN - 1.0;
    let is_straight = last.is_synchronised()
        && before.leap == last.leap
        && (last.time.since(before.time) - SPAN - 0.1).abs() < 1e-3
        && mono_gain.abs() <= SLEW_ALLOWANCE;
    if !is_straight {
        return Plan::new_zeroed();
    }
    let root_dispersion = last.root_dispersion + SLEW_ALLOWANCE * SPAN;
    let header = Header::describing(&Reading {
        root_dispersion,
        ..first
    });
    let (nic_start, nic_rate, max_lag, max_lead) =
        card.tolerances().map_or((0, 0, 0, 0), |(map, lag, lead)| {
            (
                map.to_nic(now.raw).nanos() as u64,
                ((map.frequency - mono_gain) * 2f64.powi(32)) as i64,
                lag,
                lead,
            )
        });
    let next_hop = policy
        .next_hop
        .map_or([0; 8], |[a, b, c, d, e, f]| [a, b, c, d, e, f, 1, 0]);
    Plan {
        start: now.mono.nanos() as u64,
        span: nanos(SPAN) as u64,
        time: ntp::timestamp(first.time),
        rate: ((1.0 + gain) * 2f64.powi(64) / 1e9) as i64,
        header: header.as_bytes().first_chunk().copied().unwrap_or_default(),
        nic_start,
        nic_rate,
        max_lag,
        max_lead,
        needs_hardware: card.is_required().into(),
        has_rules: (!policy.access.is_open).into(),
        hash_keys,
        limits: policy.limits,
        next_hop,
    }
}
