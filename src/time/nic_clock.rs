//! Tracks a NIC's PTP hardware clock (PHC) against the oscillator, without steering either.
//!
//! The tracker fits a line to recent cross-timestamps by weighted least squares. The workers use
//! the resulting [`NicMap`] to convert hardware timestamps to the oscillator's time.

use std::collections::VecDeque;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Nic, Raw, Stamp};

/// The most cross-timestamps in a fit.
const MAX_READINGS: usize = 64;
/// The fewest cross-timestamps in a fit. Any two lie on a line, so it takes a third to check it.
const MIN_READINGS: usize = 3;
/// The greatest frequency difference that is believed. A clock that is further off is frozen,
/// broken or being slewed hard.
const MAX_FREQUENCY: f64 = 2e-3;
/// The residual, in seconds beyond a reading's uncertainty, that shows the NIC's clock was stepped.
const STEP_THRESHOLD: f64 = 5e-6;
/// The floor on a reading's uncertainty, in seconds, which keeps its weight finite.
const MIN_UNCERTAINTY: f64 = 1e-8;
/// How long a map stays valid after its last reading, in seconds.
const MAP_LIFETIME: f64 = 1.0;

/// A cross-timestamp: a reading of the oscillator and of the NIC's clock at one instant.
#[derive(Clone, Copy, Debug)]
pub struct CrossStamp {
    pub raw: Stamp<Raw>,
    pub nic: Stamp<Nic>,
    /// The reading's uncertainty in seconds: half the time that it took.
    pub uncertainty: f64,
}

/// A linear map from the NIC's clock to the oscillator. The default map has already expired.
///
/// Its timestamps are plain integers so that it can be copied through a seqlock as bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct NicMap {
    /// A point on the line: the NIC's clock read `nic_nanos` when the oscillator read `raw_nanos`.
    nic_nanos: i64,
    raw_nanos: i64,
    /// The seconds that the oscillator gains on the NIC's clock each second.
    pub frequency: f64,
    /// The map's uncertainty in seconds: that of a typical reading in the fit.
    pub uncertainty: f64,
    /// The oscillator's reading, in nanoseconds, from which the map is no longer valid.
    expires: i64,
}

impl NicMap {
    /// Whether the map may be used at `now`. The conversions do not check this.
    pub fn is_current(&self, now: Stamp<Raw>) -> bool {
        now.nanos() < self.expires
    }

    pub fn to_raw(self, stamp: Stamp<Nic>) -> Stamp<Raw> {
        let elapsed = stamp.nanos_since(Stamp::new(self.nic_nanos));
        Stamp::new(self.raw_nanos)
            .plus_nanos(elapsed)
            .plus_nanos((elapsed as f64 * self.frequency) as i64)
    }

    pub fn to_nic(self, raw: Stamp<Raw>) -> Stamp<Nic> {
        let elapsed = raw.since(Stamp::new(self.raw_nanos));
        Stamp::new(self.nic_nanos).plus(elapsed / (1.0 + self.frequency))
    }
}

/// A cross-timestamp as a point of the regression, relative to the newest one.
struct Point {
    /// The time on the NIC's clock, in seconds.
    x: f64,
    /// The oscillator's offset from the NIC's clock, in seconds.
    y: f64,
    /// The inverse square of the uncertainty, so that a slow reading counts for little.
    weight: f64,
}

impl Point {
    fn new(reading: &CrossStamp, newest: &CrossStamp) -> Self {
        let x = reading.nic.since(newest.nic);
        Self {
            x,
            y: reading.raw.since(newest.raw) - x,
            weight: reading.uncertainty.max(MIN_UNCERTAINTY).powi(-2),
        }
    }

    fn uncertainty(&self) -> f64 {
        self.weight.powf(-0.5)
    }
}

/// Turns a series of cross-timestamps into a [`NicMap`].
#[derive(Default)]
pub struct NicTracker {
    /// The readings since the NIC's clock was last stepped, oldest first.
    readings: VecDeque<CrossStamp>,
    map: NicMap,
}

