//! Requests that have come inside PTP messages.

use proptest::prelude::*;

use super::{TestServer, UNIQUE_ID, V4_CLIENT, any_request, bare_request, keys, nts_session};
use crate::protocol::ntp::{Flags, HEADER_LEN, Mode, Version};
use crate::protocol::nts::Aead;
use crate::protocol::trailer::Trailer;
use crate::stats::Outcome;
use crate::testing::seeded;

/// Each form of the correction field: as a client sends it, and with a quarter of a second.
const FIELDS: [[&str; 2]; 2] = [
    ["010a001c", "010a001c0000000040000000"],
    ["f324001c07ac2ceb", "f324001c07ac2ceb0000000040000000"],
];

fn field(start: &str) -> Vec<u8> {
    hex::decode(format!("{start:0<56}")).unwrap()
}

fn server() -> TestServer {
    let mut server = TestServer::new(&["limit.enabled=false"]);
    server.incoming.ptp_correction = Some(250_000_000);
    server
}

#[test]
fn the_correction_is_reported_under_any_authentication() {
    for [asked, answered] in FIELDS.map(|forms| forms.map(field)) {
        let plain = [bare_request(V4_CLIENT), asked].concat();
        assert_eq!(server().ask(&plain).unwrap()[HEADER_LEN..], answered);
        assert_eq!(TestServer::new(&[]).ask(&plain).unwrap().len(), HEADER_LEN);

        let mut with_mac = plain.clone();
        keys()[&2].append_mac(&mut with_mac);
        let reply = server().ask(&with_mac).unwrap();
        let mac = Trailer::of_packet(&reply).unwrap().mac.unwrap();
        assert!(keys()[&2].verifies(&mac) && mac.covered.ends_with(&answered));

        for aead in Aead::ALL {
            let mut session = nts_session(aead, 5);
            let mut request = plain.clone();
            session.protect(&mut request, &UNIQUE_ID).unwrap();
            let reply = server().ask(&request).unwrap();
            assert!(session.accept(&reply, &UNIQUE_ID) && reply.len() == request.len());
            assert!(reply[HEADER_LEN + 36..].starts_with(&answered));
        }
    }
}

#[test]
fn only_clients_are_served() {
    for mode in [Mode::SymmetricActive, Mode::Broadcast, Mode::Control] {
        let request = bare_request(Flags::new(Version::V4, mode));
        assert_eq!(server().ask(&request), Err(Outcome::Ignored));
    }
}

#[test]
fn no_reply_is_longer_than_its_request_or_draws_another() {
    let server = std::cell::RefCell::new(server());
    let result = seeded(4000).run(&(any_request(), 0..3usize), |(mut request, form)| {
        if let Some([asked, _]) = FIELDS.get(form) {
            let place = HEADER_LEN.min(request.len());
            request.splice(place..place, field(asked));
        }
        let mut server = server.borrow_mut();
        if let Ok(reply) = server.ask(&request) {
            prop_assert!(reply.len() <= request.len() && server.ask(&reply).is_err());
        }
        Ok(())
    });
    result.unwrap();
}
