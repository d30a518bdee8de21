//! A round trip as a sample: RFC 1305's tests 4, 6, 7 and 8, and its offset, delay and dispersion.

use std::fmt;
use std::net::IpAddr;

use super::exchange::RoundTrip;
use crate::protocol::ntp::{self, Header};
use crate::time::sample::{PeerVariables, Sample, leap_sign};
use crate::time::snapshot::{LEAP_UNSYNCHRONISED, Snapshot};
use crate::time::{Raw, Utc};

const MAX_DISPERSION: f64 = 16.0;
const MAX_STRATUM: u8 = 15;
const MAX_AGE: f64 = 86_400.0;
/// How far our oscillator can be off before it has been measured.
const UNMEASURED_FREQUENCY: f64 = 500e-6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rejection {
    Malformed,
    Duplicate,
    Bogus,
    ZeroStamp,
    ImpossibleDelay,
    Unauthentic,
    Unsynchronised,
    BadStratum,
    TooUncertain,
    Loop,
    /// The code, and the poll exponent that came with it.
    Kiss([u8; 4], i8),
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Malformed => "the packet is not an NTP reply",
            Self::Duplicate => "the packet repeats an earlier one",
            Self::Bogus => "the packet does not answer our request",
            Self::ZeroStamp => "the packet lacks a timestamp",
            Self::ImpossibleDelay => "the packet's timestamps give an impossible delay",
            Self::Unauthentic => "the packet failed authentication; check the key",
            Self::Unsynchronised => "the server is not synchronised",
            Self::BadStratum => "the server's stratum is too high",
            Self::TooUncertain => "the server's own error bound is too large",
            Self::Loop => "the server takes its time from us",
            Self::Kiss(code, _) => {
                return write!(f, "the server sent the kiss code {}", code.escape_ascii());
            }
        })
    }
}

impl std::error::Error for Rejection {}

impl Rejection {
    /// Passes a result on, unless anyone could have caused it: then it is kept in `refusal`,
    /// and the true reply is still awaited.
    pub fn settle<T>(
        result: Result<T, Self>,
        refusal: &mut Option<Self>,
    ) -> Option<Result<T, Self>> {
        match result {
            Err(why @ (Self::Malformed | Self::Bogus | Self::Unauthentic)) => {
                *refusal = Some(why);
                None
            }
            result => Some(result),
        }
    }
}

/// Our own side of an association.
#[derive(Clone, Copy)]
pub struct Local {
    pub snapshot: Snapshot,
    /// Unix time before which no date can be right, which settles the era.
    pub earliest: i64,
    pub address: IpAddr,
}

impl Local {
    pub(super) fn measure(
        &self,
        trip: &RoundTrip<Raw>,
        remote: IpAddr,
        interval: f64,
    ) -> Result<Sample<Utc>, Rejection> {
        let span = trip.returned.since(trip.sent);
        let skew = span * self.snapshot.growth().unwrap_or(UNMEASURED_FREQUENCY);
        let delay = trip.delay() + span * self.snapshot.frequency();
        let dispersion = precision(&trip.header) + skew;
        // A server that foretells its departure can make a short delay slightly negative.
        if !(-1e-3 - dispersion..MAX_DISPERSION).contains(&delay)
            || trip.held() < -1e-3
            || dispersion >= MAX_DISPERSION
        {
            return Err(Rejection::ImpossibleDelay);
        }
        Ok(Sample {
            at: trip.sent.midpoint(trip.returned),
            time: ntp::resolve(trip.receive, self.earliest).plus(trip.held() / 2.0),
            delay: delay.abs().max(1e-9),
            dispersion,
            interval,
            leap_warning: leap_sign(trip.header.leap().into()),
            peer_variables: self.peer_variables(&trip.header, remote)?,
        })
    }

    pub(super) fn peer_variables(
        &self,
        header: &Header,
        remote: IpAddr,
    ) -> Result<PeerVariables, Rejection> {
        let (ours, theirs) = (ntp::reference_id(self.address), ntp::reference_id(remote));
        let age = ntp::difference(header.transmit.get(), header.reference.get());
        let [root_delay, root_dispersion] =
            [header.root_delay, header.root_dispersion].map(ntp::short_seconds);
        // A date before `earliest` resolves into the next era, generations away.
        let years_on = (ntp::resolve(header.transmit.get(), self.earliest).whole_seconds()
            - self.earliest)
            / (365 * 86_400);
        let is_stale = header.reference != 0 && !(-1.0..MAX_AGE).contains(&age);
        if header.leap() == LEAP_UNSYNCHRONISED || header.stratum == 0 || is_stale || years_on >= 68
        {
            Err(Rejection::Unsynchronised)
        } else if header.stratum >= MAX_STRATUM {
            Err(Rejection::BadStratum)
        } else if root_delay.max(root_dispersion) >= MAX_DISPERSION {
            Err(Rejection::TooUncertain)
        } else if header.stratum > 1 && header.reference_id == ours && !self.address.is_loopback() {
            Err(Rejection::Loop)
        } else {
            Ok(PeerVariables {
                stratum: header.stratum,
                reference_id: theirs,
                root_delay,
                root_dispersion,
                outranks_us: theirs < ours,
            })
        }
    }
}

/// The two clocks' reading errors, in seconds.
pub(super) fn precision(header: &Header) -> f64 {
    2f64.powi(header.precision.into()) + 2f64.powi(ntp::PRECISION.into())
}
