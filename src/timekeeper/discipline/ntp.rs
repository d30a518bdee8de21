//! NTPv4's discipline: the hybrid phase-locked and frequency-locked loop (PLL and FLL) of RFC 5905
//! section 11.3 and of the NTP distribution's page "Clock Discipline Algorithm".
//!
//! With θ the offset, μ the seconds since the last update and T the poll interval, ntpd's gains are
//!
//! ```text
//! phase:  θ is amortised exponentially, with a time constant of 16 T
//! PLL:    frequency += θ · min(μ, 2048) / (64 T)²
//! FLL:    frequency += (θ − the part of the last θ not yet amortised) / (4 max(μ, T))
//! ```
//!
//! The FLL runs only when T is at or above the Allan intercept. Here T paces only the loop, since
//! each source sets its own polling. Spikes, steps and panic are the caller's concern.

use std::ops::RangeInclusive;

use super::{Discipline, Measurement};
use crate::time::{Line, Raw, Stamp};
use crate::timekeeper::error_bound::MAX_FREQUENCY;

/// The time constant with which an offset is amortised, in poll intervals.
const LOOP_SCALE: f64 = 16.0;
/// The fraction of a measured frequency error that the FLL corrects at each update.
const FLL_GAIN: f64 = 0.25;
/// The interval, in seconds, above which the oscillator's wander outweighs the sources' jitter.
const ALLAN_INTERCEPT: f64 = 2048.0;
/// The time constant of the jitter's exponential average, in updates.
const JITTER_AVERAGING: f64 = 8.0;
/// The value of the hysteresis counter, either way, beyond which the poll exponent changes.
const POLL_LIMIT: i32 = 30;
/// An offset within this multiple of the jitter counts towards a longer poll interval.
const POLL_GATE: f64 = 4.0;
/// The seconds for which a cold start measures the frequency, and the most for which any start then
/// holds the frequency while the phase settles.
const TRAINING_TIME: f64 = 300.0;
/// The time constant, in seconds, with which an offset is amortised during training. It reduces
/// the step threshold's 128 ms to well below `SETTLED_OFFSET` within `TRAINING_TIME`.
const TRAINING_PHASE_TIME_CONSTANT: f64 = 32.0;
/// The offset, in seconds, at which the phase has settled: NTPv4's target for the end of start-up.
const SETTLED_OFFSET: f64 = 0.5e-3;
/// The frequency is used before training ends once its likely error is below this, so that the
/// clock need not drift for minutes.
const EARLY_FREQUENCY_ERROR: f64 = 10e-6;
/// The loop updates after this fraction of its interval, since samples do not come exactly on time.
const MIN_INTERVAL_RATIO: f64 = 0.98;
/// The most measurements whose median makes one update.
const MAX_MEDIAN_SAMPLES: usize = 1024;

/// The loop's state, with its name in RFC 5905 section 11.3.
#[derive(Clone, Copy)]
enum State {
    /// NSET: there is neither a measurement nor a saved frequency.
    Cold,
    /// FSET: there is a saved frequency, but no measurement.
    Warm,
    /// FREQ: the frequency is being measured directly, against the `first` measurement.
    MeasuringFrequency { first: Measurement },
    /// SYNC, at start-up: the frequency is held while the phase settles, so that it does not surge.
    SettlingPhase { since: Stamp<Raw> },
    /// SYNC: the loop corrects both phase and frequency.
    Tracking,
}

pub struct HybridLoop {
    state: State,
    /// The disciplined clock as of the last update, without the amortisation of `offset`.
    line: Line,
    /// The offset θ at the last update, in seconds, which is being amortised.
    offset: f64,
    /// The prediction error of each measurement since the last update, in seconds: its offset, less
    /// the part of `offset` that was not yet amortised.
    prediction_errors: Vec<f64>,
    /// The RMS difference between successive offsets, in seconds.
    jitter: f64,
    /// The poll exponent, which is the log2 of the interval T, and its configured range.
    poll: i8,
    poll_range: RangeInclusive<i8>,
    /// The hysteresis counter for changes of `poll`.
    poll_counter: i32,
}

