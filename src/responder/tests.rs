//! The responder, driven without any I/O.

use proptest::prelude::*;
use zerocopy::IntoBytes;

use super::{Incoming, Policy, ReplyTemplate, Responder, ResponderShared};
use crate::config::Layers;
use crate::protocol::auth::{KeyFormat, parse_keys};
use crate::protocol::frame::address_bits;
use crate::protocol::ntp::{self, Header, mode};
use crate::protocol::nts::SessionKeys;
use crate::protocol::nts::client::Session;
use crate::protocol::nts::cookie::{CookieJar, Nonces, Secret};
use crate::protocol::trailer::{Trailer, push_field};
use crate::stats::{Outcome, StampKind, Tally};
use crate::testing::{needs, seeded};
use crate::time::calendar::DAY;
use crate::time::snapshot::Snapshot;
use crate::time::{NANOS, Raw, Stamp};

pub const NOW: i64 = 1_900_000_000;
const SECRET: Secret = Secret([5; 32]);
const KEYS: &str = "1 MD5 one\n2 SHA1 two\n3 SHA256 three\n4 AES128 0123456789abcdef";

pub fn policy(assignments: &[&str]) -> Policy {
    let mut layers = Layers::default();
    assignments
        .iter()
        .for_each(|assignment| layers.assign(assignment).unwrap());
    Policy::new(
        &layers.finish().unwrap(),
        parse_keys(KEYS, Some(KeyFormat::Chrony)).unwrap(),
        Some(SECRET),
    )
}

pub struct Desk {
    pub responder: Responder,
    pub shared: std::sync::Arc<ResponderShared>,
    pub policy: Policy,
    pub snapshot: Snapshot,
    pub now: Stamp<Raw>,
    pub incoming: Incoming,
}

impl Desk {
    pub fn new(assignments: &[&str]) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let shared = ResponderShared::new(&mut random);
        let incoming = Incoming {
            address: bits("192.0.2.2"),
            port: 4000,
            local: bits("192.0.2.1"),
            interface: 1,
            is_unicast: true,
            is_over_limit: false,
            age_nanos: 20_000,
            stamp: StampKind::Socket,
        };
        let responder = Responder::new(shared.clone(), Tally::default(), random, Nonces(0));
        Self {
            responder,
            shared,
            policy: policy(assignments),
            snapshot: Snapshot::example(NOW, None, false),
            now: Stamp::new(0),
            incoming,
        }
    }

    pub fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>, Outcome> {
        let (mut packet, template) = (
            request.to_vec(),
            ReplyTemplate::new(&self.snapshot, self.now),
        );
        let reply = self
            .responder
            .respond(&self.policy, &template, &self.incoming, &mut packet)?;
        self.responder
            .finish(&self.policy, &template, &reply, &mut packet, 0)
            .unwrap();
        Ok(packet[..reply.length.into()].to_vec())
    }

    fn header(&mut self, request: &[u8]) -> Header {
        *Header::parse(&self.ask(request).unwrap()).unwrap()
    }

    fn answers(&mut self, address: &str, requests: usize) -> usize {
        self.incoming.address = bits(address);
        (0..requests)
            .filter(|_| self.ask(&base(0x23)).is_ok())
            .count()
    }
}

fn bits(address: &str) -> u128 {
    address_bits(address.parse().unwrap())
}

fn base(flags: u8) -> Vec<u8> {
    Header {
        flags,
        ..Header::request(0x0123_4567_89ab_cdef)
    }
    .as_bytes()
    .to_vec()
}

fn nts_request(cookies_held: usize) -> (Session, Vec<u8>) {
    let cookie = CookieJar::new(SECRET, Nonces(9))
        .seal(&SessionKeys::EXAMPLE, Stamp::from_parts(NOW, 0))
        .unwrap();
    let mut session = Session {
        keys: SessionKeys::EXAMPLE,
        cookies: vec![cookie.as_bytes().to_vec(); cookies_held].into(),
    };
    let mut packet = base(0x23);
    session.protect(&mut packet, &[7; 32]).unwrap();
    (session, packet)
}

