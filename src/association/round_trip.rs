//! The four timestamps of one exchange, and the delay and offset that they give (RFC 5905
//! section 8).

use super::Rejection;
use crate::protocol::ntp::{Header, KissCode, NtpTimestamp};
use crate::time::{Real, Stamp};

/// One exchange. Our two timestamps are on clock `C`, and the server's are as it sent them.
#[derive(Clone, Copy, Debug)]
pub struct RoundTrip<C> {
    /// The header of the latest reply.
    pub header: Header,
    /// T1: when our packet left.
    pub sent: Stamp<C>,
    /// T2: when it reached the server.
    pub receive: NtpTimestamp,
    /// T3: when the reply left the server.
    pub transmit: NtpTimestamp,
    /// T4: when the reply reached us.
    pub returned: Stamp<C>,
    /// Whether the timestamps are those of the exchange before `header`'s, with the true T3 that
    /// an interleaved reply brought (RFC 9769 section 2).
    pub is_interleaved: bool,
}

impl<C: Copy> RoundTrip<C> {
    /// The round trip that `reply` completes. The reply must have passed tests 1, 2 and 5, so that
    /// a kiss-o'-death in it can be believed (RFC 8633 section 5.4).
    pub(super) fn from_reply(
        reply: Header,
        sent: Stamp<C>,
        returned: Stamp<C>,
    ) -> Result<Self, Rejection> {
        // These are the codes that RFC 5905 section 7.4 has a client act on. A packet with any
        // other goes on to fail test 6, for its stratum of zero.
        if let Some(code @ (KissCode::RATE | KissCode::DENY | KissCode::RSTR)) = reply.kiss_code() {
            return Err(Rejection::Kiss(code, reply.poll));
        }
        // Test 3 of RFC 1305 section 3.4.4. The origin has been matched already, by test 2.
        if reply.receive.is_zero() || reply.transmit.is_zero() {
            return Err(Rejection::ZeroTimestamp);
        }
        Ok(Self {
            header: reply,
            sent,
            receive: reply.receive,
            transmit: reply.transmit,
            returned,
            is_interleaved: false,
        })
    }

    /// T3 - T2: the seconds for which the server held the packet.
    pub fn residence_time(&self) -> f64 {
        self.transmit.since(self.receive)
    }

    /// (T4 - T1) - (T3 - T2): the seconds spent on the path, out and back.
    pub fn delay(&self) -> f64 {
        self.returned.since(self.sent) - self.residence_time()
    }
}

impl RoundTrip<Real> {
    /// The seconds by which the server is ahead of the host's clock, if the path is symmetric.
    pub fn offset(&self) -> f64 {
        let sent = NtpTimestamp::from_utc(self.sent.as_utc());
        self.receive.since(sent) - self.delay() / 2.0
    }
}
