//! What the unit tests share.

#[path = "../tests/support/needs.rs"]
pub mod needs;

use std::net::SocketAddr;

use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::protocol::Endpoints;
use crate::protocol::frame::{self, MacAddress};

pub const OUR_MAC: MacAddress = [2, 0, 0, 0, 0, 1];
const CLIENT_MAC: MacAddress = [2, 0, 0, 0, 0, 2];

/// A frame from `client` to port 123 of 192.0.2.1 or 2001:db8::1.
pub fn frame_from(client: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let server = if client.is_ipv4() {
        "192.0.2.1:123"
    } else {
        "[2001:db8::1]:123"
    };
    let macs = Endpoints {
        source: CLIENT_MAC,
        destination: OUR_MAC,
    };
    let sockets = Endpoints {
        source: client,
        destination: server.parse().unwrap(),
    };
    let mut frame = Vec::new();
    frame::write(&mut frame, macs, sockets, payload);
    frame
}

/// A property-test runner that tries the same `cases` on every run. `TOCKD_SEED` chooses others,
/// and `TOCKD_EFFORT` multiplies their number.
pub fn seeded(cases: u32) -> TestRunner {
    TestRunner::new(Config {
        cases: cases * variable_or_one("TOCKD_EFFORT") as u32,
        rng_seed: RngSeed::Fixed(variable_or_one("TOCKD_SEED")),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    })
}

fn variable_or_one(name: &str) -> u64 {
    std::env::var(name).map_or(1, |text| text.parse().unwrap())
}
