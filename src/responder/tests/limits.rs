//! The access rules, the rate limit and its kiss-o'-death.

use super::{NONCE, TestServer, V4_CLIENT, address, bare_request, header_of};
use crate::protocol::ntp::{Flags, Header, KissCode};
use crate::stats::Outcome;
use crate::time::{NANOS, Stamp};

// The default limit: a burst of 64 requests, and then 16 a second.
const BURST: usize = 64;
const RATE: usize = 16;

#[test]
fn bursts_are_answered_and_floods_only_leak() {
    let mut server = TestServer::new(&[]);
    assert_eq!(server.count_replies("192.0.2.2", BURST), BURST);
    // By default one request in eight leaks.
    assert!((900..1100).contains(&server.count_replies("192.0.2.2", 8000)));
    assert_eq!(server.count_replies("192.0.2.3", BURST), BURST);
    assert_eq!(server.count_replies("127.0.0.9", 500), 500);
    assert_eq!(server.count_replies("::1", 500), 500);

    let mut server = TestServer::new(&["limit.leak=0", "limit.exempt=198.51.100.0/24"]);
    // A client's first request is not charged, and a whole /64 is one client.
    assert_eq!(server.count_replies("2001:db8::1", 100), 1 + BURST);
    assert_eq!(server.count_replies("2001:db8::2", 100), 0);
    assert_eq!(server.count_replies("2001:db8:0:1::1", 9), 9);
    server.now = Stamp::from_parts(1, 0);
    assert_eq!(server.count_replies("2001:db8::3", 100), RATE);
    assert_eq!(server.count_replies("198.51.100.1", 500), 500);
}

#[test]
fn a_crowd_neither_frees_a_flooder_nor_is_limited_itself() {
    let mut server = TestServer::new(&["limit.leak=0"]);
    let mut replies_to_flooder = 0;
    // In one second, 400,000 clients ask once each and the flooder asks 40,000 times.
    for client in 0..400_000 {
        server.now = Stamp::new(client as i64 * 2500);
        server.incoming.source = address("10.64.0.0") + client;
        assert!(server.ask(&bare_request(V4_CLIENT)).is_ok());
        if client % 10 == 0 {
            replies_to_flooder += server.count_replies("192.0.2.66", 1);
        }
    }
    // Now and then the crowd evicts the flooder from the recent senders, which frees one request.
    let allowed_evictions = 40;
    assert!(
        replies_to_flooder < BURST + RATE + allowed_evictions,
        "{replies_to_flooder} of 40,000"
    );
}

/// The kisses among the replies to a flood of 1000 requests.
fn kisses_in_a_flood(assignments: &[&str]) -> Vec<Header> {
    let mut server = TestServer::new(assignments);
    let mut kisses = Vec::new();
    for _ in 0..1000 {
        if let Ok(reply) = server.ask(&bare_request(V4_CLIENT))
            && header_of(&reply).kiss_code().is_some()
        {
            kisses.push(header_of(&reply));
        }
    }
    kisses
}

#[test]
fn kisses_are_sparse_and_only_on_request() {
    assert!(kisses_in_a_flood(&[]).is_empty());

    let kisses = kisses_in_a_flood(&["limit.kiss=true", "limit.rate=0.125"]);
    assert!((60..160).contains(&kisses.len()));
    let kiss = kisses[0];
    assert_eq!(kiss.flags, Flags(0xe4), "leap 3, version 4, mode 4");
    assert_eq!(kiss.poll, 3);
    assert_eq!(kiss.kiss_code(), Some(KissCode::RATE));
    assert_eq!(kiss.origin.to_bits(), NONCE);
}

#[test]
fn the_longest_prefix_decides_and_stale_requests_are_dropped() {
    let mut server = TestServer::new(&[
        r#"access.allow=["10.0.0.0/8", "10.1.2.3", "::/0"]"#,
        r#"access.deny=["10.1.0.0/16", "2001:db8::/32"]"#,
    ]);
    for allowed in ["10.0.0.1", "10.1.2.3", "10.2.0.0", "2001:db9::"] {
        assert_eq!(server.count_replies(allowed, 1), 1, "{allowed}");
    }
    for denied in ["10.1.0.0", "10.1.2.4", "11.0.0.0", "2001:db8::1"] {
        assert_eq!(server.count_replies(denied, 1), 0, "{denied}");
    }

    server.incoming.source = address("10.0.0.1");
    server.incoming.age_nanos = NANOS;
    assert_eq!(server.ask(&bare_request(V4_CLIENT)), Err(Outcome::TooOld));
}
