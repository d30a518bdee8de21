//! The XDP program against the Rust responder, on the same frames and snapshots.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use proptest::prelude::*;
use zerocopy::IntoBytes;

use crate::protocol::frame::{Layout, address_bits};
use crate::protocol::kernel::{ADDRESS_NEEDS_TAG, ADDRESS_SERVED, Arrival, LIMIT_CELLS, Plan};
use crate::protocol::ntp::{Flags, Header, Mode};
use crate::protocol::steered;
use crate::responder::ReplyTemplate;
use crate::responder::arrival::NicTimestamps;
use crate::responder::batch_context::BatchContext;
use crate::responder::frames::FrameBatch;
use crate::responder::limiter::{Buckets, HashKeys};
use crate::responder::plan::{SPAN, plan};
use crate::responder::tests::{NOW, TestServer, any_request};
use crate::stats::{Outcome, Sketch, Totals};
use crate::sys::clock;
use crate::testing::{OUR_MAC, frame_from};
use crate::testing::{needs, seeded};
use crate::time::host::Clocks;
use crate::time::snapshot::{SlewedLine, Snapshot, SystemVariables};
use crate::time::timescale::{Leap, Timescale};
use crate::time::{LeapIndicator, Line, NANOS, Stamp};
use crate::xdp::return_path::AddressFlags;
use crate::xdp::server_program::{AddressTable, ServerProgram, publish_plan};

const XDP_DROP: u32 = 1;
const XDP_PASS: u32 = 2;
const XDP_TX: u32 = 3;
/// The seconds by which the XDP program's timestamps may lie outside those that the Rust responder
/// gives just before and just after.
const TIMESTAMP_TOLERANCE: f64 = 2e-6;
/// The XDP program adds an allowance for a slewed clock, and gives the dispersion at its plan's
/// end. That comes to three units of NTP's short format at most.
const DISPERSION_TOLERANCE: f64 = 3.0 / 65536.0;
/// A run that takes longer than this, or whose clock readings are less certain, was interrupted.
const MAX_RUN_SECONDS: f64 = SPAN / 20.0;
const MAX_UNCERTAINTY_NANOS: i64 = 1000;
/// How often an interrupted run is tried before the test gives up.
const MAX_ATTEMPTS: usize = 1000;

/// The XDP program and a Rust responder, with the same settings.
struct Bench {
    kernel: ServerProgram,
    server: TestServer,
}

/// What the XDP program did with a frame, and the clocks just before and after it ran.
struct KernelRun {
    action: u32,
    frame: Vec<u8>,
    before: Clocks,
    after: Clocks,
}

fn addresses(flags: u32) -> AddressTable {
    let entries = ["192.0.2.1", "2001:db8::1"].map(|ip| ((ip.parse().unwrap(), 123), flags));
    AddressTable::new(&AddressFlags::from(entries))
}

impl Bench {
    fn new(assignments: &[&str]) -> Self {
        let kernel = ServerProgram::load(None, true).unwrap();
        let server = TestServer::new(assignments);
        kernel.set_addresses(OUR_MAC, &addresses(ADDRESS_SERVED));
        kernel.set_rules(&server.policy).unwrap();
        Self { kernel, server }
    }

    fn plan_at(&mut self, before: Clocks, snapshot: Snapshot) -> Plan {
        self.server.snapshot = snapshot;
        plan(
            &self.server.snapshot,
            &self.server.policy,
            &NicTimestamps::default(),
            self.server.shared.hash_keys(),
            before,
            0.0,
        )
    }

    /// Runs the program on `frame` exactly once, by a plan that was made at `before`.
    fn run_once(&mut self, frame: &[u8], plan: &Plan, before: Clocks) -> KernelRun {
        publish_plan(&self.kernel.board, plan);
        let (action, frame) = self.kernel.program.test_run(frame).unwrap();
        KernelRun {
            action,
            frame,
            before,
            after: clock::read(),
        }
    }

    /// Runs the program until a run falls between two readings of the clocks that are close
    /// together. Every attempt counts against the sender's rate limit.
    fn in_kernel(&mut self, frame: &[u8], snapshot: impl Fn(&Clocks) -> Snapshot) -> KernelRun {
        for _ in 0..MAX_ATTEMPTS {
            let before = clock::read();
            let plan = self.plan_at(before, snapshot(&before));
            let run = self.run_once(frame, &plan, before);
            let uncertainty = run
                .before
                .uncertainty_nanos
                .max(run.after.uncertainty_nanos);
            if run.after.raw.since(run.before.raw) < MAX_RUN_SECONDS
                && uncertainty < MAX_UNCERTAINTY_NANOS
            {
                return run;
            }
        }
        panic!(
            "in {MAX_ATTEMPTS} attempts, no run took under {MAX_RUN_SECONDS} s with the clocks \
             read to {MAX_UNCERTAINTY_NANOS} ns; the machine is too busy, or its clock too slow"
        );
    }

