//! Keeps a fixed number of requests in flight, which shows a server's capacity.
//!
//! An XDP program checks each reply and turns it into the next request, so this process only
//! starts the loop, restarts it if it dies, and reads the counts.

use std::cell::{Cell, RefCell};
use std::mem::offset_of;
use std::net::IpAddr;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use zerocopy::{FromBytes, IntoBytes};

use super::link::{Attached, Link};
use super::score::Score;
use super::{Options, prepared};
use crate::association::{Credentials, RoundTrip};
use crate::config::ZeroCopy;
use crate::protocol::kernel::{LOOP_QUEUES, Loop, LoopCounts, SampledReply, Timing};
use crate::protocol::ntp::{Header, NtpTimestamp};
use crate::sys::bpf::MappedArray;
use crate::sys::{self, clock};
use crate::time::Stamp;
use crate::time::host::Clocks;

/// How often the counts are read. A round without a reply means that the loop has died.
const ROUND: Duration = Duration::from_millis(50);

pub fn run(
    options: &Options,
    link: &Link,
    credentials: Credentials,
    in_flight: u32,
    score: &mut Score,
) -> Result<()> {
    let clients: IpNet = options
        .from
        .map_or(link.local.ip().into(), |prefix| prefix.0);
    let requests = prepared::requests(options, credentials)?;
    let mut state = Loop {
        is_running: 1,
        salt: sys::random()?,
        first_client: client_word(clients.network()),
        client_mask: client_word(clients.hostmask()),
        is_prepared: (!requests.is_empty()).into(),
        ..link.state()
    };
    for (slot, request) in state.requests.iter_mut().zip(&requests) {
        *slot = request.for_program()?;
    }
    let requests = RefCell::new(requests);
    let socket = link.nic.frame_socket()?;
    // No AF_XDP socket is used, so zero copy does not come into it.
    let Attached {
        program,
        state: memory,
        ..
    } = link.attach("reflect", &state, ZeroCopy::Off)?;
    let timings = RefCell::new(Vec::new());
    let map = program.map("timings")?;
    let samples = program.map("samples")?;
    let forgeries = Cell::new(0);
    let mut ring = libbpf_rs::RingBufferBuilder::new();
    ring.add(&map, |bytes| {
        timings.borrow_mut().extend(Timing::read_from_bytes(bytes));
        0
    })?;
    ring.add(&samples, |bytes| {
        let is_authentic = SampledReply::read_from_bytes(bytes).is_ok_and(|sample| {
            let mut requests = requests.borrow_mut();
            let reply = sample.bytes.get(..sample.length as usize);
            let pair = requests.get_mut(sample.index as usize).zip(reply);
            pair.is_some_and(|(request, reply)| request.is_authentic(reply))
        });
        forgeries.set(forgeries.get() + u64::from(!is_authentic));
        0
    })?;
    let ring = ring.build()?;

    let mut frame = Vec::new();
    let mut injected = 0;
    let mut last_answered = 0;
    score.begin();
    while let left @ 1e-9.. = options.duration - score.elapsed() {
        let answered = read_counts(&memory, injected, score);
        if answered == last_answered {
            // The loop has not begun, or has lost every request, so a full set is sent.
            for _ in 0..in_flight {
                let source = options.source(injected).unwrap_or(link.local.ip());
                let plain = Header::request(token(&state, source));
                let requests = requests.borrow();
                let turn = (injected as usize).checked_rem(requests.len());
                let packet = turn.map_or(plain.as_bytes(), |index| &requests[index].bytes);
                link.build(&mut frame, Some(source), packet);
                injected += u64::from(socket.send(&frame).is_ok());
            }
        }
        last_answered = answered;
        sleep(ROUND.min(Duration::from_secs_f64(left)));
        ring.consume()?;
        let now = clock::read();
        for timing in timings.take() {
            record_timing(&timing, &now, score);
        }
        read_counts(&memory, injected, score);
        score.show_progress();
    }
    memory.write(offset_of!(Loop, is_running), &0u64);
    score.stop_sending();
    sleep(4 * ROUND);
    ring.consume()?;
    read_counts(&memory, injected, score);
    score.counts.invalid += forgeries.get();
    score.counts.replies = score.counts.replies.saturating_sub(forgeries.get());
    Ok(())
}

/// The 32 bits in which the loop's clients differ. For IPv6 they end the /64, which is one client.
fn client_word(address: IpAddr) -> u32 {
    match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => (address.to_bits() >> 64) as u32,
    }
}

/// The transmit field that ties a reply to its client, as `token` in `bpf/load.bpf.c` makes it.
fn token(state: &Loop, client: IpAddr) -> u64 {
    let client = u64::from(client_word(client));
    ((client ^ state.salt).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32 | 1) << 32
}

/// Copies the XDP program's counts to `score`. Returns how many replies have kept the loop going.
fn read_counts(memory: &MappedArray, injected: u64, score: &mut Score) -> u64 {
    let queues = memory.read::<[LoopCounts; LOOP_QUEUES as usize]>(offset_of!(Loop, counts));
    let total = |count: fn(&LoopCounts) -> u64| -> u64 { queues.iter().map(count).sum() };
    score.counts.sent = injected + total(|queue| queue.sent);
    score.counts.replies = total(|queue| queue.valid);
    score.counts.unsynchronised = total(|queue| queue.unsynchronised);
    score.counts.invalid = total(|queue| queue.invalid);
    score.counts.replies + score.counts.unsynchronised
}

/// Scores one exchange that the XDP program timed on the monotonic clock.
fn record_timing(timing: &Timing, now: &Clocks, score: &mut Score) {
    let returned = now
        .real
        .plus_nanos(Stamp::new(timing.returned as i64).nanos_since(now.mono));
    let sent = returned.plus_nanos(-i64::from(
        (timing.returned as u32).wrapping_sub(timing.sent as u32),
    ));
    let trip = RoundTrip {
        header: Header::default(),
        sent,
        receive: NtpTimestamp::from_bits(timing.receive),
        transmit: NtpTimestamp::from_bits(timing.transmit),
        returned,
        is_interleaved: false,
    };
    score.record_timing(returned.since(sent), trip.offset());
}
