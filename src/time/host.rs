//! Converts timestamps from the host's clocks, which other programs may step and slew, to the
//! oscillator's time.

use std::collections::VecDeque;

use super::{Mono, Raw, Real, Stamp};

/// The least change in CLOCK_REALTIME minus CLOCK_MONOTONIC that counts as a step. A slew moves
/// both clocks alike, so only a step changes the difference.
const MIN_STEP_NANOS: i64 = 5_000;
/// The readings that a [`ClockHistory`] keeps, which cover at least a second and a half.
const HISTORY_LENGTH: usize = 32;
/// The least time between kept readings, in seconds, so that a burst cannot flush the history.
const MIN_HISTORY_SPACING: f64 = 0.05;
/// How far past the newest reading a timestamp may be, in seconds. The conversion ignores any slew
/// over that time.
const MAX_EXTRAPOLATION: f64 = 0.1;

/// A reading of the host's three clocks at one instant.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clocks {
    pub raw: Stamp<Raw>,
    pub mono: Stamp<Mono>,
    pub real: Stamp<Real>,
    /// The reading's uncertainty: how long it took to read all three clocks.
    pub uncertainty_nanos: i64,
}

impl Clocks {
    /// Converts a timestamp that is so near this reading that the clocks' rates do not matter.
    #[inline]
    pub fn raw_of_real(&self, stamp: Stamp<Real>) -> Stamp<Raw> {
        self.raw.plus_nanos(stamp.nanos_since(self.real))
    }

    /// Whether CLOCK_REALTIME was stepped between the two readings.
    pub fn was_stepped_since(&self, earlier: &Self) -> bool {
        let real_elapsed = self.real.nanos_since(earlier.real);
        let mono_elapsed = self.mono.nanos_since(earlier.mono);
        let step = real_elapsed.saturating_sub(mono_elapsed);
        step.saturating_abs() > MIN_STEP_NANOS + self.uncertainty_nanos + earlier.uncertainty_nanos
    }
}

/// Recent readings of the host's clocks. It converts CLOCK_REALTIME timestamps of the last second
/// or two, such as a PPS edge's, to the oscillator's time by linear interpolation.
#[derive(Default)]
pub struct ClockHistory {
    /// The readings since the last step, newest first.
    readings: VecDeque<Clocks>,
}

impl ClockHistory {
    /// Records a reading. Call this about ten times a second, and just before each conversion.
    pub fn observe(&mut self, now: Clocks) {
        if self
            .readings
            .front()
            .is_some_and(|newest| now.was_stepped_since(newest))
        {
            self.readings.clear();
        }
        if self
            .newest_spacing()
            .is_some_and(|spacing| spacing < MIN_HISTORY_SPACING)
        {
            self.readings.pop_front();
        }
        self.readings.truncate(HISTORY_LENGTH - 1);
        self.readings.push_front(now);
    }

    /// The seconds between the two newest readings.
    fn newest_spacing(&self) -> Option<f64> {
        let newest = self.readings.front()?;
        let previous = self.readings.get(1)?;
        Some(newest.raw.since(previous.raw))
    }

    /// Returns `None` for a timestamp that is too old, in the future, or from before a step.
    pub fn to_raw(&self, stamp: Stamp<Real>) -> Option<Stamp<Raw>> {
        let index = self
            .readings
            .iter()
            .position(|clocks| clocks.real <= stamp)?;
        let before = self.readings[index];
        let elapsed = stamp.since(before.real);
        if index == 0 {
            return (elapsed < MAX_EXTRAPOLATION).then(|| before.raw_of_real(stamp));
        }
        let after = self.readings[index - 1];
        let fraction = elapsed / after.real.since(before.real);
        Some(before.raw.plus(fraction * after.raw.since(before.raw)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A reading of host clocks that are slewed by 10%, and have been stepped by `step_nanos`.
    fn clocks(millis: i64, step_nanos: i64) -> Clocks {
        let slewed = millis * 1_100_000;
        Clocks {
            raw: Stamp::new(millis * 1_000_000),
            mono: Stamp::new(slewed),
            real: Stamp::new(slewed + step_nanos),
            uncertainty_nanos: 50,
        }
    }

    #[test]
    fn a_slew_is_undone_and_a_step_voids_earlier_stamps() {
        let mut history = ClockHistory::default();
        for tick in 0..5 {
            history.observe(clocks(100 * tick, 0));
        }
        assert_eq!(
            history.to_raw(clocks(250, 0).real),
            Some(clocks(250, 0).raw)
        );
        history.observe(clocks(500, 1_000_000));
        assert_eq!(history.to_raw(clocks(450, 0).real), None);
    }
}