#[test]
fn client_reports_3_to_6_each_version_and_mode_gets_its_reply_or_silence() {
    let mut desk = Desk::new(&["limit.enabled=false"]);
    for flags in 0..=255 {
        let expected = match (flags >> 3 & 7, flags & 7) {
            (version @ 1..=4, 3) | (version @ 1, 0) => Some(version << 3 | 4),
            (version @ 1..=4, 1) => Some(version << 3 | 2),
            _ => None,
        };
        assert_eq!(
            desk.ask(&base(flags)).ok().map(|reply| reply[0]),
            expected,
            "{flags:#04x}"
        );
    }
    desk.incoming.port = 123;
    assert_eq!(
        (desk.ask(&base(0x08)), desk.ask(&base(0xd9)).unwrap()[0]),
        (Err(Outcome::Ignored), 0x1a)
    );
    assert!(desk.shared.inbox.take().is_none());
}

#[test]
fn client_reports_7_and_11_the_stamps_are_in_order_and_close() {
    let mut desk = Desk::new(&[]);
    desk.now = Stamp::from_parts(2, 0);
    let reply = desk.header(&base(0x23));
    assert_eq!(
        (reply.origin.get(), reply.stratum, &reply.reference_id),
        (0x0123_4567_89ab_cdef, 1, b"GPS\0")
    );
    assert!((0.0..4.0).contains(&ntp::difference(reply.receive.get(), reply.reference.get())));
    assert!((ntp::difference(reply.transmit.get(), reply.receive.get()) - 20e-6).abs() < 2e-9);
    assert_eq!(
        ntp::resolve(reply.transmit.get(), NOW).whole_seconds(),
        NOW + 2
    );
}

#[test]
fn client_report_8_unknown_fields_are_skipped_and_bad_lengths_dropped() {
    let (mut desk, mut padded) = (Desk::new(&[]), base(0x23));
    push_field(&mut padded, 0x0002, &[0; 24]);
    assert_eq!(desk.ask(&padded).unwrap().len(), 48);
    let signed_by_windows = [68, 120].map(|length| [base(0x1b), vec![0; length - 48]].concat());
    for request in [
        &padded[..47],
        &padded[..50],
        &padded[..52],
        &padded[..64],
        &signed_by_windows[0],
        &signed_by_windows[1],
    ] {
        assert!(desk.ask(request).is_err(), "{} bytes", request.len());
    }
}

#[test]
fn client_report_9_each_key_type_is_answered_in_kind() {
    let mut desk = Desk::new(&["limit.enabled=false"]);
    let keys = desk.policy.keys.clone();
    let mut full_sha256 = [base(0x1b), vec![0, 0, 0, 3], vec![0; 32]].concat();
    keys[&3].sign(&base(0x1b), &mut full_sha256[52..]);
    let signed = keys.values().map(|key| {
        let mut request = base(0x23);
        key.append_mac(&mut request);
        request
    });
    for (request, length) in signed.chain([full_sha256]).zip([68, 72, 72, 68, 84]) {
        let reply = desk.ask(&request).unwrap();
        let mac = Trailer::parse(&reply, reply[0] >> 3 & 7)
            .unwrap()
            .mac
            .unwrap();
        assert!(
            request.len() == length && reply.len() == length && keys[&mac.key_id].verifies(&mac)
        );
        for at in 1..length {
            let mut altered = request.clone();
            altered[at] ^= 1;
            assert_eq!(desk.ask(&altered), Err(Outcome::Unauthentic));
        }
    }
}

#[test]
fn client_report_10_bursts_are_answered_and_floods_only_leak() {
    let mut desk = Desk::new(&[]);
    assert_eq!(desk.answers("192.0.2.2", 64), 64);
    assert!((900..1100).contains(&desk.answers("192.0.2.2", 8000)));
    assert_eq!(
        (
            desk.answers("192.0.2.3", 64),
            desk.answers("127.0.0.9", 500),
            desk.answers("::1", 500)
        ),
        (64, 500, 500)
    );

    let mut desk = Desk::new(&["limit.leak=0", "limit.exempt=198.51.100.0/24"]);
    assert_eq!(
        (
            desk.answers("2001:db8::1", 100),
            desk.answers("2001:db8::2", 100),
            desk.answers("2001:db8:0:1::1", 9)
        ),
        (65, 0, 9)
    );
    desk.now = Stamp::from_parts(1, 0);
    assert_eq!(
        (
            desk.answers("2001:db8::3", 100),
            desk.answers("198.51.100.1", 500)
        ),
        (16, 500)
    );
}

