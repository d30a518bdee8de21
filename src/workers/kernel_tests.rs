//! The XDP program against the Rust responder, on the same frames and snapshots.

use std::cell::RefCell;
use std::net::SocketAddr;

use proptest::prelude::*;
use zerocopy::IntoBytes;

use crate::protocol::frame::{self, Layout};
use crate::protocol::kernel::Arrival;
use crate::protocol::kernel::{ADDRESS_NEEDS_TAG, ADDRESS_SERVED};
use crate::protocol::ntp::{self, Header};
use crate::protocol::steered;
use crate::responder::ReplyTemplate;
use crate::responder::arrival::NicTimestamps;
use crate::responder::batch_context::BatchContext;
use crate::responder::frames::FrameBatch;
use crate::responder::plan::{SPAN, plan};
use crate::responder::tests::{Desk, NOW, any_request};
use crate::stats::{Outcome, Totals};
use crate::sys::clock;
use crate::testing::{needs, seeded};
use crate::time::host::Clocks;
use crate::time::snapshot::{Course, Snapshot, SystemVariables};
use crate::time::timescale::{Leap, Timescale};
use crate::time::{Line, Stamp};
use crate::xdp::return_path::AddressFlags;
use crate::xdp::server_program::{AddressTable, ServerProgram, publish_plan};

const XDP_DROP: u32 = 1;
const XDP_PASS: u32 = 2;
const XDP_TX: u32 = 3;
const OUR_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// How far the kernel's stamps may lie outside the Rust responder's from just before and after.
const STAMP_TOLERANCE: f64 = 2e-6;
/// The kernel adds its allowance for a slewed clock, and gives the dispersion at its plan's end.
const DISPERSION_TOLERANCE: u32 = 3;

struct Bench {
    tables: ServerProgram,
    desk: Desk,
}

fn addresses(flags: u32) -> AddressTable {
    let entries = ["192.0.2.1", "2001:db8::1"].map(|ip| ((ip.parse().unwrap(), 123), flags));
    AddressTable::new(&AddressFlags::from(entries))
}

impl Bench {
    fn new(assignments: &[&str]) -> Self {
        let (tables, desk) = (
            ServerProgram::load(None, true).unwrap(),
            Desk::new(assignments),
        );
        tables.set_addresses(OUR_MAC, &addresses(ADDRESS_SERVED));
        tables.set_rules(&desk.policy).unwrap();
        Self { tables, desk }
    }

    /// The program's verdict and frame, between two readings of the clocks that are close together.
    fn in_kernel(
        &mut self,
        frame: &[u8],
        snapshot: impl Fn(&Clocks) -> Snapshot,
    ) -> (u32, Vec<u8>, [Clocks; 2]) {
        loop {
            let before = clock::read();
            self.desk.snapshot = snapshot(&before);
            publish_plan(
                &self.tables.board,
                &plan(
                    &self.desk.snapshot,
                    &self.desk.policy,
                    &NicTimestamps::default(),
                    self.desk.shared.hash_keys(),
                    before,
                    0.0,
                ),
            );
            let (verdict, out) = self.tables.program.test_run(frame).unwrap();
            let after = clock::read();
            if after.raw.since(before.raw) < SPAN / 20.0
                && before.doubt_nanos.max(after.doubt_nanos) < 1000
            {
                return (verdict, out, [before, after]);
            }
        }
    }

    fn in_rust(&mut self, frame: &[u8], clocks: Clocks) -> Option<Vec<u8>> {
        let mut frame = steered::steer(
            frame,
            Arrival {
                monotonic: clocks.mono.nanos() as u64,
                hardware: 0,
            },
        );
        let Desk {
            responder,
            policy,
            snapshot,
            ..
        } = &mut self.desk;
        let setting = BatchContext {
            policy,
            template: ReplyTemplate::new(snapshot, clocks.raw),
            mono: clocks.mono,
            nic: NicTimestamps::default(),
            interface: 1,
        };
        let mut batch = FrameBatch::default();
        batch.prepare(responder, &setting, &mut [&mut frame]);
        let length = batch.finish(
            responder,
            &setting,
            &mut [&mut frame],
            clocks.raw,
            Default::default(),
        )[0];
        (length > 0).then(|| frame[..length].to_vec())
    }
}

fn frame_from(client: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let (server, mut frame) = (
        if client.is_ipv4() {
            "192.0.2.1:123"
        } else {
            "[2001:db8::1]:123"
        },
        Vec::new(),
    );
    frame::build(
        &mut frame,
        [[2, 0, 0, 0, 0, 2], OUR_MAC],
        [client, server.parse().unwrap()],
        payload,
    );
    frame
}

