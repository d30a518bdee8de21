//! The on-wire protocol in the symmetric modes (RFC 5905 section 8). Each packet both answers the
//! peer's last one and asks anew, so two peers measure each other with one stream of packets.

use super::credentials::NO_UNIQUE_ID;
use super::{Credentials, Rejection, RoundTrip};
use crate::protocol::ntp::{self, Flags, Header, Mode, NtpTimestamp, Version};
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp};

/// How many low bits of a timestamp are finer than our clock's precision.
const INSIGNIFICANT_BITS: u32 = (32 + ntp::PRECISION) as u32;

/// Our last packet.
#[derive(Clone, Copy)]
struct Sent {
    /// Its transmit timestamp, which the RFCs call `xmt`.
    transmit: NtpTimestamp,
    at: Stamp<Raw>,
}

/// The peer's last authentic packet.
#[derive(Clone, Copy)]
struct Received {
    /// Its header, whose transmit timestamp the RFCs call `org`.
    header: Header,
    /// Its arrival, which the RFCs call `rec`.
    at: Stamp<Raw>,
}

/// One peer's state from one packet to the next.
#[derive(Default)]
pub(super) struct SymmetricExchange {
    /// `None` once the peer has echoed it, so that a replay cannot match.
    sent: Option<Sent>,
    received: Option<Received>,
}

impl SymmetricExchange {
    /// The poll exponent of the peer's last packet.
    pub fn peer_poll(&self) -> Option<i8> {
        self.received.map(|received| received.header.poll)
    }

    /// The header of our next packet, which leaves at `now` (RFC 1305 section 3.4.2).
    pub fn next_header(
        &mut self,
        snapshot: &Snapshot,
        own_mode: Mode,
        poll: i8,
        random_bits: u64,
        now: Stamp<Raw>,
    ) -> Header {
        let reading = snapshot.read(now);
        // RFC 5905 section 6: the insignificant bits are random, to make the echo harder to guess.
        let fuzz = random_bits >> (u64::BITS - INSIGNIFICANT_BITS);
        let transmit = NtpTimestamp::from_utc(reading.time).to_bits() ^ fuzz;
        let transmit = NtpTimestamp::from_bits(transmit);

        let mut header = Header::describing(&reading);
        header.flags = header.flags | Flags::new(Version::V4, own_mode);
        header.poll = poll;
        header.transmit = transmit;
        if let Some(received) = self.received {
            header.origin = received.header.transmit;
            header.receive = NtpTimestamp::from_utc(snapshot.read(received.at).time);
            // A passive peer only answers, so its interval is the active peer's.
            if own_mode == Mode::SymmetricPassive {
                header.poll = received.header.poll;
            }
        }
        self.sent = Some(Sent { transmit, at: now });
        header
    }

    /// Takes a packet from the peer, applying tests 5, 1, 2 and 3 of RFC 1305 section 3.4.4.
    pub fn receive(
        &mut self,
        packet: &[u8],
        own_mode: Mode,
        credentials: &mut Credentials,
        arrived: Stamp<Raw>,
    ) -> Result<RoundTrip<Raw>, Rejection> {
        let header = match Header::parse(packet) {
            Some(header) if can_pair(own_mode, header.flags.mode()) => *header,
            _ => return Err(Rejection::Malformed),
        };
        // Test 5, authentication. It comes first, so that a forger cannot change the state below.
        credentials.check(packet, &header, NO_UNIQUE_ID)?;
        // Test 1, duplicate.
        if let Some(last) = self.received
            && last.header.transmit == header.transmit
        {
            return Err(Rejection::Duplicate);
        }
        // Even a bogus packet is echoed in our next one. That is how peers start, and how they
        // recover when packets are lost or cross.
        self.received = Some(Received {
            header,
            at: arrived,
        });
        // Test 2, bogus.
        let Some(sent) = self.sent.take_if(|sent| sent.transmit == header.origin) else {
            return Err(Rejection::Bogus);
        };
        RoundTrip::from_reply(header, sent.at, arrived)
    }
}

/// At least one of two peers must be active (RFC 1305 section 3.4.3, table 5).
fn can_pair(own_mode: Mode, peer_mode: Mode) -> bool {
    match peer_mode {
        Mode::SymmetricActive => true,
        Mode::SymmetricPassive => own_mode == Mode::SymmetricActive,
        _ => false,
    }
}
