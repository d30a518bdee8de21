//! The Allan deviation of the oscillator against the sources, in constant memory.

use crate::time::{Line, Raw, Stamp, Steady};

const LEVELS: usize = 15;
/// Older differences fade, so that the curve describes the present.
const MEMORY: u32 = 256;

#[derive(Clone, Copy, Default)]
struct Level {
    start: Option<Line>,
    last_frequency: Option<f64>,
    variance: f64,
    count: u32,
}

#[derive(Default)]
pub struct Allan([Level; LEVELS]);

impl Allan {
    pub fn add(&mut self, at: Stamp<Raw>, time: Stamp<Steady>) {
        for (level, exponent) in self.0.iter_mut().zip(0..) {
            let tau = 2f64.powi(exponent);
            let span = level.start.map_or(f64::MAX, |start| at.since(start.at));
            if span < 0.98 * tau {
                continue;
            }
            let frequency = level
                .start
                .filter(|_| span < 1.5 * tau)
                .map(|start| start.offset_of(at, time) / span);
            if let Some((last, frequency)) = level.last_frequency.zip(frequency) {
                level.count = (level.count + 1).min(MEMORY);
                level.variance +=
                    ((frequency - last).powi(2) / 2.0 - level.variance) / f64::from(level.count);
            }
            (level.start, level.last_frequency) = (
                Some(Line {
                    at,
                    time,
                    frequency: 0.0,
                }),
                frequency,
            );
        }
    }

    /// A jump in phase is no property of the oscillator.
    pub fn skip(&mut self) {
        self.0.iter_mut().for_each(|level| level.start = None);
    }

    /// Averaging times in seconds, with their deviations.
    pub fn curve(&self) -> impl Iterator<Item = (f64, f64)> {
        let known = self.0.iter().zip(0..).filter(|(level, _)| level.count >= 3);
        known.map(|(level, exponent)| (2f64.powi(exponent), level.variance.sqrt()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_drift_gives_the_textbook_slope() {
        let (mut allan, drift) = (Allan::default(), 1e-6);
        for second in 0..100 {
            let gain = drift * (second * second) as f64 / 2.0;
            allan.add(
                Stamp::from_parts(second, 0),
                Stamp::from_parts(second, 0).plus(gain),
            );
        }
        assert_eq!(allan.curve().count(), 5);
        assert!(
            allan.curve().all(
                |(tau, deviation)| (deviation / (drift * tau / 2f64.sqrt()) - 1.0).abs() < 0.01
            )
        );
    }
}
