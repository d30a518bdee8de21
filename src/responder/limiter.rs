//! The per-client rate limit, in fixed memory.
//!
//! The algorithm is GCRA, the generic cell rate algorithm: a leaky bucket whose whole state is one
//! time for each client, the theoretical arrival time. Each accepted request moves that time on by
//! one interval. How far it is ahead of now is the client's *debt*, and a request is over the limit
//! when the debt exceeds what a burst may run up. `bpf/answer.h` has the same code for XDP.
//!
//! Each worker also remembers the senders that it saw last. Only a sender that comes again is
//! charged in the table that workers share, so a busy server's ordinary clients touch no shared
//! cache line, and yet a flood gains nothing by spreading over the NIC's queues.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::config;
use crate::protocol::frame::client_of;
use crate::protocol::kernel::{LIMIT_CELLS, LIMIT_TICK_SHIFT, Limits};
use crate::sys::cache::prefetch;
use crate::time::{Raw, Stamp, nanos};

/// A bucket holds its theoretical arrival time, in ticks, in this many low bits.
const TIME_BITS: u32 = 48;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;
/// The top bits of a client's hash choose its bucket. The bits below them are its tag.
const BUCKET_INDEX_BITS: u32 = LIMIT_CELLS.ilog2();
/// 2^14 tags of two bytes are 32 KiB, which stays in a core's own cache.
const RECENT_INDEX_BITS: u32 = 14;

/// Converts the settings to the units of `bpf/shared.h`: ticks of 1024 ns, and chances out of 2^32.
pub fn limits(settings: &config::Limit) -> Limits {
    // An interval of zero turns the limit off.
    let interval = if settings.enabled {
        nanos(1.0 / settings.rate) as u64 >> LIMIT_TICK_SHIFT
    } else {
        0
    };
    Limits {
        interval,
        max_debt: interval * u64::from(settings.burst.saturating_sub(1)),
        leak: (settings.leak * 2f64.powi(32)) as u64,
        kiss: settings.kiss.into(),
    }
}

/// The keys of the multiply-xorshift hash of clients. They are random and secret, so that nobody
/// can choose addresses that collide.
#[derive(Clone, Copy)]
pub struct HashKeys(pub [u64; 3]);

impl HashKeys {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        // A multiplier must be odd, or it would lose bits.
        Self(std::array::from_fn(|_| random.u64(..) | 1))
    }

    /// The hash of the client at `address`. Its high bits are the best mixed.
    #[inline]
    pub fn hash(&self, address: u128) -> u64 {
        let [mask, first_multiplier, second_multiplier] = self.0;
        let mixed = (client_of(address) ^ mask).wrapping_mul(first_multiplier);
        (mixed ^ mixed >> 32).wrapping_mul(second_multiplier)
    }
}

/// The GCRA state that all workers share. Each bucket is one word: a 16-bit tag that says which
/// client has the bucket, above that client's theoretical arrival time.
pub struct Buckets(Box<[AtomicU64]>);

impl Default for Buckets {
    fn default() -> Self {
        Self((0..LIMIT_CELLS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Buckets {
    /// Whether one more request is within the client's limit. If so, it is charged.
    ///
    /// The load and the store are not one atomic step, but a race between workers can only let an
    /// extra request through.
    pub fn try_charge(&self, client_hash: u64, now: Stamp<Raw>, limits: &Limits) -> bool {
        let now_ticks = now.nanos() as u64 >> LIMIT_TICK_SHIFT & TIME_MASK;
        let bucket = &self.0[(client_hash >> (u64::BITS - BUCKET_INDEX_BITS)) as usize];
        let tag = client_hash << BUCKET_INDEX_BITS & !TIME_MASK;
        let state = bucket.load(Relaxed);
        let mut debt = (state & TIME_MASK).saturating_sub(now_ticks);
        if state & !TIME_MASK != tag {
            // Another client has the bucket. If that one is deep in debt it keeps the bucket, so
            // that a crowd cannot free a flooder, and the newcomer is let through untracked.
            if debt > limits.max_debt / 2 {
                return true;
            }
            debt = 0;
        }
        let is_within_limit = debt <= limits.max_debt;
        if is_within_limit {
            bucket.store(tag | (now_ticks + debt + limits.interval), Relaxed);
        }
        is_within_limit
    }
}

/// One worker's direct-mapped cache of the clients that it saw last, each as a 16-bit tag.
pub struct RecentSenders(Box<[u16; 1 << RECENT_INDEX_BITS]>);

impl Default for RecentSenders {
    fn default() -> Self {
        Self(Box::new([0; 1 << RECENT_INDEX_BITS]))
    }
}

impl RecentSenders {
    #[inline(always)]
    fn index_of(client_hash: u64) -> usize {
        (client_hash >> (u64::BITS - RECENT_INDEX_BITS)) as usize
    }

    #[inline(always)]
    pub fn prefetch(&self, client_hash: u64) {
        prefetch(&self.0[Self::index_of(client_hash)]);
    }

    /// Records a client, and returns whether it was in the cache already.
    #[inline]
    pub fn test_and_set(&mut self, client_hash: u64) -> bool {
        let tag = (client_hash >> 32) as u16;
        std::mem::replace(&mut self.0[Self::index_of(client_hash)], tag) == tag
    }
}