    /// The Rust responder's reply, if the frame arrives and is answered at `clocks`.
    fn in_rust(&mut self, frame: &[u8], clocks: Clocks) -> Option<Vec<u8>> {
        let arrival = Arrival {
            monotonic: clocks.mono.nanos() as u64,
            hardware: 0,
        };
        let mut frame = steered::steer(frame, arrival);
        let context = BatchContext {
            policy: &self.server.policy,
            template: ReplyTemplate::new(&self.server.snapshot, clocks.raw),
            mono: clocks.mono,
            nic: NicTimestamps::default(),
            interface: 1,
        };
        let responder = &mut self.server.responder;
        let mut batch = FrameBatch::default();
        batch.prepare(responder, &context, &mut [&mut frame]);
        let [length, ..] = batch.finish(
            responder,
            &context,
            &mut [&mut frame],
            clocks.raw,
            Default::default(),
        );
        (length > 0).then(|| frame[..length].to_vec())
    }
}

/// The frame of a plain request.
fn request_from(client: &str) -> Vec<u8> {
    frame_from(client.parse().unwrap(), Header::request(7).as_bytes())
}

/// A frame, and whether it is a plain request that nothing has damaged.
fn any_frame() -> impl Strategy<Value = (Vec<u8>, bool)> {
    let client = prop_oneof![
        any::<[u8; 3]>().prop_map(|[a, b, c]| IpAddr::from([10, a & 3, b, c])),
        any::<u128>().prop_map(|bits| Ipv6Addr::from_bits(0x2001_0db8 << 96 | bits >> 31).into()),
    ];
    let plain = (0u8..4, 1u8..=4, any::<[u8; 47]>()).prop_map(|(leap, version, mut rest)| {
        // An odd origin timestamp would ask for an interleaved reply.
        rest[30] &= 0xfe;
        let flags = Flags(version << 3 | Mode::Client as u8);
        [
            flags.with_leap(LeapIndicator::from_bits(leap)).as_bytes(),
            &rest,
        ]
        .concat()
    });
    let payload = prop_oneof![
        3 => plain.prop_map(|payload| (payload, true)),
        1 => any_request().prop_map(|payload| (payload, false)),
    ];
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
                if let Some((at, byte)) = damage {
                    *at.get_mut(&mut frame) = byte;
                }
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
            leaps_passed: 0,
            leap: (self.leap_sign != 0).then_some(Leap {
                midnight,
                sign: self.leap_sign,
            }),
        };
        let system_variables = SystemVariables {
            reference_time: line.time.plus(-3.0).nanos(),
            ..self.system_variables
        };
        Snapshot::unsynchronised(SlewedLine::new(line, 1e-5, 0.2), scale, self.smear)
            .synchronised(system_variables, now.raw.plus(self.lifetime))
    }

    /// Whether the clock is synchronised and far from a leap second, so that a plan must exist.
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
            dispersion_rate: 15e-6,
            reference_time: 0,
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

/// The NTP header of a reply, whose checksums must be right.
fn header_of(reply: &[u8]) -> Header {
    let layout = Layout::parse(reply).unwrap();
    assert!(layout.has_valid_checksums(reply));
    *Header::parse(&reply[layout.payload()]).unwrap()
}

/// A reply with every field that depends on a reading of the clock set to zero.
fn without_times(reply: &[u8]) -> Vec<u8> {
    let start = Layout::parse(reply).unwrap().payload().start;
    let udp_checksum = start - 2..start;
    let root_dispersion = start + 8..start + 12;
    let receive_and_transmit = start + 32..start + 48;
    let mut blanked = reply.to_vec();
    for field in [udp_checksum, root_dispersion, receive_and_transmit] {
        blanked[field].fill(0);
    }
    blanked
}

