//! Turns a round trip into a sample with its delay and dispersion, applying tests 4, 6, 7 and 8 of
//! RFC 1305 section 3.4.4. Durations are in seconds.

use std::net::IpAddr;

use super::{Rejection, RoundTrip};
use crate::protocol::ntp::{
    self, Header, LeapIndicator, STRATUM_MAX, STRATUM_PRIMARY, STRATUM_UNSPECIFIED,
};
use crate::time::calendar::DAY;
use crate::time::sample::{PeerVariables, Sample};
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp, Utc};

/// NTP.MAXDISPERSE of RFC 1305: a delay or dispersion this large makes a packet worthless.
const MAX_DISPERSION: f64 = 16.0;
/// NTP.MAXAGE of RFC 1305: the longest that a server can go uncorrected and still be synchronised.
const MAX_REFERENCE_AGE: f64 = 86_400.0;
/// RFC 1305 wants a reference timestamp no later than the transmit timestamp. We allow it to be a
/// second later, which an inserted leap second can make it.
const MIN_REFERENCE_AGE: f64 = -1.0;
/// How far a delay or a residence time may be below zero. A server that predicts when its reply
/// will leave, as ours does, can be slightly wrong either way.
const NEGATIVE_TOLERANCE: f64 = 1e-3;
/// The least delay of a sample from the network. Only a reference clock's has none at all.
const MIN_DELAY: f64 = 1e-9;
/// The frequency error that is assumed of our oscillator until it has been measured.
const UNMEASURED_FREQUENCY_ERROR: f64 = 500e-6;
/// Half of an NTP era. A date that resolves this far beyond the earliest possible one is more
/// likely to be from before it.
const MAX_YEARS_AHEAD: i64 = 68;
const YEAR: i64 = 365 * DAY;

/// Our own side of an association.
#[derive(Clone, Copy)]
pub struct Local {
    /// The served clock.
    pub snapshot: Snapshot,
    /// The Unix time before which no date can be right, which settles the era of a timestamp.
    pub earliest: i64,
    /// Our address as the server sees it, for detecting a timing loop.
    pub address: IpAddr,
}

impl Local {
    /// The sample that a round trip to `remote` gives. Its `interval` is for the caller to set.
    ///
    /// A sample holds no offset. It pairs the midpoint of the exchange on our oscillator with the
    /// midpoint on the server's clock, and so stays true whatever is done to the served clock.
    pub(super) fn measure(
        &self,
        trip: &RoundTrip<Raw>,
        remote: IpAddr,
    ) -> Result<Sample<Utc>, Rejection> {
        let elapsed = trip.returned.since(trip.sent);
        // The oscillator timed `elapsed`. Its known frequency error corrects the delay, and the
        // uncertainty of that frequency adds to the dispersion.
        let frequency_error = self
            .snapshot
            .max_frequency_error()
            .unwrap_or(UNMEASURED_FREQUENCY_ERROR);
        let delay = trip.delay() + elapsed * self.snapshot.frequency();
        let dispersion = combined_precision(&trip.header) + elapsed * frequency_error;

        // Test 4, delay and dispersion.
        let plausible_delays = -NEGATIVE_TOLERANCE - dispersion..MAX_DISPERSION;
        if !plausible_delays.contains(&delay)
            || trip.residence_time() < -NEGATIVE_TOLERANCE
            || dispersion >= MAX_DISPERSION
        {
            return Err(Rejection::ImpossibleDelay);
        }
        let received = trip.receive.resolve(self.earliest);
        Ok(Sample {
            at: trip.sent.midpoint(trip.returned),
            time: received.plus(trip.residence_time() / 2.0),
            delay: delay.abs().max(MIN_DELAY),
            dispersion,
            interval: 0.0,
            leap_warning: trip.header.flags.leap().sign(),
            peer_variables: self.peer_variables(&trip.header, remote)?,
        })
    }

    /// What `header` says of its sender's clock, if that is fit to follow.
    pub(super) fn peer_variables(
        &self,
        header: &Header,
        remote: IpAddr,
    ) -> Result<PeerVariables, Rejection> {
        // Test 6, synchronisation.
        if !self.is_sender_synchronised(header) {
            return Err(Rejection::Unsynchronised);
        }
        // Test 7, stratum. RFC 1305 also refuses any stratum above our own. We leave that choice
        // to selection, so that such a server can still vote against a falseticker.
        if header.stratum >= STRATUM_MAX {
            return Err(Rejection::BadStratum);
        }
        // Test 8, root delay and root dispersion.
        let root_delay = header.root_delay.seconds();
        let root_dispersion = header.root_dispersion.seconds();
        if root_delay.max(root_dispersion) >= MAX_DISPERSION {
            return Err(Rejection::BadRootDistance);
        }
        // The test for a timing loop. A loopback address could be any host's, so it shows nothing.
        let our_id = ntp::reference_id(self.address);
        let follows_us = header.stratum > STRATUM_PRIMARY && header.reference_id == our_id;
        if follows_us && !self.address.is_loopback() {
            return Err(Rejection::Loop);
        }
        let their_id = ntp::reference_id(remote);
        Ok(PeerVariables {
            stratum: header.stratum,
            reference_id: their_id,
            root_delay,
            root_dispersion,
            outranks_us: their_id < our_id,
        })
    }

    /// Whether `header` describes our own clock, as it does if the server's name leads back to us.
    /// No other server has our reference timestamp, whose low bits are random.
    pub(super) fn is_own_header(&self, header: &Header, now: Stamp<Raw>) -> bool {
        let reading = self.snapshot.read(now);
        let own = Header::describing(&reading);
        reading.is_synchronised()
            && header.reference == own.reference
            && header.stratum == own.stratum
            && header.reference_id == own.reference_id
    }

    fn is_sender_synchronised(&self, header: &Header) -> bool {
        // A server that leaves its reference timestamp zero is taken at its word.
        let reference_age = header.transmit.since(header.reference);
        let is_fresh = header.reference.is_zero()
            || (MIN_REFERENCE_AGE..MAX_REFERENCE_AGE).contains(&reference_age);
        // A date before `earliest` resolves into the next era, and so lands generations ahead.
        let date = header.transmit.resolve(self.earliest).whole_seconds();
        let is_date_possible = (date - self.earliest) / YEAR < MAX_YEARS_AHEAD;

        header.flags.leap() != LeapIndicator::Unsynchronised
            && header.stratum != STRATUM_UNSPECIFIED
            && is_fresh
            && is_date_possible
    }
}

/// The error of reading the sender's clock, plus that of reading ours.
pub(super) fn combined_precision(header: &Header) -> f64 {
    2f64.powi(header.precision.into()) + 2f64.powi(ntp::PRECISION.into())
}
