//! All that an AF_XDP worker does between its receive and transmit rings, clock readings included.

use arc_swap::ArcSwap;

use crate::protocol::ptp::Transport;
use crate::responder::arrival::{NicTimestamps, StampCounts};
use crate::responder::batch_context::BatchContext;
use crate::responder::departure::{Forecast, Forecaster, Pending, time_seen_waiting};
use crate::responder::frames::FrameBatch;
use crate::responder::{BATCH, Policy, ReplyTemplate, Responder};
use crate::shared::timestamping::TimestampingNic;
use crate::sys::clock;
use crate::time::seqlock::Reader;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp};

/// AF_XDP gives no transmit timestamps. A frame that was sent within the system call is taken to
/// have left after this part of its share of it, since the rest may be the next hop's work.
const CALL_DIVISOR: i64 = 4;
/// How often a zero-copy batch is watched until the driver takes it, in seconds. The watching is a
/// spin of at most 0.1 ms, so it costs at most 2% of the core.
const WATCH_INTERVAL: f64 = 0.005;

/// What is known of the queue that frames come from and leave by.
#[derive(Default)]
pub struct QueueState {
    interface: u32,
    nic: Option<TimestampingNic>,
    /// The counts that have not yet been added to the NIC's, which other workers share.
    stamp_counts: StampCounts,
    forecaster: Forecaster,
    last_watched: Stamp<Raw>,
}

/// A batch that is ready to be sent.
pub struct AnsweredBatch {
    /// Each frame's length: zero where it has no reply.
    pub lengths: [usize; BATCH],
    /// When the clock was read for the transmit timestamps.
    stamped: Stamp<Raw>,
    forecast: Forecast,
    pending: Pending,
}

/// The start and end of the system call that handed a batch to the kernel.
#[derive(Clone, Copy)]
pub struct SendCall {
    began: Stamp<Raw>,
    pub ended: Stamp<Raw>,
}

impl SendCall {
    #[inline]
    pub fn time(send: impl FnOnce()) -> Self {
        let began = clock::raw();
        send();
        Self {
            began,
            ended: clock::raw(),
        }
    }
}

pub struct BatchResponder {
    responder: Responder,
    pub snapshot: Reader<Snapshot>,
    batch: FrameBatch,
}

impl BatchResponder {
    pub fn new(responder: Responder, snapshot: Reader<Snapshot>) -> Self {
        Self {
            responder,
            snapshot,
            batch: FrameBatch::default(),
        }
    }

    #[inline]
    pub fn answer(
        &mut self,
        policy: &ArcSwap<Policy>,
        queue: &mut QueueState,
        frames: &mut [&mut [u8]],
    ) -> AnsweredBatch {
        let clocks = clock::read();
        let policy = policy.load();
        let context = BatchContext {
            template: ReplyTemplate::new(self.snapshot.latest(), clocks.raw),
            nic: match &mut queue.nic {
                Some(nic) => nic.for_batch(&policy, clocks.raw, Transport::Udp),
                None => NicTimestamps::default(),
            },
            policy: &policy,
            mono: clocks.mono,
            interface: queue.interface,
        };
        let counts_before = queue.nic.is_some().then(|| self.stamp_counts());
        self.batch.prepare(&mut self.responder, &context, frames);
        let pending = self.batch.pending;
        let stamped = clock::raw();
        let forecast = queue.forecaster.forecast(stamped, pending);
        let lengths = self
            .batch
            .finish(&self.responder, &context, frames, stamped, forecast);
        if let Some(before) = counts_before {
            queue.stamp_counts.add(self.stamp_counts().since(before));
        }
        AnsweredBatch {
            lengths,
            stamped,
            forecast,
            pending,
        }
    }

    fn stamp_counts(&self) -> StampCounts {
        StampCounts::of(self.responder.tally.words())
    }
}

impl QueueState {
    pub fn new(interface: u32, nic: Option<TimestampingNic>) -> Self {
        Self {
            interface,
            nic,
            ..Self::default()
        }
    }

    pub fn publish_stamp_counts(&mut self) {
        if let Some(nic) = &self.nic {
            nic.add_counts(std::mem::take(&mut self.stamp_counts), Transport::Udp);
        }
    }

    /// Learns from a send in copy mode, where the frames leave one by one within the call.
    #[inline]
    pub fn learn_from_copying(&mut self, batch: &AnsweredBatch, call: SendCall) {
        let replies = batch.pending.replies as i64;
        if replies == 0 {
            return;
        }
        self.learn_finishing(batch, call);
        let share = call.ended.nanos_since(call.began) / replies;
        self.forecaster
            .observe_lead(&batch.forecast, share / CALL_DIVISOR);
        if replies > 1 {
            self.forecaster.observe_step(share);
        }
    }

    /// Learns from a send in zero copy, where the call only raises an interrupt. The driver then
    /// gives the NIC the whole batch, which leaves at the link's speed: `wire_step` nanoseconds
    /// apart. `is_waiting` says whether the driver has yet to take it.
    pub fn learn_from_zero_copy(
        &mut self,
        batch: &AnsweredBatch,
        call: SendCall,
        wire_step: i64,
        is_waiting: impl FnMut() -> bool,
    ) {
        if batch.pending.replies == 0 {
            return;
        }
        self.learn_finishing(batch, call);
        self.forecaster.set_step(wire_step);
        if call.ended.since(self.last_watched) >= WATCH_INTERVAL {
            self.last_watched = call.ended;
            let within_call = call.ended.nanos_since(call.began) / CALL_DIVISOR;
            let waited = time_seen_waiting(call.began, clock::raw, is_waiting);
            self.forecaster
                .observe_lead(&batch.forecast, waited.unwrap_or(within_call));
        }
    }

    #[inline]
    fn learn_finishing(&mut self, batch: &AnsweredBatch, call: SendCall) {
        let nanos = call.began.nanos_since(batch.stamped);
        self.forecaster.observe_finishing(nanos, batch.pending);
    }
}