/// Checks the XDP program's reply against the Rust responder's from just before and just after.
fn compare_replies(kernel: &[u8], early: &[u8], late: &[u8]) -> Result<(), TestCaseError> {
    prop_assert_eq!(without_times(kernel), without_times(early));
    let [kernel, early, late] = [kernel, early, late].map(header_of);
    prop_assert!(kernel.receive.since(early.receive) > -TIMESTAMP_TOLERANCE);
    prop_assert!(kernel.transmit.since(kernel.receive) > 0.0);
    prop_assert!(late.transmit.since(kernel.transmit) > -TIMESTAMP_TOLERANCE);
    // The lowest bits tell a receive timestamp from a transmit timestamp, for interleaving.
    prop_assert_eq!(kernel.receive.to_bits() & 1, 1);
    prop_assert_eq!(kernel.transmit.to_bits() & 1, 0);
    let excess = kernel.root_dispersion.seconds() - late.root_dispersion.seconds();
    prop_assert!((0.0..=DISPERSION_TOLERANCE).contains(&excess));
    Ok(())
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
        let bench = RefCell::new(Bench::new(assignments));
        let answered = Cell::new(0);
        let property = |((frame, is_plain), clock): ((Vec<u8>, bool), Clock)| {
            let mut bench = bench.borrow_mut();
            let run = bench.in_kernel(&frame, |now| clock.snapshot(now));
            if run.action == XDP_PASS {
                prop_assert!(run.frame == frame && !(is_plain && clock.is_steady()));
                return Ok(());
            }
            prop_assert!(
                Layout::parse(&frame).is_some_and(|layout| layout.has_valid_checksums(&frame))
            );
            let early = bench.in_rust(&frame, run.before);
            let late = bench.in_rust(&frame, run.after);
            let Some((early, late)) = early.zip(late) else {
                prop_assert_eq!(run.action, XDP_DROP);
                return Ok(());
            };
            prop_assert_eq!(run.action, XDP_TX);
            answered.set(answered.get() + 1);
            compare_replies(&run.frame, &early, &late)
        };
        seeded(5000)
            .run(&(any_frame(), any_clock()), property)
            .unwrap();
        assert!(answered.get() > 1000);
    }
}

