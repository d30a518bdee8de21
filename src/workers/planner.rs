//! Keeps the XDP programs supplied with plans, so that they can answer in the kernel.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwapOption;
use zerocopy::FromZeros;

use super::WorkerContext;
use crate::host::threads;
use crate::protocol::kernel::Plan;
use crate::protocol::ptp::Transport;
use crate::responder::Policy;
use crate::responder::arrival::NicTimestamps;
use crate::responder::plan::{SLEW_ALLOWANCE, SPAN, plan};
use crate::shared::timestamping::TimestampingNic;
use crate::sys::bpf::MappedArray;
use crate::sys::clock;
use crate::xdp::server_program::publish_plan;

/// A daemon that has once slewed the host's clock hard may do so again, so the workers answer for
/// this many seconds afterwards.
const DISTRUST: f64 = 60.0;
/// Plans overlap, so that a late wake-up leaves no gap.
const PLANS_PER_SPAN: f64 = 4.0;

/// One interface's XDP program, and its NIC if that gives hardware timestamps.
pub struct PlanTarget {
    pub board: Arc<MappedArray>,
    pub nic: Option<TimestampingNic>,
}

/// `installed` is the policy whose access rules are in the programs' tables.
pub fn spawn(
    context: &WorkerContext,
    mut targets: Vec<PlanTarget>,
    installed: Arc<ArcSwapOption<Policy>>,
) -> Result<()> {
    let heartbeat = context.watchdog.watch("planner");
    let hash_keys = context.shared.hash_keys();
    let mut snapshot = context.snapshot.clone();
    let run = move || {
        let mut last = clock::read_after_waking();
        let mut distrusted_until = last.raw;
        loop {
            std::thread::sleep(Duration::from_secs_f64(SPAN / PLANS_PER_SPAN));
            heartbeat.beat();
            let now = clock::read_after_waking();
            let mono_gain = now.raw.since(last.raw) / now.mono.since(last.mono) - 1.0;
            let reading_error = (now.uncertainty_nanos + last.uncertainty_nanos) as f64
                / now.mono.nanos_since(last.mono) as f64;
            last = now;
            if mono_gain.abs() > SLEW_ALLOWANCE + reading_error {
                distrusted_until = now.raw.plus(DISTRUST);
            }
            let policy = installed
                .load_full()
                .filter(|_| now.raw >= distrusted_until);
            for target in &mut targets {
                let Some(policy) = &policy else {
                    publish_plan(&target.board, &Plan::new_zeroed());
                    continue;
                };
                let nic = match &mut target.nic {
                    Some(nic) => nic.for_batch(policy, now.raw, Transport::Udp),
                    None => NicTimestamps::default(),
                };
                let plan = plan(snapshot.latest(), policy, &nic, hash_keys, now, mono_gain);
                publish_plan(&target.board, &plan);
            }
        }
    };
    threads::spawn("planner", &[], run)?;
    Ok(())
}
