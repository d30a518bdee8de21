//! One request and its reply: RFC 1305's tests 1, 2, 3 and 5.

use zerocopy::IntoBytes;

use super::Rejection;
use crate::protocol::auth::Key;
use crate::protocol::ntp::{self, Header, mode};
use crate::protocol::nts::client::{Session, UniqueId, echoes};
use crate::protocol::trailer::Trailer;
use crate::time::Stamp;

#[derive(Clone)]
pub enum Credentials {
    None,
    Key(Key),
    Nts(Session),
    /// NTS with one cookie used over and over, for load tests.
    ReusedNts(Session),
}

impl Credentials {
    /// Fails only when NTS has run out of cookies.
    pub fn protect(&mut self, packet: &mut Vec<u8>, id: &UniqueId) -> Option<()> {
        match self {
            Self::None => {}
            Self::Key(key) => key.append_mac(packet),
            Self::Nts(session) => session.protect(packet, id)?,
            Self::ReusedNts(session) => session.protect_reusing(packet, id)?,
        }
        Some(())
    }

    pub fn check(
        &mut self,
        packet: &[u8],
        header: &Header,
        id: &UniqueId,
    ) -> Result<(), Rejection> {
        let is_authentic = match self {
            Self::None => true,
            Self::Key(key) => Trailer::parse(packet, header.version())
                .and_then(|trailer| trailer.mac)
                .is_some_and(|mac| key.verifies(&mac)),
            // The one kiss that cannot be signed, since the server could not read our keys.
            Self::Nts(_) | Self::ReusedNts(_)
                if header.kiss_code() == Some(*b"NTSN") && echoes(packet, id) =>
            {
                return Err(Rejection::Kiss(*b"NTSN", header.poll));
            }
            Self::Nts(session) | Self::ReusedNts(session) => session.accept(packet, id),
        };
        is_authentic.then_some(()).ok_or(Rejection::Unauthentic)
    }
}

/// The unpredictable values of one request.
#[derive(Clone, Copy, Default)]
pub struct Nonce {
    pub transmit: u64,
    pub receive: u64,
    pub id: UniqueId,
}

/// The four stamps of an exchange: ours on clock `C`, and the server's as they came.
#[derive(Clone, Copy, Debug)]
pub struct RoundTrip<C> {
    pub header: Header,
    pub sent: Stamp<C>,
    pub receive: u64,
    pub transmit: u64,
    pub returned: Stamp<C>,
    pub is_interleaved: bool,
}

impl<C: Copy> RoundTrip<C> {
    pub fn held(&self) -> f64 {
        ntp::difference(self.transmit, self.receive)
    }

    pub fn delay(&self) -> f64 {
        self.returned.since(self.sent) - self.held()
    }
}

impl RoundTrip<crate::time::Real> {
    /// How far the server is ahead of the host's clock.
    pub fn offset(&self) -> f64 {
        ntp::difference(self.receive, ntp::timestamp(self.sent.as_utc())) - self.delay() / 2.0
    }
}

/// A client's state between a request and its reply.
#[derive(Clone, Default)]
pub struct Exchange<C> {
    pending: Option<(Nonce, Stamp<C>)>,
    /// The last exchange, whose true transmit stamp an interleaved reply brings.
    previous: Option<RoundTrip<C>>,
}

impl<C: Copy> Exchange<C> {
    /// Writes a request into `packet`. Its stamps are random, so they tell an onlooker nothing.
    pub fn request(
        &mut self,
        packet: &mut Vec<u8>,
        credentials: &mut Credentials,
        nonce: Nonce,
        poll: i8,
        interleave: bool,
        now: Stamp<C>,
    ) -> Option<()> {
        let mut header = Header {
            poll,
            ..Header::request(nonce.transmit)
        };
        // A lost reply may have used up the saved stamp.
        self.previous
            .take_if(|_| !interleave || self.pending.is_some());
        if let Some(previous) = &self.previous {
            (header.origin, header.receive) = (previous.receive.into(), nonce.receive.into());
        }
        self.pending = Some((nonce, now));
        packet.clear();
        packet.extend(header.as_bytes());
        credentials.protect(packet, &nonce.id)
    }

    /// Gives the request with this transmit field a better time of departure.
    pub fn departed(&mut self, transmit: u64, at: Stamp<C>) {
        if let Some((_, sent)) = self
            .pending
            .as_mut()
            .filter(|(nonce, _)| nonce.transmit == transmit)
        {
            *sent = at;
        }
    }

    pub fn reply(
        &mut self,
        packet: &[u8],
        credentials: &mut Credentials,
        returned: Stamp<C>,
    ) -> Result<RoundTrip<C>, Rejection> {
        let header = *Header::parse(packet)
            .filter(|header| header.mode() == mode::SERVER && (3..=4).contains(&header.version()))
            .ok_or(Rejection::Malformed)?;
        let (nonce, sent) = self.pending.ok_or(Rejection::Duplicate)?;
        let earlier = self.previous.filter(|_| header.origin == nonce.receive);
        if earlier.is_none() && header.origin != nonce.transmit {
            return Err(Rejection::Bogus);
        }
        credentials.check(packet, &header, &nonce.id)?;
        self.pending = None;
        check_stamps(&header)?;
        let this = RoundTrip {
            header,
            sent,
            receive: header.receive.get(),
            transmit: header.transmit.get(),
            returned,
            is_interleaved: false,
        };
        self.previous = Some(this);
        Ok(earlier.map_or(this, |earlier| RoundTrip {
            header,
            transmit: this.transmit,
            is_interleaved: true,
            ..earlier
        }))
    }
}

pub(super) fn check_stamps(header: &Header) -> Result<(), Rejection> {
    match header.kiss_code() {
        Some(code) if matches!(&code, b"RATE" | b"DENY" | b"RSTR") => {
            Err(Rejection::Kiss(code, header.poll))
        }
        _ if header.receive == 0 || header.transmit == 0 => Err(Rejection::ZeroStamp),
        _ => Ok(()),
    }
}
