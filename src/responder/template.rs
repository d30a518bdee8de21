//! The part of a reply that a whole batch shares, made from one reading of the served clock.

use zerocopy::IntoBytes;

use super::interleave;
use crate::protocol::checksum;
use crate::protocol::ntp::{Flags, Header, Mode, NtpTimestamp};
use crate::stats::Outcome;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp, Utc};

/// The served clock at one instant, and the header fields that describe it.
///
/// A reply's receive and transmit timestamps are offsets from that instant, of a few milliseconds
/// at most. Since both come from the one reading, no reply straddles a leap second or a step.
#[derive(Clone, Copy)]
pub struct ReplyTemplate {
    /// The template's instant, on the oscillator.
    pub raw: Stamp<Raw>,
    /// The served time at that instant.
    pub time: Stamp<Utc>,
    /// The bits of `ntp_time`, kept in host order to save each reply two byte swaps.
    timestamp: u64,
    /// What an ordinary reply counts as: `Time`, or `Unsynchronised`.
    pub outcome: Outcome,
    /// The shared fields. Those that depend on the request are zero.
    header: Header,
    /// The partial checksum of `header`.
    header_sum: u64,
}

/// A reply's header, complete but for its transmit timestamp.
pub struct ReplyHeader {
    pub header: Header,
    /// The partial checksum of `header`.
    pub sum: u64,
}

impl ReplyTemplate {
    pub fn new(snapshot: &Snapshot, raw: Stamp<Raw>) -> Self {
        let reading = snapshot.read(raw);
        let header = Header::describing(&reading);
        let outcome = if reading.is_synchronised() {
            Outcome::Time
        } else {
            Outcome::Unsynchronised
        };
        Self {
            raw,
            time: reading.time,
            timestamp: NtpTimestamp::from_utc(reading.time).to_bits(),
            outcome,
            header,
            header_sum: checksum::sum(header.as_bytes()),
        }
    }

    /// The served time at the template's instant.
    #[inline(always)]
    pub fn ntp_time(&self) -> NtpTimestamp {
        NtpTimestamp::from_bits(self.timestamp)
    }

    /// The header of the reply to `request`, which arrived `age_nanos` before the template's
    /// instant. The reply echoes the request's version and poll, and has its transmit timestamp as
    /// the origin (RFC 5905 section 9.2).
    #[inline(always)]
    pub fn reply_header(&self, request: &Header, mode: Mode, age_nanos: i64) -> ReplyHeader {
        let version_and_mode = Flags::new(request.flags.version(), mode);
        let receive = interleave::mark_as_receive(self.ntp_time().plus_nanos(-age_nanos));
        let header = Header {
            flags: self.header.flags | version_and_mode,
            poll: request.poll,
            origin: request.transmit,
            receive,
            ..self.header
        };
        // Every bit that was just set is zero in the template, so its sum needs only additions.
        let added_to_first_word = [version_and_mode.0, 0, request.poll as u8, 0];
        let sum = self.header_sum
            + u64::from(u32::from_ne_bytes(added_to_first_word))
            + checksum::sum_of_word(request.transmit.to_bits())
            + checksum::sum_of_word(receive.to_bits());
        ReplyHeader { header, sum }
    }

    /// The transmit timestamp of a reply that leaves `lead_nanos` after the template's instant.
    #[inline(always)]
    pub fn transmit_timestamp(&self, lead_nanos: i64) -> NtpTimestamp {
        interleave::mark_as_transmit(self.ntp_time().plus_nanos(lead_nanos))
    }
}
