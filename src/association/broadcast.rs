//! Broadcast and multicast: what we send, and what we make of what we hear.

use std::net::IpAddr;

use zerocopy::IntoBytes;

use super::exchange::Credentials;
use super::measure::precision;
use super::{Local, Rejection};
use crate::protocol::ntp::{self, Header, flags, mode};
use crate::time::sample::{Sample, leap_sign};
use crate::time::snapshot::Reading;
use crate::time::{Raw, Stamp, Utc};

/// Nothing while we are unsynchronised, since a listener has no way to ask why.
pub fn announcement(
    reading: &Reading,
    interval: f64,
    credentials: &mut Credentials,
) -> Option<Vec<u8>> {
    let mut header = Header {
        poll: interval.log2().ceil() as i8,
        transmit: ntp::timestamp(reading.time).into(),
        ..Header::describing(reading)
    };
    header.flags |= flags(0, 4, mode::BROADCAST);
    let mut packet = header.as_bytes().to_vec();
    credentials.protect(&mut packet, &[0; 32])?;
    reading.is_synchronised().then_some(packet)
}

/// Checks a broadcast's form and key.
pub fn authenticate(packet: &[u8], credentials: &mut Credentials) -> Result<Header, Rejection> {
    let header = *Header::parse(packet)
        .filter(|header| header.mode() == mode::BROADCAST && header.transmit != 0)
        .ok_or(Rejection::Malformed)?;
    credentials.check(packet, &header, &[0; 32])?;
    Ok(header)
}

/// One sender, whose path has been measured by asking it as a client.
pub struct Listener {
    pub sender: IpAddr,
    delay: f64,
    /// Every broadcast must be later than this, so that an old one cannot be played again.
    latest: Stamp<Utc>,
    pub calibrated: Stamp<Raw>,
}

impl Listener {
    pub fn new(sender: IpAddr, calibration: &Sample<Utc>) -> Self {
        Self {
            sender,
            delay: calibration.delay,
            latest: calibration.time,
            calibrated: calibration.at,
        }
    }

    pub fn hear(
        &mut self,
        local: &Local,
        header: &Header,
        arrived: Stamp<Raw>,
    ) -> Result<Sample<Utc>, Rejection> {
        let sent = ntp::resolve(header.transmit.get(), local.earliest);
        if sent <= self.latest {
            return Err(Rejection::Duplicate);
        }
        let peer_variables = local.peer_variables(header, self.sender)?;
        self.latest = sent;
        Ok(Sample {
            at: arrived,
            time: sent.plus(self.delay / 2.0),
            delay: self.delay,
            // This packet's own delay is unknown, so the allowance is generous.
            dispersion: precision(header) + self.delay + 1e-3,
            interval: 2f64.powi(header.poll.clamp(0, 10).into()),
            leap_warning: leap_sign(header.leap().into()),
            peer_variables,
        })
    }
}
