//! All that an AF_XDP worker does between its two rings, clock readings included.

use arc_swap::ArcSwap;

use crate::responder::arrival::Card;
use crate::responder::departure::{Forecast, Forecaster};
use crate::responder::frames::{BatchContext, FrameBatch};
use crate::responder::{BATCH, Policy, ReplyTemplate, Responder};
use crate::sys::clock;
use crate::time::nic_clock::NicMap;
use crate::time::seqlock::Reader;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp};

/// What is known of the queue that frames come from and leave by.
#[derive(Default)]
pub struct QueueState {
    interface: u32,
    card: Option<Reader<NicMap>>,
    forecaster: Forecaster,
}

/// A batch that is ready to be sent.
pub struct Answered {
    /// Zero where a frame has no reply.
    pub lengths: [usize; BATCH],
    stamped: Stamp<Raw>,
    forecast: Forecast,
    pending: (usize, usize),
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
        lane: &mut QueueState,
        frames: &mut [&mut [u8]],
    ) -> Answered {
        let (clocks, policy) = (clock::read(), policy.load());
        let setting = BatchContext {
            template: ReplyTemplate::new(self.snapshot.latest(), clocks.raw),
            card: lane.card.as_mut().map_or_else(Card::default, |map| {
                Card::new(map.latest(), &policy, clocks.raw)
            }),
            policy: &policy,
            mono: clocks.mono,
            interface: lane.interface,
        };
        self.batch.prepare(&mut self.responder, &setting, frames);
        let (pending @ (replies, signed), stamped) = (self.batch.pending, clock::raw());
        let forecast = lane.forecaster.forecast(stamped, replies, signed);
        let lengths = self
            .batch
            .finish(&self.responder, &setting, frames, stamped, forecast);
        Answered {
            lengths,
            stamped,
            forecast,
            pending,
        }
    }
}

impl QueueState {
    pub fn new(interface: u32, card: Option<Reader<NicMap>>) -> Self {
        Self {
            interface,
            card,
            ..Self::default()
        }
    }

    /// Has `send` hand the batch to the kernel, learns from how long that takes, and gives the time after it.
    #[inline]
    pub fn send(&mut self, batch: &Answered, send: impl FnOnce()) -> Stamp<Raw> {
        let handed_over = clock::raw();
        send();
        let done = clock::raw();
        if let (replies @ 1.., signed) = batch.pending {
            // AF_XDP has no departure stamps. A frame leaves within its share of the call, of which
            // the later part may be the next hop's work; and early is safer than in the future.
            let share = done.nanos_since(handed_over) / replies as i64;
            self.forecaster.observe_finishing(
                handed_over.nanos_since(batch.stamped),
                replies,
                signed,
            );
            self.forecaster.observe_lead(&batch.forecast, share / 4);
            if replies > 1 {
                self.forecaster.observe_step(share);
            }
        }
        done
    }
}
