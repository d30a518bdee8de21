//! A frame as the XDP program hands it to a worker, with the arrival record that holds its receive
//! timestamps. `bpf/shared.h` says where the record goes: inside a bare request, or else in front.

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::frame::Layout;
use super::kernel::{
    ARRIVAL_IN_REQUEST, ARRIVAL_OVER_LIMIT, ARRIVAL_ROOM, Arrival, SHORTEST_WITH_ROOM,
};
use super::ntp::Header;
use crate::time::{Mono, Stamp};

/// The arrival record of a bare request, which holds it in fields that a server does not read.
#[inline(always)]
pub fn arrival_in(request: &Header) -> Arrival {
    let bytes = &request.as_bytes()[ARRIVAL_IN_REQUEST as usize..];
    Arrival::read_from_prefix(bytes).map_or_else(|_| Arrival::new_zeroed(), |(arrival, _)| arrival)
}

/// When the XDP program saw the request.
#[inline(always)]
pub fn monotonic(arrival: &Arrival) -> Stamp<Mono> {
    Stamp::new((arrival.monotonic & !ARRIVAL_OVER_LIMIT) as i64)
}

/// Whether the XDP program has already found the sender to be over its rate limit.
#[inline(always)]
pub fn is_over_limit(arrival: &Arrival) -> bool {
    arrival.monotonic & ARRIVAL_OVER_LIMIT != 0
}

/// Returns the arrival record and the layout of the request. A record in front is removed, because
/// the reply must start where the frame does.
#[inline]
pub fn open(frame: &mut [u8]) -> Option<(Arrival, Layout)> {
    if frame.len() < SHORTEST_WITH_ROOM as usize {
        let layout = Layout::parse(frame)?;
        return Some((arrival_in(Header::parse(&frame[layout.payload()])?), layout));
    }
    let (room, request) = frame.split_at(ARRIVAL_ROOM as usize);
    let (arrival, _) = Arrival::read_from_prefix(room).ok()?;
    let layout = Layout::parse(request)?;
    frame.copy_within(ARRIVAL_ROOM as usize.., 0);
    Some((arrival, layout))
}

/// What the XDP program makes of `frame`.
#[cfg(any(test, feature = "internals"))]
pub fn steer(frame: &[u8], arrival: Arrival) -> Vec<u8> {
    use super::ntp::{Flags, HEADER_LEN, Mode};
    let payload = Layout::parse(frame)
        .map(|layout| layout.payload())
        .unwrap_or_default();
    let is_bare_request =
        payload.len() == HEADER_LEN && Flags(frame[payload.start]).mode() == Mode::Client;
    let mut steered = Vec::new();
    let at = if is_bare_request && frame.len() < SHORTEST_WITH_ROOM as usize {
        payload.start + ARRIVAL_IN_REQUEST as usize
    } else {
        steered.resize(ARRIVAL_ROOM as usize, 0);
        0
    };
    steered.extend(frame);
    steered[at..][..size_of::<Arrival>()].copy_from_slice(arrival.as_bytes());
    steered
}
