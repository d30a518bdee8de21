//! Associations in each mode, against our own responder and against each other.

mod noisy_path;

use std::cell::RefCell;

use zerocopy::{FromBytes, IntoBytes};

use super::broadcast::{Listener, announcement, authenticate};
use super::exchange::Nonce;
use super::{Association, Credentials, Local, Rejection};
use crate::config::source::Source;
use crate::protocol::ntp::{
    Flags, Header, KissCode, LeapIndicator, Mode, NtpShort, NtpTimestamp, Version,
};
use crate::responder::tests::{NOW, TestServer, policy};
use crate::time::sample::Sample;
use crate::time::snapshot::{Snapshot, SystemVariables};
use crate::time::{Raw, Stamp, Utc};

const OUR_ADDRESS: [u8; 4] = [192, 0, 2, 2];
const THEIR_ADDRESS: [u8; 4] = [192, 0, 2, 1];

fn at(seconds: f64) -> Stamp<Raw> {
    Stamp::new(0).plus(seconds)
}

/// Our side, with a clock that is this many seconds ahead of the test server's.
fn local(seconds_ahead: i64) -> Local {
    // With the test server's reference id as well, we would take it for ourselves.
    let variables = SystemVariables {
        root_dispersion: 2e-6,
        dispersion_rate: 15e-6,
        reference_time: (NOW + seconds_ahead) * 1_000_000_000,
        stratum: 1,
        reference_id: *b"WWVB",
        ..SystemVariables::default()
    };
    let snapshot = Snapshot::example(NOW + seconds_ahead, None, false)
        .synchronised(variables, Stamp::new(i64::MAX));
    Local {
        snapshot,
        earliest: NOW - 1000,
        address: OUR_ADDRESS.into(),
    }
}

/// One of the test server's keys.
fn key(id: u32) -> Credentials {
    Credentials::Key(policy(&[]).keys[&id].clone())
}

fn association(spec: &str, credentials: Credentials) -> Association {
    let spec: Source = spec.parse().unwrap();
    Association::new(&spec, THEIR_ADDRESS.into(), credentials)
}

fn plain_client() -> Association {
    association("ntp:a", Credentials::None)
}

/// A nonce that differs for each time of sending.
fn nonce(seconds: f64) -> Nonce {
    Nonce {
        transmit: fastrand::Rng::with_seed(seconds.to_bits()).u64(..),
        ..Nonce::default()
    }
}

/// How far a sample's time is ahead of our clock.
fn offset_of(sample: &Sample<Utc>, local: &Local) -> f64 {
    sample.time.since(local.snapshot.read(sample.at).time)
}

/// Sends a request at `now` to a server that is 10 ms away and takes 20 µs. Returns its reply.
fn fetch_reply(client: &mut Association, now: f64) -> Vec<u8> {
    thread_local! {
        static SERVER: RefCell<TestServer> = TestServer::new(&["limit.enabled=false"]).into();
    }
    let request = client.transmit(&local(0), nonce(now), at(now)).unwrap();
    SERVER.with_borrow_mut(|server| {
        server.now = at(now + 0.010_020);
        server.ask(&request).unwrap()
    })
}

/// The round trip to the server of `fetch_reply`.
const ROUND_TRIP: f64 = 0.020_020;

/// One exchange that starts at `now`, with its reply changed on the way by `alter`.
fn poll_altered(
    client: &mut Association,
    now: f64,
    alter: impl FnOnce(&mut Header),
) -> Result<Sample<Utc>, Rejection> {
    let mut reply = fetch_reply(client, now);
    let (header, _trailer) = Header::mut_from_prefix(&mut reply).unwrap();
    alter(header);
    client.receive(&local(0), &reply, at(now + ROUND_TRIP))
}

fn poll(client: &mut Association, now: f64) -> Sample<Utc> {
    poll_altered(client, now, |_| {}).unwrap()
}

#[test]
fn a_round_trip_gives_its_offset_delay_and_peer_variables() {
    let mut client = association("ntp:a", key(4));
    let reply = fetch_reply(&mut client, 1.0);
    let sample = client.receive(&local(0), &reply, at(1.0 + ROUND_TRIP));
    let sample = sample.unwrap();
    assert!(offset_of(&sample, &local(0)).abs() < 1e-8);
    assert!((sample.delay - 0.02).abs() < 1e-8);
    assert_eq!(sample.peer_variables.stratum, 1);
    assert_eq!(sample.peer_variables.reference_id, THEIR_ADDRESS);
    assert!(sample.peer_variables.outranks_us);

    let replayed = client.receive(&local(0), &reply, at(1.1));
    assert_eq!(replayed, Err(Rejection::Duplicate));
    let altered = poll_altered(&mut client, 2.0, |reply| reply.poll = 1);
    assert_eq!(altered, Err(Rejection::Unauthentic));
}

#[test]
fn our_own_reply_is_no_witness_even_if_our_snapshot_has_just_changed() {
    let mut client = plain_client();
    let ourselves = Local {
        snapshot: Snapshot::example(NOW, None, false),
        ..local(0)
    };
    let reply = fetch_reply(&mut client, 1.0);
    let own = client.receive(&ourselves, &reply, at(1.0 + ROUND_TRIP));
    assert_eq!(own, Err(Rejection::OwnReply));
    let after_change = poll_altered(&mut client, 2.0, |_| {});
    assert_eq!(after_change, Err(Rejection::OwnReply));
}

#[track_caller]
fn assert_rejected(expected: Rejection, alter: impl FnOnce(&mut Header)) {
    assert_eq!(poll_altered(&mut plain_client(), 1.0, alter), Err(expected));
}

