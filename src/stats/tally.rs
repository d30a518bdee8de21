//! A worker's counters, and their sums. They have the layout of the XDP program's `Counts`, so the
//! monitor reads both kinds alike.

use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::utils::CachePadded;
use hdrhistogram::Histogram;
use zerocopy::{FromZeros, IntoBytes};

use super::{Feature, Outcome, StampKind, histogram};
use crate::protocol::kernel::{Counts, LATENCY_BUCKETS, LATENCY_SUB_BITS, SKETCH_BITS};

const WORD_SIZE: usize = size_of::<u64>();
const WORDS: usize = size_of::<Counts>() / WORD_SIZE;
/// The index of the first HyperLogLog register. Every word before it is a plain counter.
const FIRST_REGISTER: usize = offset_of!(Counts, sketch) / WORD_SIZE;
const REGISTERS: usize = 1 << SKETCH_BITS;
/// NTP's version number has three bits.
const VERSION_MASK: u8 = 0b111;

/// A `Counts` as atomic words, which one thread can read while another counts.
pub type TallyWords = [AtomicU64; WORDS];

/// One worker's counters. Clones share them, but only one thread may count.
#[derive(Clone)]
pub struct Tally(Arc<CachePadded<TallyWords>>);

impl Default for Tally {
    fn default() -> Self {
        Self(Arc::new(CachePadded::new(
            [const { AtomicU64::new(0) }; WORDS],
        )))
    }
}

impl Tally {
    pub fn words(&self) -> &TallyWords {
        &self.0
    }

    /// Adds `amount` to element `index` of the field of `Counts` at `field_offset`.
    #[inline]
    fn add(&self, field_offset: usize, index: usize, amount: u64) {
        if let Some(word) = self.0.get(field_offset / WORD_SIZE + index) {
            // With one writer, a plain load and store do the work of a slower locked add.
            word.store(word.load(Relaxed).wrapping_add(amount), Relaxed);
        }
    }

    /// Counts a request that got no reply. `reply` counts the others.
    #[inline]
    pub fn count_outcome(&self, outcome: Outcome) {
        self.add(offset_of!(Counts, outcomes), outcome as usize, 1);
    }

    /// Counts one use of `feature`.
    pub fn count_feature(&self, feature: Feature) {
        self.add(offset_of!(Counts, features), feature as usize, 1);
    }

    /// Counts a reply, which left `latency_nanos` after its request arrived.
    #[inline]
    pub fn count_reply(&self, outcome: Outcome, version: u8, stamp: StampKind, latency_nanos: i64) {
        let nanos = latency_nanos.max(0) as u64;
        let version = usize::from(version & VERSION_MASK);
        self.count_outcome(outcome);
        self.add(offset_of!(Counts, versions), version, 1);
        self.add(offset_of!(Counts, stamps), stamp as usize, 1);
        self.add(offset_of!(Counts, latency), latency_bucket(nanos), 1);
        self.add(offset_of!(Counts, latency_sum), 0, nanos);
    }

    /// The HyperLogLog register for a client, which the top bits of its `hash` choose.
    #[inline]
    pub fn register(&self, hash: u64) -> &AtomicU64 {
        &self.0[FIRST_REGISTER + (hash >> (u64::BITS - SKETCH_BITS)) as usize]
    }

    /// Counts a client, by the `hash` of its address, towards the estimate of distinct clients.
    #[inline]
    pub fn count_client(&self, hash: u64) {
        let register = self.register(hash);
        // The rank is the position of the first one bit in the rest of the hash.
        let rank = u64::from((hash << SKETCH_BITS | 1).leading_zeros() + 1);
        if rank > register.load(Relaxed) {
            register.store(rank, Relaxed);
        }
    }
}

/// A sum of tallies' counters. It leaves out their HyperLogLog registers, which `Sketch` takes.
#[derive(Clone)]
pub struct Totals {
    pub counts: Box<Counts>,
}

impl Default for Totals {
    fn default() -> Self {
        Self {
            counts: Box::new(Counts::new_zeroed()),
        }
    }
}

impl Totals {
    pub fn add(&mut self, words: &TallyWords) {
        let counters = words[..FIRST_REGISTER]
            .iter()
            .map(|word| word.load(Relaxed));
        self.combine(counters, u64::wrapping_add);
    }

