//! One association with a server or a symmetric peer: the transmit, receive and packet procedures
//! of RFC 1305 sections 3.4.2 to 3.4.4.

use std::net::IpAddr;

use zerocopy::IntoBytes;

use super::exchange::{Exchange, Nonce};
use super::poll::Poll;
use super::symmetric::SymmetricExchange;
use super::{Credentials, Local, Rejection, RoundTrip};
use crate::config::source::{AssociationMode, Source};
use crate::protocol::ntp::{self, KissCode, Mode};
use crate::time::sample::Sample;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp, Utc};

/// After this many polls without a sample, the reachability register is empty, and the server's
/// name is worth looking up again.
const UNREACHABLE_POLLS: u32 = u8::BITS;
/// The longest poll interval that a peer can claim: 2^17 s, or 36 hours, which is MAXPOLL in
/// RFC 5905 section 7.2.
const MAX_PEER_POLL: i8 = 17;
/// The offset, in seconds beyond a sample's own error, that still counts as agreement. Without it,
/// the small errors of a fast network would keep the poll interval short.
const AGREEMENT_MARGIN: f64 = 100e-6;

/// Our snapshot can change between a request and its reply, so a reply that differs from it shows
/// another server only after this many in a row.
const OWN_REPLY_MEMORY: u8 = 3;

pub struct Association {
    /// Our own mode: client, symmetric active or symmetric passive.
    mode: Mode,
    pub remote: IpAddr,
    pub credentials: Credentials,
    poll: Poll,
    /// The on-wire state in client mode.
    client: Exchange<Raw>,
    /// The on-wire state in the symmetric modes.
    symmetric: SymmetricExchange,
    is_denied: bool,
    /// How many more replies are refused, since one was seen to be our own.
    own_replies_to_refuse: u8,
    /// The server's own reference, as its last good packet named it.
    pub reference: Option<String>,
}

impl Association {
    pub fn new(spec: &Source, remote: IpAddr, credentials: Credentials) -> Self {
        let mode = match spec.kind.association_mode() {
            Some(AssociationMode::SymmetricActive) => Mode::SymmetricActive,
            Some(AssociationMode::SymmetricPassive) => Mode::SymmetricPassive,
            Some(AssociationMode::Client | AssociationMode::BroadcastClient) | None => Mode::Client,
        };
        Self {
            mode,
            remote,
            credentials,
            poll: Poll::new(spec),
            client: Exchange::default(),
            symmetric: SymmetricExchange::default(),
            is_denied: false,
            own_replies_to_refuse: 0,
            reference: None,
        }
    }

    /// The reachability register: a bit for each of the last eight polls, set if it gave a sample.
    pub fn reach(&self) -> u8 {
        self.poll.reach
    }

    /// Whether the server has sent a `DENY` or `RSTR` kiss, so that nothing more may be sent to it.
    pub fn is_denied(&self) -> bool {
        self.is_denied
    }

    /// Whether it is time to look the server up again. That is so at every eighth poll in a row
    /// that has given no sample.
    pub fn needs_new_lookup(&self) -> bool {
        self.poll.unanswered > 0 && self.poll.unanswered.is_multiple_of(UNREACHABLE_POLLS)
    }

    /// The seconds until `transmit` is due.
    pub fn seconds_until_due(&self, now: Stamp<Raw>) -> f64 {
        self.poll.seconds_until_due(now, self.symmetric.peer_poll())
    }

    /// Brings the next poll forward, unless one that was sent after `since` has been answered.
    pub fn want_sample_since(&mut self, since: Option<Stamp<Raw>>) {
        self.poll.want_sample_since(since);
    }

    /// Counts a poll for which nothing could be sent.
    pub fn skip(&mut self, now: Stamp<Raw>) {
        self.poll.record_sent(now);
    }

    /// Counts a poll, and returns the packet to send for it. There is none if the server has denied
    /// us, or NTS has run out of cookies.
    pub fn transmit(&mut self, local: &Local, nonce: Nonce, now: Stamp<Raw>) -> Option<Vec<u8>> {
        self.poll.record_sent(now);
        if self.is_denied {
            return None;
        }
        let poll = self.poll.exponent;
        let credentials = &mut self.credentials;
        let mut packet = Vec::new();
        if self.mode == Mode::Client {
            let interleave = false;
            self.client
                .request(&mut packet, credentials, nonce, poll, interleave, now)?;
        } else {
            let snapshot = &local.snapshot;
            let header = self
                .symmetric
                .next_header(snapshot, self.mode, poll, nonce.transmit, now);
            packet.extend(header.as_bytes());
            credentials.protect(&mut packet, &nonce.id)?;
        }
        Some(packet)
    }

    /// Takes the kernel's timestamp of the client request that had `transmit_nonce`.
    pub fn departed(&mut self, transmit_nonce: u64, at: Stamp<Raw>) {
        self.client.departed(transmit_nonce, at);
    }

    /// Turns a packet into a sample, if it passes every test. A kiss-o'-death is obeyed.
    pub fn receive(
        &mut self,
        local: &Local,
        packet: &[u8],
        arrived: Stamp<Raw>,
    ) -> Result<Sample<Utc>, Rejection> {
        let result = self.match_packet(packet, arrived);
        if let Err(Rejection::Kiss(code, poll)) = result {
            self.obey_kiss(code, poll);
        }
        let trip = result?;
        let mut sample = local.measure(&trip, self.remote)?;
        if local.is_own_header(&trip.header, arrived) {
            self.own_replies_to_refuse = OWN_REPLY_MEMORY;
        }
        if self.own_replies_to_refuse > 0 {
            self.own_replies_to_refuse -= 1;
            return Err(Rejection::OwnReply);
        }
        let header = &trip.header;
        self.reference = Some(ntp::reference_name(header.reference_id, header.stratum));
        self.poll
            .record_sample(agrees_with_clock(&sample, &local.snapshot));
        sample.interval = self.sample_interval();
        Ok(sample)
    }

    fn match_packet(
        &mut self,
        packet: &[u8],
        arrived: Stamp<Raw>,
    ) -> Result<RoundTrip<Raw>, Rejection> {
        let credentials = &mut self.credentials;
        match self.mode {
            Mode::Client => self.client.reply(packet, credentials, arrived),
            mode => self.symmetric.receive(packet, mode, credentials, arrived),
        }
    }

    /// Does what RFC 5905 section 7.4 requires of a client.
    fn obey_kiss(&mut self, code: KissCode, poll: i8) {
        match code {
            KissCode::RATE => self.poll.slow_down(poll),
            KissCode::DENY | KissCode::RSTR => self.is_denied = true,
            // An NTS NAK calls for a new key exchange, which is for the caller to run.
            _ => {}
        }
    }

    /// The seconds until the next sample is expected. A symmetric one needs a packet from each
    /// peer, so the slower of the two sets the pace.
    fn sample_interval(&self) -> f64 {
        let peer_poll = self.symmetric.peer_poll().unwrap_or(0).min(MAX_PEER_POLL);
        self.poll.interval().max(2f64.powi(peer_poll.into()))
    }
}

/// Whether our clock is synchronised, and within the sample's error bound of the sample's time.
pub fn agrees_with_clock(sample: &Sample<Utc>, snapshot: &Snapshot) -> bool {
    let served = snapshot.read(sample.at);
    let offset = sample.time.since(served.time);
    let tolerance = sample.delay / 2.0 + sample.dispersion + AGREEMENT_MARGIN;
    served.is_synchronised() && offset.abs() < tolerance
}
