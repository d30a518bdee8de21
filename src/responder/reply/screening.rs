//! The checks that a bare unicast client request can skip: whether a packet's version and mode
//! call for a reply, and whether its MAC or NTS authenticator is right.

use super::signature::Signature;
use super::{Incoming, Reply, Responder};
use crate::protocol::frame::address_from_bits;
use crate::protocol::ntp::{self, Flags, HEADER_LEN, Mode, Version};
use crate::protocol::nts::server as nts;
use crate::protocol::ptp;
use crate::protocol::trailer::{KEY_ID_LEN, Mac, Trailer};
use crate::responder::{Policy, ReplyTemplate};
use crate::stats::Outcome;

/// A packet that is to be answered.
pub struct Screened {
    pub reply: Reply,
    pub reply_mode: Mode,
}

/// What to do with a packet, judging by its first byte and its addresses.
enum Action {
    /// Reply in this mode, keeping no state.
    Answer(Mode),
    /// Pass it to the inbox, for an association or the control protocol.
    Forward,
    Ignore,
}

impl Responder {
    /// Decides whether `packet` gets a reply, and authenticates it. If it does, `reply` comes back
    /// with its length, outcome and signature settled, and any NTS fields are in place.
    #[inline(never)]
    pub(super) fn screen(
        &mut self,
        policy: &Policy,
        template: &ReplyTemplate,
        incoming: Incoming,
        packet: &mut [u8],
        mut reply: Reply,
    ) -> Result<Screened, Outcome> {
        let inbox = &self.shared.inbox;
        let flags = Flags::of_packet(packet).ok_or(Outcome::Malformed)?;
        let reply_mode = match self.action_for(policy, &incoming, flags) {
            Action::Answer(mode) => mode,
            Action::Forward => return Err(inbox.forward(&incoming, packet, template.raw)),
            Action::Ignore => return Err(Outcome::Ignored),
        };

        let trailer = Trailer::of_packet(packet).ok_or(Outcome::Malformed)?;
        let correction = incoming
            .ptp_correction
            .and_then(|nanos| ptp::correction_field(&trailer, nanos));
        let other_fields: &[u8] = correction.as_ref().map_or(&[], |field| field);
        if let Some(mac) = trailer.mac {
            verify_mac(policy, &mac)?;
            // With a key of `keys.peers`, even an unconfigured peer gets an association.
            if reply_mode == Mode::SymmetricPassive && policy.peer_keys.contains(&mac.key_id) {
                return Err(inbox.forward(&incoming, packet, template.raw));
            }
            let signature = Signature::Mac {
                key_id: mac.key_id,
                start: HEADER_LEN + other_fields.len(),
            };
            reply.length += (KEY_ID_LEN + mac.digest.len()) as u16;
            add_fields(packet, other_fields, &mut reply)?;
            reply.signature = Some(self.signatures.push(signature));
        } else if nts::is_nts(&trailer) {
            // RFC 8915 section 5 defines NTS for client and server modes only.
            if reply_mode != Mode::Server {
                return Err(Outcome::Unauthentic);
            }
            let secret = policy.cookie_secret.ok_or(Outcome::Unauthentic)?;
            self.jar.use_secret(secret);
            let now = template.time;
            let scratch = &mut self.nts_scratch;
            let mut request = nts::Request::check(packet, &trailer, &mut self.jar, now, scratch)
                .ok_or(Outcome::Malformed)?;
            let response = request
                .rewrite(packet, other_fields, &mut self.jar, now)
                .ok_or(Outcome::Malformed)?;
            self.take_nts_response(&response, &mut reply)?;
        } else {
            add_fields(packet, other_fields, &mut reply)?;
        }
        Ok(Screened { reply, reply_mode })
    }

    /// The dispatch by mode of RFC 1305 section 3.4.3 and RFC 5905 section 9.2.
    fn action_for(&self, policy: &Policy, incoming: &Incoming, flags: Flags) -> Action {
        // The inbox's readers send from the NTP port, so only clients are served over PTP.
        let is_wrong_transport = incoming.ptp_correction.is_some() && flags.mode() != Mode::Client;
        if !flags.version().is_supported() || is_wrong_transport {
            return Action::Ignore;
        }
        if flags.mode() == Mode::Broadcast && policy.hears_broadcasts {
            return Action::Forward;
        }
        // Every server on a network would answer a broadcast request, and no reply reaches port 0.
        if !incoming.is_unicast || incoming.source_port == 0 {
            return Action::Ignore;
        }
        match flags.mode() {
            // Control responses are longer than their requests, so they never leave this host.
            Mode::Control if policy.answers_control && is_over_loopback(incoming) => {
                Action::Forward
            }
            Mode::SymmetricActive | Mode::SymmetricPassive
                if self.shared.inbox.is_from_peer(incoming) =>
            {
                Action::Forward
            }
            Mode::Client => Action::Answer(Mode::Server),
            // Windows clients send this mode. They get the time, but no association.
            Mode::SymmetricActive => Action::Answer(Mode::SymmetricPassive),
            // Version 1 had no mode field: a client was whoever did not send from port 123.
            Mode::Reserved
                if flags.version() == Version::V1 && incoming.source_port != ntp::PORT =>
            {
                Action::Answer(Mode::Server)
            }
            _ => Action::Ignore,
        }
    }

    /// Makes `reply` a signed NTS reply, or else the NTS NAK of RFC 8915 section 5.7.
    fn take_nts_response(
        &mut self,
        response: &nts::Response,
        reply: &mut Reply,
    ) -> Result<(), Outcome> {
        reply.length = response.length as u16;
        if let Some(seal) = response.seal {
            reply.signature = Some(self.signatures.push(Signature::Nts(seal)));
        } else if reply.outcome == Outcome::Unsynchronised {
            // Without the date we cannot tell whether the cookie is really stale, and a NAK would
            // make the client throw away all of its cookies.
            return Err(Outcome::Unauthentic);
        } else {
            reply.outcome = Outcome::NtsKiss;
        }
        Ok(())
    }
}

/// Puts extension fields after the reply's header.
fn add_fields(packet: &mut [u8], fields: &[u8], reply: &mut Reply) -> Result<(), Outcome> {
    let room = packet.get_mut(HEADER_LEN..HEADER_LEN + fields.len());
    room.ok_or(Outcome::Malformed)?.copy_from_slice(fields);
    reply.length += fields.len() as u16;
    Ok(())
}

/// A wrong MAC is met with silence, and not with the crypto-NAK of RFC 5905 section 9.2.
fn verify_mac(policy: &Policy, mac: &Mac<'_>) -> Result<(), Outcome> {
    match policy.keys.get(&mac.key_id) {
        Some(key) if key.verifies(mac) => Ok(()),
        _ => Err(Outcome::Unauthentic),
    }
}

fn is_over_loopback(incoming: &Incoming) -> bool {
    address_from_bits(incoming.source).is_loopback()
        && address_from_bits(incoming.destination).is_loopback()
}
