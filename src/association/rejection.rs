//! The reasons for which a packet yields no sample.

use std::fmt;

use crate::protocol::ntp::KissCode;

/// The numbered tests are those of RFC 1305 section 3.4.4.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rejection {
    /// The packet is too short, or of the wrong mode or version.
    Malformed,
    /// Test 1: the packet is a duplicate or a replay.
    Duplicate,
    /// Test 2: the origin timestamp is not the one that we sent.
    Bogus,
    /// Test 3: the receive or the transmit timestamp is zero.
    ZeroTimestamp,
    /// Test 4: the delay or the dispersion is out of bounds.
    ImpossibleDelay,
    /// Test 5: the MAC or the NTS authenticator is missing or wrong.
    Unauthentic,
    /// Test 6: the server's clock is not synchronised, or was last corrected too long ago.
    Unsynchronised,
    /// Test 7: the stratum leaves none for us to serve at.
    BadStratum,
    /// Test 8: the root delay or the root dispersion is out of bounds.
    BadRootDistance,
    /// The reference id is our own address, so following the server would make a timing loop.
    Loop,
    /// The reply is from this very server, which is no witness to its own time.
    OwnReply,
    /// A kiss-o'-death (RFC 5905 section 7.4): its code, and its poll exponent.
    Kiss(KissCode, i8),
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Malformed => "the packet is not an NTP reply",
            Self::Duplicate => "the packet repeats an earlier one",
            Self::Bogus => "the packet does not answer our request",
            Self::ZeroTimestamp => "the packet lacks a timestamp",
            Self::ImpossibleDelay => "the packet's timestamps give an impossible delay",
            Self::Unauthentic => "the packet failed authentication; check the key",
            Self::Unsynchronised => "the server is not synchronised",
            Self::BadStratum => "the server's stratum is too high",
            Self::BadRootDistance => "the server's own error bound is too large",
            Self::Loop => "the server takes its time from us",
            Self::OwnReply => "this is our own address, so it has no vote",
            Self::Kiss(code, _) => return write!(f, "the server sent the kiss code {code}"),
        })
    }
}

impl std::error::Error for Rejection {}

impl Rejection {
    /// Whether anyone at all could have sent the packet, so that it says nothing of the server.
    fn could_be_forged(self) -> bool {
        matches!(self, Self::Malformed | Self::Bogus | Self::Unauthentic)
    }

    /// Decides whether a packet's `result` ends the wait for a reply, and returns it if so.
    ///
    /// A packet that could be forged must not end the wait. Its rejection is put in `ignored`, for
    /// the caller to report if the true reply never comes.
    pub fn settle<T>(
        result: Result<T, Self>,
        ignored: &mut Option<Self>,
    ) -> Option<Result<T, Self>> {
        match result {
            Err(rejection) if rejection.could_be_forged() => {
                *ignored = Some(rejection);
                None
            }
            result => Some(result),
        }
    }
}
