//! A batch of frames from XDP, answered in place.

use zerocopy::FromBytes;

use super::arrival::Card;
use super::departure::Forecast;
use super::{BATCH, Incoming, Moment, Policy, Reply, Responder};
use crate::stats::{Outcome, StampKind};
use crate::time::host::Clocks;
use crate::time::{Raw, Stamp};
use crate::wire::frame::Layout;
use crate::wire::kernel::{ARRIVAL_OVER_LIMIT, Arrival};

/// What holds for every frame of a batch.
pub struct Setting<'a> {
    pub policy: &'a Policy,
    pub moment: Moment,
    pub clocks: Clocks,
    pub card: Card,
    pub interface: u32,
}

#[derive(Default)]
pub struct FrameBatch {
    replies: [Option<(Layout, Reply)>; BATCH],
    /// How many replies there are, and how many of them are signed.
    pub pending: (usize, usize),
}

impl FrameBatch {
    /// Takes frames that begin with the XDP program's arrival record, and whose checksums it has checked.
    pub fn prepare(&mut self, responder: &mut Responder, setting: &Setting<'_>, frames: &mut [&mut [u8]]) {
        // Each step is a pass of its own, since reading bytes that were only just written stalls.
        let mut arrivals = [Arrival { monotonic: 0, hardware: 0 }; BATCH];
        for (frame, arrival) in frames.iter_mut().zip(&mut arrivals) {
            if let Ok((record, _)) = Arrival::read_from_prefix(frame) {
                *arrival = record;
                // The reply must start where the frame does.
                frame.copy_within(size_of::<Arrival>().., 0);
            }
        }
        self.pending = (0, 0);
        for ((frame, arrival), slot) in frames.iter_mut().zip(arrivals).zip(&mut self.replies) {
            match prepare_one(responder, setting, frame, arrival) {
                Ok((layout, reply)) => {
                    self.pending = (self.pending.0 + 1, self.pending.1 + usize::from(reply.is_signed()));
                    *slot = Some((layout, reply));
                }
                Err(outcome) => {
                    responder.tally.outcome(outcome);
                    *slot = None;
                }
            }
        }
    }

    /// Completes the replies, and gives each frame's length: zero where there is nothing to send.
    pub fn finish(
        &self,
        responder: &Responder,
        setting: &Setting<'_>,
        frames: &mut [&mut [u8]],
        now: Stamp<Raw>,
        forecast: Forecast,
    ) -> [usize; BATCH] {
        let Setting { policy, moment, .. } = setting;
        let mut lengths = [0; BATCH];
        let mut departure = now.plus_nanos(forecast.first);
        for ((frame, slot), length) in frames.iter_mut().zip(&self.replies).zip(&mut lengths) {
            let Some((layout, reply)) = slot else { continue };
            if frame
                .get_mut(layout.payload())
                .and_then(|packet| responder.finish(policy, moment, reply, packet, departure))
                .is_some()
            {
                *length = reply.length.into();
                responder.count_sent(moment, reply, departure);
                departure = departure.plus_nanos(forecast.step);
            } else {
                responder.tally.outcome(Outcome::SendFailed);
            }
        }
        for ((frame, slot), length) in
            frames.iter_mut().zip(&self.replies).zip(&mut lengths).filter(|(_, length)| **length > 0)
        {
            *length =
                slot.as_ref().and_then(|(layout, _)| layout.turn_around(frame, *length, policy.next_hop)).unwrap_or(0);
        }
        lengths
    }
}

#[inline(always)]
fn prepare_one(
    responder: &mut Responder,
    setting: &Setting<'_>,
    frame: &mut [u8],
    arrival: Arrival,
) -> Result<(Layout, Reply), Outcome> {
    let length = frame.len().saturating_sub(size_of::<Arrival>());
    let layout = Layout::parse(&frame[..length]).ok_or(Outcome::Malformed)?;
    let software = setting.clocks.raw_of_mono(Stamp::new((arrival.monotonic & !ARRIVAL_OVER_LIMIT) as i64));
    let (age_nanos, stamp) =
        setting.card.age(Some((software, StampKind::Xdp)), Stamp::new(arrival.hardware as i64), setting.moment.raw)?;
    let incoming = Incoming {
        address: layout.addresses[0],
        port: layout.ports[0],
        local: layout.addresses[1],
        interface: setting.interface,
        is_unicast: true,
        is_over_limit: arrival.monotonic & ARRIVAL_OVER_LIMIT != 0,
        age_nanos,
        stamp,
    };
    let packet = frame.get_mut(layout.payload()).ok_or(Outcome::Malformed)?;
    Ok((layout, responder.respond(setting.policy, &setting.moment, &incoming, packet)?))
}
