//! The heaviest senders, in fixed memory, from a random sample of the requests.
//!
//! `bpf/shared.h` describes the ring in which workers and the XDP program note their samples. A
//! request that is not sampled costs them one decrement.

use std::collections::HashMap;
use std::mem::offset_of;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use serde::{Deserialize, Serialize};

use super::{Outcome, TallyWords};
use crate::protocol::frame::IPV4_MAPPED_PREFIX;
use crate::protocol::kernel::{
    Counts, IDLE_SAMPLE_GAP, SAMPLES_PER_DOUBLING, SENDER_DENIED, SENDER_LIMITED, SENDER_SAMPLES,
    SENDER_WEIGHT_SHIFT,
};

const WORD_SIZE: usize = size_of::<u64>();
const UNTIL_SAMPLE: usize = offset_of!(Counts, until_sample) / WORD_SIZE;
const WRITTEN: usize = offset_of!(Counts, senders.written) / WORD_SIZE;
const DRAINED: usize = offset_of!(Counts, senders.drained) / WORD_SIZE;
const GAP: usize = offset_of!(Counts, senders.gap) / WORD_SIZE;
const FIRST_SAMPLE: usize = offset_of!(Counts, senders.samples) / WORD_SIZE;
const RING_LEN: u64 = SENDER_SAMPLES as u64;

/// The samples that a ring should get between two drains. It is under half of the ring.
const SAMPLES_PER_DRAIN: u64 = 400;
/// When this many senders are known, the lighter half is forgotten.
const MAX_SENDERS: usize = 4096;
const LISTED_SENDERS: usize = 100;
/// The seconds after which a request counts for half, and the count at which a sender is forgotten.
const HALF_LIFE: f64 = 600.0;
const MIN_COUNT: f64 = 0.5;

fn slot(words: &TallyWords, number: u64) -> &[AtomicU64] {
    &words[FIRST_SAMPLE + 2 * (number % RING_LEN) as usize..][..2]
}

/// Counts a request, and returns whether it is to be sampled.
#[inline(always)]
pub fn is_sample_due(words: &TallyWords) -> bool {
    let remaining = words[UNTIL_SAMPLE].load(Relaxed).wrapping_sub(1);
    words[UNTIL_SAMPLE].store(remaining, Relaxed);
    remaining as i64 <= 0
}

/// Notes a request's sender and its outcome, and draws the gap to the next sample. A fixed gap
/// could fall in step with senders that take turns.
#[cold]
pub fn sample(words: &TallyWords, client: u64, outcome: Outcome, random: &mut fastrand::Rng) {
    let written = words[WRITTEN].load(Relaxed);
    let pending = written.wrapping_sub(words[DRAINED].load(Acquire));
    let usual_gap = words[GAP].load(Relaxed);
    if usual_gap == 0 || pending >= RING_LEN {
        words[UNTIL_SAMPLE].store(IDLE_SAMPLE_GAP.into(), Relaxed);
        return;
    }
    let gap = usual_gap << (pending.saturating_sub(RING_LEN / 2) / u64::from(SAMPLES_PER_DOUBLING));
    let flags = match outcome {
        Outcome::Limited | Outcome::RateKiss => SENDER_LIMITED,
        Outcome::Denied => SENDER_DENIED,
        _ => 0,
    };
    let slot = slot(words, written);
    slot[0].store(client, Relaxed);
    slot[1].store(gap << SENDER_WEIGHT_SHIFT | u64::from(flags), Relaxed);
    words[WRITTEN].store(written.wrapping_add(1), Release);
    words[UNTIL_SAMPLE].store(random.u64(1..2 * gap), Relaxed);
}

/// The shape of `/clients.json`.
#[derive(Deserialize, Serialize)]
pub struct ClientList {
    pub clients: Vec<Client>,
}

/// One sender's recent requests, and those of them that were dropped. All are estimates.
#[derive(Deserialize, Serialize)]
pub struct Client {
    /// An IPv4 address, or an IPv6 /64.
    pub address: String,
    pub requests: u64,
    pub limited: u64,
    pub denied: u64,
}

#[derive(Clone, Copy, Default)]
struct Count {
    requests: f64,
    limited: f64,
    denied: f64,
}

#[derive(Default)]
pub struct HeavySenders(HashMap<u64, Count>);

impl HeavySenders {
    /// Empties a ring, and sets its gap for the rate that it has shown. To be called once a second.
    pub fn drain(&mut self, words: &TallyWords) {
        let written = words[WRITTEN].load(Acquire);
        let pending = written.wrapping_sub(words[DRAINED].load(Relaxed));
        let mut requests = 0;
        for age in 1..=pending.min(RING_LEN) {
            let slot = slot(words, written.wrapping_sub(age));
            let weight_and_flags = slot[1].load(Relaxed);
            requests += weight_and_flags >> SENDER_WEIGHT_SHIFT;
            self.add(slot[0].load(Relaxed), weight_and_flags);
        }
        words[DRAINED].store(written, Release);
        let gap = requests
            .div_ceil(SAMPLES_PER_DRAIN)
            .clamp(1, u32::MAX.into());
        words[GAP].store(gap, Relaxed);
        // After a flood, a long gap must not hide the requests that follow.
        if words[UNTIL_SAMPLE].load(Relaxed) >= 2 * gap {
            words[UNTIL_SAMPLE].store(gap, Relaxed);
        }
    }

