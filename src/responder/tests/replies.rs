//! Which packets get a reply, and what its header holds.

use std::cell::RefCell;

use proptest::prelude::*;
use zerocopy::IntoBytes;

use super::{
    NONCE, NOW, TestServer, V3_CLIENT, V4_CLIENT, address, any_request, bare_request, header_of,
    request_with_mac,
};
use crate::protocol::ntp::{
    self, Flags, HEADER_LEN, Header, LeapIndicator, Mode, NtpTimestamp, Version,
};
use crate::protocol::trailer::push_field;
use crate::stats::Outcome;
use crate::testing::{needs, seeded};
use crate::time::{NANOS, Stamp};

#[test]
fn each_version_and_mode_gets_its_reply_or_silence() {
    let mut server = TestServer::new(&["limit.enabled=false"]);
    // Plain numbers, so that the test does not lean on the code that packs the flags.
    for flags in 0..=u8::MAX {
        let version = flags >> 3 & 7;
        let mode = flags & 7;
        let expected = match (version, mode) {
            (1..=4, 3) | (1, 0) => Some(version << 3 | 4),
            (1..=4, 1) => Some(version << 3 | 2),
            _ => None,
        };
        let reply = server.ask(&bare_request(Flags(flags)));
        assert_eq!(reply.ok().map(|reply| reply[0]), expected, "{flags:#04x}");
    }

    server.incoming.source_port = ntp::PORT;
    let v1_server = bare_request(Flags::new(Version::V1, Mode::Reserved));
    assert_eq!(server.ask(&v1_server), Err(Outcome::Ignored));

    let windows = Flags::new(Version::V3, Mode::SymmetricActive);
    let windows = bare_request(windows.with_leap(LeapIndicator::Unsynchronised));
    let reply = server.reply_header(&windows);
    assert_eq!(reply.flags, Flags::new(Version::V3, Mode::SymmetricPassive));
    assert!(server.shared.inbox.take().is_none());
}

#[test]
fn the_timestamps_of_a_reply_are_in_order_and_close() {
    let mut server = TestServer::new(&[]);
    server.now = Stamp::from_parts(2, 0);
    let reply = server.reply_header(&bare_request(V4_CLIENT));
    assert_eq!(reply.origin.to_bits(), NONCE);
    assert_eq!(reply.stratum, 1);
    assert_eq!(&reply.reference_id, b"GPS\0");
    assert!((0.0..4.0).contains(&reply.receive.since(reply.reference)));
    assert!((reply.transmit.since(reply.receive) - 20e-6).abs() < 2e-9);
    assert_eq!(reply.transmit.resolve(NOW).whole_seconds(), NOW + 2);
}

#[test]
fn unknown_fields_are_skipped_and_bad_lengths_dropped() {
    let mut server = TestServer::new(&[]);
    let mut with_unknown_field = bare_request(V4_CLIENT);
    push_field(&mut with_unknown_field, 0x0002, &[0; 24]);
    assert_eq!(server.ask(&with_unknown_field).unwrap().len(), HEADER_LEN);

    for length in [47, 50, 52, 64] {
        let cut_short = &with_unknown_field[..length];
        assert!(server.ask(cut_short).is_err(), "{length} bytes");
    }
    // These are the lengths of MS-SNTP, whose replies only a domain controller can sign.
    for length in [68, 120] {
        let mut ms_sntp = bare_request(V3_CLIENT);
        ms_sntp.resize(length, 0);
        assert!(server.ask(&ms_sntp).is_err(), "{length} bytes");
    }
}

#[test]
fn root_dispersion_rounds_up_grows_and_saturates() {
    let mut server = TestServer::new(&[]);
    for (seconds, expected) in [
        (0, [0, 0, 0, 1]),
        (1000, [0, 0, 0x03, 0xd8]),
        (5_000_000_000, [0xff; 4]),
    ] {
        server.now = Stamp::new(seconds * NANOS);
        let reply = server.reply_header(&bare_request(V4_CLIENT));
        assert_eq!(reply.root_dispersion.as_bytes(), expected, "{seconds} s");
    }
}

