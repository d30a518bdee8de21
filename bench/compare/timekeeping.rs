//! Timekeeping in simulation: the error against chrony's, the two disciplines through an outage,
//! and the memory that a month's replay takes.

use std::f64::consts::TAU;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::ops::Range;
use std::process::{Command, Stdio};

use tockd::internals::plot::{self, Curve};

use crate::replay::{Answer, replay, rms_error};
use crate::support::process::{Run, program, status_field};
use crate::{median, noise_models, save_plot};

const SECONDS: usize = 7200;
const OUTAGE: Range<usize> = 5400..6300;
/// The answers that count as locked: from when both disciplines have settled until the outage.
const LOCKED: Range<usize> = 1000..OUTAGE.start - 1;
const SECONDS_PER_POINT: usize = 30;
/// A trace has a pulse, a sentence and a query for each second.
const LINES_PER_DAY: usize = 3 * 86_400;

pub fn run() {
    noise_models::run();
    compare_disciplines();
    measure_memory_over_a_month();
}

fn simulator(flags: &str) -> Command {
    let mut command = Command::new(program("tockd-sim"));
    command
        .args(["--trace", "--jitter", "1us"])
        .args(flags.split(' '));
    command
}

/// The reading of an oscillator that is 20 ppm fast, and swings by 0.2 ppm every half hour with the
/// temperature.
fn oscillator(true_nanos: i64) -> i64 {
    let seconds = true_nanos as f64 / 1e9;
    let rate = TAU / 1800.0;
    let gain = 20e-6 * seconds + 0.2e-6 / rate * (1.0 - (rate * seconds).cos());
    true_nanos + (1e9 * gain).round() as i64
}

/// Rewrites a trace from a perfect oscillator as `oscillator` would have timed it.
fn with_oscillator(ideal_trace: &str) -> String {
    let mut trace = String::new();
    for line in ideal_trace.lines() {
        if let Some((time, event)) = line.split_once(' ')
            && let Ok(true_nanos) = time.parse()
        {
            trace += &format!("{} {event}\n", oscillator(true_nanos));
        } else {
            trace += &format!("{line}\n");
        }
    }
    trace
}

fn compare_disciplines() {
    let flags = format!(
        "--duration {SECONDS} --outage {}:{}",
        OUTAGE.start,
        OUTAGE.len()
    );
    let ideal_trace = Run::of(&mut simulator(&flags)).success();
    let start = ideal_trace
        .lines()
        .find_map(|line| line.strip_prefix("0 system "));
    let start_nanos = start.unwrap().parse().unwrap();
    let trace = with_oscillator(&ideal_trace);

    println!("\n| Discipline | RMS error while locked | Median bound | Worst error in holdover |");
    println!("|---|--:|--:|--:|");
    let error = |answer: &Answer| answer.error.abs();
    let bound = |answer: &Answer| answer.bound;
    let mut curves = Vec::new();
    for discipline in ["kalman", "ntp"] {
        let setting = format!("clock.discipline={discipline}");
        let answers = replay(&trace, start_nanos, &["--set", &setting]);
        println!(
            "| {discipline} | {:.2} us | {:.0} us | {:.0} us |",
            rms_error(&answers[LOCKED], 0.0) * 1e6,
            median(answers[LOCKED].iter().map(bound).collect()) * 1e6,
            largest(&answers[OUTAGE], error) * 1e6
        );
        curves.push(curve(&format!("{discipline}: error"), &answers, error));
        curves.push(curve(&format!("{discipline}: bound"), &answers, bound));
    }
    let title = "Largest error and bound in each half minute";
    save_plot("disciplines", plot::durations(title, "minutes", &curves));
}

fn largest(answers: &[Answer], measure: fn(&Answer) -> f64) -> f64 {
    answers.iter().map(measure).fold(0.0, f64::max)
}

/// The largest `measure` in each half minute but the first, in which there is no lock yet.
fn curve(name: &str, answers: &[Answer], measure: fn(&Answer) -> f64) -> Curve {
    let mut points = Vec::new();
    for (index, chunk) in answers.chunks(SECONDS_PER_POINT).enumerate().skip(1) {
        let minutes = (index * SECONDS_PER_POINT) as f64 / 60.0;
        points.push((minutes, largest(chunk, measure)));
    }
    Curve::new(name, points)
}

fn measure_memory_over_a_month() {
    let mut source = simulator("--duration 30d")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut replay = Command::new(program("tockd"))
        .args(["replay", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let trace = BufReader::new(source.stdout.take().unwrap());
    let mut input = BufWriter::new(replay.stdin.take().unwrap());
    let status_path = format!("/proc/{}/status", replay.id());
    let peak_memory = || {
        let status = std::fs::read_to_string(&status_path).unwrap();
        status_field(&status, "VmHWM").to_owned()
    };
    let mut after_a_day = String::new();
    for (number, line) in trace.lines().enumerate() {
        writeln!(input, "{}", line.unwrap()).unwrap();
        if number == LINES_PER_DAY {
            after_a_day = peak_memory();
        }
    }
    println!(
        "\nReplaying pulses: peak memory {after_a_day} after a day, and {} after thirty.",
        peak_memory()
    );
    drop(input);
    assert!(source.wait().unwrap().success() && replay.wait().unwrap().success());
}
