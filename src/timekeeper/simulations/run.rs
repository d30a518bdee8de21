//! The record of a simulation, and checks of it against the true time.

use std::ops::Range;

use crate::alarm::AlarmKind;
use crate::time::snapshot::Reading;
use crate::timekeeper::Notice;
use crate::timekeeper::report::{Report, SelectStatus, State};

/// What the timekeeper served late in one second.
pub struct Answer {
    pub second: i64,
    /// The served time minus the true time, in seconds.
    pub error: f64,
    pub reading: Reading,
    pub report: Report,
}

/// The seconds in which a server was polled, and those in which it answered.
#[derive(Default)]
pub struct Polls {
    pub sent: Vec<i64>,
    pub answered: Vec<i64>,
}

pub struct Run {
    /// One answer for each second, from second 1.
    pub answers: Vec<Answer>,
    /// For each source. A receiver has none.
    pub polls: Vec<Polls>,
    pub notices: Vec<Notice>,
}

impl Run {
    pub fn at(&self, second: i64) -> &Answer {
        &self.answers[second as usize - 1]
    }

    pub fn state(&self, second: i64) -> State {
        self.at(second).report.clock.state
    }

    pub fn bound(&self, second: i64) -> f64 {
        self.at(second).reading.root_distance()
    }

    pub fn status(&self, second: i64, source: usize) -> SelectStatus {
        self.at(second).report.sources[source].status
    }

    fn errors_from(&self, from: i64) -> impl ExactSizeIterator<Item = f64> {
        self.answers[from as usize - 1..]
            .iter()
            .map(|answer| answer.error)
    }

    /// The largest error from second `from` on, in seconds.
    pub fn peak_error(&self, from: i64) -> f64 {
        self.errors_from(from).map(f64::abs).fold(0.0, f64::max)
    }

    pub fn rms_error(&self, from: i64) -> f64 {
        let count = self.errors_from(from).len() as f64;
        let sum: f64 = self.errors_from(from).map(|error| error * error).sum();
        (sum / count).sqrt()
    }

    /// The problem that the first source reports.
    pub fn problem(&self, second: i64) -> &str {
        self.at(second).report.sources[0]
            .problem
            .as_deref()
            .unwrap_or_default()
    }

    pub fn is_failing(&self, second: i64, source: usize) -> bool {
        self.at(second).report.sources[source].failing
    }

    pub fn has_alarm(&self, second: i64, kind: AlarmKind) -> bool {
        let alarms = &self.at(second).report.alarms;
        alarms.iter().any(|alarm| alarm.kind == kind)
    }

    pub fn has_notice(&self, wanted: &str) -> bool {
        self.notices.iter().any(|notice| {
            let (_, text) = notice.level_and_text();
            text.contains(wanted)
        })
    }

    pub fn was_ever_synchronised(&self) -> bool {
        self.answers
            .iter()
            .any(|answer| answer.reading.is_synchronised())
    }

    /// Describes the first synchronised answer, from second `from` on, that breaks its bound.
    pub fn breach(&self, from: i64) -> Option<String> {
        self.breach_outside(0..from)
    }

    /// The same, for any second but the `exempt` ones.
    pub fn breach_outside(&self, exempt: Range<i64>) -> Option<String> {
        for Answer {
            second,
            error,
            reading,
            ..
        } in &self.answers
        {
            let bound = reading.root_distance();
            if !exempt.contains(second) && reading.is_synchronised() && error.abs() > bound {
                return Some(format!(
                    "at {second} s the error is {error:e} and the bound {bound:e}"
                ));
            }
        }
        None
    }

    /// Asserts `assert_close`, that the bound always holds, and that the clock is never stepped.
    #[track_caller]
    pub fn assert_good(&self, from: i64, largest_error: f64) {
        assert_eq!(self.breach(0), None);
        self.assert_close(from, largest_error);
        assert_eq!(self.answers.last().unwrap().report.clock.steps, 0);
    }

    /// Asserts that from second `from` on, every answer is synchronised and this accurate.
    #[track_caller]
    pub fn assert_close(&self, from: i64, largest_error: f64) {
        for answer in &self.answers[from as usize - 1..] {
            assert!(
                answer.reading.is_synchronised() && answer.error.abs() <= largest_error,
                "at {} s: error {:e}, {:?}",
                answer.second,
                answer.error,
                answer.report
            );
        }
    }
}