#[test]
fn a_saved_departure_is_given_once_and_only_to_its_client() {
    let mut server = TestServer::new(&[]);
    let client = server.incoming.source;
    let receive = server.reply_header(&bare_request(V4_CLIENT)).receive;
    let departure = NtpTimestamp::from_bits(receive.to_bits() + 1001);
    server.shared.save_departure(client, receive, departure);

    // A basic reply echoes the transmit field, and an interleaved one the receive field.
    let follow_up = Header {
        origin: receive,
        receive: NtpTimestamp::from_bits(5),
        ..Header::request(6)
    };
    let is_basic = |reply: Header| reply.origin == follow_up.transmit;

    server.incoming.source = client + 1;
    assert!(is_basic(server.reply_header(follow_up.as_bytes())));

    server.incoming.source = client;
    let with_equal_fields = Header {
        receive: follow_up.transmit,
        ..follow_up
    };
    assert!(is_basic(server.reply_header(with_equal_fields.as_bytes())));

    let interleaved = server.reply_header(follow_up.as_bytes());
    assert_eq!(interleaved.origin, follow_up.receive);
    assert_eq!(interleaved.transmit.to_bits() - receive.to_bits(), 1003);

    assert!(is_basic(server.reply_header(follow_up.as_bytes())));
}

#[test]
fn only_loopback_reaches_control_and_only_a_listed_key_makes_a_peer() {
    let mut server = TestServer::new(&["control.ntpq=true", "keys.file=keys", "keys.peers=2"]);
    let read_variables = [0x16, 2, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0];
    assert_eq!(server.ask(&read_variables), Err(Outcome::Ignored));

    let active = Flags::new(Version::V4, Mode::SymmetricActive);
    let passive = Flags::new(Version::V4, Mode::SymmetricPassive);
    let with_other_key = request_with_mac(active, 1);
    assert_eq!(server.reply_header(&with_other_key).flags, passive);
    let with_listed_key = request_with_mac(active, 2);
    assert_eq!(server.ask(&with_listed_key), Err(Outcome::Forwarded));
    assert_eq!(server.reply_header(&bare_request(active)).flags, passive);

    server.incoming.source = address("127.0.0.1");
    server.incoming.destination = address("127.0.0.1");
    assert_eq!(server.ask(&read_variables), Err(Outcome::Forwarded));
}

#[test]
fn captured_requests_are_answered_unless_they_need_keys_or_are_control() {
    let Some(folder) = needs::captures() else {
        return;
    };
    let table = std::fs::read_to_string(folder.join("reference/requests.tsv")).unwrap();
    let is_row = |line: &&str| !line.starts_with('#');
    let rows: Vec<_> = table.lines().filter(is_row).collect();
    assert!(!rows.is_empty());
    for row in rows {
        let columns: Vec<_> = row.split('\t').collect();
        let [name, _, request_hex, ..] = columns[..] else {
            panic!("too few columns in {row}");
        };
        let request = hex::decode(request_hex).unwrap();
        let gives_time = TestServer::new(&[]).ask(&request).is_ok_and(|reply| {
            let reply = header_of(&reply);
            reply.stratum == 1 && reply.origin == header_of(&request).transmit
        });
        assert_eq!(gives_time, request.len() == HEADER_LEN, "{name}");
    }
}

#[test]
fn no_reply_is_longer_than_its_request_or_draws_a_reply_itself() {
    let server = RefCell::new(TestServer::new(&["limit.kiss=true", "limit.leak=0.7"]));
    let property = |request: Vec<u8>| {
        let mut server = server.borrow_mut();
        if let Ok(reply) = server.ask(&request) {
            prop_assert!(reply.len() <= request.len());
            prop_assert!(!matches!(
                header_of(&request).flags.mode(),
                Mode::SymmetricPassive | Mode::Server | Mode::Broadcast
            ));
            prop_assert!(server.ask(&reply).is_err());
        }
        Ok(())
    };
    seeded(20_000).run(&any_request(), property).unwrap();
}