#[test]
fn a_crowd_neither_frees_a_flooder_nor_is_limited_itself() {
    let (mut desk, mut flooder_answers) = (Desk::new(&["limit.leak=0"]), 0);
    for number in 0..400_000 {
        desk.now = Stamp::new(number as i64 * 2500);
        desk.incoming.address = bits("10.64.0.0") + number;
        assert!(desk.ask(&base(0x23)).is_ok());
        flooder_answers += desk.answers("192.0.2.66", usize::from(number % 10 == 0));
    }
    assert!(
        flooder_answers < 64 + 16 + 40,
        "{flooder_answers} of 40,000"
    );
}

#[test]
fn kisses_are_sparse_and_only_on_request() {
    let kisses = |assignments: &[&str]| {
        let mut desk = Desk::new(assignments);
        let replies: Vec<_> = (0..1000)
            .filter_map(|_| desk.ask(&base(0x23)).ok())
            .map(|reply| *Header::parse(&reply).unwrap())
            .collect();
        replies
            .into_iter()
            .filter(|reply| reply.kiss_code().is_some())
            .collect::<Vec<_>>()
    };
    assert!(kisses(&[]).is_empty());
    let sent = kisses(&["limit.kiss=true", "limit.rate=0.125"]);
    assert!((60..160).contains(&sent.len()));
    assert_eq!(
        (
            sent[0].flags,
            sent[0].poll,
            &sent[0].reference_id,
            sent[0].origin.get()
        ),
        (0xe4, 3, b"RATE", 0x0123_4567_89ab_cdef)
    );
}

#[test]
fn client_report_12_dispersion_rounds_up_grows_and_saturates() {
    let mut desk = Desk::new(&[]);
    let dispersions = [0, 1000, 5_000_000_000].map(|seconds| {
        desk.now = Stamp::new(seconds * NANOS);
        desk.ask(&base(0x23)).unwrap()[8..12].to_vec()
    });
    assert_eq!(dispersions, [[0, 0, 0, 1], [0, 0, 0x03, 0xd8], [0xff; 4]]);
}

#[test]
fn the_longest_prefix_decides_and_stale_requests_are_dropped() {
    let mut desk = Desk::new(&[
        r#"access.allow=["10.0.0.0/8", "10.1.2.3", "::/0"]"#,
        r#"access.deny=["10.1.0.0/16", "2001:db8::/32"]"#,
    ]);
    let addresses = [
        "10.0.0.1",
        "10.1.0.0",
        "10.1.2.3",
        "10.1.2.4",
        "10.2.0.0",
        "11.0.0.0",
        "2001:db9::",
        "2001:db8::1",
    ];
    assert_eq!(
        addresses.map(|address| desk.answers(address, 1)),
        [1, 0, 1, 0, 1, 0, 1, 0]
    );
    desk.incoming = Incoming {
        age_nanos: NANOS,
        address: bits("10.0.0.1"),
        ..desk.incoming
    };
    assert_eq!(desk.ask(&base(0x23)), Err(Outcome::TooOld));
}

#[test]
fn nts_refills_cookies_and_gives_altered_or_stale_requests_no_time() {
    let mut desk = Desk::new(&["limit.enabled=false"]);
    for held in [8, 3, 1] {
        let (mut session, request) = nts_request(held);
        let reply = desk.ask(&request).unwrap();
        assert!(
            reply.len() == request.len()
                && session.accept(&reply, &[7; 32])
                && !session.accept(&reply, &[8; 32])
        );
        assert_eq!(session.cookies.len(), 8);
    }
    let (_, request) = nts_request(8);
    let gives_time = |reply: Vec<u8>| Header::parse(&reply).unwrap().kiss_code() != Some(*b"NTSN");
    for at in 0..request.len() {
        let mut altered = request.clone();
        altered[at] ^= 0x40;
        assert!(!desk.ask(&altered).is_ok_and(gives_time), "byte {at}");
    }
    desk.now = Stamp::from_parts(9 * DAY, 0);
    let kiss = desk.ask(&request).unwrap();
    assert!(kiss[48..] == request[48..84] && !gives_time(kiss));
    desk.snapshot = Snapshot::default();
    assert_eq!(desk.ask(&request), Err(Outcome::Unauthentic));
}