/// A frame, and whether it is a plain request that nothing has damaged.
fn any_frame() -> impl Strategy<Value = (Vec<u8>, bool)> {
    let client = prop_oneof![
        any::<[u8; 3]>().prop_map(|[a, b, c]| std::net::IpAddr::from([10, a & 3, b, c])),
        any::<u128>()
            .prop_map(|bits| std::net::Ipv6Addr::from_bits(0x2001_0db8 << 96 | bits >> 31).into()),
    ];
    let plain = (0u8..4, 1u8..=4, any::<[u8; 47]>()).prop_map(|(leap, version, mut rest)| {
        rest[30] &= 0xfe;
        [&[ntp::flags(leap, version, 3)][..], &rest].concat()
    });
    let payload = prop_oneof![3 => plain.prop_map(|payload| (payload, true)), 1 => any_request().prop_map(|payload| (payload, false))];
    let damage = prop::option::weighted(0.2, (any::<prop::sample::Index>(), any::<u8>()));
    (
        client,
        1u16..,
        payload,
        0usize..3,
        prop_oneof![Just(0), 0usize..20],
        damage,
    )
        .prop_map(
            |(client, port, (payload, is_plain), tags, padding, damage)| {
                let mut frame = frame_from(SocketAddr::new(client, port), &payload);
                frame.splice(12..12, [0x81, 0, 0x20, 7].repeat(tags));
                frame.resize(frame.len() + padding, 0xee);
                damage
                    .iter()
                    .for_each(|(at, byte)| *at.get_mut(&mut frame) = *byte);
                (frame, is_plain && damage.is_none())
            },
        )
}

#[derive(Clone, Debug)]
struct Clock {
    /// Seconds from the midnight of a leap second.
    position: f64,
    leap_sign: i64,
    smear: bool,
    frequency: f64,
    system_variables: SystemVariables,
    lifetime: f64,
}

impl Clock {
    fn snapshot(&self, now: &Clocks) -> Snapshot {
        // The last midnight before NTP's era ends, so that some positions lie beyond that.
        let midnight = 2_085_955_200;
        let line = Line {
            at: now.raw,
            time: Stamp::from_parts(midnight, 0).plus(self.position),
            frequency: self.frequency,
        };
        let scale = Timescale {
            passed: 0,
            leap: (self.leap_sign != 0).then_some(Leap {
                midnight,
                sign: self.leap_sign,
            }),
        };
        let system_variables = SystemVariables {
            updated: line.time.plus(-3.0).nanos(),
            ..self.system_variables
        };
        Snapshot::unsynchronised(Course::new(line, 1e-5, 0.2), scale, self.smear)
            .vouched(system_variables, now.raw.plus(self.lifetime))
    }

    fn is_steady(&self) -> bool {
        self.system_variables.stratum > 0
            && self.lifetime > 1.0
            && self.position.abs() > 2.0
            && (self.position + 86_400.0).abs() > 1.0
    }
}

fn any_clock() -> impl Strategy<Value = Clock> {
    let system_variables = (0.0..0.1, 0.0..2.0, 0u32..16, any::<[u8; 4]>()).prop_map(
        |(root_delay, root_dispersion, stratum, reference_id)| SystemVariables {
            root_delay,
            root_dispersion,
            growth: 15e-6,
            updated: 0,
            stratum,
            reference_id,
        },
    );
    let position = prop_oneof![2 => -1e5..1e5, 1 => -1.2..1.2, 1 => -0.01..0.01];
    (
        position,
        -1i64..=1,
        any::<bool>(),
        -400e-6..400e-6,
        system_variables,
        prop_oneof![4 => Just(4.0), 1 => -0.1..0.1],
    )
        .prop_map(
            |(position, leap_sign, smear, frequency, system_variables, lifetime)| Clock {
                position,
                leap_sign,
                smear,
                frequency,
                system_variables,
                lifetime,
            },
        )
}

/// The header, and the frame with what depends on a reading of the clock blanked.
fn split(frame: &[u8]) -> (Header, Vec<u8>) {
    let layout = Layout::parse(frame)
        .filter(|layout| layout.has_valid_checksums(frame))
        .unwrap();
    let (start, mut rest) = (layout.payload().start, frame.to_vec());
    [
        start - 2..start,
        start + 8..start + 12,
        start + 32..start + 48,
    ]
    .into_iter()
    .for_each(|range| rest[range].fill(0));
    (*Header::parse(&frame[start..]).unwrap(), rest)
}

