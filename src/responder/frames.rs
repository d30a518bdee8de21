//! Answers a batch of Ethernet frames from AF_XDP in place, in two passes: `prepare` does all that
//! it can, and `finish` then adds the transmit timestamps, so that they are read as late as can be.

use super::batch_context::BatchContext;
use super::departure::{Forecast, Pending};
use super::fast_path::{self, PlainReply};
use super::{BATCH, Incoming, Reply, Responder};
use crate::protocol::frame::Layout;
use crate::protocol::kernel::Arrival;
use crate::protocol::steered;
use crate::stats::Outcome;
use crate::time::{Raw, Stamp};

/// A reply from the full path, with where its frame's parts lie.
#[derive(Clone, Copy)]
struct FullReply {
    layout: Layout,
    reply: Reply,
}

#[derive(Default)]
pub struct FrameBatch {
    plain: [Option<PlainReply>; BATCH],
    /// This and `full` are current only where `plain` has nothing.
    opened: [Option<(Arrival, Layout)>; BATCH],
    full: [Option<FullReply>; BATCH],
    pub pending: Pending,
}

impl FrameBatch {
    /// Takes frames that the XDP program has checked and given their arrival records.
    pub fn prepare(
        &mut self,
        responder: &mut Responder,
        context: &BatchContext<'_>,
        frames: &mut [&mut [u8]],
    ) {
        for frame in frames.iter_mut() {
            fast_path::prefetch_for(responder, frame);
        }
        let mut replies = 0;
        for (frame, slot) in frames.iter_mut().zip(&mut self.plain) {
            *slot = fast_path::prepare(responder, context, frame);
            replies += usize::from(slot.is_some());
        }
        self.pending = Pending { replies, signed: 0 };
        if replies < frames.len() {
            self.prepare_the_rest(responder, context, frames);
        }
    }

    #[inline(never)]
    fn prepare_the_rest(
        &mut self,
        responder: &mut Responder,
        context: &BatchContext<'_>,
        frames: &mut [&mut [u8]],
    ) {
        // All are opened first, so that the cache misses for their senders' counters overlap.
        // Opening moves a frame's bytes, so its result is kept.
        for ((frame, slot), plain) in frames.iter_mut().zip(&mut self.opened).zip(&self.plain) {
            if plain.is_some() {
                continue;
            }
            *slot = steered::open(frame);
            if let Some((_, layout)) = slot {
                responder.prefetch_for(layout.addresses.source);
            }
        }
        for (index, frame) in frames.iter_mut().enumerate().take(BATCH) {
            if self.plain[index].is_some() {
                continue;
            }
            self.full[index] =
                match FullReply::prepare(responder, context, frame, &self.opened[index]) {
                    Ok(full) => {
                        self.pending.replies += 1;
                        self.pending.signed += usize::from(full.reply.is_signed());
                        Some(full)
                    }
                    Err(outcome) => {
                        responder.tally.count_outcome(outcome);
                        None
                    }
                };
        }
    }

    /// Completes the replies, and gives each frame's length: zero where there is nothing to send.
    pub fn finish(
        &self,
        responder: &Responder,
        context: &BatchContext<'_>,
        frames: &mut [&mut [u8]],
        now: Stamp<Raw>,
        forecast: Forecast,
    ) -> [usize; BATCH] {
        let mut lengths = [0; BATCH];
        let mut lead_nanos = now.nanos_since(context.template.raw) + forecast.first;
        let prepared = self.plain.iter().zip(&self.full);
        for ((frame, length), prepared) in frames.iter_mut().zip(&mut lengths).zip(prepared) {
            let finished = match prepared {
                (Some(plain), _) => {
                    plain.finish(&responder.tally, &context.template, frame, lead_nanos)
                }
                (None, Some(full)) => full.finish(responder, context, frame, lead_nanos),
                (None, None) => continue,
            };
            if let Some(finished) = finished {
                *length = finished;
                lead_nanos += forecast.step;
            } else {
                responder.tally.count_outcome(Outcome::SendFailed);
            }
        }
        lengths
    }
}

impl FullReply {
    fn prepare(
        responder: &mut Responder,
        context: &BatchContext<'_>,
        frame: &mut [u8],
        opened: &Option<(Arrival, Layout)>,
    ) -> Result<Self, Outcome> {
        let (arrival, layout) = opened.ok_or(Outcome::Malformed)?;
        let age = context.age(&arrival, layout.payload().end)?;
        let incoming = Incoming {
            source: layout.addresses.source,
            source_port: layout.ports.source,
            destination: layout.addresses.destination,
            interface: context.interface,
            is_unicast: true,
            is_over_limit: steered::is_over_limit(&arrival),
            age_nanos: age.nanos,
            stamp_kind: age.stamp,
            ptp_correction: None,
        };
        let packet = frame.get_mut(layout.payload()).ok_or(Outcome::Malformed)?;
        let reply = responder.respond(context.policy, &context.template, &incoming, packet)?;
        Ok(Self { layout, reply })
    }

    #[inline(never)]
    fn finish(
        &self,
        responder: &Responder,
        context: &BatchContext<'_>,
        frame: &mut [u8],
        lead_nanos: i64,
    ) -> Option<usize> {
        let Self { layout, reply } = self;
        let packet = frame.get_mut(layout.payload())?;
        responder.finish(context.policy, &context.template, reply, packet, lead_nanos)?;
        let length = layout.turn_around(frame, reply.length.into(), context.policy.next_hop)?;
        responder.count_sent(reply, lead_nanos);
        Some(length)
    }
}
