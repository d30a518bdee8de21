//! The rate limit, in fixed memory.
//!
//! Each worker remembers the senders that it saw last. Only a sender that comes again reaches
//! the buckets that workers share, so a busy server's ordinary clients touch no shared cache line,
//! and a flood gains nothing by spreading over queues.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::config;
use crate::protocol::frame::client_of;
use crate::protocol::kernel::{LIMIT_CELLS, LIMIT_TICK_SHIFT, Limits};
use crate::sys::cache::prefetch;
use crate::time::{Raw, Stamp, nanos};

const RECENT_BITS: u32 = 14;
const TIME_MASK: u64 = (1 << 48) - 1;

pub fn limits(settings: &config::Limit) -> Limits {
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

/// Secret, so that nobody can choose addresses that collide.
#[derive(Clone, Copy)]
pub struct HashKeys(pub [u64; 3]);

impl HashKeys {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| random.u64(..) | 1))
    }

    #[inline]
    pub fn hash(&self, address: u128) -> u64 {
        let hash = (client_of(address) ^ self.0[0]).wrapping_mul(self.0[1]);
        (hash ^ hash >> 32).wrapping_mul(self.0[2])
    }
}

/// Each cell holds a sender's tag, and the time by which its debt will be paid off.
pub struct Buckets(Box<[AtomicU64]>);

impl Default for Buckets {
    fn default() -> Self {
        Self((0..LIMIT_CELLS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Buckets {
    /// A race between workers can only let an extra request through.
    pub fn charge(&self, hash: u64, now: Stamp<Raw>, limits: &Limits) -> bool {
        let now = now.nanos() as u64 >> LIMIT_TICK_SHIFT & TIME_MASK;
        let (cell, tag) = (&self.0[(hash >> 48) as usize], hash << 16 & !TIME_MASK);
        let old = cell.load(Relaxed);
        let mut debt = (old & TIME_MASK).saturating_sub(now);
        if old & !TIME_MASK != tag {
            // A heavy sender keeps its cell, and the newcomer goes untracked.
            if debt > limits.max_debt / 2 {
                return true;
            }
            debt = 0;
        }
        let is_within = debt <= limits.max_debt;
        if is_within {
            cell.store(tag | (now + debt + limits.interval), Relaxed);
        }
        is_within
    }
}

/// Small enough to stay in a core's own cache.
pub struct RecentSenders(Box<[u16; 1 << RECENT_BITS]>);

impl Default for RecentSenders {
    fn default() -> Self {
        Self(Box::new([0; 1 << RECENT_BITS]))
    }
}

impl RecentSenders {
    #[inline(always)]
    fn place(hash: u64) -> usize {
        (hash >> (64 - RECENT_BITS)) as usize
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        prefetch(&self.0[Self::place(hash)]);
    }

    /// Notes a sender, and says whether it was noted already.
    #[inline]
    pub fn repeats(&mut self, hash: u64) -> bool {
        let tag = (hash >> 32) as u16;
        std::mem::replace(&mut self.0[Self::place(hash)], tag) == tag
    }
}