    /// What has been counted since the totals were `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let (earlier_words, _) = earlier.counts.as_bytes().as_chunks();
        let counters = earlier_words.iter().copied().map(u64::from_ne_bytes);
        let mut difference = self.clone();
        difference.combine(counters, u64::wrapping_sub);
        difference
    }

    /// Replaces each total with `operation` of it and the matching one of `counters`.
    fn combine(&mut self, counters: impl Iterator<Item = u64>, operation: fn(u64, u64) -> u64) {
        let (totals, _) = self.counts.as_mut_bytes().as_chunks_mut();
        for (total, counter) in totals.iter_mut().zip(counters) {
            *total = operation(u64::from_ne_bytes(*total), counter).to_ne_bytes();
        }
    }

    pub fn replies(&self) -> u64 {
        self.counts.outcomes[..Outcome::REPLIES].iter().sum()
    }

    pub fn latency(&self) -> Histogram<u64> {
        latency_histogram(&self.counts.latency)
    }
}

/// The bucket that counts a latency. The buckets are log-linear, as HdrHistogram's are: each
/// doubling is split into `2^LATENCY_SUB_BITS` of equal width, so none is wider than about 3%.
#[inline]
fn latency_bucket(nanos: u64) -> usize {
    let shift = (nanos >> LATENCY_SUB_BITS | 1).ilog2();
    let bucket = (u64::from(shift) << LATENCY_SUB_BITS) + (nanos >> shift);
    bucket.min(u64::from(LATENCY_BUCKETS) - 1) as usize
}

/// The largest latency, in nanoseconds, that `latency_bucket` puts in `bucket`.
fn top_of_bucket(bucket: u64) -> u64 {
    let shift = (bucket >> LATENCY_SUB_BITS).saturating_sub(1);
    let leading_bits = bucket - (shift << LATENCY_SUB_BITS);
    ((leading_bits + 1) << shift) - 1
}

/// Turns counts by bucket into a histogram of nanoseconds from arrival to departure. Each count is
/// recorded at the top of its bucket, so a latency is never understated.
pub fn latency_histogram(buckets: &[u64; LATENCY_BUCKETS as usize]) -> Histogram<u64> {
    let mut latency = histogram::new();
    for (bucket, &count) in buckets.iter().enumerate() {
        if count > 0 {
            latency.saturating_record_n(top_of_bucket(bucket as u64), count);
        }
    }
    latency
}

/// A HyperLogLog sketch, which estimates the number of distinct clients to about 5%.
#[derive(Clone)]
pub struct Sketch([u8; REGISTERS]);

impl Default for Sketch {
    fn default() -> Self {
        Self([0; REGISTERS])
    }
}

impl Sketch {
    /// Moves a tally's clients into this sketch, and clears the tally's registers.
    pub fn drain(&mut self, words: &TallyWords) {
        for (rank, register) in self.0.iter_mut().zip(&words[FIRST_REGISTER..]) {
            *rank = (*rank).max(register.swap(0, Relaxed) as u8);
        }
    }

    /// The sketch of the clients that are in either of the two.
    pub fn merged(mut self, other: &Self) -> Self {
        for (rank, other_rank) in self.0.iter_mut().zip(other.0) {
            *rank = other_rank.max(*rank);
        }
        self
    }

    /// The number of distinct clients. The constants are HyperLogLog's own.
    pub fn estimate(&self) -> u64 {
        let registers = REGISTERS as f64;
        let bias_correction = 0.7213 / (1.0 + 1.079 / registers);
        let harmonic_sum: f64 = self.0.iter().map(|&rank| 0.5f64.powi(rank.into())).sum();
        let raw = bias_correction * registers * registers / harmonic_sum;
        let empty = self.0.iter().filter(|&&rank| rank == 0).count() as f64;
        // With few clients, linear counting of the empty registers is the better estimate.
        let estimate = if raw < 2.5 * registers && empty > 0.0 {
            registers * (registers / empty).ln()
        } else {
            raw
        };
        estimate.round() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn latencies_keep_their_size_to_a_bucket() {
        for nanos in [0, 31, 32, 63, 64, 1000, 123_456, 2_000_000_000] {
            let tally = Tally::default();
            let mut totals = Totals::default();
            tally.count_reply(Outcome::Time, 4, StampKind::Xdp, nanos);
            totals.add(tally.words());
            assert!(
                (nanos..=nanos + nanos / 25).contains(&(totals.latency().max() as i64)),
                "{nanos}"
            );
            assert_eq!(totals.replies(), 1);
            assert_eq!(totals.since(&totals).replies(), 0);
        }
    }

    #[test]
    fn clients_are_counted_once_each() {
        for clients in [0, 50, 100_000] {
            let tally = Tally::default();
            let mut sketch = Sketch::default();
            for _ in 0..2 {
                let mut random = fastrand::Rng::with_seed(1);
                for _ in 0..clients {
                    tally.count_client(random.u64(..));
                }
            }
            sketch.drain(tally.words());
            assert!(sketch.estimate().abs_diff(clients) <= clients / 7);
        }
    }
}