    /// Stops a ring from being filled, and forgets every sender.
    pub fn switch_off(&mut self, words: &TallyWords) {
        words[GAP].store(0, Relaxed);
        words[DRAINED].store(words[WRITTEN].load(Acquire), Release);
        self.0.clear();
    }

    fn add(&mut self, client: u64, weight_and_flags: u64) {
        if self.0.len() >= MAX_SENDERS {
            self.0 = self.heaviest(MAX_SENDERS / 2).into_iter().collect();
        }
        let weight = (weight_and_flags >> SENDER_WEIGHT_SHIFT) as f64;
        let count = self.0.entry(client).or_default();
        count.requests += weight;
        if weight_and_flags & u64::from(SENDER_LIMITED) != 0 {
            count.limited += weight;
        }
        if weight_and_flags & u64::from(SENDER_DENIED) != 0 {
            count.denied += weight;
        }
    }

    /// Lets the counts fade by the passing of this many seconds.
    pub fn age(&mut self, seconds: f64) {
        let factor = 0.5f64.powf(seconds / HALF_LIFE);
        self.0.retain(|_, count| {
            count.requests *= factor;
            count.limited *= factor;
            count.denied *= factor;
            count.requests >= MIN_COUNT
        });
    }

    fn heaviest(&self, limit: usize) -> Vec<(u64, Count)> {
        let mut all: Vec<_> = self
            .0
            .iter()
            .map(|(client, count)| (*client, *count))
            .collect();
        all.sort_unstable_by(|(_, a), (_, b)| b.requests.total_cmp(&a.requests));
        all.truncate(limit);
        all
    }

    pub fn list(&self) -> ClientList {
        let client = |(client, count): (u64, Count)| Client {
            address: address_of(client),
            requests: count.requests.round() as u64,
            limited: count.limited.round() as u64,
            denied: count.denied.round() as u64,
        };
        ClientList {
            clients: self
                .heaviest(LISTED_SENDERS)
                .into_iter()
                .map(client)
                .collect(),
        }
    }
}

fn address_of(client: u64) -> String {
    if client >> 32 == IPV4_MAPPED_PREFIX as u64 >> 32 {
        Ipv4Addr::from_bits(client as u32).to_string()
    } else {
        format!("{}/64", Ipv6Addr::from_bits(u128::from(client) << 64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::Tally;

    const IPV4: u64 = IPV4_MAPPED_PREFIX as u64;

    #[test]
    fn a_few_heavy_senders_stand_out_among_millions_in_fixed_memory() {
        let (tally, mut senders) = (Tally::default(), HeavySenders::default());
        let mut random = fastrand::Rng::with_seed(1);
        for second in 0..20 {
            senders.drain(tally.words());
            assert!(senders.0.len() <= MAX_SENDERS);
            for number in 0..200_000 {
                let (client, outcome) = match number % 50 {
                    0..5 => (IPV4 + 1, Outcome::Limited),
                    5..7 => (0x2001_0db8 << 32, Outcome::Time),
                    _ => (IPV4 + 2 + 200_000 * second + number, Outcome::Time),
                };
                if is_sample_due(tally.words()) {
                    sample(tally.words(), client, outcome, &mut random);
                }
            }
        }
        senders.drain(tally.words());
        let [first, second, third, ..] = &senders.list().clients[..] else {
            panic!("too few");
        };
        assert_eq!(
            (&*first.address, first.limited),
            ("0.0.0.1", first.requests)
        );
        assert_eq!((&*second.address, second.limited), ("2001:db8::/64", 0));
        assert!(
            first.requests.abs_diff(400_000) < 60_000,
            "{}",
            first.requests
        );
        assert!(second.requests.abs_diff(160_000) < 40_000 && third.requests < 10_000);
    }

    #[test]
    fn a_quiet_server_counts_exactly_and_none_is_noted_while_the_list_is_off() {
        let (tally, mut senders) = (Tally::default(), HeavySenders::default());
        let send = || {
            for _ in 0..100 {
                if is_sample_due(tally.words()) {
                    sample(
                        tally.words(),
                        IPV4,
                        Outcome::Time,
                        &mut fastrand::Rng::new(),
                    );
                }
            }
        };
        send();
        senders.drain(tally.words());
        assert!(senders.list().clients.is_empty());
        send();
        senders.drain(tally.words());
        assert_eq!(senders.list().clients[0].requests, 100);
    }
}