#[test]
fn the_kernel_and_the_workers_give_the_same_replies() {
    if !needs::root() {
        return;
    }
    let rules = [
        r#"access.deny=["10.1.0.0/16", "2001:db9::/33"]"#,
        r#"access.allow=["0.0.0.0/0", "::/0", "10.1.128.0/17"]"#,
        "xdp.next_hop=02:00:00:00:00:09",
    ];
    for assignments in [&[][..], &rules] {
        let (bench, answered) = (RefCell::new(Bench::new(assignments)), RefCell::new(0));
        let property = |((frame, is_plain), clock): ((Vec<u8>, bool), Clock)| {
            let mut bench = bench.borrow_mut();
            let (verdict, out, clocks) = bench.in_kernel(&frame, |now| clock.snapshot(now));
            if verdict == XDP_PASS {
                prop_assert!(out == frame && !(is_plain && clock.is_steady()));
                return Ok(());
            }
            prop_assert!(
                Layout::parse(&frame).is_some_and(|layout| layout.has_valid_checksums(&frame))
            );
            let [Some(early), Some(late)] = clocks.map(|clocks| bench.in_rust(&frame, clocks))
            else {
                prop_assert_eq!(verdict, XDP_DROP);
                return Ok(());
            };
            prop_assert_eq!(verdict, XDP_TX);
            let [(kernel, kernel_rest), (early, early_rest), (late, _)] =
                [&out, &early, &late].map(|frame| split(frame));
            prop_assert_eq!(kernel_rest, early_rest);
            prop_assert!(
                ntp::difference(kernel.receive.get(), early.receive.get()) > -STAMP_TOLERANCE
            );
            prop_assert!(ntp::difference(kernel.transmit.get(), kernel.receive.get()) > 0.0);
            prop_assert!(
                ntp::difference(late.transmit.get(), kernel.transmit.get()) > -STAMP_TOLERANCE
            );
            prop_assert_eq!(
                (kernel.receive.get() & 1, kernel.transmit.get() & 1),
                (1, 0)
            );
            prop_assert!(
                (late.root_dispersion.get()..=late.root_dispersion.get() + DISPERSION_TOLERANCE)
                    .contains(&kernel.root_dispersion.get())
            );
            *answered.borrow_mut() += 1;
            Ok(())
        };
        seeded(5000)
            .run(&(any_frame(), any_clock()), property)
            .unwrap();
        assert!(answered.into_inner() > 1000);
    }
}

#[test]
fn a_request_that_may_have_lost_its_vlan_tag_is_left_to_the_kernel() {
    if !needs::root() {
        return;
    }
    let (mut bench, snapshot) = (Bench::new(&[]), Snapshot::example(NOW, None, false));
    let untagged = frame_from("10.0.0.1:9".parse().unwrap(), Header::request(7).as_bytes());
    let tagged = [&untagged[..12], &[0x81, 0, 0, 5], &untagged[12..]].concat();
    for (flags, expected) in [
        (ADDRESS_SERVED, [XDP_TX, XDP_TX]),
        (ADDRESS_SERVED | ADDRESS_NEEDS_TAG, [XDP_PASS, XDP_TX]),
        (0, [XDP_PASS, XDP_PASS]),
    ] {
        bench.tables.set_addresses(OUR_MAC, &addresses(flags));
        let actions = [&untagged, &tagged].map(|frame| bench.in_kernel(frame, |_| snapshot).0);
        assert_eq!(actions, expected);
    }
}

#[test]
fn the_kernel_limits_and_counts_and_stops_when_its_plan_runs_out() {
    if !needs::root() {
        return;
    }
    let mut bench = Bench::new(&[
        "limit.rate=0.1",
        "limit.burst=10",
        "limit.leak=0.25",
        "limit.exempt=10.9.0.0/16",
    ]);
    let snapshot = Snapshot::example(NOW, None, false);
    let request = |client: &str| frame_from(client.parse().unwrap(), Header::request(7).as_bytes());
    let mut answers = |client, count| {
        (0..count)
            .filter(|_| bench.in_kernel(&request(client), |_| snapshot).0 == XDP_TX)
            .count()
    };
    assert!((350..650).contains(&answers("10.0.0.1:9", 2000)));
    assert!(
        (350..650)
            .contains(&(answers("[2001:db8:1::1]:9", 1000) + answers("[2001:db8:1::2]:9", 1000)))
    );
    assert_eq!(
        (answers("10.0.0.2:9", 3), answers("10.9.0.1:9", 100)),
        (3, 100)
    );

    let (memory, mut totals, mut sketch) = (
        bench.tables.program.map_array("counts").unwrap(),
        Totals::default(),
        crate::stats::Sketch::default(),
    );
    for words in memory.words().as_chunks().0 {
        totals.add(words);
        sketch.drain(words);
    }
    assert!(totals.replies() + totals.0.outcomes[Outcome::Limited as usize] >= 4103);
    assert_eq!(
        (
            totals.latency().len(),
            totals.0.versions[4],
            sketch.estimate()
        ),
        (totals.replies(), totals.replies(), 4)
    );

    std::thread::sleep(std::time::Duration::from_secs_f64(SPAN));
    assert_eq!(
        bench
            .tables
            .program
            .test_run(&request("10.0.0.3:9"))
            .unwrap()
            .0,
        XDP_PASS
    );
}
