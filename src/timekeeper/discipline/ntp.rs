//! The hybrid phase- and frequency-locked loop of NTP version 4.

use std::ops::RangeInclusive;

use super::{Discipline, Measurement};
use crate::time::{Line, Raw, Stamp};
use crate::timekeeper::error_bound::MAX_FREQUENCY;

const LOOP_SCALE: f64 = 16.0;
const FLL_GAIN: f64 = 0.25;
const ALLAN_INTERCEPT: f64 = 2048.0;
const AVERAGING: f64 = 8.0;
const POLL_LIMIT: i32 = 30;
const POLL_GATE: f64 = 4.0;
/// How long the frequency is measured for, and then how long it is held while the phase settles.
const TRAINING: f64 = 300.0;
const TRAINING_PHASE_TIME: f64 = 32.0;
const SETTLED_OFFSET: f64 = 0.5e-3;
const MAX_MEDIAN_SAMPLES: usize = 1024;

#[derive(Clone, Copy)]
enum State {
    /// NSET: no measurement and no frequency yet.
    Cold,
    /// FSET: no measurement yet.
    Warm,
    /// FREQ: measuring the frequency from this first measurement.
    Measuring(Measurement),
    /// SYNC, with the frequency held since this instant.
    Settling(Stamp<Raw>),
    Tracking,
}

pub struct Loop {
    state: State,
    /// The oscillator as of the last update, and the offset that was then left to amortise.
    line: Line,
    residual: f64,
    /// Offsets since the last update, less what is yet to be amortised.
    surprises: Vec<f64>,
    last_offset: f64,
    jitter: f64,
    polls: RangeInclusive<i8>,
    poll: i8,
    poll_counter: i32,
}

impl Loop {
    pub fn new(polls: RangeInclusive<i8>) -> Self {
        Self {
            state: State::Cold,
            line: Line::default(),
            residual: 0.0,
            surprises: Vec::new(),
            last_offset: 0.0,
            jitter: 0.0,
            poll: *polls.start(),
            polls,
            poll_counter: 0,
        }
    }

    fn interval(&self) -> f64 {
        2f64.powi(self.poll.into())
    }

    fn phase_time(&self) -> f64 {
        match self.state {
            State::Tracking => LOOP_SCALE * self.interval(),
            _ => TRAINING_PHASE_TIME.min(LOOP_SCALE * self.interval()),
        }
    }

    fn unapplied(&self, at: Stamp<Raw>) -> f64 {
        self.residual * (-at.since(self.line.at).max(0.0) / self.phase_time()).exp()
    }

    fn adjust_poll(&mut self, offset: f64) {
        self.jitter = (self.jitter.powi(2)
            + ((offset - self.last_offset).powi(2) - self.jitter.powi(2)) / AVERAGING)
            .sqrt();
        let weight = i32::from(self.poll).max(1);
        self.poll_counter += if offset.abs() < POLL_GATE * self.jitter {
            weight
        } else {
            -2 * weight
        };
        if self.poll_counter.abs() > POLL_LIMIT {
            self.poll = (self.poll + self.poll_counter.signum() as i8)
                .clamp(*self.polls.start(), self.poll.max(*self.polls.end()));
            self.poll_counter = 0;
        }
    }
}

impl Discipline for Loop {
    fn warm_start(&mut self, frequency: f64) {
        (self.state, self.line.frequency) = (State::Warm, frequency);
    }

    fn step(&mut self, measurement: Measurement) {
        let state = match self.state {
            State::Cold | State::Measuring(_) => State::Measuring(measurement),
            _ => State::Settling(measurement.at),
        };
        let line = Line {
            at: measurement.at,
            time: measurement.time,
            ..self.line
        };
        *self = Self {
            state,
            line,
            ..Self::new(self.polls.clone())
        };
    }

    fn jump(&mut self, measurement: Measurement) {
        if let State::Measuring(first) = &mut self.state {
            *first = measurement;
        }
        self.surprises.clear();
        self.update(measurement);
    }

    fn update(&mut self, measurement: Measurement) {
        let Measurement {
            at,
            time,
            deviation,
            ..
        } = measurement;
        if self.surprises.len() == MAX_MEDIAN_SAMPLES {
            self.surprises.remove(0);
        }
        self.surprises
            .push(self.line.offset_of(at, time) - self.residual);
        let gap = at.since(self.line.at);
        if gap < 0.98 * self.interval() {
            return;
        }
        // A reference clock reports more often than the loop runs; the median drops its outliers.
        let middle = self.surprises.len() / 2;
        let surprise = *self
            .surprises
            .select_nth_unstable_by(middle, f64::total_cmp)
            .1;
        self.surprises.clear();
        let offset = surprise + self.unapplied(at);
        let mut line = Line {
            at,
            time: self.target(at).time,
            ..self.line
        };
        // A loop that is quicker than its samples is unstable.
        self.poll = self.poll.max(measurement.interval.log2().round() as i8);
        let interval = self.interval();
        match self.state {
            State::Measuring(first) => {
                let span = at.since(first.at);
                // Used early when it is good to 10 ppm, so that the clock need not drift for minutes.
                if span >= TRAINING || deviation < 10e-6 * span {
                    line.frequency = Line {
                        at: first.at,
                        time: first.time,
                        frequency: 0.0,
                    }
                    .offset_of(at, time)
                        / span.max(1.0);
                }
                if span >= TRAINING {
                    self.state = State::Settling(at);
                }
            }
            State::Settling(since)
                if at.since(since) < TRAINING && offset.abs() > SETTLED_OFFSET => {}
            State::Cold | State::Warm | State::Settling(_) => self.state = State::Tracking,
            State::Tracking => {
                line.frequency +=
                    offset * gap.min(ALLAN_INTERCEPT) / (4.0 * LOOP_SCALE * interval).powi(2);
                if interval >= ALLAN_INTERCEPT {
                    line.frequency += FLL_GAIN * surprise / gap.max(interval);
                }
                self.adjust_poll(offset);
            }
        }
        line.frequency = line.frequency.clamp(-MAX_FREQUENCY, MAX_FREQUENCY);
        (self.line, self.residual, self.last_offset) = (line, offset, offset);
    }

