//! A batch of frames from XDP, answered in place.

use super::arrival::Card;
use super::departure::Forecast;
use super::plain::{self, PlainReply};
use super::{BATCH, Incoming, Policy, Reply, ReplyTemplate, Responder};
use crate::protocol::frame::Layout;
use crate::protocol::kernel::Arrival;
use crate::protocol::steered;
use crate::stats::{Outcome, StampKind};
use crate::time::{Mono, Raw, Stamp};

/// What holds for every frame of a batch.
pub struct BatchContext<'a> {
    pub policy: &'a Policy,
    pub template: ReplyTemplate,
    /// The moment, by the clock that XDP reads.
    pub mono: Stamp<Mono>,
    pub card: Card,
    pub interface: u32,
}

impl BatchContext<'_> {
    #[inline(always)]
    pub(super) fn age(&self, arrival: &Arrival) -> Result<(i64, StampKind), Outcome> {
        let software = (
            self.mono.nanos_since(steered::monotonic(arrival)),
            StampKind::Xdp,
        );
        self.card.age(
            Some(software),
            Stamp::new(arrival.hardware as i64),
            self.template.raw,
        )
    }
}

#[derive(Default)]
pub struct FrameBatch {
    plain: [Option<PlainReply>; BATCH],
    /// Current only where `plain` has nothing.
    other: [Option<(Layout, Reply)>; BATCH],
    /// How many replies there are, and how many of them are signed.
    pub pending: (usize, usize),
}

impl FrameBatch {
    /// Takes frames that the XDP program has checked and given their arrival records.
    pub fn prepare(
        &mut self,
        responder: &mut Responder,
        setting: &BatchContext<'_>,
        frames: &mut [&mut [u8]],
    ) {
        frames
            .iter_mut()
            .for_each(|frame| plain::prefetch_for(responder, frame));
        let mut replies = 0;
        for (frame, slot) in frames.iter_mut().zip(&mut self.plain) {
            *slot = plain::prepare(responder, setting, frame);
            replies += usize::from(slot.is_some());
        }
        self.pending = (replies, 0);
        if replies < frames.len() {
            self.prepare_others(responder, setting, frames);
        }
    }

    #[inline(never)]
    fn prepare_others(
        &mut self,
        responder: &mut Responder,
        setting: &BatchContext<'_>,
        frames: &mut [&mut [u8]],
    ) {
        for ((frame, slot), _) in frames
            .iter_mut()
            .zip(&mut self.other)
            .zip(&self.plain)
            .filter(|(_, plain)| plain.is_none())
        {
            *slot = prepare_other(responder, setting, frame)
                .inspect_err(|&outcome| responder.tally.outcome(outcome))
                .ok();
            if let Some((_, reply)) = slot {
                self.pending = (
                    self.pending.0 + 1,
                    self.pending.1 + usize::from(reply.is_signed()),
                );
            }
        }
    }

    /// Completes the replies, and gives each frame's length: zero where there is nothing to send.
    pub fn finish(
        &self,
        responder: &Responder,
        setting: &BatchContext<'_>,
        frames: &mut [&mut [u8]],
        now: Stamp<Raw>,
        forecast: Forecast,
    ) -> [usize; BATCH] {
        let mut lengths = [0; BATCH];
        let mut lead_nanos = now.nanos_since(setting.template.raw) + forecast.first;
        for (((frame, plain), other), length) in frames
            .iter_mut()
            .zip(&self.plain)
            .zip(&self.other)
            .zip(&mut lengths)
        {
            let finished = match (plain, other) {
                (Some(reply), _) => {
                    reply.finish(&responder.tally, &setting.template, frame, lead_nanos)
                }
                (None, Some((layout, reply))) => {
                    finish_other(responder, setting, frame, layout, reply, lead_nanos)
                }
                (None, None) => continue,
            };
            match finished {
                Some(finished) => (*length, lead_nanos) = (finished, lead_nanos + forecast.step),
                None => responder.tally.outcome(Outcome::SendFailed),
            }
        }
        lengths
    }
}

fn prepare_other(
    responder: &mut Responder,
    setting: &BatchContext<'_>,
    frame: &mut [u8],
) -> Result<(Layout, Reply), Outcome> {
    let (arrival, layout) = steered::open(frame).ok_or(Outcome::Malformed)?;
    let (age_nanos, stamp) = setting.age(&arrival)?;
    let incoming = Incoming {
        address: layout.addresses[0],
        port: layout.ports[0],
        local: layout.addresses[1],
        interface: setting.interface,
        is_unicast: true,
        is_over_limit: steered::is_over_limit(&arrival),
        age_nanos,
        stamp,
    };
    let packet = frame.get_mut(layout.payload()).ok_or(Outcome::Malformed)?;
    Ok((
        layout,
        responder.respond(setting.policy, &setting.template, &incoming, packet)?,
    ))
}

#[inline(never)]
fn finish_other(
    responder: &Responder,
    BatchContext {
        policy, template, ..
    }: &BatchContext<'_>,
    frame: &mut [u8],
    layout: &Layout,
    reply: &Reply,
    lead_nanos: i64,
) -> Option<usize> {
    responder.finish(
        policy,
        template,
        reply,
        frame.get_mut(layout.payload())?,
        lead_nanos,
    )?;
    let length = layout.turn_around(frame, reply.length.into(), policy.next_hop)?;
    responder.count_sent(reply, lead_nanos);
    Some(length)
}
