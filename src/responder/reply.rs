//! Turns one request into its reply, in place, in two steps: all but the transmit stamp, and
//! then, as late as can be, the stamp and the signature.

use std::num::NonZeroU8;
use std::sync::Arc;

use zerocopy::FromBytes;

use super::inbox::Inbox;
use super::interleave::{self, Departures};
use super::limiter::{Buckets, HashKeys, RecentSenders};
use super::{BATCH, Policy, ReplyTemplate};
use crate::protocol::frame::address_from_bits;
use crate::protocol::kernel::{RULE_DENY, RULE_EXEMPT};
use crate::protocol::ntp::{self, HEADER_LEN, Header, flags, mode};
use crate::protocol::nts::cookie::{CookieJar, Nonces, Secret};
use crate::protocol::nts::server as nts;
use crate::protocol::trailer::Trailer;
use crate::stats::{Feature, Outcome, StampKind, Tally};
use crate::sys::cache::prefetch;
use crate::time::snapshot::LEAP_UNSYNCHRONISED;

/// What all workers share.
pub struct ResponderShared {
    hash_keys: HashKeys,
    buckets: Buckets,
    departures: Departures,
    pub inbox: Inbox,
}

impl ResponderShared {
    pub fn new(random: &mut fastrand::Rng) -> Arc<Self> {
        let hash_keys = HashKeys::new(random);
        Arc::new(Self {
            hash_keys,
            buckets: Buckets::default(),
            departures: Departures::default(),
            inbox: Inbox::default(),
        })
    }

    pub fn hash_keys(&self) -> [u64; 3] {
        self.hash_keys.0
    }

    /// Notes when the reply to `address` that bore the stamp `receive` left.
    pub fn save_departure(&self, address: u128, receive: u64, departure: u64) {
        self.departures
            .save(self.hash_keys.hash(address), receive, departure);
    }
}

/// A request's envelope.
#[derive(Clone, Copy, Debug)]
pub struct Incoming {
    pub address: u128,
    pub port: u16,
    pub local: u128,
    pub interface: u32,
    pub is_unicast: bool,
    /// The kernel has charged the sender already, and it was over its limit.
    pub is_over_limit: bool,
    /// How long before the moment it arrived.
    pub age_nanos: i64,
    pub stamp: StampKind,
}

/// A reply that lacks only its transmit stamp and signature.
#[derive(Clone, Copy, Debug)]
pub struct Reply {
    pub length: u16,
    /// Its true departure is to be saved.
    pub wants_departure: bool,
    is_interleaved: bool,
    /// One more than its place among the batch's signatures. A single byte keeps this in two words.
    signature: Option<NonZeroU8>,
    outcome: Outcome,
    version: u8,
    stamp: StampKind,
    age_nanos: i64,
}

impl Reply {
    #[inline]
    pub fn is_signed(&self) -> bool {
        self.signature.is_some()
    }
}

#[derive(Clone, Copy)]
enum Signature {
    Key(u32),
    Nts(nts::Seal),
}

impl Signature {
    #[inline(never)]
    fn apply(&self, policy: &Policy, packet: &mut [u8]) -> Option<()> {
        match self {
            Self::Nts(seal) => seal.apply(packet),
            Self::Key(id) => {
                let (header, mac) = packet.split_at_mut_checked(HEADER_LEN)?;
                let (key_id, digest) = mac.split_first_chunk_mut()?;
                *key_id = id.to_be_bytes();
                policy.keys.get(id).map(|key| key.sign(header, digest))
            }
        }
    }
}

/// A sender that the access rules let in.
pub(super) struct Admitted {
    client: u64,
    pub is_over_limit: bool,
}

pub struct Responder {
    shared: Arc<ResponderShared>,
    /// A copy, to be near at hand.
    hash_keys: HashKeys,
    pub tally: Tally,
    recent: RecentSenders,
    random: fastrand::Rng,
    jar: CookieJar,
    scratch: Box<[u8]>,
    /// For the signed replies of the batch in hand.
    signatures: [Signature; BATCH],
    next_signature: usize,
}

impl Responder {
    pub fn new(
        shared: Arc<ResponderShared>,
        tally: Tally,
        mut random: fastrand::Rng,
        nonces: Nonces,
    ) -> Self {
        Self {
            hash_keys: shared.hash_keys,
            shared,
            tally,
            recent: RecentSenders::default(),
            jar: CookieJar::new(Secret([0; 32]), nonces),
            random: random.fork(),
            scratch: vec![0; 2048].into(),
            signatures: [Signature::Key(0); BATCH],
            next_signature: 0,
        }
    }

