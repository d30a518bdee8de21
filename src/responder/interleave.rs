//! Interleaved mode (RFC 9769): when earlier replies really left.
//!
//! Our receive stamps are odd and our transmit stamps even. A basic client echoes the transmit
//! stamp, or nothing, so only a client that echoes an odd one costs any memory.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::protocol::ntp::{self, Header, mode};

const SLOT_BITS: u32 = 17;

pub fn is_wanted(request: &Header) -> bool {
    request.mode() == mode::CLIENT
        && request.origin.get() & 1 == 1
        && request.receive != 0
        && request.receive != request.transmit
}

/// Each slot is one word, so it cannot be torn: a tag for the client and its receive stamp,
/// above the time from arrival to departure. A newer pair simply replaces an older one.
pub struct Departures(Box<[AtomicU64]>);

const HELD_BITS: u32 = 30;
const HELD_MASK: u64 = (1 << HELD_BITS) - 1;

impl Default for Departures {
    fn default() -> Self {
        Self((0..1 << SLOT_BITS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Departures {
    fn slot(&self, client: u64, receive: u64) -> (&AtomicU64, u64) {
        let key = (client ^ receive).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let key = (key ^ key >> 32).wrapping_mul(client | 1);
        (
            &self.0[(key >> (64 - SLOT_BITS)) as usize],
            key << SLOT_BITS & !HELD_MASK,
        )
    }

    /// Keeps a departure that is within a quarter of a second of its arrival.
    pub fn save(&self, client: u64, receive: u64, departure: u64) {
        let (slot, tag) = self.slot(client, receive);
        let held = departure.wrapping_sub(receive);
        if (1..=HELD_MASK).contains(&held) {
            slot.store(tag | held, Ordering::Relaxed);
        }
    }

    /// The departure of the reply that bore `receive`, given once only.
    pub fn take(&self, client: u64, receive: u64) -> Option<u64> {
        let (slot, tag) = self.slot(client, receive);
        let matches = |word: u64| (word != 0 && word & !HELD_MASK == tag).then_some(0);
        let word = slot
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, matches)
            .ok()?;
        Some(even_after(receive.wrapping_add(word & HELD_MASK)))
    }
}

#[inline]
pub fn even_after(timestamp: u64) -> u64 {
    timestamp.wrapping_add(2) & !1
}

#[inline]
pub fn odd_before(timestamp: u64, nanos: i64) -> u64 {
    ntp::shifted(timestamp, -nanos) | 1
}
