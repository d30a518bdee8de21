//! Broadcast mode, which covers multicast too: the packets that we send, and the samples that we
//! take from those that we hear (RFC 5905 section 8).

use std::net::IpAddr;

use zerocopy::IntoBytes;

use super::credentials::NO_UNIQUE_ID;
use super::measure::combined_precision;
use super::{Credentials, Local, Rejection};
use crate::protocol::ntp::{Flags, Header, Mode, NtpTimestamp, Version};
use crate::time::sample::Sample;
use crate::time::snapshot::Reading;
use crate::time::{Raw, Stamp, Utc};

/// A broadcast's own delay cannot be measured. Its dispersion allows for a whole calibrated round
/// trip, and for this many seconds of queueing as well.
const QUEUEING_ALLOWANCE: f64 = 1e-3;
/// The longest interval that we believe a sender to keep, in log2 seconds. It bounds how long one
/// that has stopped still counts as reachable.
const MAX_POLL: i8 = 10;

/// The broadcast for a server that sends one every `interval` seconds. There is none while we are
/// unsynchronised, since it would tell a listener nothing.
pub fn announcement(
    reading: &Reading,
    interval: f64,
    credentials: &mut Credentials,
) -> Option<Vec<u8>> {
    let mut header = Header::describing(reading);
    header.flags = header.flags | Flags::new(Version::V4, Mode::Broadcast);
    header.poll = interval.log2().ceil() as i8;
    header.transmit = NtpTimestamp::from_utc(reading.time);
    let mut packet = header.as_bytes().to_vec();
    credentials.protect(&mut packet, NO_UNIQUE_ID)?;
    reading.is_synchronised().then_some(packet)
}

/// The header of `packet`, if it is a broadcast and passes test 5 of RFC 1305 section 3.4.4.
pub fn authenticate(packet: &[u8], credentials: &mut Credentials) -> Result<Header, Rejection> {
    let header = Header::parse(packet).ok_or(Rejection::Malformed)?;
    if header.flags.mode() != Mode::Broadcast || header.transmit.is_zero() {
        return Err(Rejection::Malformed);
    }
    credentials.check(packet, header, NO_UNIQUE_ID)?;
    Ok(*header)
}

/// A broadcast client's state for one sender.
pub struct Listener {
    pub sender: IpAddr,
    /// The round-trip delay to the sender, in seconds.
    delay: f64,
    /// The latest time that the sender has given us.
    latest: Stamp<Utc>,
    /// When `delay` was measured.
    pub calibrated: Stamp<Raw>,
}

impl Listener {
    /// `calibration` is a sample from asking `sender` in client mode, which measures the delay.
    pub fn new(sender: IpAddr, calibration: &Sample<Utc>) -> Self {
        Self {
            sender,
            delay: calibration.delay,
            latest: calibration.time,
            calibrated: calibration.at,
        }
    }

    /// Turns an authenticated broadcast into a sample, applying tests 1, 6, 7 and 8.
    pub fn hear(
        &mut self,
        local: &Local,
        header: &Header,
        arrived: Stamp<Raw>,
    ) -> Result<Sample<Utc>, Rejection> {
        // Test 1, duplicate. RFC 1305 section 3.4.4 exempts broadcasts, but then a recorded one
        // could be replayed with its MAC. So each must be later than the last.
        let sent = header.transmit.resolve(local.earliest);
        if sent <= self.latest {
            return Err(Rejection::Duplicate);
        }
        let peer_variables = local.peer_variables(header, self.sender)?;
        self.latest = sent;
        Ok(Sample {
            at: arrived,
            time: sent.plus(self.delay / 2.0),
            delay: self.delay,
            dispersion: combined_precision(header) + self.delay + QUEUEING_ALLOWANCE,
            interval: 2f64.powi(header.poll.clamp(0, MAX_POLL).into()),
            leap_warning: header.flags.leap().sign(),
            peer_variables,
        })
    }
}
