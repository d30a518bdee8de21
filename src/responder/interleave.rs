//! The server's side of interleaved client/server mode (RFC 9769 section 2).
//!
//! The true transmit time of a reply is known only after it has left. In interleaved mode the
//! server saves it and sends it in the client's next reply. A client asks for that by echoing the
//! last reply's *receive* timestamp as its origin, where a basic client echoes the *transmit*
//! timestamp or nothing.
//!
//! We make our receive timestamps odd and our transmit timestamps even, as chrony does. So the
//! lowest bit of the origin tells the two kinds of client apart, and basic ones cost no memory.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::protocol::ntp::{Header, Mode, NtpTimestamp};

/// 2^17 slots of 8 bytes make a table of 1 MiB.
const SLOT_INDEX_BITS: u32 = 17;
/// A slot holds a reply's residence time in this many low bits, in NTP units of 2^-32 s. That is
/// enough for a quarter of a second.
const RESIDENCE_BITS: u32 = 30;
const RESIDENCE_MASK: u64 = (1 << RESIDENCE_BITS) - 1;
const EMPTY_SLOT: u64 = 0;
/// The multiplier of Fibonacci hashing: 2^64 divided by the golden ratio.
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// Whether `request` asks for an interleaved reply. RFC 9769 section 2 has a client mark that by
/// making its receive and transmit fields differ, since the reply echoes one or the other.
pub fn is_wanted(request: &Header) -> bool {
    request.flags.mode() == Mode::Client
        && is_marked_as_receive(request.origin)
        && !request.receive.is_zero()
        && request.receive != request.transmit
}

#[inline(always)]
fn is_marked_as_receive(timestamp: NtpTimestamp) -> bool {
    timestamp.to_bits() & 1 == 1
}

/// Makes `timestamp` odd.
#[inline(always)]
pub fn mark_as_receive(timestamp: NtpTimestamp) -> NtpTimestamp {
    NtpTimestamp::from_bits(timestamp.to_bits() | 1)
}

/// The first even timestamp after `timestamp`, which is later than a receive timestamp made from
/// the same value.
#[inline(always)]
pub fn mark_as_transmit(timestamp: NtpTimestamp) -> NtpTimestamp {
    NtpTimestamp::from_bits(timestamp.to_bits().wrapping_add(2) & !1)
}

/// When recent replies really left, in a hash table that all workers share.
///
/// The key is the client and the reply's receive timestamp. Each slot is one word, so that it
/// cannot be torn: a tag for the key, above the residence time from arrival to departure. On a
/// collision the newer entry replaces the older, whose client then gets a reply in basic mode.
pub struct Departures(Box<[AtomicU64]>);

/// Where one key belongs in the table.
struct Entry<'a> {
    slot: &'a AtomicU64,
    /// The bits above the residence time that identify the key.
    tag: u64,
}

impl Default for Departures {
    fn default() -> Self {
        let slots = (0..1 << SLOT_INDEX_BITS).map(|_| AtomicU64::new(EMPTY_SLOT));
        Self(slots.collect())
    }
}

impl Departures {
    fn entry(&self, client_hash: u64, receive: NtpTimestamp) -> Entry<'_> {
        let mixed = (client_hash ^ receive.to_bits()).wrapping_mul(GOLDEN_RATIO);
        let hash = (mixed ^ mixed >> 32).wrapping_mul(client_hash | 1);
        Entry {
            slot: &self.0[(hash >> (u64::BITS - SLOT_INDEX_BITS)) as usize],
            tag: hash << SLOT_INDEX_BITS & !RESIDENCE_MASK,
        }
    }

    /// Saves the `departure` of the reply that had the timestamp `receive`, provided that it
    /// followed that by less than a quarter of a second.
    pub fn save(&self, client_hash: u64, receive: NtpTimestamp, departure: NtpTimestamp) {
        let entry = self.entry(client_hash, receive);
        let residence = departure.to_bits().wrapping_sub(receive.to_bits());
        if (1..=RESIDENCE_MASK).contains(&residence) {
            entry.slot.store(entry.tag | residence, Relaxed);
        }
    }

    /// Removes and returns the departure of the reply that had the timestamp `receive`. RFC 9769
    /// section 2 does not let a saved timestamp match twice.
    pub fn take(&self, client_hash: u64, receive: NtpTimestamp) -> Option<NtpTimestamp> {
        let entry = self.entry(client_hash, receive);
        let empty_if_ours = |word: u64| {
            let is_ours = word != EMPTY_SLOT && word & !RESIDENCE_MASK == entry.tag;
            is_ours.then_some(EMPTY_SLOT)
        };
        let word = entry.slot.fetch_update(Relaxed, Relaxed, empty_if_ours);
        let residence = word.ok()? & RESIDENCE_MASK;
        let departure = NtpTimestamp::from_bits(receive.to_bits().wrapping_add(residence));
        Some(mark_as_transmit(departure))
    }
}
