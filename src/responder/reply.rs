//! Turns one request into its reply, in the request's own buffer.
//!
//! That takes two steps. [`Responder::respond`] does everything that can be done early. Then, as
//! late as possible, [`Responder::finish`] writes the transmit timestamp and the signature that
//! covers it.

mod screening;
mod signature;

use std::sync::Arc;

use zerocopy::FromBytes;

use self::signature::{Signature, SignatureSlot, Signatures};
use super::inbox::Inbox;
use super::interleave::{self, Departures};
use super::limiter::{Buckets, HashKeys, RecentSenders};
use super::{Policy, ReplyTemplate};
use crate::config::Settings;
use crate::protocol::frame::client_of;
use crate::protocol::kernel::{RULE_DENY, RULE_EXEMPT};
use crate::protocol::ntp::{Flags, HEADER_LEN, Header, KissCode, Mode, NtpTimestamp, Version};
use crate::protocol::nts::cookie::{CookieJar, Nonces, Secret};
use crate::stats::{Feature, Outcome, StampKind, Tally, senders};
use crate::sys::cache::prefetch;

/// Room to decrypt the extension fields of an NTS request: more than an Ethernet frame holds.
const NTS_SCRATCH_LEN: usize = 2048;

/// The state that the responders of all workers share.
pub struct ResponderShared {
    hash_keys: HashKeys,
    buckets: Buckets,
    departures: Departures,
    pub inbox: Inbox,
}

impl ResponderShared {
    pub fn new(settings: &Settings, random: &mut fastrand::Rng) -> Arc<Self> {
        Arc::new(Self {
            hash_keys: HashKeys::new(random),
            buckets: Buckets::default(),
            departures: Departures::for_clients(settings.interleaved.clients),
            inbox: Inbox::default(),
        })
    }

    pub fn interleaved_evictions(&self) -> u64 {
        self.departures.evictions()
    }

    /// The keys with which the XDP program must hash clients, to get the workers' hashes.
    pub fn hash_keys(&self) -> [u64; 3] {
        self.hash_keys.0
    }

    /// Saves when a reply to `address` really left, for that client's next interleaved reply.
    /// `receive` is the receive timestamp that the reply had.
    pub fn save_departure(&self, address: u128, receive: NtpTimestamp, departure: NtpTimestamp) {
        let client_hash = self.hash_keys.hash(address);
        self.departures.save(client_hash, receive, departure);
    }
}

/// What is known of a request besides its bytes. Addresses are as `frame::address_bits` gives them.
#[derive(Clone, Copy, Debug)]
pub struct Incoming {
    pub source: u128,
    pub source_port: u16,
    pub destination: u128,
    /// The index of the interface on which the request arrived.
    pub interface: u32,
    /// Whether the destination is an address of ours, and not a broadcast or multicast one.
    pub is_unicast: bool,
    /// Whether the XDP program has already found the sender to be over its rate limit.
    pub is_over_limit: bool,
    /// How long before the template's instant the request arrived.
    pub age_nanos: i64,
    /// Where the timestamp of its arrival was taken.
    pub stamp_kind: StampKind,
    /// For a request that came over PTP, the network correction to report, in nanoseconds.
    pub ptp_correction: Option<i64>,
}

/// A reply that lacks only its transmit timestamp and its signature.
#[derive(Clone, Copy, Debug)]
pub struct Reply {
    /// The length of the UDP payload.
    pub length: u16,
    /// Whether the client wants interleaved mode, so that the reply's true departure should be
    /// passed to [`ResponderShared::save_departure`].
    pub wants_departure: bool,
    /// Whether the transmit field already holds the departure of the client's previous reply.
    is_interleaved: bool,
    signature: Option<SignatureSlot>,
    outcome: Outcome,
    version: Version,
    stamp: StampKind,
    age_nanos: i64,
}

// A reply of two words stays in registers.
const _: () = assert!(size_of::<Reply>() == 16);

impl Reply {
    #[inline]
    pub fn is_signed(&self) -> bool {
        self.signature.is_some()
    }
}

/// The sender of a request that the access rules let in.
pub(super) struct Admitted {
    client_hash: u64,
    pub is_over_limit: bool,
}