    /// Starts loading what a request from `address` will need. Call it for a whole batch first, so that the waits overlap.
    #[inline(always)]
    pub fn prefetch_for(&self, address: u128) {
        let client = self.hash_keys.hash(address);
        prefetch(self.tally.register(client));
        self.recent.prefetch(client);
    }

    /// Counts and charges a request's sender, unless the request is refused outright.
    #[inline(always)]
    pub(super) fn admit(
        &mut self,
        policy: &Policy,
        template: &ReplyTemplate,
        address: u128,
        age_nanos: i64,
        was_over_limit: bool,
    ) -> Result<Admitted, Outcome> {
        let rule = policy.access.rule_for(address);
        if rule & RULE_DENY != 0 {
            return Err(Outcome::Denied);
        }
        if age_nanos > policy.max_age_nanos {
            return Err(Outcome::TooOld);
        }
        let client = self.hash_keys.hash(address);
        self.tally.client(client);
        let is_over_limit = was_over_limit
            || policy.limits.interval != 0
                && rule & RULE_EXEMPT == 0
                && self.recent.repeats(client)
                && !self
                    .shared
                    .buckets
                    .charge(client, template.raw, &policy.limits);
        Ok(Admitted {
            client,
            is_over_limit,
        })
    }

    /// Rewrites `packet` as its reply. The reply cannot outgrow the request, whose bytes it uses.
    #[inline(always)]
    pub fn respond(
        &mut self,
        policy: &Policy,
        template: &ReplyTemplate,
        incoming: &Incoming,
        packet: &mut [u8],
    ) -> Result<Reply, Outcome> {
        let Admitted {
            client,
            is_over_limit,
        } = self.admit(
            policy,
            template,
            incoming.address,
            incoming.age_nanos,
            incoming.is_over_limit,
        )?;
        let mut reply = Reply {
            length: HEADER_LEN as u16,
            wants_departure: false,
            is_interleaved: false,
            signature: None,
            outcome: template.outcome,
            version: packet.first().map_or(0, |flags| flags >> 3 & 7),
            stamp: incoming.stamp,
            age_nanos: incoming.age_nanos,
        };
        let is_plain = Header::ref_from_bytes(packet).is_ok_and(Header::is_from_client);
        let mut reply_mode = mode::SERVER;
        if !is_plain || is_over_limit || !incoming.is_unicast {
            if is_over_limit && !self.should_leak(policy) {
                // As sparse as the leak, so that kisses cannot become a flood of their own.
                let gets_kiss = is_plain && policy.limits.kiss != 0 && self.should_leak(policy);
                reply.outcome = gets_kiss
                    .then_some(Outcome::RateKiss)
                    .ok_or(Outcome::Limited)?;
            }
            // By value, so that the plain path can keep both in registers.
            (reply, reply_mode) = self.authenticate(policy, template, *incoming, packet, reply)?;
        }

        let header = Header::mut_from_prefix(packet)
            .map_err(|_| Outcome::Malformed)?
            .0;
        let request = *header;
        *header = template
            .reply_to(&request, reply_mode, incoming.age_nanos)
            .0;
        match reply.outcome {
            Outcome::RateKiss => make_kiss(header, *b"RATE", policy.least_poll),
            Outcome::NtsKiss => make_kiss(header, *b"NTSN", request.poll),
            _ if interleave::is_wanted(&request) => {
                reply.wants_departure = true;
                if let Some(departure) = self.shared.departures.take(client, request.origin.get()) {
                    (header.origin, header.transmit) = (request.receive, departure.into());
                    reply.is_interleaved = true;
                }
            }
            _ => {}
        }
        Ok(reply)
    }

    fn should_leak(&mut self, policy: &Policy) -> bool {
        u64::from(self.random.u32(..)) < policy.limits.leak
    }

