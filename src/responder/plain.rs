//! A short cut for the commonest frame: a bare client request that is to get the time.
//!
//! It makes the same bytes and counts as the full path, to which it leaves whatever else comes.
//! Its requests are the first of their batch to be charged to the rate limit.

use zerocopy::FromBytes;

use super::frames::BatchContext;
use super::{ReplyTemplate, Responder, interleave};
use crate::protocol::checksum::sum_of_word;
use crate::protocol::headers::{Ip, Ipv4, Ipv6};
use crate::protocol::ntp::mode;
use crate::protocol::plain::{PlainDatagram, PlainFrame};
use crate::protocol::steered;
use crate::stats::{StampKind, Tally};

/// A reply that lacks only its transmit stamp and checksum.
#[derive(Clone, Copy)]
pub struct PlainReply {
    /// Of all else that the checksum covers.
    sum: u64,
    age_nanos: i64,
    version: u8,
    stamp: StampKind,
}

#[inline(always)]
pub fn prefetch_for(responder: &Responder, frame: &mut [u8]) {
    if let Some(frame) = PlainFrame::<Ipv4>::of(frame) {
        responder.prefetch_for(frame.ip.addresses()[0]);
    } else if let Some(frame) = PlainFrame::<Ipv6>::of(frame) {
        responder.prefetch_for(frame.ip.addresses()[0]);
    }
}

/// Nothing if the frame is left to the full path.
#[inline(always)]
pub fn prepare(
    responder: &mut Responder,
    setting: &BatchContext<'_>,
    frame: &mut [u8],
) -> Option<PlainReply> {
    match PlainFrame::<Ipv4>::of(frame) {
        Some(frame) => prepare_in(responder, setting, frame),
        None => prepare_in(responder, setting, PlainFrame::<Ipv6>::of(frame)?),
    }
}

#[inline(always)]
fn prepare_in<I: Ip>(
    responder: &mut Responder,
    setting: &BatchContext<'_>,
    frame: &mut PlainFrame<I>,
) -> Option<PlainReply> {
    let BatchContext {
        policy, template, ..
    } = setting;
    let request = &frame.datagram.ntp;
    if !request.is_from_client() || interleave::is_wanted(request) {
        return None;
    }
    let (arrival, version) = (steered::arrival_in(request), request.version());
    let (age_nanos, stamp) = setting.age(&arrival).ok()?;
    let address = frame.ip.addresses()[0];
    if responder
        .admit(
            policy,
            template,
            address,
            age_nanos,
            steered::is_over_limit(&arrival),
        )
        .ok()?
        .is_over_limit
    {
        // Nothing was charged, so the full path can ask again.
        return None;
    }
    let (reply, reply_sum) = template.reply_to(request, mode::SERVER, age_nanos);
    frame.datagram.ntp = reply;
    let sum = reply_sum + frame.turn_around(policy.next_hop);
    Some(PlainReply {
        sum,
        age_nanos,
        version,
        stamp,
    })
}

impl PlainReply {
    /// Completes the frame, which is to leave `lead_nanos` after the moment.
    #[inline(always)]
    pub fn finish(
        &self,
        tally: &Tally,
        template: &ReplyTemplate,
        frame: &mut [u8],
        lead_nanos: i64,
    ) -> Option<usize> {
        let (_, PlainDatagram { udp, ntp }) = PlainDatagram::mut_from_suffix(frame).ok()?;
        let transmit = template.transmit_stamp(lead_nanos);
        ntp.transmit = transmit.into();
        udp.seal(self.sum + sum_of_word(transmit));
        tally.reply(
            template.outcome,
            self.version,
            self.stamp,
            self.age_nanos + lead_nanos,
        );
        Some(frame.len())
    }
}
