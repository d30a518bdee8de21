//! Keeps a fixed number of requests in flight, which shows a server's capacity.
//!
//! An XDP program checks each reply and turns it into the next request, so this process only
//! starts the loop, restarts it if it dies, and reads the counts.

use std::cell::RefCell;
use std::mem::offset_of;
use std::net::IpAddr;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use zerocopy::{FromBytes, IntoBytes};

use super::Options;
use super::link::{Attached, Link};
use super::score::Score;
use crate::association::exchange::Exchange;
use crate::association::{Credentials, RoundTrip};
use crate::client::nonce;
use crate::config::ZeroCopy;
use crate::protocol::checksum;
use crate::protocol::kernel::{Loop, Timing};
use crate::protocol::ntp::{HEADER_LEN, Header, NtpTimestamp};
use crate::sys::bpf::MappedArray;
use crate::sys::{self, clock};
use crate::time::{Real, Stamp};

/// How often the counts are read. A round without a reply means that the loop has died.
const ROUND: Duration = Duration::from_millis(50);

pub fn run(
    options: &Options,
    link: &Link,
    mut credentials: Credentials,
    in_flight: u32,
    score: &mut Score,
) -> Result<()> {
    let clients = options
        .from
        .map_or(link.local.ip().into(), |prefix| prefix.0);
    let IpNet::V4(clients) = clients else {
        bail!("the closed loop is for IPv4; use --rate for IPv6");
    };
    let mut request = Vec::new();
    Exchange::<Real>::default().request(
        &mut request,
        &mut credentials,
        nonce()?,
        0,
        false,
        clock::real(),
    );
    let mut state = Loop {
        is_running: 1,
        salt: sys::random()?,
        first_client: clients.network().to_bits(),
        client_mask: clients.hostmask().to_bits(),
        request_length: request.len() as u32,
        request_sum: checksum::sum(&request),
        ..link.state()
    };
    state
        .request
        .get_mut(..request.len())
        .context("the server's cookies are too long for the closed loop; use --rate")?
        .copy_from_slice(&request);
    let socket = link.nic.frame_socket()?;
    // No AF_XDP socket is used, so zero copy does not come into it.
    let Attached {
        program,
        state: memory,
        ..
    } = link.attach("reflect", &state, ZeroCopy::Off)?;
    let timings = RefCell::new(Vec::new());
    let map = program.map("timings")?;
    let mut ring = libbpf_rs::RingBufferBuilder::new();
    ring.add(&map, |bytes| {
        timings.borrow_mut().extend(Timing::read_from_bytes(bytes));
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
                let is_plain = request.len() == HEADER_LEN;
                let packet = if is_plain { plain.as_bytes() } else { &request };
                link.build(&mut frame, Some(source), packet);
                injected += u64::from(socket.send(&frame).is_ok());
            }
        }
        last_answered = answered;
        sleep(ROUND.min(Duration::from_secs_f64(left)));
        ring.consume()?;
        for timing in timings.take() {
            record_timing(&timing, score);
        }
        read_counts(&memory, injected, score);
        score.show_progress();
    }
    memory.write(offset_of!(Loop, is_running), &0u64);
    score.stop_sending();
    sleep(4 * ROUND);
    read_counts(&memory, injected, score);
    Ok(())
}

/// The transmit field that ties a reply to its client, as `token` in `bpf/load.bpf.c` makes it.
fn token(state: &Loop, client: IpAddr) -> u64 {
    let client = u64::from(crate::protocol::frame::address_bits(client) as u32);
    ((client ^ state.salt).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32 | 1) << 32
}

/// Copies the XDP program's counts to `score`. Returns how many replies have kept the loop going.
fn read_counts(memory: &MappedArray, injected: u64, score: &mut Score) -> u64 {
    let state = memory.read::<Loop>(0);
    score.counts.sent = injected + state.next_client;
    score.counts.replies = state.valid;
    score.counts.unsynchronised = state.unsynchronised;
    score.counts.invalid = state.invalid;
    state.valid + state.unsynchronised
}

/// Scores one exchange that the XDP program timed on the monotonic clock.
fn record_timing(timing: &Timing, score: &mut Score) {
    let now = clock::read();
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
