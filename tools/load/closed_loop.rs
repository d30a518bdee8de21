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
use zerocopy::{FromBytes, IntoBytes};

use super::Options;
use super::link::{Attached, Link};
use super::score::Score;
use crate::association::exchange::{Credentials, Exchange, RoundTrip};
use crate::client::nonce;
use crate::config::ZeroCopy;
use crate::protocol::checksum;
use crate::protocol::kernel::{Loop, Timing};
use crate::protocol::ntp::{HEADER_LEN, Header};
use crate::sys::bpf::MappedArray;
use crate::sys::{self, clock};
use crate::time::{Real, Stamp};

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
    let (IpAddr::V4(first), IpAddr::V4(mask)) = (clients.network(), clients.hostmask()) else {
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
        first_client: first.to_bits(),
        client_mask: mask.to_bits(),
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
    let (timings, map) = (RefCell::new(Vec::new()), program.map("timings")?);
    let mut ring = libbpf_rs::RingBufferBuilder::new();
    ring.add(&map, |bytes| {
        timings.borrow_mut().extend(Timing::read_from_bytes(bytes));
        0
    })?;
    let ring = ring.build()?;

    let (mut injected, mut frame, mut answered) = (0, Vec::new(), 0);
    score.begin();
    while let left @ 1e-9.. = options.duration - score.elapsed() {
        let is_stalled =
            std::mem::replace(&mut answered, tally(&memory, injected, score)) == answered;
        for _ in 0..if is_stalled { in_flight } else { 0 } {
            let source = options.source(injected).unwrap_or(link.local.ip());
            let plain = Header::request(token(&state, source));
            link.build(
                &mut frame,
                Some(source),
                if request.len() == HEADER_LEN {
                    plain.as_bytes()
                } else {
                    &request
                },
            );
            injected += u64::from(socket.send(&frame).is_ok());
        }
        sleep(ROUND.min(Duration::from_secs_f64(left)));
        ring.consume()?;
        timings.take().iter().for_each(|timing| time(timing, score));
        tally(&memory, injected, score);
        score.show_progress();
    }
    memory.write(offset_of!(Loop, is_running), &0u64);
    score.stop_sending();
    sleep(4 * ROUND);
    tally(&memory, injected, score);
    Ok(())
}

/// As `token` in `bpf/load.bpf.c`.
fn token(state: &Loop, client: IpAddr) -> u64 {
    let client = u64::from(crate::protocol::frame::address_bits(client) as u32);
    ((client ^ state.salt).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32 | 1) << 32
}

/// Gives the number of replies that kept the loop going.
fn tally(memory: &MappedArray, injected: u64, score: &mut Score) -> u64 {
    let (state, counts) = (memory.read::<Loop>(0), &mut score.counts);
    (counts.sent, counts.replies) = (injected + state.next_client, state.valid);
    (counts.unsynchronised, counts.invalid) = (state.unsynchronised, state.invalid);
    state.valid + state.unsynchronised
}

fn time(timing: &Timing, score: &mut Score) {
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
        receive: timing.receive,
        transmit: timing.transmit,
        returned,
        is_interleaved: false,
    };
    score.time(returned.since(sent), trip.offset());
}