    fn target(&self, now: Stamp<Raw>) -> Line {
        let time = self
            .line
            .time_at(now)
            .plus(self.residual - self.unapplied(now));
        Line {
            at: now,
            time,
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

    /// The loop's error at each second, while true time is `truth(second)` ahead of the oscillator.
    fn errors(
        discipline: &mut Loop,
        every: i64,
        seconds: i64,
        truth: impl Fn(i64) -> f64,
    ) -> Vec<f64> {
        let measure = |second| {
            let (at, time) = (
                Stamp::from_parts(second, 0),
                Stamp::from_parts(second, 0).plus(truth(second)),
            );
            Measurement {
                at,
                time,
                deviation: 1e-3,
                interval: every as f64,
            }
        };
        discipline.step(measure(0));
        let error = |second| {
            let measurement = measure(second);
            if second % every == 0 {
                discipline.update(measurement);
            }
            discipline
                .target(measurement.at)
                .offset_of(measurement.at, measurement.time)
        };
        (1..seconds).map(error).collect()
    }

    /// Minutes to the zero crossing, and the overshoot in seconds.
    fn step_response(poll: i8, step: f64) -> (f64, f64) {
        let (mut discipline, interval) = (Loop::new(poll..=poll), 1 << poll);
        discipline.warm_start(0.0);
        let start = 4 * interval;
        let errors = errors(&mut discipline, interval, 400 * interval, |second| {
            if second >= start { step } else { 0.0 }
        });
        let response = &errors[start as usize..];
        let crossing = response.iter().position(|&error| error < 0.0).unwrap();
        (
            crossing as f64 / 60.0,
            -response.iter().copied().fold(0.0, f64::min),
        )
    }

    #[test]
    fn a_step_gets_the_response_of_the_specification() {
        let (minutes, overshoot) = step_response(6, 0.1);
        println!(
            "zero crossing at {minutes:.1} minutes, overshoot {:.2} ms",
            overshoot * 1e3
        );
        assert!((39.0..55.0).contains(&minutes) && (4e-3..7.5e-3).contains(&overshoot));
        for (poll, step, time_scale) in [(6, 0.01, 1.0), (3, 0.1, 0.125), (8, 0.05, 4.0)] {
            let (scaled_minutes, scaled_overshoot) = step_response(poll, step);
            assert!((scaled_minutes / minutes / time_scale - 1.0).abs() < 0.01);
            assert!((scaled_overshoot / overshoot / (step / 0.1) - 1.0).abs() < 0.01);
        }
    }

    #[test]
    fn it_settles_in_five_minutes_warm_and_ten_cold() {
        for (saved, deadline) in [(Some(100.2e-6), 300), (None, 600)] {
            let mut discipline = Loop::new(6..=6);
            saved
                .into_iter()
                .for_each(|frequency| discipline.warm_start(frequency));
            // The first measurement is off, so that there is an offset to work away.
            let errors = errors(&mut discipline, 64, 7200, |second| {
                100e-6 * second as f64
                    + if second == 0 && saved.is_some() {
                        0.1
                    } else {
                        0.0
                    }
            });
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
        let noise = |second: i64| fastrand::Rng::with_seed(second as u64).f64() * 1e-3;
        let poll_after = |seconds| {
            let mut discipline = Loop::new(4..=8);
            discipline.warm_start(0.0);
            errors(&mut discipline, 16, seconds, |second| {
                noise(second) + 5e-6 * (second - 20_000).max(0) as f64
            });
            discipline.poll
        };
        assert_eq!(poll_after(20_000), 8);
        assert!(poll_after(24_000) < 7);
    }

    #[test]
    fn the_loop_is_never_quicker_than_its_source() {
        let mut discipline = Loop::new(4..=4);
        discipline.warm_start(0.0);
        let errors = errors(&mut discipline, 2048, 60 * 2048, |second| {
            1e-7 * second as f64
        });
        assert!(errors.iter().all(|error| error.abs() < 2e-3));
    }

    #[test]
    fn above_the_allan_intercept_the_frequency_loop_takes_over() {
        let mut discipline = Loop::new(12..=12);
        discipline.warm_start(0.0);
        errors(&mut discipline, 4096, 16 * 4096, |second| {
            1e-6 * second as f64
        });
        assert!((discipline.line.frequency - 1e-6).abs() < 0.1e-6);
    }
}