impl NicTracker {
    /// Adds a reading and returns the new map, which is an expired one if there is no good fit.
    pub fn update(&mut self, reading: CrossStamp) -> NicMap {
        if self.readings.len() >= MIN_READINGS && self.reveals_step(&reading) {
            self.readings.clear();
        }
        if self.readings.len() == MAX_READINGS {
            self.readings.pop_front();
        }
        self.readings.push_back(reading);
        self.map = self.fit(&reading).unwrap_or_default();
        self.map
    }

    fn reveals_step(&self, reading: &CrossStamp) -> bool {
        let residual = self.map.to_raw(reading.nic).since(reading.raw).abs();
        residual > STEP_THRESHOLD + 2.0 * (reading.uncertainty + self.map.uncertainty)
    }

    /// Returns `None` if the readings are too few, or do not lie on a plausible line.
    fn fit(&self, newest: &CrossStamp) -> Option<NicMap> {
        if self.readings.len() < MIN_READINGS {
            return None;
        }
        let points = || {
            self.readings
                .iter()
                .map(|reading| Point::new(reading, newest))
        };
        let sum = |term: &dyn Fn(Point) -> f64| points().map(term).sum::<f64>();
        let total_weight = sum(&|point| point.weight);
        let mean_x = sum(&|point| point.weight * point.x) / total_weight;
        let mean_y = sum(&|point| point.weight * point.y) / total_weight;
        let sum_xy = sum(&|point| point.weight * (point.x - mean_x) * (point.y - mean_y));
        let sum_xx = sum(&|point| point.weight * (point.x - mean_x).powi(2));
        let frequency = sum_xy / sum_xx;
        let offset = mean_y - frequency * mean_x;
        let uncertainty = (self.readings.len() as f64 / total_weight).sqrt();

        let is_on_line = |point: Point| {
            let residual = (point.y - offset - frequency * point.x).abs();
            residual < 2.0 * (STEP_THRESHOLD + uncertainty + point.uncertainty())
        };
        // A frozen clock makes the frequency NaN, which fails this comparison too.
        let is_plausible = frequency.abs() < MAX_FREQUENCY && points().all(is_on_line);
        is_plausible.then(|| NicMap {
            nic_nanos: newest.nic.nanos(),
            raw_nanos: newest.raw.plus(offset).nanos(),
            frequency,
            uncertainty,
            expires: newest.raw.plus(MAP_LIFETIME).nanos(),
        })
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    fn raw(tick: i64) -> Stamp<Raw> {
        Stamp::new(tick * 250_000_000)
    }

    /// The map after quarter-second readings of a NIC whose clock reads `nic(tick)` nanoseconds.
    pub fn track(ticks: std::ops::Range<i64>, nic: impl Fn(i64) -> i64) -> NicMap {
        let mut tracker = NicTracker::default();
        for tick in ticks {
            tracker.update(CrossStamp {
                raw: raw(tick),
                nic: Stamp::new(nic(tick)),
                uncertainty: 5e-7,
            });
        }
        tracker.map
    }

    #[test]
    fn follows_an_offset_a_rate_and_a_step() {
        // The NIC's clock is 37 s ahead and 50 ppm fast, and is stepped by 1 ms at tick 20.
        let nic = |tick| {
            let step = if tick >= 20 { 1_000_000 } else { 0 };
            37_000_000_000 + tick * 250_012_500 + step
        };
        assert!(!track(0..21, nic).is_current(raw(20)));
        for end in [20, 24] {
            let map = track(0..end, nic);
            assert!(map.is_current(raw(end)));
            assert!(!map.is_current(raw(end + 4)));
            let converted = map.to_raw(Stamp::new(nic(end - 1)));
            assert!(converted.nanos_since(raw(end - 1)).abs() < 5);
        }
    }

    #[test]
    fn a_frozen_clock_maps_nothing() {
        for end in 1..10 {
            assert!(!track(0..end, |_| 5).is_current(raw(end)));
        }
    }
}
