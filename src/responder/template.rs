//! One reading of the served clock, which stands for a whole batch.

use zerocopy::IntoBytes;

use super::interleave;
use crate::protocol::checksum::{sum, sum_of_word};
use crate::protocol::ntp::{self, Header, flags};
use crate::stats::Outcome;
use crate::time::snapshot::{LEAP_UNSYNCHRONISED, Snapshot};
use crate::time::{Raw, Stamp, Utc};

/// It is for instants within a few milliseconds, so that a batch never straddles a leap or a step.
#[derive(Clone, Copy)]
pub struct ReplyTemplate {
    pub raw: Stamp<Raw>,
    pub time: Stamp<Utc>,
    pub timestamp: u64,
    /// What an ordinary reply counts as.
    pub outcome: Outcome,
    header: Header,
    header_sum: u64,
}

impl ReplyTemplate {
    pub fn new(snapshot: &Snapshot, raw: Stamp<Raw>) -> Self {
        let reading = snapshot.read(raw);
        let header = Header::describing(&reading);
        Self {
            raw,
            time: reading.time,
            timestamp: ntp::timestamp(reading.time),
            outcome: if reading.leap == LEAP_UNSYNCHRONISED {
                Outcome::Unsynchronised
            } else {
                Outcome::Time
            },
            header,
            header_sum: sum(header.as_bytes()),
        }
    }

    /// All of a reply but its transmit stamp, and its share of a checksum.
    #[inline(always)]
    pub fn reply_to(&self, request: &Header, mode: u8, age_nanos: i64) -> (Header, u64) {
        let own_flags = flags(0, request.version(), mode);
        let receive = interleave::odd_before(self.timestamp, age_nanos);
        let reply = Header {
            flags: self.header.flags | own_flags,
            poll: request.poll,
            origin: request.transmit,
            receive: receive.into(),
            ..self.header
        };
        let first_word = u32::from_ne_bytes([own_flags, 0, request.poll as u8, 0]);
        (
            reply,
            self.header_sum
                + u64::from(first_word)
                + sum_of_word(request.transmit.get())
                + sum_of_word(receive),
        )
    }

    /// For a reply that leaves this long after the moment.
    #[inline(always)]
    pub fn transmit_stamp(&self, lead_nanos: i64) -> u64 {
        interleave::even_after(ntp::shifted(self.timestamp, lead_nanos))
    }
}
