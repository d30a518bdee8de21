//! How the host's clocks, which other programs may step and slew, relate to the oscillator.

use std::collections::VecDeque;

use super::{Mono, Raw, Real, Stamp};

/// CLOCK_REALTIME moves against CLOCK_MONOTONIC only when it is stepped.
const STEP_NANOS: i64 = 5_000;
const HISTORY: usize = 32;
const HISTORY_SPACING: f64 = 0.05;

/// The three clocks at one instant.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clocks {
    pub raw: Stamp<Raw>,
    pub mono: Stamp<Mono>,
    pub real: Stamp<Real>,
    /// How long reading them took.
    pub doubt_nanos: i64,
}

impl Clocks {
    /// For a stamp so recent that the clocks' rates do not matter.
    #[inline]
    pub fn raw_of_real(&self, stamp: Stamp<Real>) -> Stamp<Raw> {
        self.raw.plus_nanos(stamp.nanos_since(self.real))
    }

    pub fn was_stepped_since(&self, earlier: &Self) -> bool {
        let change = self
            .real
            .nanos_since(earlier.real)
            .saturating_sub(self.mono.nanos_since(earlier.mono));
        change.saturating_abs() > STEP_NANOS + self.doubt_nanos + earlier.doubt_nanos
    }
}

/// Places CLOCK_REALTIME stamps of the last second or two on the oscillator.
#[derive(Default)]
pub struct Bridge(VecDeque<Clocks>);

impl Bridge {
    /// To be called about ten times a second, and just before each use.
    pub fn observe(&mut self, now: Clocks) {
        if self
            .0
            .front()
            .is_some_and(|last| now.was_stepped_since(last))
        {
            self.0.clear();
        }
        if self
            .0
            .get(1)
            .is_some_and(|older| self.0[0].raw.since(older.raw) < HISTORY_SPACING)
        {
            self.0.pop_front();
        }
        self.0.truncate(HISTORY - 1);
        self.0.push_front(now);
    }

    /// Nothing for a stamp that is too old, in the future, or from before a step.
    pub fn to_raw(&self, stamp: Stamp<Real>) -> Option<Stamp<Raw>> {
        let index = self.0.iter().position(|clocks| clocks.real <= stamp)?;
        let before = self.0[index];
        let Some(after) = index.checked_sub(1).map(|index| self.0[index]) else {
            return (stamp.since(before.real) < 0.1).then(|| before.raw_of_real(stamp));
        };
        let share = stamp.since(before.real) / after.real.since(before.real);
        Some(before.raw.plus(share * after.raw.since(before.raw)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The host's clocks are slewed by 10%, and stepped by `step`.
    fn clocks(millis: i64, step: i64) -> Clocks {
        let slewed = millis * 1_100_000;
        Clocks {
            raw: Stamp::new(millis * 1_000_000),
            mono: Stamp::new(slewed),
            real: Stamp::new(slewed + step),
            doubt_nanos: 50,
        }
    }

    #[test]
    fn a_slew_is_undone_and_a_step_voids_earlier_stamps() {
        let mut bridge = Bridge::default();
        (0..5).for_each(|tick| bridge.observe(clocks(100 * tick, 0)));
        assert_eq!(bridge.to_raw(clocks(250, 0).real), Some(clocks(250, 0).raw));
        bridge.observe(clocks(500, 1_000_000));
        assert_eq!(bridge.to_raw(clocks(450, 0).real), None);
    }
}
