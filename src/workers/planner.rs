//! Keeps the XDP programs supplied with plans, so that they can answer by themselves.

use std::mem::offset_of;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwapOption;
use zerocopy::FromZeros;

use crate::host::threads;
use crate::live::Live;
use crate::protocol::kernel::{Board, PLANS, Plan};
use crate::responder::Policy;
use crate::responder::arrival::Card;
use crate::responder::plan::{SLEW_ALLOWANCE, SPAN, plan};
use crate::sys::bpf::Memory;
use crate::sys::clock;
use crate::time::nic_clock::NicMap;
use crate::time::seqlock::Reader;

/// A program that has once slewed the host's clock hard may do so again, so workers answer for this long.
const DISTRUST: f64 = 60.0;

pub type Desk = (Arc<Memory>, Option<Reader<NicMap>>);

/// `installed` is the policy whose access rules are in the programs' tables.
pub fn spawn(
    live: &Arc<Live>,
    mut desks: Vec<Desk>,
    installed: Arc<ArcSwapOption<Policy>>,
) -> Result<()> {
    let (live, heartbeat) = (live.clone(), live.watchdog.watch("planner"));
    let run = move || {
        let (mut snapshot, mut last) = (live.snapshot.clone(), clock::read());
        let mut distrusted_until = last.raw;
        loop {
            std::thread::sleep(Duration::from_secs_f64(SPAN / 4.0));
            heartbeat.beat();
            let now = clock::read();
            let mono_gain = now.raw.since(last.raw) / now.mono.since(last.mono) - 1.0;
            let doubt = (now.doubt_nanos + last.doubt_nanos) as f64
                / now.mono.nanos_since(last.mono) as f64;
            last = now;
            if mono_gain.abs() > SLEW_ALLOWANCE + doubt {
                distrusted_until = now.raw.plus(DISTRUST);
            }
            let Some(policy) = installed
                .load_full()
                .filter(|_| now.raw >= distrusted_until)
            else {
                desks
                    .iter()
                    .for_each(|(board, _)| post(board, &Plan::new_zeroed()));
                continue;
            };
            for (board, map) in &mut desks {
                let card = map.as_mut().map_or_else(Card::default, |map| {
                    Card::new(map.latest(), &policy, now.raw)
                });
                post(
                    board,
                    &plan(
                        snapshot.latest(),
                        &policy,
                        &card,
                        live.shared.hash_keys(),
                        now,
                        mono_gain,
                    ),
                );
            }
        }
    };
    threads::spawn("planner", &[], run).map(drop)
}

pub fn post(board: &Memory, plan: &Plan) {
    let generation = board.read::<u64>(offset_of!(Board, generation)) + 1;
    board.write(
        offset_of!(Board, plans) + (generation % u64::from(PLANS)) as usize * size_of::<Plan>(),
        plan,
    );
    board.write(offset_of!(Board, generation), &generation);
}