impl HybridLoop {
    pub fn new(poll_range: RangeInclusive<i8>) -> Self {
        Self {
            state: State::Cold,
            line: Line::default(),
            offset: 0.0,
            prediction_errors: Vec::new(),
            jitter: 0.0,
            poll: *poll_range.start(),
            poll_range,
            poll_counter: 0,
        }
    }

    /// The poll interval T, in seconds.
    fn interval(&self) -> f64 {
        2f64.powi(self.poll.into())
    }

    fn phase_time_constant(&self) -> f64 {
        match self.state {
            State::Tracking => LOOP_SCALE * self.interval(),
            _ => TRAINING_PHASE_TIME_CONSTANT.min(LOOP_SCALE * self.interval()),
        }
    }

    /// The part of the last offset that is not yet amortised at `at`.
    fn unamortised_offset(&self, at: Stamp<Raw>) -> f64 {
        let elapsed = at.since(self.line.at).max(0.0);
        self.offset * (-elapsed / self.phase_time_constant()).exp()
    }

    fn record_prediction_error(&mut self, measurement: Measurement) {
        if self.prediction_errors.len() == MAX_MEDIAN_SAMPLES {
            self.prediction_errors.remove(0);
        }
        let error = self.line.offset_of(measurement.at, measurement.time) - self.offset;
        self.prediction_errors.push(error);
    }

    /// Reduces the recorded errors, of which there must be one, to their median. A reference clock
    /// reports more often than the loop updates, and the median drops its outliers.
    fn take_median_prediction_error(&mut self) -> f64 {
        let errors = &mut self.prediction_errors;
        let middle = errors.len() / 2;
        let (_, &mut median, _) = errors.select_nth_unstable_by(middle, f64::total_cmp);
        errors.clear();
        median
    }

    /// The FREQ state: sets the frequency from the phase gained since the first measurement.
    fn measure_frequency(&mut self, first: Measurement, latest: Measurement) {
        let elapsed = latest.at.since(first.at);
        if elapsed >= TRAINING_TIME || latest.deviation < EARLY_FREQUENCY_ERROR * elapsed {
            let phase = Line::nominal(first.at, first.time).offset_of(latest.at, latest.time);
            self.line.frequency = phase / elapsed.max(1.0);
        }
        if elapsed >= TRAINING_TIME {
            self.state = State::SettlingPhase { since: latest.at };
        }
    }

    /// The SYNC state: applies the PLL and the FLL, `elapsed` seconds after the last update.
    fn correct_frequency(&mut self, offset: f64, prediction_error: f64, elapsed: f64) {
        let interval = self.interval();
        self.line.frequency +=
            offset * elapsed.min(ALLAN_INTERCEPT) / (4.0 * LOOP_SCALE * interval).powi(2);
        if interval >= ALLAN_INTERCEPT {
            self.line.frequency += FLL_GAIN * prediction_error / elapsed.max(interval);
        }
    }

    /// Lengthens the interval while offsets are no more than jitter, and shortens it, twice as
    /// fast, while they are more.
    fn adjust_poll(&mut self, offset: f64) {
        let variance = self.jitter.powi(2);
        let squared_change = (offset - self.offset).powi(2);
        self.jitter = (variance + (squared_change - variance) / JITTER_AVERAGING).sqrt();

        let weight = i32::from(self.poll).max(1);
        if offset.abs() < POLL_GATE * self.jitter {
            self.poll_counter += weight;
        } else {
            self.poll_counter -= 2 * weight;
        }
        if self.poll_counter.abs() > POLL_LIMIT {
            // A slow source may already have raised the exponent above its configured range.
            let max_poll = self.poll.max(*self.poll_range.end());
            let poll = self.poll + self.poll_counter.signum() as i8;
            self.poll = poll.clamp(*self.poll_range.start(), max_poll);
            self.poll_counter = 0;
        }
    }
}

