//! Associations against simulated servers and paths.

use std::net::IpAddr;

use proptest::prelude::*;
use zerocopy::IntoBytes;

use super::broadcast::{Listener, announcement, authenticate};
use super::exchange::{Credentials, Nonce};
use super::symmetric::Association;
use super::{Local, Rejection};
use crate::config::Layers;
use crate::config::source::Source;
use crate::protocol::ntp::Header;
use crate::responder::tests::{Desk, NOW, policy};
use crate::testing::seeded;
use crate::time::sample::Sample;
use crate::time::snapshot::Snapshot;
use crate::time::{Raw, Stamp, Utc};
use crate::timekeeper::{Event, Timekeeper};

const OURS: [u8; 4] = [192, 0, 2, 2];
const THEIRS: [u8; 4] = [192, 0, 2, 1];

fn at(seconds: f64) -> Stamp<Raw> {
    Stamp::new(0).plus(seconds)
}

fn local(ahead: i64) -> Local {
    Local {
        snapshot: Snapshot::example(NOW + ahead, None, false),
        earliest: NOW - 1000,
        address: OURS.into(),
    }
}

fn association(spec: &str, key: Option<u32>) -> Association {
    Association::new(
        &spec.parse::<Source>().unwrap(),
        THEIRS.into(),
        key.map_or(Credentials::None, |id| {
            Credentials::Key(policy(&[]).keys[&id].clone())
        }),
    )
}

fn nonce(seconds: f64) -> Nonce {
    Nonce {
        transmit: fastrand::Rng::with_seed(seconds.to_bits()).u64(..),
        ..Nonce::default()
    }
}

/// One exchange with our own responder 10 ms away, whose reply `alter` may change.
fn poll(
    association: &mut Association,
    now: f64,
    alter: impl FnOnce(&mut Header),
) -> (Result<Sample<Utc>, Rejection>, Vec<u8>) {
    thread_local!(static DESK: std::cell::RefCell<Desk> = Desk::new(&["limit.enabled=false"]).into());
    let request = association
        .transmit(&local(0), nonce(now), at(now))
        .unwrap();
    let mut reply = DESK.with_borrow_mut(|desk| {
        desk.now = at(now + 0.010_020);
        desk.ask(&request).unwrap()
    });
    alter(zerocopy::FromBytes::mut_from_prefix(&mut reply).unwrap().0);
    (
        association.receive(&local(0), &reply, at(now + 0.020_020)),
        reply,
    )
}

#[test]
fn a_round_trip_gives_its_offset_delay_and_lineage() {
    let mut client = association("ntp:a", Some(4));
    let (sample, reply) = poll(&mut client, 1.0, |_| {});
    let sample = sample.unwrap();
    assert!(
        sample
            .time
            .since(local(0).snapshot.read(sample.at).time)
            .abs()
            < 1e-8
            && (sample.delay - 0.02).abs() < 1e-8
    );
    assert_eq!(
        (
            sample.peer_variables.stratum,
            sample.peer_variables.reference_id,
            sample.peer_variables.outranks_us
        ),
        (1, THEIRS, true)
    );
    assert_eq!(
        client.receive(&local(0), &reply, at(1.1)),
        Err(Rejection::Duplicate)
    );
    assert_eq!(
        poll(&mut client, 2.0, |reply| reply.poll = 1).0,
        Err(Rejection::Unauthentic)
    );
}

#[test]
fn each_of_the_packet_tests_refuses_what_it_should() {
    type Alteration = fn(&mut Header);
    let cases: [(Alteration, Rejection); 9] = [
        (|reply| reply.flags = 0x23, Rejection::Malformed),
        (|reply| reply.origin += 1, Rejection::Bogus),
        (|reply| reply.receive = 0.into(), Rejection::ZeroStamp),
        (
            |reply| reply.transmit += 1 << 32,
            Rejection::ImpossibleDelay,
        ),
        (|reply| reply.flags |= 0xc0, Rejection::Unsynchronised),
        (
            |reply| reply.reference += 9 << 32,
            Rejection::Unsynchronised,
        ),
        (|reply| reply.stratum = 15, Rejection::BadStratum),
        (
            |reply| reply.root_dispersion = (16 << 16).into(),
            Rejection::TooUncertain,
        ),
        (
            |reply| (reply.stratum, reply.reference_id) = (3, OURS),
            Rejection::Loop,
        ),
    ];
    for (alter, expected) in cases {
        assert_eq!(
            poll(&mut association("ntp:a", None), 1.0, alter).0,
            Err(expected)
        );
    }
}

#[test]
fn polling_bursts_lengthens_and_backs_off_and_kisses_are_obeyed() {
    let (mut client, mut now, mut waits) = (association("ntp:a", None), 0.0, Vec::new());
    for _ in 0..60 {
        poll(&mut client, now, |_| {}).0.unwrap();
        waits.push(client.wait(at(now)));
        now += client.wait(at(now));
    }
    assert_eq!(
        (&waits[..7], waits[59], client.reach()),
        (&[2.0, 2.0, 2.0, 2.0, 2.0, 64.0, 64.0][..], 1024.0, 0xff)
    );
    (0..8).for_each(|_| client.skip(at(now)));
    assert!(client.reach() == 0 && client.has_gone_quiet());

    let kiss = |code: [u8; 4]| {
        move |reply: &mut Header| (reply.stratum, reply.reference_id, reply.poll) = (0, code, 9)
    };
    let mut client = association("ntp:a", None);
    assert!(poll(&mut client, 0.0, kiss(*b"RATE")).0.is_err() && client.wait(at(0.0)) == 512.0);
    assert!(
        poll(&mut client, 512.0, kiss(*b"DENY")).0.is_err()
            && client.transmit(&local(0), nonce(0.0), at(2000.0)).is_none()
    );
}