#[test]
fn a_request_that_may_have_lost_its_vlan_tag_is_left_to_the_kernel() {
    if !needs::root() {
        return;
    }
    let mut bench = Bench::new(&[]);
    let snapshot = Snapshot::example(NOW, None, false);
    let untagged = request_from("10.0.0.1:9");
    let tagged = [&untagged[..12], &[0x81, 0, 0, 5], &untagged[12..]].concat();
    for (flags, expected) in [
        (ADDRESS_SERVED, [XDP_TX, XDP_TX]),
        (ADDRESS_SERVED | ADDRESS_NEEDS_TAG, [XDP_PASS, XDP_TX]),
        (0, [XDP_PASS, XDP_PASS]),
    ] {
        bench.kernel.set_addresses(OUR_MAC, &addresses(flags));
        let actions = [&untagged, &tagged].map(|frame| bench.in_kernel(frame, |_| snapshot).action);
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
    let mut answers = |client, count| {
        (0..count)
            .filter(|_| bench.in_kernel(&request_from(client), |_| snapshot).action == XDP_TX)
            .count()
    };
    assert!((350..650).contains(&answers("10.0.0.1:9", 2000)));
    let to_one_network = answers("[2001:db8:1::1]:9", 1000) + answers("[2001:db8:1::2]:9", 1000);
    assert!((350..650).contains(&to_one_network));
    assert_eq!(answers("10.0.0.2:9", 3), 3);
    assert_eq!(answers("10.9.0.1:9", 100), 100);

    let counts = bench.kernel.program.map_array("counts").unwrap();
    let mut totals = Totals::default();
    let mut sketch = Sketch::default();
    for words in counts.words().as_chunks().0 {
        totals.add(words);
        sketch.drain(words);
    }
    assert!(totals.replies() + totals.counts.outcomes[Outcome::Limited as usize] >= 4103);
    assert_eq!(totals.latency().len(), totals.replies());
    // A latency in the wrong bucket would move the histogram's mean away from the exact one.
    let exact_mean = totals.counts.latency_sum as f64 / totals.replies() as f64;
    assert!((totals.latency().mean() / exact_mean - 1.0).abs() < 0.04);
    assert_eq!(totals.counts.versions[4], totals.replies());
    assert_eq!(sketch.estimate(), 4);

    std::thread::sleep(Duration::from_secs_f64(SPAN));
    let request = request_from("10.0.0.3:9");
    let (action, _) = bench.kernel.program.test_run(&request).unwrap();
    assert_eq!(action, XDP_PASS);
}

/// Pairs of clients. The two of a pair have the same cell of the rate limiter but different tags,
/// and no two pairs have the same cell.
fn colliding_pairs(keys: &HashKeys, count: usize) -> Vec<[IpAddr; 2]> {
    let cell_and_tag = |client| keys.hash(address_bits(client)) >> u32::BITS;
    let cell = |client| keys.hash(address_bits(client)) >> (u64::BITS - LIMIT_CELLS.ilog2());
    let mut first_in_cell = HashMap::new();
    let mut pairs: Vec<[IpAddr; 2]> = Vec::new();
    for host in 1..1 << 24 {
        let client = IpAddr::from(Ipv4Addr::from_bits(10 << 24 | host));
        let first = *first_in_cell.entry(cell(client)).or_insert(client);
        let is_new_cell = pairs.iter().all(|[other, _]| cell(*other) != cell(client));
        if cell_and_tag(first) != cell_and_tag(client) && is_new_cell {
            pairs.push([first, client]);
        }
        if pairs.len() == count {
            return pairs;
        }
    }
    panic!("10.0.0.0/8 has too few clients that collide");
}

/// The XDP program's rate limiter and the workers' one, to be given the same senders.
struct Limiters {
    bench: Bench,
    keys: HashKeys,
    buckets: Buckets,
}

impl Limiters {
    /// Sends one request to each limiter. Returns whether it is admitted, on which they must agree.
    fn admit(&mut self, client: IpAddr) -> bool {
        let frame = frame_from(SocketAddr::new(client, 9), Header::request(7).as_bytes());
        let snapshot = Snapshot::example(NOW, None, false);
        let now = clock::read();
        let mut plan = self.bench.plan_at(now, snapshot);
        // A repeated run would charge the sender twice, so the plan is made to outlast any stall.
        plan.span = 60 * NANOS as u64;
        let run = self.bench.run_once(&frame, &plan, now);
        let hash = self.keys.hash(address_bits(client));
        let limits = &self.bench.server.policy.limits;
        let is_admitted = self.buckets.try_charge(hash, now.raw, limits);
        let expected = if is_admitted { XDP_TX } else { XDP_DROP };
        assert_eq!(run.action, expected, "the limiters differ on {client}");
        is_admitted
    }

    /// How many of `count` requests in a row are admitted.
    fn admitted(&mut self, client: IpAddr, count: usize) -> usize {
        (0..count).filter(|_| self.admit(client)).count()
    }
}

#[test]
fn the_kernel_and_the_workers_limit_the_same_senders() {
    if !needs::root() {
        return;
    }
    // One request is repaid in 100 s, so the time that the test takes changes no decision. A sender
    // keeps its cell against a newcomer once it owes over 3.5 requests, which is half of 7.
    let bench = Bench::new(&["limit.rate=0.01", "limit.burst=8", "limit.leak=0"]);
    let keys = HashKeys(bench.server.shared.hash_keys());
    let mut limiters = Limiters {
        bench,
        keys,
        buckets: Buckets::default(),
    };
    let mut pairs = colliding_pairs(&keys, 22);

    // A heavy sender keeps its cell, and the newcomer goes untracked.
    let [heavy, newcomer] = pairs.pop().unwrap();
    assert_eq!(limiters.admitted(heavy, 12), 8);
    assert_eq!(limiters.admitted(newcomer, 12), 12);
    assert_eq!(limiters.admitted(heavy, 1), 0);

    // A light sender loses its cell, and the newcomer starts without debt.
    let [light, newcomer] = pairs.pop().unwrap();
    assert_eq!(limiters.admitted(light, 3), 3);
    assert_eq!(limiters.admitted(newcomer, 12), 8);

    // Colliding IPv4 clients, and IPv6 clients that share a /64, send in a random order.
    let mut clients = pairs.concat();
    for network in 1..=5 {
        for host in 1..=2 {
            clients.push(Ipv6Addr::new(0x2001, 0xdb8, network, 0, 0, 0, 0, host).into());
        }
    }
    let mut random = fastrand::Rng::with_seed(1);
    let requests = 1500;
    let admitted = (0..requests)
        .filter(|_| limiters.admit(clients[random.usize(..clients.len())]))
        .count();
    assert!(
        (requests / 4..requests * 3 / 4).contains(&admitted),
        "{admitted} were admitted"
    );
}