impl Discipline for HybridLoop {
    fn warm_start(&mut self, frequency: f64) {
        self.state = State::Warm;
        self.line.frequency = frequency;
    }

    /// Restarts the loop, keeping only its frequency.
    fn step(&mut self, measurement: Measurement) {
        let state = match self.state {
            State::Cold | State::MeasuringFrequency { .. } => {
                State::MeasuringFrequency { first: measurement }
            }
            _ => State::SettlingPhase {
                since: measurement.at,
            },
        };
        let line = Line {
            at: measurement.at,
            time: measurement.time,
            ..self.line
        };
        *self = Self {
            state,
            line,
            ..Self::new(self.poll_range.clone())
        };
    }

    fn resynchronise(&mut self, measurement: Measurement) {
        self.jump(measurement);
    }

    fn jump(&mut self, measurement: Measurement) {
        if let State::MeasuringFrequency { first } = &mut self.state {
            *first = measurement;
        }
        self.prediction_errors.clear();
        self.update(measurement);
    }

    fn update(&mut self, measurement: Measurement) {
        let at = measurement.at;
        self.record_prediction_error(measurement);
        let elapsed = at.since(self.line.at);
        if elapsed < MIN_INTERVAL_RATIO * self.interval() {
            return;
        }
        let prediction_error = self.take_median_prediction_error();
        let offset = prediction_error + self.unamortised_offset(at);
        self.line = self.target(at);
        // A loop that is quicker than its samples is unstable (the Nyquist criterion).
        self.poll = self.poll.max(measurement.interval.log2().round() as i8);
        match self.state {
            State::Cold | State::Warm => self.state = State::Tracking,
            State::MeasuringFrequency { first } => self.measure_frequency(first, measurement),
            State::SettlingPhase { since } => {
                let is_settling = at.since(since) < TRAINING_TIME && offset.abs() > SETTLED_OFFSET;
                if !is_settling {
                    self.state = State::Tracking;
                }
            }
            State::Tracking => {
                self.correct_frequency(offset, prediction_error, elapsed);
                self.adjust_poll(offset);
            }
        }
        self.line.frequency = self.line.frequency.clamp(-MAX_FREQUENCY, MAX_FREQUENCY);
        self.offset = offset;
    }

    fn target(&self, now: Stamp<Raw>) -> Line {
        let amortised = self.offset - self.unamortised_offset(now);
        Line {
            at: now,
            time: self.line.time_at(now).plus(amortised),
            ..self.line
        }
    }

    fn settled_frequency(&self) -> Option<f64> {
        matches!(self.state, State::Tracking).then_some(self.line.frequency)
    }