#[test]
fn a_saved_departure_is_given_once_and_only_to_its_client() {
    let mut desk = Desk::new(&[]);
    let receive = desk.header(&base(0x23)).receive;
    let follow_up = Header {
        origin: receive,
        receive: 5.into(),
        ..Header::request(6)
    };
    desk.shared
        .save_departure(desk.incoming.address, receive.get(), receive.get() + 1001);
    desk.incoming.address += 1;
    assert_eq!(desk.header(follow_up.as_bytes()).origin, 6);
    desk.incoming.address -= 1;
    assert_eq!(
        desk.header(
            Header {
                receive: 6.into(),
                ..follow_up
            }
            .as_bytes()
        )
        .origin,
        6
    );
    let reply = desk.header(follow_up.as_bytes());
    assert_eq!(
        (reply.origin.get(), reply.transmit.get() - receive.get()),
        (5, 1003)
    );
    assert_eq!(desk.header(follow_up.as_bytes()).origin, 6);
}

#[test]
fn only_loopback_reaches_control_and_only_a_listed_key_makes_a_peer() {
    let mut desk = Desk::new(&["control.ntpq=true", "keys.file=keys", "keys.peers=2"]);
    let (control, keys) = (
        [0x16, 2, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0],
        desk.policy.keys.clone(),
    );
    assert_eq!(desk.ask(&control), Err(Outcome::Ignored));
    let [other, listed] = [1, 2].map(|id| {
        let mut request = base(0x21);
        keys[&id].append_mac(&mut request);
        desk.ask(&request).map(|reply| reply[0])
    });
    assert_eq!(
        (other, listed, desk.ask(&base(0x21)).unwrap()[0]),
        (Ok(0x22), Err(Outcome::Forwarded), 0x22)
    );
    (desk.incoming.address, desk.incoming.local) = (bits("127.0.0.1"), bits("127.0.0.1"));
    assert_eq!(desk.ask(&control), Err(Outcome::Forwarded));
}

#[test]
fn captured_requests_are_answered_unless_they_need_keys_or_are_control() {
    let Some(folder) = needs::captures() else {
        return;
    };
    let table = std::fs::read_to_string(folder.join("reference/requests.tsv")).unwrap();
    let rows: Vec<Vec<_>> = table
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split('\t').collect())
        .collect();
    assert!(!rows.is_empty());
    for row in rows {
        let request = hex::decode(row[2]).unwrap();
        let gives_time = Desk::new(&[])
            .ask(&request)
            .is_ok_and(|reply| reply[1] == 1 && reply[24..32] == request[40..48]);
        assert_eq!(gives_time, request.len() == 48, "{}", row[0]);
    }
}

/// Requests of every kind, cut, lengthened and damaged.
pub fn any_request() -> impl Strategy<Value = Vec<u8>> {
    let signed = (1u32..=4).prop_map(|id| {
        let mut request = base(0x23);
        parse_keys(KEYS, Some(KeyFormat::Chrony)).unwrap()[&id].append_mac(&mut request);
        request
    });
    let whole = prop_oneof![
        any::<u8>().prop_map(base),
        Just(base(0x23)),
        signed,
        (1usize..9).prop_map(|held| nts_request(held).1),
        prop::collection::vec(any::<u8>(), 0..200)
    ];
    let damage = prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..3);
    (
        whole,
        damage,
        prop_oneof![3 => Just(0isize), 1 => -60isize..60],
    )
        .prop_map(|(mut request, damage, growth)| {
            request.resize(request.len().saturating_add_signed(growth).max(1), 0);
            damage
                .into_iter()
                .for_each(|(at, byte)| *at.get_mut(&mut request) = byte);
            request
        })
}

#[test]
fn no_reply_is_longer_than_its_request_or_draws_a_reply_itself() {
    let desk = std::cell::RefCell::new(Desk::new(&["limit.kiss=true", "limit.leak=0.7"]));
    let property = |request: Vec<u8>| {
        let mut desk = desk.borrow_mut();
        if let Ok(reply) = desk.ask(&request) {
            prop_assert!(reply.len() <= request.len());
            prop_assert!(!matches!(
                request[0] & 7,
                mode::PASSIVE | mode::SERVER | mode::BROADCAST
            ));
            prop_assert!(desk.ask(&reply).is_err());
        }
        Ok(())
    };
    seeded(20_000).run(&any_request(), property).unwrap();
}
