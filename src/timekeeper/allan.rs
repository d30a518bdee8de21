//! Measures the Allan deviation of the oscillator against the sources, for monitoring only.
//!
//! The Allan variance at an averaging time τ is half the mean square difference between the mean
//! frequencies of adjacent intervals of length τ (RFC 1305 appendix F). This is the non-overlapping
//! estimator, kept as a running mean for each τ so that it takes constant memory.

use crate::time::{Line, Raw, Stamp, Steady};

/// The number of averaging times: the powers of two from 1 s to 16,384 s.
const OCTAVES: usize = 15;
/// After this many differences the mean becomes exponential, so that it describes the present.
const MAX_AVERAGED: u32 = 256;
/// The fewest differences from which a deviation is reported.
const MIN_AVERAGED: u32 = 3;
/// An interval may end at this fraction of τ, since samples do not come exactly on time.
const MIN_INTERVAL_RATIO: f64 = 0.98;
/// An interval of this multiple of τ or more is discarded, since it does not measure τ.
const MAX_INTERVAL_RATIO: f64 = 1.5;

/// The estimator for one averaging time.
#[derive(Clone, Copy, Default)]
struct Octave {
    /// The nominal line through the sample that began the current interval.
    start: Option<Line>,
    /// The mean frequency over the previous interval, unless that was discarded.
    last_frequency: Option<f64>,
    variance: f64,
    /// The number of differences in `variance`, up to `MAX_AVERAGED`.
    count: u32,
}

impl Octave {
    fn add(&mut self, tau: f64, at: Stamp<Raw>, time: Stamp<Steady>) {
        let mut frequency = None;
        if let Some(start) = self.start {
            let elapsed = at.since(start.at);
            if elapsed < MIN_INTERVAL_RATIO * tau {
                return;
            }
            if elapsed < MAX_INTERVAL_RATIO * tau {
                frequency = Some(start.offset_of(at, time) / elapsed);
            }
        }
        if let Some(frequency) = frequency
            && let Some(last_frequency) = self.last_frequency
        {
            let variance = (frequency - last_frequency).powi(2) / 2.0;
            self.count = (self.count + 1).min(MAX_AVERAGED);
            self.variance += (variance - self.variance) / f64::from(self.count);
        }
        self.start = Some(Line::nominal(at, time));
        self.last_frequency = frequency;
    }
}

#[derive(Default)]
pub struct AllanDeviation {
    /// The estimator at index n has an averaging time of 2ⁿ seconds.
    octaves: [Octave; OCTAVES],
}

impl AllanDeviation {
    /// Adds a sample: the sources gave `time` when the oscillator read `at`.
    pub fn add(&mut self, at: Stamp<Raw>, time: Stamp<Steady>) {
        for (octave, tau) in self.octaves.iter_mut().zip(averaging_times()) {
            octave.add(tau, at, time);
        }
    }

    /// Discards the intervals in progress. Call this at a phase jump, which says nothing about the
    /// oscillator's stability.
    pub fn restart_intervals(&mut self) {
        for octave in &mut self.octaves {
            octave.start = None;
        }
    }

    /// Pairs of an averaging time in seconds and its Allan deviation, where there is enough data.
    pub fn curve(&self) -> impl Iterator<Item = (f64, f64)> {
        averaging_times()
            .zip(&self.octaves)
            .filter(|(_, octave)| octave.count >= MIN_AVERAGED)
            .map(|(tau, octave)| (tau, octave.variance.sqrt()))
    }
}

fn averaging_times() -> impl Iterator<Item = f64> {
    (0..OCTAVES as i32).map(|exponent| 2f64.powi(exponent))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A frequency that drifts by D each second has an Allan deviation of Dτ/√2.
    #[test]
    fn a_steady_drift_gives_the_textbook_slope() {
        let drift = 1e-6;
        let mut allan = AllanDeviation::default();
        for second in 0..100 {
            let phase = drift * (second * second) as f64 / 2.0;
            let time = Stamp::from_parts(second, 0).plus(phase);
            allan.add(Stamp::from_parts(second, 0), time);
        }
        assert_eq!(allan.curve().count(), 5);
        for (tau, deviation) in allan.curve() {
            let expected = drift * tau / 2f64.sqrt();
            assert!((deviation / expected - 1.0).abs() < 0.01);
        }
    }
}
