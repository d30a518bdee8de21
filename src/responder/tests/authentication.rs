//! Requests with a MAC, and requests with NTS.

use super::{
    TestServer, UNIQUE_ID, V3_CLIENT, V4_CLIENT, bare_request, header_of, keys, nts_request,
    nts_session, request_with_mac,
};
use crate::protocol::ntp::{HEADER_LEN, KissCode};
use crate::protocol::nts::{Aead, MAX_COOKIES};
use crate::protocol::trailer::{FIELD_HEADER_LEN, Trailer};
use crate::stats::Outcome;
use crate::time::Stamp;
use crate::time::calendar::DAY;
use crate::time::snapshot::Snapshot;

/// A version 3 request with all 32 bytes of its SHA-256 digest, as chrony sends by default.
fn request_with_whole_sha256() -> Vec<u8> {
    let key = &keys()[&3];
    let mut request = bare_request(V3_CLIENT);
    let mut digest = [0; 32];
    key.sign(&request, &mut digest);
    request.extend(key.id.to_be_bytes());
    request.extend(digest);
    request
}

#[test]
fn each_key_type_is_answered_in_kind() {
    let mut server = TestServer::new(&["limit.enabled=false"]);
    for (request, length) in [
        (request_with_mac(V4_CLIENT, 1), 68),
        (request_with_mac(V4_CLIENT, 2), 72),
        (request_with_mac(V4_CLIENT, 3), 72),
        (request_with_mac(V4_CLIENT, 4), 68),
        (request_with_whole_sha256(), 84),
    ] {
        let reply = server.ask(&request).unwrap();
        assert_eq!(request.len(), length);
        assert_eq!(reply.len(), length);
        let mac = Trailer::of_packet(&reply).unwrap().mac.unwrap();
        assert!(keys()[&mac.key_id].verifies(&mac));

        // The first byte is spared, since changing the mode has the packet ignored instead.
        for position in 1..length {
            let mut altered = request.clone();
            altered[position] ^= 1;
            assert_eq!(server.ask(&altered), Err(Outcome::Unauthentic));
        }
    }
}

fn is_nts_nak(reply: &[u8]) -> bool {
    header_of(reply).kiss_code() == Some(KissCode::NTSN)
}

#[test]
fn nts_refills_cookies_and_gives_altered_or_stale_requests_no_time() {
    check_nts(Aead::AesSivCmac256, 228);
    check_nts(Aead::Aes128GcmSiv, 192);
}

fn check_nts(aead: Aead, request_length: usize) {
    let mut server = TestServer::new(&["limit.enabled=false"]);
    for cookies_held in [8, 3, 1] {
        let mut session = nts_session(aead, cookies_held);
        let request = nts_request(&mut session);
        let reply = server.ask(&request).unwrap();
        assert_eq!(reply.len(), request.len());
        assert!(session.accept(&reply, &UNIQUE_ID));
        assert!(!session.accept(&reply, &[8; 32]));
        assert_eq!(session.cookies.len(), MAX_COOKIES);
    }

    let request = nts_request(&mut nts_session(aead, MAX_COOKIES));
    assert_eq!(request.len(), request_length);
    for position in 0..request.len() {
        let mut altered = request.clone();
        altered[position] ^= 0x40;
        if let Ok(reply) = server.ask(&altered) {
            assert!(is_nts_nak(&reply), "byte {position}");
        }
    }

    // An expired cookie draws a NAK, whose only field is the unique identifier.
    server.now = Stamp::from_parts(9 * DAY, 0);
    let nak = server.ask(&request).unwrap();
    let unique_id_end = HEADER_LEN + FIELD_HEADER_LEN + UNIQUE_ID.len();
    assert!(is_nts_nak(&nak));
    assert_eq!(nak[HEADER_LEN..], request[HEADER_LEN..unique_id_end]);

    // An unsynchronised server sends no NAK.
    server.snapshot = Snapshot::default();
    assert_eq!(server.ask(&request), Err(Outcome::Unauthentic));
}
