//! A frame as the XDP program hands it to a worker: with its arrival record, as `bpf/shared.h` places it.

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::frame::Layout;
use super::kernel::{
    ARRIVAL_IN_REQUEST, ARRIVAL_OVER_LIMIT, ARRIVAL_ROOM, Arrival, SHORTEST_WITH_ROOM,
};
use super::ntp::Header;
use crate::time::{Mono, Stamp};

/// The record of a request that holds its own.
#[inline(always)]
pub fn arrival_in(request: &Header) -> Arrival {
    let bytes = &request.as_bytes()[ARRIVAL_IN_REQUEST as usize..];
    Arrival::read_from_prefix(bytes).map_or_else(|_| Arrival::new_zeroed(), |(arrival, _)| arrival)
}

#[inline(always)]
pub fn monotonic(arrival: &Arrival) -> Stamp<Mono> {
    Stamp::new((arrival.monotonic & !ARRIVAL_OVER_LIMIT) as i64)
}

#[inline(always)]
pub fn is_over_limit(arrival: &Arrival) -> bool {
    arrival.monotonic & ARRIVAL_OVER_LIMIT != 0
}

/// Gives the record and the layout of the request, which then starts where the frame does, as its reply must.
#[inline]
pub fn open(frame: &mut [u8]) -> Option<(Arrival, Layout)> {
    if frame.len() < SHORTEST_WITH_ROOM as usize {
        let layout = Layout::parse(frame)?;
        return Some((arrival_in(Header::parse(&frame[layout.payload()])?), layout));
    }
    let (room, request) = frame.split_at(ARRIVAL_ROOM as usize);
    let opened = (
        Arrival::read_from_prefix(room).ok()?.0,
        Layout::parse(request)?,
    );
    frame.copy_within(ARRIVAL_ROOM as usize.., 0);
    Some(opened)
}

/// What the XDP program makes of `frame`.
#[cfg(any(test, feature = "internals"))]
pub fn steer(frame: &[u8], arrival: Arrival) -> Vec<u8> {
    use super::ntp::{HEADER_LEN, mode};
    let payload = Layout::parse(frame)
        .map(|layout| layout.payload())
        .unwrap_or_default();
    let is_bare_request = payload.len() == HEADER_LEN && frame[payload.start] & 7 == mode::CLIENT;
    let (mut steered, at) = if is_bare_request && frame.len() < SHORTEST_WITH_ROOM as usize {
        (frame.to_vec(), payload.start + ARRIVAL_IN_REQUEST as usize)
    } else {
        ([&[0; ARRIVAL_ROOM as usize], frame].concat(), 0)
    };
    steered[at..][..size_of::<Arrival>()].copy_from_slice(arrival.as_bytes());
    steered
}
