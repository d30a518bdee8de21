//! RFC 1305's transmit, receive and packet procedures for one client or symmetric association.

use std::net::IpAddr;

use zerocopy::IntoBytes;

use super::exchange::{Credentials, Exchange, Nonce, RoundTrip, check_stamps};
use super::poll::Poll;
use super::{Local, Rejection};
use crate::config::source::{Kind, Source};
use crate::protocol::ntp::{self, Header, flags, mode};
use crate::time::sample::Sample;
use crate::time::{Raw, Stamp, Utc};

/// Polls without usable time after which the name is looked up again.
const QUIET_POLLS: u32 = 8;

#[derive(Default)]
struct Symmetric {
    /// Our last transmit stamp and when it left, until the peer has echoed it.
    sent: Option<(u64, Stamp<Raw>)>,
    /// The peer's last header and when it came.
    heard: Option<(Header, Stamp<Raw>)>,
}

pub struct Association {
    mode: u8,
    pub remote: IpAddr,
    pub credentials: Credentials,
    poll: Poll,
    exchange: Exchange<Raw>,
    symmetric: Symmetric,
    is_denied: bool,
    /// What the server follows, as its last good packet named it.
    pub follows: Option<String>,
}

impl Association {
    pub fn new(spec: &Source, remote: IpAddr, credentials: Credentials) -> Self {
        let mode = match spec.kind {
            Kind::Peer(_) => mode::ACTIVE,
            Kind::Passive => mode::PASSIVE,
            _ => mode::CLIENT,
        };
        Self {
            mode,
            remote,
            credentials,
            poll: Poll::new(spec),
            exchange: Exchange::default(),
            symmetric: Symmetric::default(),
            is_denied: false,
            follows: None,
        }
    }

    pub fn reach(&self) -> u8 {
        self.poll.reach
    }

    /// The server has told us to go away, so nothing more may be sent to it.
    pub fn is_denied(&self) -> bool {
        self.is_denied
    }

    pub fn has_gone_quiet(&self) -> bool {
        self.poll.unanswered > 0 && self.poll.unanswered.is_multiple_of(QUIET_POLLS)
    }

    /// Seconds until `transmit` is due.
    pub fn wait(&self, now: Stamp<Raw>) -> f64 {
        self.poll.wait(now, self.peer_exponent())
    }

    fn peer_exponent(&self) -> Option<i8> {
        self.symmetric.heard.map(|(header, _)| header.poll)
    }

    /// Counts a poll for which nothing could be sent.
    pub fn skip(&mut self, now: Stamp<Raw>) {
        self.poll.sent(now);
    }

    pub fn transmit(&mut self, local: &Local, nonce: Nonce, now: Stamp<Raw>) -> Option<Vec<u8>> {
        self.poll.sent(now);
        let mut packet = Vec::new();
        if self.is_denied {
            return None;
        } else if self.mode == mode::CLIENT {
            self.exchange.request(
                &mut packet,
                &mut self.credentials,
                nonce,
                self.poll.exponent,
                false,
                now,
            )?;
            return Some(packet);
        }
        let reading = local.snapshot.read(now);
        // The bits below the clock's precision are random, to make the echo hard to guess.
        let transmit =
            ntp::timestamp(reading.time) ^ nonce.transmit >> (32 - i32::from(ntp::PRECISION));
        let mut header = Header {
            poll: self.poll.exponent,
            transmit: transmit.into(),
            ..Header::describing(&reading)
        };
        header.flags |= flags(0, 4, self.mode);
        if let Some((heard, at)) = self.symmetric.heard {
            header.origin = heard.transmit;
            header.receive = ntp::timestamp(local.snapshot.read(at).time).into();
            header.poll = if self.mode == mode::PASSIVE {
                heard.poll
            } else {
                header.poll
            };
        }
        self.symmetric.sent = Some((transmit, now));
        packet.extend(header.as_bytes());
        self.credentials.protect(&mut packet, &nonce.id)?;
        Some(packet)
    }

    pub fn departed(&mut self, transmit: u64, at: Stamp<Raw>) {
        self.exchange.departed(transmit, at);
    }

    pub fn receive(
        &mut self,
        local: &Local,
        packet: &[u8],
        arrived: Stamp<Raw>,
    ) -> Result<Sample<Utc>, Rejection> {
        let trip = match self.mode {
            mode::CLIENT => self.exchange.reply(packet, &mut self.credentials, arrived),
            _ => self.symmetric_trip(packet, arrived),
        };
        match trip {
            Err(Rejection::Kiss(code, poll)) if &code == b"RATE" => self.poll.slow_down(poll),
            Err(Rejection::Kiss(code, _)) if &code != b"NTSN" => self.is_denied = true,
            _ => {}
        }
        let trip = trip?;
        let mut sample = local.measure(&trip, self.remote, 0.0)?;
        self.follows = Some(ntp::reference_name(
            trip.header.reference_id,
            trip.header.stratum,
        ));
        let served = local.snapshot.read(sample.at);
        self.poll.answered(
            served.is_synchronised()
                && sample.time.since(served.time).abs()
                    < sample.delay / 2.0 + sample.dispersion + 100e-6,
        );
        sample.interval = self
            .poll
            .interval()
            .max(2f64.powi(self.peer_exponent().unwrap_or(0).min(17).into()));
        Ok(sample)
    }

    fn symmetric_trip(
        &mut self,
        packet: &[u8],
        arrived: Stamp<Raw>,
    ) -> Result<RoundTrip<Raw>, Rejection> {
        let is_expected = |header: &&Header| {
            header.mode() == mode::ACTIVE
                || (header.mode(), self.mode) == (mode::PASSIVE, mode::ACTIVE)
        };
        let header = *Header::parse(packet)
            .filter(is_expected)
            .ok_or(Rejection::Malformed)?;
        // Before any state changes, so that a forger cannot upset the exchange.
        self.credentials.check(packet, &header, &[0; 32])?;
        if self
            .symmetric
            .heard
            .is_some_and(|(last, _)| last.transmit == header.transmit)
        {
            return Err(Rejection::Duplicate);
        }
        self.symmetric.heard = Some((header, arrived));
        let (_, sent) = self
            .symmetric
            .sent
            .take_if(|(transmit, _)| header.origin == *transmit)
            .ok_or(Rejection::Bogus)?;
        check_stamps(&header)?;
        Ok(RoundTrip {
            header,
            sent,
            receive: header.receive.get(),
            transmit: header.transmit.get(),
            returned: arrived,
            is_interleaved: false,
        })
    }
}