/// One worker's means of answering requests.
pub struct Responder {
    shared: Arc<ResponderShared>,
    /// A copy of the shared keys, which saves following a pointer for each request.
    hash_keys: HashKeys,
    pub tally: Tally,
    recent: RecentSenders,
    random: fastrand::Rng,
    /// The sampling of senders draws from its own generator, so that it changes no reply.
    sampling: fastrand::Rng,
    jar: CookieJar,
    nts_scratch: Box<[u8]>,
    signatures: Signatures,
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
            random: random.fork(),
            sampling: random.fork(),
            // This secret is never used: each NTS request first installs the policy's.
            jar: CookieJar::new(Secret([0; 32]), nonces),
            nts_scratch: vec![0; NTS_SCRATCH_LEN].into(),
            signatures: Signatures::default(),
        }
    }

    /// Starts to load the cache lines that a request from `address` will need. Call it for a whole
    /// batch before answering any of it, so that the cache misses overlap.
    #[inline(always)]
    pub fn prefetch_for(&self, address: u128) {
        let client_hash = self.hash_keys.hash(address);
        prefetch(self.tally.register(client_hash));
        self.recent.prefetch(client_hash);
    }

    /// Refuses a request that is denied or has waited too long. Otherwise counts its sender among
    /// the clients, and charges it to the rate limit unless `was_over_limit` has settled that.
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
        let client_hash = self.hash_keys.hash(address);
        self.tally.count_client(client_hash);
        let is_over_limit =
            was_over_limit || self.exceeds_limit(policy, template, rule, client_hash);
        Ok(Admitted {
            client_hash,
            is_over_limit,
        })
    }

    /// Whether a request is over its client's rate limit. One that is within it may be charged.
    #[inline(always)]
    fn exceeds_limit(
        &mut self,
        policy: &Policy,
        template: &ReplyTemplate,
        rule: u32,
        client_hash: u64,
    ) -> bool {
        let limits = &policy.limits;
        if limits.interval == 0 || rule & RULE_EXEMPT != 0 {
            return false;
        }
        let was_seen_recently = self.recent.test_and_set(client_hash);
        let buckets = &self.shared.buckets;
        was_seen_recently && !buckets.try_charge(client_hash, template.raw, limits)
    }

    /// Counts a request towards the list of heaviest senders.
    #[inline(always)]
    pub(super) fn count_sender(&mut self, address: u128, outcome: Outcome) {
        if senders::is_sample_due(self.tally.words()) {
            senders::sample(
                self.tally.words(),
                client_of(address),
                outcome,
                &mut self.sampling,
            );
        }
    }

    /// Rewrites the request in `packet` as its reply, or returns why it gets none. The reply uses
    /// the request's bytes, so it can never be the longer, and the server amplifies nothing.
    #[inline(always)]
    pub fn respond(
        &mut self,
        policy: &Policy,
        template: &ReplyTemplate,
        incoming: &Incoming,
        packet: &mut [u8],
    ) -> Result<Reply, Outcome> {
        let result = self.make_reply(policy, template, incoming, packet);
        let outcome = result.map_or_else(|outcome| outcome, |reply| reply.outcome);
        self.count_sender(incoming.source, outcome);
        result
    }

    #[inline(always)]
    fn make_reply(
        &mut self,
        policy: &Policy,
        template: &ReplyTemplate,
        incoming: &Incoming,
        packet: &mut [u8],
    ) -> Result<Reply, Outcome> {
        let sender = self.admit(
            policy,
            template,
            incoming.source,
            incoming.age_nanos,
            incoming.is_over_limit,
        )?;
        let mut reply = Reply {
            length: HEADER_LEN as u16,
            wants_departure: false,
            is_interleaved: false,
            signature: None,
            outcome: template.outcome,
            version: Flags::of_packet(packet).unwrap_or_default().version(),
            stamp: incoming.stamp_kind,
            age_nanos: incoming.age_nanos,
        };
        let is_bare_request = Header::ref_from_bytes(packet).is_ok_and(Header::is_from_client);
        let mut reply_mode = Mode::Server;
        if !is_bare_request || sender.is_over_limit || !incoming.is_unicast {
            if sender.is_over_limit && !self.should_leak(policy) {
                // Kisses are as sparse as the leak, so that they cannot become a flood themselves.
                let may_kiss = is_bare_request && policy.limits.kiss != 0;
                if !(may_kiss && self.should_leak(policy)) {
                    return Err(Outcome::Limited);
                }
                reply.outcome = Outcome::RateKiss;
            }
            // `incoming` and `reply` are passed by value. If their addresses were taken, the
            // common case could not keep them in registers.
            let screened = self.screen(policy, template, *incoming, packet, reply)?;
            reply = screened.reply;
            reply_mode = screened.reply_mode;
        }

        let Ok((header, _trailer)) = Header::mut_from_prefix(packet) else {
            return Err(Outcome::Malformed);
        };
        let request = *header;
        *header = template
            .reply_header(&request, reply_mode, incoming.age_nanos)
            .header;
        match reply.outcome {
            Outcome::RateKiss => header.make_kiss(KissCode::RATE, policy.kiss_min_poll),
            Outcome::NtsKiss => header.make_kiss(KissCode::NTSN, request.poll),
            _ if interleave::is_wanted(&request) => {
                reply.wants_departure = true;
                // RFC 9769 section 2: an interleaved reply echoes the request's receive field, and
                // has the previous reply's departure. If that was not saved, the reply is basic.
                let departures = &self.shared.departures;
                if let Some(departure) = departures.take(sender.client_hash, request.origin) {
                    header.origin = request.receive;
                    header.transmit = departure;
                    reply.is_interleaved = true;
                }
            }
            _ => {}
        }
        Ok(reply)
    }

    /// Decides at random whether to answer a request that is over the limit. If none were
    /// answered, anyone who forged a client's address could cut off its time.
    fn should_leak(&mut self, policy: &Policy) -> bool {
        u64::from(self.random.u32(..)) < policy.limits.leak
    }

    /// Timestamps and signs a reply that is to leave `lead_nanos` after the template's instant.
    /// It must be one of the last `BATCH` that `respond` made, since older signatures are not kept.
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
            let (header, _trailer) = Header::mut_from_prefix(packet).ok()?;
            header.transmit = template.transmit_timestamp(lead_nanos);
        }
        if let Some(signature) = self.signature_of(reply) {
            signature.apply(&policy.keys, packet)?;
        }
        Some(())
    }

    #[inline]
    fn signature_of(&self, reply: &Reply) -> Option<&Signature> {
        self.signatures.get(reply.signature?)
    }

    /// Counts a reply that was sent, with the `lead_nanos` that `finish` was given.
    #[inline(always)]
    pub fn count_sent(&self, reply: &Reply, lead_nanos: i64) {
        let latency_nanos = reply.age_nanos + lead_nanos;
        let version = reply.version.number();
        self.tally
            .count_reply(reply.outcome, version, reply.stamp, latency_nanos);
        match self.signature_of(reply) {
            Some(Signature::Mac { .. }) => self.tally.count_feature(Feature::Key),
            Some(Signature::Nts(_)) => self.tally.count_feature(Feature::Nts),
            None => {}
        }
        if reply.is_interleaved {
            self.tally.count_feature(Feature::Interleaved);
        }
    }
}
