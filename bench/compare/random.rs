//! A seeded source of noise that gives the same numbers as Python's `random.Random(seed)`.
//!
//! chrony's recorded errors in `noise_models.rs` were measured on noise from that generator. With
//! the same numbers, tockd meets the very same oscillator and pulses, not just similar ones.

use std::f64::consts::TAU;

const STATE_WORDS: usize = 624;
const TWIST_OFFSET: usize = 397;

/// The Mersenne Twister, MT19937. The constants are those of its definition.
pub struct Random {
    state: [u32; STATE_WORDS],
    next: usize,
    /// The Box-Muller transform makes two normal values at once, and this is the second.
    spare_normal: Option<f64>,
}

impl Random {
    /// Seeds the generator as MT19937's `init_by_array` does with a key of one word.
    pub fn new(seed: u32) -> Self {
        let spread = |word: u32, factor: u32| (word ^ word >> 30).wrapping_mul(factor);
        let mut state = [19_650_218; STATE_WORDS];
        for index in 1..STATE_WORDS {
            state[index] = spread(state[index - 1], 1_812_433_253).wrapping_add(index as u32);
        }
        // Two passes go round and round words 1 to 623: one mixes the seed in, and one stirs.
        let mut previous = state[0];
        let mut indices = (1..STATE_WORDS).cycle();
        for index in indices.by_ref().take(STATE_WORDS) {
            state[index] = (state[index] ^ spread(previous, 1_664_525)).wrapping_add(seed);
            previous = state[index];
        }
        for index in indices.take(STATE_WORDS - 1) {
            let mixed = state[index] ^ spread(previous, 1_566_083_941);
            state[index] = mixed.wrapping_sub(index as u32);
            previous = state[index];
        }
        state[0] = 1 << 31;
        Self {
            state,
            next: 0,
            spare_normal: None,
        }
    }

    fn word(&mut self) -> u32 {
        let ahead = |distance| self.state[(self.next + distance) % STATE_WORDS];
        let joined = ahead(0) & 0x8000_0000 | ahead(1) & 0x7fff_ffff;
        let mut word = ahead(TWIST_OFFSET) ^ joined >> 1 ^ ((joined & 1) * 0x9908_b0df);
        self.state[self.next] = word;
        self.next = (self.next + 1) % STATE_WORDS;

        word ^= word >> 11;
        word ^= word << 7 & 0x9d2c_5680;
        word ^= word << 15 & 0xefc6_0000;
        word ^ word >> 18
    }

    /// A uniform value from 0 up to 1, with 53 random bits.
    pub fn fraction(&mut self) -> f64 {
        let high = u64::from(self.word() >> 5);
        let low = u64::from(self.word() >> 6);
        (high << 26 | low) as f64 / (1u64 << 53) as f64
    }

    pub fn uniform(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.fraction()
    }

    pub fn exponential(&mut self, mean: f64) -> f64 {
        -(1.0 - self.fraction()).ln() * mean
    }

    /// A normal value with a mean of zero.
    pub fn normal(&mut self, deviation: f64) -> f64 {
        if let Some(spare) = self.spare_normal.take() {
            return spare * deviation;
        }
        let angle = TAU * self.fraction();
        let radius = self.exponential(2.0).sqrt();
        self.spare_normal = Some(radius * angle.sin());
        radius * angle.cos() * deviation
    }
}
