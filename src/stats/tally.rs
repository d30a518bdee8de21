//! Counters with one writer, laid out as the XDP program lays out its own.

use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::utils::CachePadded;
use hdrhistogram::Histogram;
use zerocopy::{FromZeros, IntoBytes};

use super::{Feature, Outcome, StampKind, histogram};
use crate::protocol::kernel::{Counts, LATENCY_BUCKETS, LATENCY_SUB_BITS, SKETCH_BITS};

const WORDS: usize = size_of::<Counts>() / 8;
const SKETCH: usize = offset_of!(Counts, sketch) / 8;
const REGISTERS: usize = 1 << SKETCH_BITS;

pub type TallyWords = [AtomicU64; WORDS];

/// Clones share their counters; only one thread may count.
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

    /// With one writer, a plain load and store do the work of a locked add.
    #[inline]
    fn add(&self, field: usize, index: usize, amount: u64) {
        if let Some(word) = self.0.get(field / 8 + index) {
            word.store(word.load(Relaxed).wrapping_add(amount), Relaxed);
        }
    }

    #[inline]
    pub fn outcome(&self, outcome: Outcome) {
        self.add(offset_of!(Counts, outcomes), outcome as usize, 1);
    }

    pub fn feature(&self, feature: Feature) {
        self.add(offset_of!(Counts, features), feature as usize, 1);
    }

    #[inline]
    pub fn reply(&self, outcome: Outcome, version: u8, stamp: StampKind, latency_nanos: i64) {
        let nanos = latency_nanos.max(0) as u64;
        let shift = (nanos >> LATENCY_SUB_BITS | 1).ilog2();
        let bucket = (u64::from(shift) << LATENCY_SUB_BITS) + (nanos >> shift);
        self.outcome(outcome);
        self.add(offset_of!(Counts, versions), usize::from(version & 7), 1);
        self.add(offset_of!(Counts, stamps), stamp as usize, 1);
        self.add(
            offset_of!(Counts, latency),
            bucket.min(u64::from(LATENCY_BUCKETS) - 1) as usize,
            1,
        );
        self.add(offset_of!(Counts, latency_sum), 0, nanos);
    }

    /// The word of the sketch that a client is counted in.
    #[inline]
    pub fn register(&self, hash: u64) -> &AtomicU64 {
        &self.0[SKETCH + (hash >> (64 - SKETCH_BITS)) as usize]
    }

    #[inline]
    pub fn client(&self, hash: u64) {
        let register = self.register(hash);
        let rank = u64::from((hash << SKETCH_BITS | 1).leading_zeros() + 1);
        if rank > register.load(Relaxed) {
            register.store(rank, Relaxed);
        }
    }
}

/// A sum of tallies.
#[derive(Clone)]
pub struct Totals(pub Box<Counts>);

impl Default for Totals {
    fn default() -> Self {
        Self(Box::new(Counts::new_zeroed()))
    }
}

impl Totals {
    pub fn add(&mut self, words: &TallyWords) {
        self.combine(
            words[..SKETCH].iter().map(|word| word.load(Relaxed)),
            u64::wrapping_add,
        );
    }

    pub fn since(&self, earlier: &Self) -> Self {
        let mut difference = self.clone();
        let words = earlier
            .0
            .as_bytes()
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(u64::from_ne_bytes);
        difference.combine(words, u64::wrapping_sub);
        difference
    }

    fn combine(&mut self, words: impl Iterator<Item = u64>, operation: fn(u64, u64) -> u64) {
        for (total, word) in self
            .0
            .as_mut_bytes()
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(words)
        {
            *total = operation(u64::from_ne_bytes(*total), word).to_ne_bytes();
        }
    }

    pub fn replies(&self) -> u64 {
        self.0.outcomes[..Outcome::REPLIES].iter().sum()
    }

    pub fn latency(&self) -> Histogram<u64> {
        latency_histogram(&self.0.latency)
    }
}

/// Arrival to departure, in nanoseconds. Each count stands at the top of its 3% bucket.
pub fn latency_histogram(buckets: &[u64; LATENCY_BUCKETS as usize]) -> Histogram<u64> {
    let mut latency = histogram::new();
    for (bucket, &count) in (0u64..).zip(buckets).filter(|(_, count)| **count > 0) {
        let shift = (bucket >> LATENCY_SUB_BITS).saturating_sub(1);
        latency.saturating_record_n(
            ((bucket - (shift << LATENCY_SUB_BITS) + 1) << shift) - 1,
            count,
        );
    }
    latency
}

/// A HyperLogLog estimate of distinct clients, good to about 5%.
#[derive(Clone)]
pub struct Sketch([u8; REGISTERS]);

impl Default for Sketch {
    fn default() -> Self {
        Self([0; REGISTERS])
    }
}

impl Sketch {
    /// Moves a tally's clients into this sketch.
    pub fn drain(&mut self, words: &TallyWords) {
        for (rank, register) in self.0.iter_mut().zip(&words[SKETCH..]) {
            *rank = (*rank).max(register.swap(0, Relaxed) as u8);
        }
    }

    pub fn merged(mut self, other: &Self) -> Self {
        self.0
            .iter_mut()
            .zip(other.0)
            .for_each(|(rank, other)| *rank = other.max(*rank));
        self
    }

    pub fn estimate(&self) -> u64 {
        let size = REGISTERS as f64;
        let raw = 0.7213 / (1.0 + 1.079 / size) * size * size
            / self
                .0
                .iter()
                .map(|&rank| 0.5f64.powi(rank.into()))
                .sum::<f64>();
        let empty = self.0.iter().filter(|&&rank| rank == 0).count() as f64;
        let estimate = if raw < 2.5 * size && empty > 0.0 {
            size * (size / empty).ln()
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
            let (tally, mut totals) = (Tally::default(), Totals::default());
            tally.reply(Outcome::Time, 4, StampKind::Xdp, nanos);
            totals.add(tally.words());
            assert!(
                (nanos..=nanos + nanos / 25).contains(&(totals.latency().max() as i64)),
                "{nanos}"
            );
            assert_eq!((totals.replies(), totals.since(&totals).replies()), (1, 0));
        }
    }

    #[test]
    fn clients_are_counted_once_each() {
        for clients in [0, 50, 100_000] {
            let (tally, mut sketch) = (Tally::default(), Sketch::default());
            for _ in 0..2 {
                let mut random = fastrand::Rng::with_seed(1);
                (0..clients).for_each(|_| tally.client(random.u64(..)));
            }
            sketch.drain(tally.words());
            assert!(sketch.estimate().abs_diff(clients) <= clients / 7);
        }
    }
}
