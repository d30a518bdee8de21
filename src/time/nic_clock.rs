//! Follows a network card's clock against the oscillator, without steering either.

use std::collections::VecDeque;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Nic, Raw, Stamp};

const WINDOW: usize = 64;
const FEWEST_READINGS: usize = 3;
/// A clock that runs further off than this is frozen, broken or being slewed hard.
const MAX_FREQUENCY: f64 = 2e-3;
/// A reading this far from the fit, beyond its own doubt, means the clock was stepped.
const STEP: f64 = 5e-6;
const LIFETIME: f64 = 1.0;

/// One reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub struct CrossStamp {
    pub raw: Stamp<Raw>,
    pub nic: Stamp<Nic>,
    /// Half the time that the reading took.
    pub doubt: f64,
}

/// A straight map from the card's clock to the oscillator. The default maps nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct NicMap {
    nic: i64,
    raw: i64,
    /// Seconds that the oscillator gains on the card each second.
    pub frequency: f64,
    pub doubt: f64,
    expires: i64,
}

impl NicMap {
    pub fn is_current(&self, now: Stamp<Raw>) -> bool {
        now.nanos() < self.expires
    }

    pub fn to_raw(self, stamp: Stamp<Nic>) -> Stamp<Raw> {
        let elapsed = stamp.nanos_since(Stamp::new(self.nic));
        Stamp::new(self.raw)
            .plus_nanos(elapsed)
            .plus_nanos((elapsed as f64 * self.frequency) as i64)
    }

    pub fn to_nic(self, raw: Stamp<Raw>) -> Stamp<Nic> {
        Stamp::new(self.nic).plus(raw.since(Stamp::new(self.raw)) / (1.0 + self.frequency))
    }
}

#[derive(Default)]
pub struct NicTracker {
    readings: VecDeque<CrossStamp>,
    map: NicMap,
}

impl NicTracker {
    pub fn update(&mut self, reading: CrossStamp) -> NicMap {
        let miss = self.map.to_raw(reading.nic).since(reading.raw).abs();
        if self.readings.len() >= FEWEST_READINGS
            && miss > STEP + 2.0 * (reading.doubt + self.map.doubt)
        {
            self.readings.clear();
        }
        if self.readings.len() == WINDOW {
            self.readings.pop_front();
        }
        self.readings.push_back(reading);
        self.map = self.fit(reading).unwrap_or_default();
        self.map
    }

    /// Least squares, in which a slow reading counts for little.
    fn fit(&self, last: CrossStamp) -> Option<NicMap> {
        if self.readings.len() < FEWEST_READINGS {
            return None;
        }
        let points = || {
            self.readings.iter().map(|reading| {
                let x = reading.nic.since(last.nic);
                (
                    x,
                    reading.raw.since(last.raw) - x,
                    reading.doubt.max(1e-8).powi(-2),
                )
            })
        };
        let total: f64 = points().map(|(_, _, w)| w).sum();
        let mean_x = points().map(|(x, _, w)| w * x).sum::<f64>() / total;
        let mean_y = points().map(|(_, y, w)| w * y).sum::<f64>() / total;
        let frequency = points()
            .map(|(x, y, w)| w * (x - mean_x) * (y - mean_y))
            .sum::<f64>()
            / points()
                .map(|(x, _, w)| w * (x - mean_x).powi(2))
                .sum::<f64>();
        let offset = mean_y - frequency * mean_x;
        let doubt = (self.readings.len() as f64 / total).sqrt();
        let fits = |(x, y, w): (f64, f64, f64)| {
            (y - offset - frequency * x).abs() < 2.0 * (STEP + doubt + w.powf(-0.5))
        };
        (frequency.abs() < MAX_FREQUENCY && points().all(fits)).then(|| NicMap {
            nic: last.nic.nanos(),
            raw: last.raw.plus(offset).nanos(),
            frequency,
            doubt,
            expires: last.raw.plus(LIFETIME).nanos(),
        })
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    fn raw(tick: i64) -> Stamp<Raw> {
        Stamp::new(tick * 250_000_000)
    }

    /// The map after quarter-second readings of a card whose clock reads `nic(tick)`.
    pub fn track(ticks: std::ops::Range<i64>, nic: impl Fn(i64) -> i64) -> NicMap {
        let mut tracker = NicTracker::default();
        let reading = |tick| CrossStamp {
            raw: raw(tick),
            nic: Stamp::new(nic(tick)),
            doubt: 5e-7,
        };
        ticks
            .map(|tick| tracker.update(reading(tick)))
            .last()
            .unwrap()
    }

    #[test]
    fn follows_an_offset_a_rate_and_a_step() {
        let nic =
            |tick| 37_000_000_000 + tick * 250_012_500 + if tick >= 20 { 1_000_000 } else { 0 };
        assert!(!track(0..21, nic).is_current(raw(20)));
        for end in [20, 24] {
            let map = track(0..end, nic);
            assert!(map.is_current(raw(end)) && !map.is_current(raw(end + 4)));
            assert!(
                map.to_raw(Stamp::new(nic(end - 1)))
                    .nanos_since(raw(end - 1))
                    .abs()
                    < 5
            );
        }
    }

    #[test]
    fn a_frozen_clock_maps_nothing() {
        for end in 1..10 {
            assert!(!track(0..end, |_| 5).is_current(raw(end)));
        }
    }
}
