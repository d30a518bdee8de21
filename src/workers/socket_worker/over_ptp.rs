//! Answers a request that has come inside a PTP event message (RFC 10030).

use super::{Worker, frame_length, incoming};
use crate::protocol::kernel::FCS_LENGTH;
use crate::protocol::ptp::Message;
use crate::responder::arrival::Age;
use crate::responder::{Incoming, Policy, Reply, ReplyTemplate};
use crate::stats::{Feature, Outcome, StampKind};
use crate::sys::datagrams::Envelope;

impl Worker {
    /// Rewrites the message in `slot` as its reply. Also returns where the NTP packet begins.
    #[inline(never)]
    pub(super) fn respond_over_ptp(
        &mut self,
        slot: usize,
        envelope: &Envelope,
        age: Age,
        policy: &Policy,
        template: &ReplyTemplate,
    ) -> Result<(Reply, usize), Outcome> {
        let wire = self.timestamps_for(envelope.interface).correction;
        let payload = self.datagrams.payload(slot);
        let message = Message::parse(payload).ok_or(Outcome::Malformed)?;
        // The client takes the correction off its delay, which is right only if our timestamp is
        // the NIC's. That has been moved to the frame's end, so the frame's duration counts too.
        let mut correction = 0;
        if age.stamp == StampKind::Hardware && message.correction_nanos > 0 {
            let on_wire = frame_length(envelope, payload) + FCS_LENGTH as usize;
            correction = message.correction_nanos + wire.nanos_on_wire(on_wire);
        }
        let incoming = Incoming {
            ptp_correction: Some(correction),
            ..incoming(envelope, age)
        };
        let start = message.wrapping.header_len();
        let packet = payload.get_mut(start..).ok_or(Outcome::Malformed)?;
        let reply = self
            .responder
            .respond(policy, template, &incoming, packet)?;

        self.ptp_sequence = self.ptp_sequence.wrapping_add(1);
        payload
            .get_mut(..start + usize::from(reply.length))
            .and_then(|whole| message.wrapping.write_header(whole, self.ptp_sequence))
            .ok_or(Outcome::Malformed)?;
        self.responder.tally.count_feature(Feature::Ptp);
        Ok((reply, start))
    }
}
