//! The fast path for plain frames against the full path.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use proptest::prelude::*;

use super::arrival::{NicTimestamps, WireCorrection};
use super::batch_context::BatchContext;
use super::departure::Forecast;
use super::frames::FrameBatch;
use super::tests::{TestServer, any_request};
use super::{BATCH, ReplyTemplate, fast_path};
use crate::protocol::frame::Layout;
use crate::protocol::kernel::{ARRIVAL_OVER_LIMIT, ARRIVAL_ROOM, Arrival};
use crate::protocol::steered::steer;
use crate::stats::Outcome;
use crate::testing::{frame_from, seeded};
use crate::time::nic_clock::tests::track;
use crate::time::snapshot::Snapshot;
use crate::time::{NANOS, Stamp};

/// All the clocks read this, the NIC's too.
const NOW: i64 = 2 * NANOS;

#[derive(Clone, Debug)]
struct Request {
    frame: Vec<u8>,
    monotonic: u64,
    hardware: u64,
}

impl Request {
    fn steered(&self, padding: usize) -> Vec<u8> {
        let arrival = Arrival {
            monotonic: self.monotonic,
            hardware: self.hardware,
        };
        steer(&[&self.frame[..], &vec![0xee; padding]].concat(), arrival)
    }
}

fn any_arrival() -> impl Strategy<Value = Request> {
    // The clients are few enough that some go over their limit.
    let client = prop_oneof![
        (0u8..3, 0u8..40).prop_map(|(net, host)| IpAddr::from([10, net, 0, host])),
        (0u128..40, any::<u64>()).prop_map(|(net, host)| Ipv6Addr::from_bits(
            0x2001_0db8 << 96 | net << 64 | u128::from(host)
        )
        .into()),
    ];
    let bare = any::<[u8; 48]>().prop_map(|mut bytes| {
        bytes[0] = bytes[0] & 0xf8 | 3;
        bytes.to_vec()
    });
    let other = any_request().prop_filter("XDP passes it on", |bytes| bytes.len() >= 48);
    let payload = prop_oneof![4 => bare, 1 => other];
    let age = prop_oneof![8 => 0..1_000_000i64, 1 => -NANOS..NANOS];
    let lag = prop::option::weighted(0.7, prop_oneof![4 => 0..50_000i64, 1 => -NANOS..NANOS]);
    (
        client,
        1u16..,
        payload,
        age,
        lag,
        prop::bool::weighted(0.05),
    )
        .prop_map(|(client, port, payload, age, lag, is_over_limit)| {
            let frame = frame_from(SocketAddr::new(client, port), &payload);
            let monotonic = (NOW - age) as u64 | if is_over_limit { ARRIVAL_OVER_LIMIT } else { 0 };
            Request {
                frame,
                monotonic,
                hardware: lag.map_or(0, |lag| (NOW - age - lag) as u64),
            }
        })
}