#[test]
fn each_of_the_packet_tests_refuses_what_it_should() {
    const SECOND: u64 = 1 << 32;
    fn advance(timestamp: &mut NtpTimestamp, units: u64) {
        *timestamp = NtpTimestamp::from_bits(timestamp.to_bits() + units);
    }

    assert_rejected(Rejection::Malformed, |reply| {
        reply.flags = Flags::new(Version::V4, Mode::Client);
    });
    assert_rejected(Rejection::Bogus, |reply| advance(&mut reply.origin, 1));
    assert_rejected(Rejection::ZeroTimestamp, |reply| {
        reply.receive = NtpTimestamp::ZERO;
    });
    assert_rejected(Rejection::ImpossibleDelay, |reply| {
        advance(&mut reply.transmit, SECOND);
    });
    assert_rejected(Rejection::Unsynchronised, |reply| {
        reply.flags = reply.flags.with_leap(LeapIndicator::Unsynchronised);
    });
    assert_rejected(Rejection::Unsynchronised, |reply| {
        advance(&mut reply.reference, 9 * SECOND);
    });
    assert_rejected(Rejection::BadStratum, |reply| reply.stratum = 15);
    assert_rejected(Rejection::BadRootDistance, |reply| {
        reply.root_dispersion = NtpShort::at_least(16.0);
    });
    assert_rejected(Rejection::Loop, |reply| {
        reply.stratum = 3;
        reply.reference_id = OUR_ADDRESS;
    });
}

#[test]
fn polling_bursts_lengthens_and_backs_off_and_kisses_are_obeyed() {
    let mut client = plain_client();
    let mut now = 0.0;
    let mut waits = Vec::new();
    for _ in 0..60 {
        poll(&mut client, now);
        let wait = client.seconds_until_due(at(now));
        waits.push(wait);
        now += wait;
    }
    assert_eq!(waits[..7], [2.0, 2.0, 2.0, 2.0, 2.0, 64.0, 64.0]);
    assert_eq!(waits.last(), Some(&1024.0));
    assert_eq!(client.reach(), 0xff);

    for _ in 0..8 {
        client.skip(at(now));
    }
    assert_eq!(client.reach(), 0);
    assert!(client.needs_new_lookup());

    let mut client = plain_client();
    let kiss = |code| move |reply: &mut Header| reply.make_kiss(code, 9);
    assert!(poll_altered(&mut client, 0.0, kiss(KissCode::RATE)).is_err());
    assert_eq!(client.seconds_until_due(at(0.0)), 512.0);
    assert!(poll_altered(&mut client, 512.0, kiss(KissCode::DENY)).is_err());
    assert!(client.transmit(&local(0), nonce(0.0), at(2000.0)).is_none());
}

struct Peer {
    association: Association,
    local: Local,
}

impl Peer {
    fn new(spec: &str, seconds_ahead: i64) -> Self {
        Self {
            association: association(spec, key(2)),
            local: local(seconds_ahead),
        }
    }

    /// Sends a packet at `now` that takes 10 ms, and then replays it. Returns the offset that
    /// `receiver` measures, to the nearest 100 µs.
    fn send_to(&mut self, receiver: &mut Self, now: f64) -> Result<f64, Rejection> {
        let packet = self.association.transmit(&self.local, nonce(now), at(now));
        let packet = packet.unwrap();
        let Self { association, local } = receiver;
        let result = association.receive(local, &packet, at(now + 0.01));
        let replayed = association.receive(local, &packet, at(now + 1.0));
        assert_eq!(replayed, Err(Rejection::Duplicate));
        Ok((offset_of(&result?, local) * 1e4).round() / 1e4)
    }
}

#[test]
fn symmetric_peers_measure_each_other_in_both_roles() {
    for active_or_passive in ["peer:b", "peer:*"] {
        let mut behind = Peer::new("peer:a", 0);
        let mut ahead = Peer::new(active_or_passive, 5);
        // The first packet has nothing to echo.
        assert_eq!(behind.send_to(&mut ahead, 0.0), Err(Rejection::Bogus));
        assert_eq!(ahead.send_to(&mut behind, 30.0), Ok(5.0));
        assert_eq!(behind.send_to(&mut ahead, 60.0), Ok(-5.0));
        assert_eq!(ahead.send_to(&mut behind, 90.0), Ok(5.0));
    }
}

fn broadcast_at(seconds: f64, mut credentials: Credentials) -> Vec<u8> {
    let reading = local(0).snapshot.read(at(seconds));
    announcement(&reading, 16.0, &mut credentials).unwrap()
}

#[test]
fn a_broadcast_needs_its_key_and_counts_once() {
    let local = local(0);
    let calibration = poll(&mut plain_client(), 1.0);
    let mut listener = Listener::new(THEIR_ADDRESS.into(), &calibration);

    let unsigned = authenticate(&broadcast_at(2.0, Credentials::None), &mut key(3));
    assert_eq!(unsigned, Err(Rejection::Unauthentic));

    let before_calibration = authenticate(&broadcast_at(0.5, key(3)), &mut key(3)).unwrap();
    let stale = listener.hear(&local, &before_calibration, at(2.0));
    assert_eq!(stale, Err(Rejection::Duplicate));

    let fresh = authenticate(&broadcast_at(2.0, key(3)), &mut key(3)).unwrap();
    assert_eq!(fresh.as_bytes()[0], 0x25, "version 4, mode 5");
    let sample = listener.hear(&local, &fresh, at(2.01)).unwrap();
    assert_eq!(sample.at, at(2.01));
    assert!(offset_of(&sample, &local).abs() < 1e-6);
    let replayed = listener.hear(&local, &fresh, at(3.0));
    assert_eq!(replayed, Err(Rejection::Duplicate));

    let unsynchronised = Snapshot::default().read(at(0.0));
    assert!(announcement(&unsynchronised, 16.0, &mut key(3)).is_none());
}