#[test]
fn symmetric_peers_measure_each_other_in_both_roles() {
    for other_role in ["peer:b", "peer:*"] {
        let mut peers = [
            (association("peer:a", Some(2)), local(0)),
            (association(other_role, Some(2)), local(5)),
        ];
        let mut offsets = Vec::new();
        for turn in 0..4 {
            let (now, (sender, clock)) = (f64::from(turn) * 30.0, &mut peers[0]);
            let packet = sender.transmit(clock, nonce(now), at(now)).unwrap();
            peers.swap(0, 1);
            let (receiver, clock) = &mut peers[0];
            offsets.push(
                receiver
                    .receive(clock, &packet, at(now + 0.01))
                    .map(|sample| {
                        (sample.time.since(clock.snapshot.read(sample.at).time) * 1e4).round() / 1e4
                    }),
            );
            assert_eq!(
                receiver.receive(clock, &packet, at(now + 1.0)),
                Err(Rejection::Duplicate)
            );
        }
        assert_eq!(offsets, [Err(Rejection::Bogus), Ok(5.0), Ok(-5.0), Ok(5.0)]);
    }
}

#[test]
fn a_broadcast_needs_its_key_and_counts_once() {
    let mut key = association("ntp:a", Some(3)).credentials;
    let mut listener = Listener::new(
        THEIRS.into(),
        &poll(&mut association("ntp:a", None), 1.0, |_| {})
            .0
            .unwrap(),
    );
    let sent = |seconds, key: &mut Credentials| {
        announcement(&local(0).snapshot.read(at(seconds)), 16.0, key).unwrap()
    };
    assert_eq!(
        authenticate(&sent(2.0, &mut Credentials::None), &mut key),
        Err(Rejection::Unauthentic)
    );
    let [old, new] =
        [0.5, 2.0].map(|seconds| authenticate(&sent(seconds, &mut key), &mut key).unwrap());
    assert_eq!(
        listener.hear(&local(0), &old, at(2.0)),
        Err(Rejection::Duplicate)
    );
    assert!(
        listener
            .hear(&local(0), &new, at(2.01))
            .unwrap()
            .time
            .since(local(0).snapshot.read(at(2.01)).time)
            .abs()
            < 1e-6
    );
    assert_eq!(
        listener.hear(&local(0), &new, at(3.0)),
        Err(Rejection::Duplicate)
    );
    assert!(
        announcement(&Snapshot::default().read(at(0.0)), 16.0, &mut key).is_none()
            && new.as_bytes()[0] == 0x25
    );
}

#[derive(Debug)]
struct Path {
    /// Out and back, and their mean queueing delays.
    base: [f64; 2],
    jitter: [f64; 2],
    loss: f64,
    /// When the route changes, which swaps the two directions.
    rerouted: f64,
}

#[test]
fn true_time_stays_within_the_bound_over_a_jittery_lossy_asymmetric_path() {
    let path = (
        [1e-4..0.1, 1e-4..0.1],
        [0.0..0.03, 0.0..0.003],
        0.0..0.4,
        0.0..20_000.0,
    )
        .prop_map(|(base, jitter, loss, rerouted)| Path {
            base,
            jitter,
            loss,
            rerouted,
        });
    let property = |(path, mut frequency, is_ntp, seed): (Path, f64, bool, u64)| {
        let (spec, mut layers) = ("ntp:a".parse::<Source>().unwrap(), Layers::default());
        layers
            .assign(if is_ntp {
                "clock.discipline=ntp"
            } else {
                "clock.discipline=kalman"
            })
            .unwrap();
        let (mut keeper, mut client) = (
            Timekeeper::new(&layers.finish().unwrap(), vec![spec]),
            association("ntp:a", None),
        );
        let (mut desk, mut random, mut raw, mut synchronised) = (
            Desk::new(&["limit.enabled=false"]),
            fastrand::Rng::with_seed(seed),
            at(0.0),
            0,
        );
        for second in (0..20_000).map(f64::from).step_by(2) {
            let snapshot = keeper.tick(raw);
            let reading = snapshot.read(raw);
            if reading.is_synchronised() {
                let error = reading.time.since(Stamp::from_parts(NOW, 0).plus(second));
                prop_assert!(
                    error.abs() <= reading.bound(),
                    "at {second} s the error is {error} and the bound {}",
                    reading.bound()
                );
                synchronised += 1;
            }
            if client.wait(raw) < 0.01 {
                let local = Local {
                    snapshot,
                    address: IpAddr::from(OURS),
                    ..local(0)
                };
                let request = client.transmit(&local, nonce(second), raw).unwrap();
                let [out, back] = [0, 1]
                    .map(|way| way ^ usize::from(second > path.rerouted))
                    .map(|way| path.base[way] - path.jitter[way] * (1.0 - random.f64()).ln());
                (desk.now, desk.snapshot) = (
                    at(out + 20e-6),
                    Snapshot::example(NOW + second as i64, None, false),
                );
                let returned = raw.plus((out + 20e-6 + back) * (1.0 + frequency));
                if random.f64() >= path.loss {
                    keeper.handle(
                        returned,
                        &Event::Sample(
                            0,
                            client
                                .receive(&local, &desk.ask(&request).unwrap(), returned)
                                .unwrap(),
                        ),
                    );
                }
            }
            raw = raw.plus(2.0 * (1.0 + frequency));
            frequency += 2e-8 * (random.f64() - 0.5);
        }
        prop_assert!(synchronised > 9000);
        Ok(())
    };
    seeded(40)
        .run(
            &(path, -100e-6..100e-6, any::<bool>(), any::<u64>()),
            property,
        )
        .unwrap();
}