fn with_context<T>(
    server: &mut TestServer,
    work: impl FnOnce(&mut super::Responder, &BatchContext<'_>) -> T,
) -> T {
    let TestServer {
        responder,
        policy,
        snapshot,
        ..
    } = server;
    let nic = NicTimestamps::new(
        &track(0..9, |tick| tick * NANOS / 4),
        WireCorrection {
            receive_latency: 448,
            ..WireCorrection::for_speed(Some(100))
        },
        policy,
        Stamp::new(NOW),
    );
    let template = ReplyTemplate::new(snapshot, Stamp::new(NOW));
    work(
        responder,
        &BatchContext {
            policy,
            template,
            mono: Stamp::new(NOW),
            nic,
            interface: 1,
        },
    )
}

/// Each request's reply, which is empty if it gets none.
fn answer(
    server: &mut TestServer,
    batch: &mut FrameBatch,
    requests: &[Request],
    padding: usize,
) -> Vec<Vec<u8>> {
    let mut buffers: Vec<_> = requests
        .iter()
        .map(|request| request.steered(padding))
        .collect();
    let mut frames: Vec<_> = buffers.iter_mut().map(|buffer| &mut buffer[..]).collect();
    let mut forecast = Forecast::default();
    forecast.first = 3000;
    forecast.step = 700;
    let lengths = with_context(server, |responder, context| {
        batch.prepare(responder, context, &mut frames);
        batch.finish(
            responder,
            context,
            &mut frames,
            Stamp::new(NOW + 500),
            forecast,
        )
    });
    assert_eq!(
        batch.pending.replies,
        lengths.iter().filter(|length| **length > 0).count()
    );
    frames
        .iter()
        .zip(lengths)
        .map(|(frame, length)| frame[..length].to_vec())
        .collect()
}

fn counts(server: &TestServer) -> Vec<u64> {
    server
        .responder
        .tally
        .words()
        .iter()
        .map(|word| word.load(std::sync::atomic::Ordering::Relaxed))
        .collect()
}

/// Padding changes nothing of a reply, but a little of it rules the fast path out, and more moves
/// the arrival record in front of the frame.
const PADDINGS: [usize; 3] = [0, 1, ARRIVAL_ROOM as usize];

/// Checks that random batches get the same replies and counts with each padding, and that each of
/// `outcomes` comes about.
fn compare_paths(
    assignments: &[&str],
    snapshot: Option<Snapshot>,
    most_in_batch: usize,
    outcomes: &[Outcome],
) {
    let new_server = || {
        let server = TestServer::new(assignments);
        TestServer {
            snapshot: snapshot.unwrap_or(server.snapshot),
            ..server
        }
    };
    let workers =
        RefCell::new(PADDINGS.map(|padding| (new_server(), FrameBatch::default(), padding)));
    // One more server shows that the fast path really takes some of the requests.
    let witness = RefCell::new(new_server());
    let fast_replies = Cell::new(0);
    let property = |requests: Vec<Request>| {
        let mut workers = workers.borrow_mut();
        let [usual, padded, with_room] = workers
            .each_mut()
            .map(|(server, batch, padding)| answer(server, batch, &requests, *padding));
        prop_assert_eq!(&usual, &padded);
        prop_assert_eq!(&usual, &with_room);
        for reply in usual.iter().filter(|reply| !reply.is_empty()) {
            prop_assert!(Layout::parse(reply).unwrap().has_valid_checksums(reply));
        }
        with_context(&mut witness.borrow_mut(), |responder, context| {
            let taken = requests.iter().filter_map(|request| {
                fast_path::prepare(responder, context, &mut request.steered(0))
            });
            fast_replies.set(fast_replies.get() + taken.count());
        });
        Ok(())
    };
    let batches = 8000 / (most_in_batch as u32 + 1);
    seeded(batches)
        .run(
            &prop::collection::vec(any_arrival(), 1..=most_in_batch),
            property,
        )
        .unwrap();
    let [usual, padded, with_room] = workers.into_inner().map(|(server, ..)| counts(&server));
    assert!(usual == padded && usual == with_room);
    assert!(fast_replies.get() > 200, "{}", fast_replies.get());
    let counted = &usual[std::mem::offset_of!(crate::protocol::kernel::Counts, outcomes) / 8..];
    assert!(
        outcomes
            .iter()
            .all(|outcome| counted[*outcome as usize] > 0),
        "{:?}",
        &counted[..Outcome::NAMES.len()]
    );
}

#[test]
fn mixed_batches_get_the_same_replies_and_counts_by_either_path() {
    let rules = [
        "limit.enabled=false",
        r#"access.deny=["10.1.0.0/16"]"#,
        "xdp.next_hop=02:00:00:00:00:09",
    ];
    compare_paths(
        &rules,
        None,
        BATCH,
        &[
            Outcome::Time,
            Outcome::Denied,
            Outcome::TooOld,
            Outcome::Ignored,
        ],
    );
    compare_paths(
        &["limit.enabled=false"],
        Some(Snapshot::default()),
        BATCH,
        &[Outcome::Unsynchronised],
    );
    let strict = [
        "limit.enabled=false",
        "timestamps.interface=eth0",
        "timestamps.hardware=required",
    ];
    compare_paths(
        &strict,
        None,
        BATCH,
        &[Outcome::Time, Outcome::NoHardwareStamp],
    );
}

/// The requests come one at a time, since within a batch the fast path's requests are charged
/// first.
#[test]
fn either_path_charges_a_sender_once() {
    let limits = [
        "limit.burst=12",
        "limit.leak=0.3",
        "limit.kiss=true",
        "limit.exempt=10.2.0.0/16",
    ];
    compare_paths(
        &limits,
        None,
        1,
        &[Outcome::Time, Outcome::Limited, Outcome::RateKiss],
    );
}