    fn time_constant(&self) -> Option<i8> {
        Some(self.poll)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A loop that starts with a saved frequency of zero.
    fn warm_loop(poll_range: RangeInclusive<i8>) -> HybridLoop {
        let mut discipline = HybridLoop::new(poll_range);
        discipline.warm_start(0.0);
        discipline
    }

    /// Runs the loop for `duration` seconds, with a measurement every `interval`, while the source
    /// is `phase(second)` ahead of the oscillator. Returns the loop's error at each second.
    fn run(
        discipline: &mut HybridLoop,
        interval: i64,
        duration: i64,
        phase: impl Fn(i64) -> f64,
    ) -> Vec<f64> {
        let measure = |second| Measurement {
            at: Stamp::from_parts(second, 0),
            time: Stamp::from_parts(second, 0).plus(phase(second)),
            deviation: 1e-3,
            interval: interval as f64,
        };
        discipline.step(measure(0));
        let mut errors = Vec::new();
        for second in 1..duration {
            let measurement = measure(second);
            if second % interval == 0 {
                discipline.update(measurement);
            }
            let target = discipline.target(measurement.at);
            errors.push(target.offset_of(measurement.at, measurement.time));
        }
        errors
    }

    struct StepResponse {
        minutes_to_zero: f64,
        /// The overshoot in seconds.
        overshoot: f64,
    }

    fn step_response(poll: i8, step: f64) -> StepResponse {
        let interval = 1 << poll;
        let start = 4 * interval;
        let phase = |second| if second >= start { step } else { 0.0 };
        let errors = run(&mut warm_loop(poll..=poll), interval, 400 * interval, phase);
        let response = &errors[start as usize..];
        let crossing = response.iter().position(|&error| error < 0.0).unwrap();
        StepResponse {
            minutes_to_zero: crossing as f64 / 60.0,
            overshoot: -response.iter().copied().fold(0.0, f64::min),
        }
    }

    /// At a poll of 64 s, a step of 100 ms should cross zero in about 50 minutes and overshoot by
    /// about 6 ms. The response should scale exactly with the step and with the poll interval.
    #[test]
    fn a_step_gets_the_response_of_the_specification() {
        let StepResponse {
            minutes_to_zero,
            overshoot,
        } = step_response(6, 0.1);
        println!(
            "zero crossing at {minutes_to_zero:.1} minutes, overshoot {:.2} ms",
            overshoot * 1e3
        );
        assert!((39.0..55.0).contains(&minutes_to_zero));
        assert!((4e-3..7.5e-3).contains(&overshoot));
        for (poll, step, time_scale) in [(6, 0.01, 1.0), (3, 0.1, 0.125), (8, 0.05, 4.0)] {
            let scaled = step_response(poll, step);
            assert!((scaled.minutes_to_zero / minutes_to_zero / time_scale - 1.0).abs() < 0.01);
            assert!((scaled.overshoot / overshoot / (step / 0.1) - 1.0).abs() < 0.01);
        }
    }

    #[test]
    fn it_settles_in_five_minutes_warm_and_ten_cold() {
        for (saved, deadline) in [(Some(100.2e-6), 300), (None, 600)] {
            let mut discipline = HybridLoop::new(6..=6);
            // A warm start's first measurement is off, so that there is an offset to amortise.
            let mut first_error = 0.0;
            if let Some(frequency) = saved {
                discipline.warm_start(frequency);
                first_error = 0.1;
            }
            let phase = |second| match second {
                0 => first_error,
                _ => 100e-6 * second as f64,
            };
            let errors = run(&mut discipline, 64, 7200, phase);
            let worst = errors[deadline..]
                .iter()
                .fold(0.0, |worst, error| error.abs().max(worst));
            println!(
                "saved {saved:?}: worst error after {deadline} s is {:.3} ms",
                worst * 1e3
            );
            assert!(worst < 0.5e-3);
        }
    }

    #[test]
    fn the_time_constant_grows_when_quiet_and_shrinks_when_the_frequency_moves() {
        // The source has 1 ms of noise, and its frequency changes by 5 ppm after 20,000 s.
        let phase = |second: i64| {
            let noise = fastrand::Rng::with_seed(second as u64).f64() * 1e-3;
            noise + 5e-6 * (second - 20_000).max(0) as f64
        };
        let poll_after = |duration| {
            let mut discipline = warm_loop(4..=8);
            run(&mut discipline, 16, duration, phase);
            discipline.poll
        };
        assert_eq!(poll_after(20_000), 8);
        assert!(poll_after(24_000) < 7);
    }

    #[test]
    fn the_loop_is_never_quicker_than_its_source() {
        let phase = |second| 1e-7 * second as f64;
        let errors = run(&mut warm_loop(4..=4), 2048, 60 * 2048, phase);
        assert!(errors.iter().all(|error| error.abs() < 2e-3));
    }

    #[test]
    fn above_the_allan_intercept_the_frequency_loop_takes_over() {
        let mut discipline = warm_loop(12..=12);
        let phase = |second| 1e-6 * second as f64;
        run(&mut discipline, 4096, 16 * 4096, phase);
        assert!((discipline.line.frequency - 1e-6).abs() < 0.1e-6);
    }
}
