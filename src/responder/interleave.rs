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

/// The slots of one set, which fill a cache line. A key may be in any slot of its set.
const WAYS: usize = 8;
/// The slots for each client that is provided for. At a quarter full, one set in 4,000 overflows.
const SLOTS_PER_CLIENT: usize = 4;
/// A slot holds a reply's residence time in this many low bits, in NTP units of 2^-32 s. That is
/// enough for a quarter of a second.
const RESIDENCE_BITS: u32 = 30;
const RESIDENCE_MASK: u64 = (1 << RESIDENCE_BITS) - 1;
/// Above that is when it was saved, in eight bits and units of 16 s, so it wraps after 68 minutes.
const SAVED_SHIFT: u32 = RESIDENCE_BITS;
const SAVED_UNIT_SHIFT: u32 = 36;
/// The rest of a slot is the key's tag.
const TAG_MASK: u64 = !0 << (SAVED_SHIFT + u8::BITS);
/// An entry that is older than this many units has missed even a poll of 1024 s.
const ABANDONED_AGE: u8 = 68;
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

/// When recent replies really left, in a set-associative table that all workers share.
///
/// The key is the client and the reply's receive timestamp. Each slot is one word, so that it
/// cannot be torn. In a full set the oldest entry makes way, and its client then gets one reply in
/// basic mode.
pub struct Departures {
    sets: Box<[Set]>,
    evictions: AtomicU64,
}

#[derive(Default)]
#[repr(align(64))]
struct Set([AtomicU64; WAYS]);

/// Where one key belongs in the table.
struct Entry<'a> {
    set: &'a [AtomicU64; WAYS],
    /// The bits of a slot that identify the key.
    tag: u64,
}

impl Departures {
    pub fn for_clients(clients: usize) -> Self {
        let sets = (clients * SLOTS_PER_CLIENT).div_ceil(WAYS).max(1);
        Self {
            sets: (0..sets).map(|_| Set::default()).collect(),
            evictions: AtomicU64::new(0),
        }
    }

    /// The entries that were lost while their clients might still have come back.
    pub fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    fn entry(&self, client_hash: u64, receive: NtpTimestamp) -> Entry<'_> {
        let mixed = (client_hash ^ receive.to_bits()).wrapping_mul(GOLDEN_RATIO);
        let hash = (mixed ^ mixed >> 32).wrapping_mul(client_hash | 1);
        let index = ((hash >> 32) * self.sets.len() as u64) >> 32;
        Entry {
            set: &self.sets[index as usize].0,
            tag: hash << 32 & TAG_MASK,
        }
    }

    /// Saves the `departure` of the reply that had the timestamp `receive`, provided that it
    /// followed that by less than a quarter of a second. It replaces one for the same reply, since
    /// the hardware's timestamp follows the software's.
    pub fn save(&self, client_hash: u64, receive: NtpTimestamp, departure: NtpTimestamp) {
        let residence = departure.to_bits().wrapping_sub(receive.to_bits());
        if !(1..=RESIDENCE_MASK).contains(&residence) {
            return;
        }
        let entry = self.entry(client_hash, receive);
        let now = (receive.to_bits() >> SAVED_UNIT_SHIFT) as u8;
        let claim_on = |slot: &AtomicU64| match slot.load(Relaxed) {
            EMPTY_SLOT => Claim::Empty,
            word if word & TAG_MASK == entry.tag => Claim::SameReply,
            word => Claim::Age(now.wrapping_sub((word >> SAVED_SHIFT) as u8)),
        };
        let claims = entry.set.iter().map(|slot| (claim_on(slot), slot));
        let Some((claim, slot)) = claims.max_by_key(|(claim, _)| *claim) else {
            return;
        };
        if claim < Claim::Age(ABANDONED_AGE) {
            self.evictions.fetch_add(1, Relaxed);
        }
        slot.store(
            entry.tag | u64::from(now) << SAVED_SHIFT | residence,
            Relaxed,
        );
    }

    /// Removes and returns the departure of the reply that had the timestamp `receive`. RFC 9769
    /// section 2 does not let a saved timestamp match twice.
    pub fn take(&self, client_hash: u64, receive: NtpTimestamp) -> Option<NtpTimestamp> {
        let entry = self.entry(client_hash, receive);
        let saved = u64::from((receive.to_bits() >> SAVED_UNIT_SHIFT) as u8) << SAVED_SHIFT;
        let empty_if_ours = |word: u64| {
            let is_ours = word != EMPTY_SLOT && word & !RESIDENCE_MASK == entry.tag | saved;
            is_ours.then_some(EMPTY_SLOT)
        };
        let take = |slot: &AtomicU64| slot.fetch_update(Relaxed, Relaxed, empty_if_ours).ok();
        let residence = entry.set.iter().find_map(take)? & RESIDENCE_MASK;
        let departure = NtpTimestamp::from_bits(receive.to_bits().wrapping_add(residence));
        Some(mark_as_transmit(departure))
    }
}

/// How good a slot is for a new entry, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    Age(u8),
    Empty,
    SameReply,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Has this many clients ask twice. Returns those answered in basic mode, and the evictions.
    fn lost(provided_for: usize, clients: u64) -> (u64, u64) {
        let table = Departures::for_clients(provided_for);
        let key = |client| {
            let mut random = fastrand::Rng::with_seed(client).fork();
            (
                random.u64(..),
                NtpTimestamp::from_bits((1 << 60) + (client << 16) + 1),
            )
        };
        for (hash, receive) in (0..clients).map(key) {
            for residence in [2000, 1000] {
                table.save(
                    hash,
                    receive,
                    NtpTimestamp::from_bits(receive.to_bits() + residence),
                );
            }
        }
        let is_lost = |(hash, receive): &(u64, NtpTimestamp)| {
            let departure = table.take(*hash, *receive);
            assert!(departure.is_none_or(|at| at.to_bits() - receive.to_bits() == 1001));
            assert!(table.take(*hash, *receive).is_none());
            departure.is_none()
        };
        (
            (0..clients).map(key).filter(is_lost).count() as u64,
            table.evictions(),
        )
    }

    #[test]
    fn clients_that_are_provided_for_are_kept_and_every_loss_is_counted() {
        assert_eq!(lost(65_536, 8800), (0, 0));
        assert!(lost(65_536, 65_536).0 < 30);
        let (losses, evictions) = lost(64, 1000);
        assert!(losses >= 1000 - 256 && losses == evictions);
    }
}