    /// Everything that a plain client request does not need. Gives the reply and its mode.
    #[cold]
    fn authenticate(
        &mut self,
        policy: &Policy,
        template: &ReplyTemplate,
        incoming: Incoming,
        packet: &mut [u8],
        mut reply: Reply,
    ) -> Result<(Reply, u8), Outcome> {
        let inbox = &self.shared.inbox;
        let forward = |packet: &[u8]| {
            Err(inbox
                .post(&incoming, packet, template.raw)
                .map_or(Outcome::Ignored, |()| Outcome::Forwarded))
        };
        let is_local = || {
            address_from_bits(incoming.address).is_loopback()
                && address_from_bits(incoming.local).is_loopback()
        };
        let reply_mode = match (packet.first().ok_or(Outcome::Malformed)? & 7, reply.version) {
            (_, 0 | 5..) => return Err(Outcome::Ignored),
            (mode::BROADCAST, _) if policy.hears_broadcasts => return forward(packet),
            _ if !incoming.is_unicast || incoming.port == 0 => return Err(Outcome::Ignored),
            (mode::CONTROL, _) if policy.answers_control && is_local() => return forward(packet),
            (mode::ACTIVE | mode::PASSIVE, _) if inbox.is_peer(&incoming) => {
                return forward(packet);
            }
            (mode::CLIENT, _) => mode::SERVER,
            (mode::ACTIVE, _) => mode::PASSIVE,
            // Version 1 had no modes: whatever came from port 123 was a server.
            (0, 1) if incoming.port != ntp::PORT => mode::SERVER,
            _ => return Err(Outcome::Ignored),
        };
        let trailer = Trailer::parse(packet, reply.version).ok_or(Outcome::Malformed)?;
        let signature = if let Some(mac) = trailer.mac {
            policy
                .keys
                .get(&mac.key_id)
                .filter(|key| key.verifies(&mac))
                .ok_or(Outcome::Unauthentic)?;
            if reply_mode == mode::PASSIVE && policy.peer_keys.contains(&mac.key_id) {
                return forward(packet);
            }
            reply.length += 4 + mac.digest.len() as u16;
            Some(Signature::Key(mac.key_id))
        } else if nts::is_nts(&trailer) {
            self.jar.use_secret(
                policy
                    .cookie_secret
                    .filter(|_| reply_mode == mode::SERVER)
                    .ok_or(Outcome::Unauthentic)?,
            );
            let request = nts::Request::check(
                packet,
                &trailer,
                &mut self.jar,
                template.time,
                &mut self.scratch,
            );
            let (length, seal) = request
                .and_then(|request| request.rewrite(packet, &mut self.jar, template.time))
                .ok_or(Outcome::Malformed)?;
            reply.length = length as u16;
            reply.outcome = match (seal, reply.outcome) {
                (Some(_), outcome) => outcome,
                // Without the date we cannot tell that a cookie is stale, and a kiss would void the rest.
                (None, Outcome::Unsynchronised) => return Err(Outcome::Unauthentic),
                (None, _) => Outcome::NtsKiss,
            };
            seal.map(Signature::Nts)
        } else {
            None
        };
        if let Some(signature) = signature {
            self.next_signature = (self.next_signature + 1) % BATCH;
            self.signatures[self.next_signature] = signature;
            reply.signature = NonZeroU8::new(self.next_signature as u8 + 1);
        }
        Ok((reply, reply_mode))
    }

    /// Stamps and signs one of the last `BATCH` replies, which is to leave `lead_nanos` after the moment.
    #[inline(always)]
    pub fn finish(
        &self,
        policy: &Policy,
        template: &ReplyTemplate,
        reply: &Reply,
        packet: &mut [u8],
        lead_nanos: i64,
    ) -> Option<()> {
        let packet = packet.get_mut(..reply.length.into())?;
        if !reply.is_interleaved {
            Header::mut_from_prefix(packet).ok()?.0.transmit =
                template.transmit_stamp(lead_nanos).into();
        }
        self.signature_of(reply)
            .map_or(Some(()), |signature| signature.apply(policy, packet))
    }

    #[inline]
    fn signature_of(&self, reply: &Reply) -> Option<&Signature> {
        self.signatures.get(usize::from(reply.signature?.get()) - 1)
    }

    #[inline(always)]
    pub fn count_sent(&self, reply: &Reply, lead_nanos: i64) {
        self.tally.reply(
            reply.outcome,
            reply.version,
            reply.stamp,
            reply.age_nanos + lead_nanos,
        );
        match self.signature_of(reply) {
            Some(Signature::Key(_)) => self.tally.feature(Feature::Key),
            Some(Signature::Nts(_)) => self.tally.feature(Feature::Nts),
            None => {}
        }
        if reply.is_interleaved {
            self.tally.feature(Feature::Interleaved);
        }
    }
}

fn make_kiss(header: &mut Header, code: [u8; 4], least_poll: i8) {
    header.flags |= flags(LEAP_UNSYNCHRONISED, 0, 0);
    (header.stratum, header.reference_id, header.poll) = (0, code, header.poll.max(least_poll));
}
