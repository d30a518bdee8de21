//! A server with no I/O, and requests to send it, for the tests of the responder and of its users.

mod authentication;
mod limits;
mod over_ptp;
mod replies;

use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use zerocopy::IntoBytes;

use super::{Incoming, Policy, ReplyTemplate, Responder, ResponderShared};
use crate::config::{Layers, Settings};
use crate::protocol::auth::{KeyFormat, Keys, parse_keys};
use crate::protocol::frame::address_bits;
use crate::protocol::ntp::{Flags, Header, Mode, Version};
use crate::protocol::nts::client::{Session, UniqueId};
use crate::protocol::nts::cookie::{CookieJar, Nonces, Secret};
use crate::protocol::nts::{Aead, SessionKeys};
use crate::stats::{Outcome, StampKind, Tally};
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp};

/// The Unix time that a test server serves when its oscillator reads zero.
pub const NOW: i64 = 1_900_000_000;
const COOKIE_SECRET: Secret = Secret([5; 32]);
const KEY_FILE: &str = "1 MD5 one\n2 SHA1 two\n3 SHA256 three\n4 AES128 0123456789abcdef";
/// The transmit field of every request.
const NONCE: u64 = 0x0123_4567_89ab_cdef;
/// The unique identifier of every NTS request.
const UNIQUE_ID: UniqueId = [7; 32];
const V4_CLIENT: Flags = Flags::new(Version::V4, Mode::Client);
const V3_CLIENT: Flags = Flags::new(Version::V3, Mode::Client);

fn keys() -> Keys {
    parse_keys(KEY_FILE, Some(KeyFormat::Chrony)).unwrap()
}

/// The default policy, changed by assignments such as `limit.enabled=false`.
pub fn policy(assignments: &[&str]) -> Policy {
    let mut layers = Layers::default();
    for assignment in assignments {
        layers.assign(assignment).unwrap();
    }
    Policy::new(&layers.finish().unwrap(), keys(), Some(COOKIE_SECRET))
}

/// A responder with all that it needs to answer. Tests change the fields between requests.
pub struct TestServer {
    pub responder: Responder,
    pub shared: Arc<ResponderShared>,
    pub policy: Policy,
    pub snapshot: Snapshot,
    /// When the next request is answered.
    pub now: Stamp<Raw>,
    /// Where the next request comes from, and how long it has waited.
    pub incoming: Incoming,
}

impl TestServer {
    pub fn new(assignments: &[&str]) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let shared = ResponderShared::new(&Settings::default(), &mut random);
        let incoming = Incoming {
            source: address("192.0.2.2"),
            source_port: 4000,
            destination: address("192.0.2.1"),
            interface: 1,
            is_unicast: true,
            is_over_limit: false,
            age_nanos: 20_000,
            stamp_kind: StampKind::Socket,
            ptp_correction: None,
        };
        let responder = Responder::new(shared.clone(), Tally::default(), random, Nonces::new(0));
        Self {
            responder,
            shared,
            policy: policy(assignments),
            snapshot: Snapshot::example(NOW, None, false),
            now: Stamp::new(0),
            incoming,
        }
    }

    /// The reply to `request`, or why there is none.
    pub fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>, Outcome> {
        let mut packet = request.to_vec();
        let template = ReplyTemplate::new(&self.snapshot, self.now);
        let responder = &mut self.responder;
        let reply = responder.respond(&self.policy, &template, &self.incoming, &mut packet)?;
        responder
            .finish(&self.policy, &template, &reply, &mut packet, 0)
            .unwrap();
        packet.truncate(reply.length.into());
        Ok(packet)
    }

    /// The header of the reply to a request that must get one.
    fn reply_header(&mut self, request: &[u8]) -> Header {
        header_of(&self.ask(request).unwrap())
    }

    /// Sends a number of requests from `client` at one instant, and counts the replies.
    fn count_replies(&mut self, client: &str, requests: usize) -> usize {
        self.incoming.source = address(client);
        let mut replies = 0;
        for _ in 0..requests {
            if self.ask(&bare_request(V4_CLIENT)).is_ok() {
                replies += 1;
            }
        }
        replies
    }
}

fn address(text: &str) -> u128 {
    address_bits(text.parse().unwrap())
}

fn header_of(packet: &[u8]) -> Header {
    *Header::parse(packet).unwrap()
}

/// A header with nothing after it.
fn bare_request(flags: Flags) -> Vec<u8> {
    let header = Header {
        flags,
        ..Header::request(NONCE)
    };
    header.as_bytes().to_vec()
}

fn request_with_mac(flags: Flags, key_id: u32) -> Vec<u8> {
    let mut request = bare_request(flags);
    keys()[&key_id].append_mac(&mut request);
    request
}

/// An NTS client that holds this many cookies, made at `NOW`.
fn nts_session(aead: Aead, cookies_held: usize) -> Session {
    let mut jar = CookieJar::new(COOKIE_SECRET, Nonces::new(9));
    let keys = SessionKeys::example(aead);
    let cookie = jar.seal(&keys, Stamp::from_parts(NOW, 0));
    Session {
        keys,
        cookies: vec![cookie.unwrap(); cookies_held].into(),
    }
}

fn nts_request(session: &mut Session) -> Vec<u8> {
    let mut request = bare_request(V4_CLIENT);
    session.protect(&mut request, &UNIQUE_ID).unwrap();
    request
}

/// Requests of every kind, some of them cut, lengthened or damaged.
pub fn any_request() -> impl Strategy<Value = Vec<u8>> {
    let intact = prop_oneof![
        any::<u8>().prop_map(|flags| bare_request(Flags(flags))),
        Just(bare_request(V4_CLIENT)),
        (1u32..=4).prop_map(|key_id| request_with_mac(V4_CLIENT, key_id)),
        (select(&Aead::ALL), 1usize..9)
            .prop_map(|(aead, cookies_held)| nts_request(&mut nts_session(aead, cookies_held))),
        prop::collection::vec(any::<u8>(), 0..200)
    ];
    let overwrites = prop::collection::vec((any::<Index>(), any::<u8>()), 0..3);
    let growth = prop_oneof![3 => Just(0isize), 1 => -60isize..60];
    (intact, overwrites, growth).prop_map(|(mut request, overwrites, growth)| {
        request.resize(request.len().saturating_add_signed(growth).max(1), 0);
        for (position, byte) in overwrites {
            *position.get_mut(&mut request) = byte;
        }
        request
    })
}
