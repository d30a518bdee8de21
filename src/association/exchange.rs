//! The on-wire protocol in client mode: writes a request, and matches its reply to it (RFC 5905
//! section 8), in basic or interleaved mode (RFC 9769 section 2).

use zerocopy::IntoBytes;

use super::{Credentials, Rejection, RoundTrip};
use crate::protocol::ntp::{Header, Mode, NtpTimestamp, Version};
use crate::protocol::nts::client::UniqueId;
use crate::time::Stamp;

/// The random values of one request. They stand in for its timestamps, so that it tells an
/// onlooker nothing of our clock, and an attacker off the path cannot forge its reply.
#[derive(Clone, Copy, Default)]
pub struct Nonce {
    /// The bits of the transmit field, which a basic reply echoes as its origin.
    pub transmit: u64,
    /// The bits of the receive field, which an interleaved reply echoes as its origin.
    pub receive: u64,
    /// The unique identifier, for NTS.
    pub id: UniqueId,
}

/// A request that awaits its reply.
#[derive(Clone, Copy)]
struct Pending<C> {
    nonce: Nonce,
    sent: Stamp<C>,
}

/// A client's state from one packet to the next. Its own timestamps are on clock `C`.
#[derive(Clone, Default)]
pub struct Exchange<C> {
    pending: Option<Pending<C>>,
    /// The last completed exchange, whose true transmit timestamp an interleaved reply brings.
    previous: Option<RoundTrip<C>>,
}

impl<C: Copy> Exchange<C> {
    /// Replaces the contents of `packet` with a request that leaves at about `now`. Any earlier
    /// request is given up. Returns `None` if NTS has run out of cookies.
    pub fn request(
        &mut self,
        packet: &mut Vec<u8>,
        credentials: &mut Credentials,
        nonce: Nonce,
        poll: i8,
        interleave: bool,
        now: Stamp<C>,
    ) -> Option<()> {
        let mut header = Header {
            poll,
            ..Header::request(nonce.transmit)
        };
        // The server gives out a saved timestamp only once, and may have put it in the lost reply.
        let was_reply_lost = self.pending.is_some();
        if !interleave || was_reply_lost {
            self.previous = None;
        }
        if let Some(previous) = &self.previous {
            header.origin = previous.receive;
            header.receive = NtpTimestamp::from_bits(nonce.receive);
        }
        self.pending = Some(Pending { nonce, sent: now });
        packet.clear();
        packet.extend(header.as_bytes());
        credentials.protect(packet, &nonce.id)
    }

    /// Replaces the pending request's time of departure with the kernel's timestamp `at`, provided
    /// that it is the request whose transmit field held `transmit_nonce`.
    pub fn departed(&mut self, transmit_nonce: u64, at: Stamp<C>) {
        if let Some(pending) = &mut self.pending
            && pending.nonce.transmit == transmit_nonce
        {
            pending.sent = at;
        }
    }

    /// Takes a packet that arrived at `returned`, applying tests 1, 2, 5 and 3 of RFC 1305 section
    /// 3.4.4. A packet that could be forged leaves the request pending.
    pub fn reply(
        &mut self,
        packet: &[u8],
        credentials: &mut Credentials,
        returned: Stamp<C>,
    ) -> Result<RoundTrip<C>, Rejection> {
        let header = match Header::parse(packet) {
            Some(header) if is_server_reply(header) => *header,
            _ => return Err(Rejection::Malformed),
        };
        // Test 1, duplicate: each request is answered once.
        let pending = self.pending.ok_or(Rejection::Duplicate)?;
        // Test 2, bogus: the origin must echo one of our nonces. Which one tells the reply's mode.
        let origin = header.origin.to_bits();
        let interleaved_with = self.previous.filter(|_| origin == pending.nonce.receive);
        if interleaved_with.is_none() && origin != pending.nonce.transmit {
            return Err(Rejection::Bogus);
        }
        // Test 5, authentication.
        credentials.check(packet, &header, &pending.nonce.id)?;
        self.pending = None;

        let latest = RoundTrip::from_reply(header, pending.sent, returned)?;
        self.previous = Some(latest);
        Ok(match interleaved_with {
            Some(previous) => RoundTrip {
                header,
                transmit: header.transmit,
                is_interleaved: true,
                ..previous
            },
            None => latest,
        })
    }
}

/// We ask in version 4, but an older server may answer in version 3.
fn is_server_reply(header: &Header) -> bool {
    header.flags.mode() == Mode::Server
        && matches!(header.flags.version(), Version::V3 | Version::V4)
}
