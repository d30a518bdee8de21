//! The fast path, for the commonest frame: a bare client request that is to get the time.
//!
//! It makes the same bytes and counts as the full path, to which it leaves whatever else comes.
//! Its requests are the first of their batch to be charged to the rate limit.

use zerocopy::FromBytes;

use super::batch_context::BatchContext;
use super::{ReplyTemplate, Responder, interleave};
use crate::protocol::checksum::sum_of_word;
use crate::protocol::headers::{Ip, Ipv4, Ipv6};
use crate::protocol::ntp::Mode;
use crate::protocol::plain::{PlainDatagram, PlainFrame};
use crate::protocol::steered;
use crate::stats::{StampKind, Tally};

/// A reply that lacks only its transmit timestamp and checksum.
#[derive(Clone, Copy)]
pub struct PlainReply {
    /// The partial UDP checksum, without the transmit timestamp.
    sum: u64,
    age_nanos: i64,
    version: u8,
    stamp: StampKind,
}

/// Starts loading the cache lines that this frame's sender will need.
#[inline(always)]
pub fn prefetch_for(responder: &Responder, frame: &mut [u8]) {
    if let Some(frame) = PlainFrame::<Ipv4>::of(frame) {
        responder.prefetch_for(frame.ip.addresses().source);
    } else if let Some(frame) = PlainFrame::<Ipv6>::of(frame) {
        responder.prefetch_for(frame.ip.addresses().source);
    }
}

/// Rewrites the frame as its reply, or gives nothing and leaves it to the full path.
#[inline(always)]
pub fn prepare(
    responder: &mut Responder,
    context: &BatchContext<'_>,
    frame: &mut [u8],
) -> Option<PlainReply> {
    match PlainFrame::<Ipv4>::of(frame) {
        Some(frame) => prepare_in(responder, context, frame),
        None => prepare_in(responder, context, PlainFrame::<Ipv6>::of(frame)?),
    }
}

#[inline(always)]
fn prepare_in<I: Ip>(
    responder: &mut Responder,
    context: &BatchContext<'_>,
    frame: &mut PlainFrame<I>,
) -> Option<PlainReply> {
    let BatchContext {
        policy, template, ..
    } = context;
    let request = &frame.datagram.ntp;
    if !request.is_from_client() || interleave::is_wanted(request) {
        return None;
    }
    let arrival = steered::arrival_in(request);
    let version = request.flags.version().number();
    let age = context.age(&arrival, size_of::<PlainFrame<I>>()).ok()?;
    let client = frame.ip.addresses().source;
    let was_over_limit = steered::is_over_limit(&arrival);
    let admitted = responder.admit(policy, template, client, age.nanos, was_over_limit);
    if admitted.ok()?.is_over_limit {
        // A sender over its limit is not charged, so the full path can ask again.
        return None;
    }
    responder.count_sender(client, template.outcome);
    let reply = template.reply_header(request, Mode::Server, age.nanos);
    frame.datagram.ntp = reply.header;
    Some(PlainReply {
        sum: reply.sum + frame.turn_around(policy.next_hop),
        age_nanos: age.nanos,
        version,
        stamp: age.stamp,
    })
}

impl PlainReply {
    /// Completes the frame, which is to leave `lead_nanos` after the template's instant.
    #[inline(always)]
    pub fn finish(
        &self,
        tally: &Tally,
        template: &ReplyTemplate,
        frame: &mut [u8],
        lead_nanos: i64,
    ) -> Option<usize> {
        let (_, PlainDatagram { udp, ntp }) = PlainDatagram::mut_from_suffix(frame).ok()?;
        let transmit = template.transmit_timestamp(lead_nanos);
        ntp.transmit = transmit;
        udp.set_checksum(self.sum + sum_of_word(transmit.to_bits()));
        let latency_nanos = self.age_nanos + lead_nanos;
        tally.count_reply(template.outcome, self.version, self.stamp, latency_nanos);
        Some(frame.len())
    }
}
