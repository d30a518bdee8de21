//! Chooses the rate for holdover by a back-test on the recent past.
//!
//! The filters are judged on the next second, but the rate that predicts best over an hour is a
//! mean over a window, whose best length differs from one oscillator to the next.

use std::collections::VecDeque;

use crate::time::{Line, Raw, Stamp};

/// The seconds between the estimates that are kept, and their number: four and a half hours.
const SPACING: f64 = 16.0;
const LENGTH: usize = 1024;
/// The windows that are tried, in seconds. Zero stands for the filters' own frequency.
const WINDOWS: [f64; 9] = [
    0.0, 64.0, 128.0, 256.0, 512.0, 1024.0, 2048.0, 4096.0, 8192.0,
];
/// A gap can be tested only on a history that is this many times as long.
const HISTORY_PER_GAP: f64 = 3.0;
/// The oldest part of the history serves only as the start of windows, which would be too short
/// before it.
const LEAD_IN_SHARE: usize = 4;
/// A window's weight falls by this power of its mean squared error. Windows that did nearly as
/// well are averaged, since a few gaps cannot tell them apart.
const WEIGHT_POWER: i32 = 4;
/// The floor on a mean squared error, in s², which keeps a weight finite.
const MIN_SQUARED_ERROR: f64 = 1e-20;

/// A lasting change of frequency shows in the mean over this many seconds, ending as many seconds
/// before the last sample. A later change cannot be told from a receiver that is losing its fix.
const RECENT: f64 = 128.0;
/// A window reaches back past such a change if its rate differs from the recent one by this many
/// times the median difference.
const CHANGE_RATIO: f64 = 8.0;

/// What would have predicted best over gaps of some length.
pub struct BackTest {
    pub frequency: f64,
    /// The length of the gaps that were tried, in seconds.
    pub gap: f64,
    /// The random walk of frequency that would explain the errors that were left.
    pub wander: f64,
}

/// The estimates of the recent past, oldest first.
#[derive(Clone, Default)]
pub struct History(VecDeque<Line>);

impl History {
    /// Keeps `estimate` if one is due, and says whether it did.
    pub fn record(&mut self, estimate: Line) -> bool {
        let is_due = self
            .0
            .back()
            .is_none_or(|last| estimate.at.since(last.at) >= SPACING);
        if is_due {
            if self.0.len() == LENGTH {
                self.0.pop_front();
            }
            self.0.push_back(estimate);
        }
        is_due
    }

    /// Moves the past by a jump in phase, so that the jump is not taken for a rate.
    pub fn shift(&mut self, seconds: f64) {
        for estimate in &mut self.0 {
            estimate.time = estimate.time.plus(seconds);
        }
    }

    /// The first estimate at or after `at`.
    fn first_from(&self, at: Stamp<Raw>) -> Option<&Line> {
        self.0.get(self.0.partition_point(|one| one.at < at))
    }

    /// The mean frequency over the `window` seconds before `end`, or as many as are known.
    fn frequency_before(&self, end: &Line, window: f64) -> f64 {
        match self.first_from(end.at.plus(-window)) {
            Some(start) if start.at < end.at => {
                let gained = Line::nominal(start.at, start.time).offset_of(end.at, end.time);
                gained / end.at.since(start.at)
            }
            _ => end.frequency,
        }
    }

    /// The mean squared error that this window's rate would have left after each past `gap`.
    fn squared_error(&self, window: f64, gap: f64) -> Option<f64> {
        let mut sum = 0.0;
        let mut trials = 0.0;
        for start in self.0.iter().skip(self.0.len() / LEAD_IN_SHARE) {
            let Some(end) = self.first_from(start.at.plus(gap)) else {
                break;
            };
            let prediction = Line {
                frequency: self.frequency_before(start, window),
                ..*start
            };
            // An outage in the history can make a trial longer than the rest.
            let error = prediction.offset_of(end.at, end.time) * gap / end.at.since(start.at);
            sum += error.powi(2);
            trials += 1.0;
        }
        (trials > 0.0).then(|| MIN_SQUARED_ERROR.max(sum / trials))
    }

    /// Whether the frequency has changed within this window, so that its mean is out of date.
    fn spans_change(&self, window: f64, newest: &Line) -> bool {
        let difference = |end: &Line| {
            (self.frequency_before(end, window) - self.frequency_before(end, RECENT)).abs()
        };
        let past = self.0.iter().skip(self.0.len() / LEAD_IN_SHARE);
        let mut usual: Vec<_> = past.map(difference).collect();
        usual.sort_by(f64::total_cmp);
        let latest = self
            .first_from(newest.at.plus(-RECENT))
            .map_or(0.0, difference);
        window > RECENT && latest > CHANGE_RATIO * usual[usual.len() / 2]
    }

    /// Tests gaps as near to `wanted_gap` as the history allows. Gives nothing if it is too short.
    pub fn back_test(&self, wanted_gap: f64) -> Option<BackTest> {
        let newest = self.0.back()?;
        let gap = wanted_gap.min(newest.at.since(self.0.front()?.at) / HISTORY_PER_GAP);
        if gap < SPACING {
            return None;
        }
        let mut errors = Vec::new();
        for window in WINDOWS {
            if self.spans_change(window, newest) {
                break;
            }
            errors.push(self.squared_error(window, gap)?);
        }
        let least = errors.iter().copied().fold(f64::MAX, f64::min);
        let mut weighted_sum = 0.0;
        let mut total_weight = 0.0;
        for (window, error) in WINDOWS.into_iter().zip(errors) {
            let weight = (least / error).powi(WEIGHT_POWER);
            weighted_sum += weight * self.frequency_before(newest, window);
            total_weight += weight;
        }
        Some(BackTest {
            frequency: weighted_sum / total_weight,
            gap,
            wander: (3.0 * least / gap.powi(3)).sqrt(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two hours of estimates, whose phase and frequency are given for each second.
    fn history(phase: impl Fn(f64) -> f64, frequency: impl Fn(f64) -> f64) -> History {
        let mut history = History::default();
        for second in (0..=7200).step_by(16) {
            history.record(Line {
                at: Stamp::from_parts(second, 0),
                time: Stamp::from_parts(second, 0).plus(phase(second as f64)),
                frequency: frequency(second as f64),
            });
        }
        history
    }

    #[test]
    fn a_steady_oscillator_gets_a_long_window_and_a_drifting_one_a_short_one() {
        // The estimates follow a swing of 20 ns that is the pulse's, around a rate of 1 ppm.
        let steady = history(
            |t| 1e-6 * t + 20e-9 * (t / 20.0).sin(),
            |t| 1e-6 + 1e-9 * (t / 20.0).cos(),
        );
        let chosen = steady.back_test(3600.0).unwrap();
        assert!((chosen.frequency - 1e-6).abs() < 2e-11);
        assert_eq!(chosen.gap, 2400.0);

        let drifting = history(|t| 0.5e-10 * t * t, |t| 1e-10 * t);
        let chosen = drifting.back_test(600.0).unwrap();
        assert!((chosen.frequency - 7200e-10).abs() < 100e-10);
        assert!(History::default().back_test(600.0).is_none());
    }
}
