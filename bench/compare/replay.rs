//! Runs traces through `tockd replay`. `docs/traces.md` describes both the input and the output.

use std::process::Command;

use crate::support::process::{Run, program};

pub const NANOS: i64 = 1_000_000_000;
/// The traces here have one query a second, this long after the true second begins.
pub const QUERY_NANOS: i64 = 750_000_000;
const LEAP_UNSYNCHRONISED: i64 = 3;

/// What a client would have been told at one query. Durations are in seconds.
pub struct Answer {
    /// The served time minus the true time.
    pub error: f64,
    pub bound: f64,
    pub is_synchronised: bool,
}

/// Replays `trace`, whose first query is in the second after the Unix time `start_nanos`.
pub fn replay(trace: &str, start_nanos: i64, flags: &[&str]) -> Vec<Answer> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace).unwrap();
    let mut command = Command::new(program("tockd"));
    let output = Run::of(command.arg("replay").args(flags).arg(file.path())).success();

    let mut answers = Vec::new();
    for (second, line) in (1..).zip(output.lines()) {
        let fields: Vec<i64> = line
            .split(' ')
            .map(|field| field.parse().unwrap())
            .collect();
        let [_raw, time, bound, leap, _stratum] = fields[..] else {
            panic!("not an answer: {line}");
        };
        let true_time = start_nanos + second * NANOS + QUERY_NANOS;
        answers.push(Answer {
            error: (time - true_time) as f64 / 1e9,
            bound: bound as f64 / 1e9,
            is_synchronised: leap != LEAP_UNSYNCHRONISED,
        });
    }
    answers
}

/// The root mean square of the answers' errors, measured from `centre`.
pub fn rms_error(answers: &[Answer], centre: f64) -> f64 {
    let squares = answers.iter().map(|answer| (answer.error - centre).powi(2));
    (squares.sum::<f64>() / answers.len() as f64).sqrt()
}
