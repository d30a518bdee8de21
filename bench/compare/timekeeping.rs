//! The two disciplines on one simulated day, and the memory that a month's replay takes.

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::process::{Command, Stdio};

use tockd::internals::plot::{self, Curve};

use crate::save_plot;
use crate::support::process::{Run, program};

const SECONDS: usize = 7200;
const OUTAGE: std::ops::Range<usize> = 5400..6300;

pub fn run(_: &str) {
    disciplines();
    month();
}

fn simulator(flags: &str) -> Command {
    let mut command = Command::new(program("tockd-sim"));
    command
        .args(["--trace", "--jitter", "1us"])
        .args(flags.split(' '));
    command
}

/// An oscillator that is 20 ppm fast, and swings by 0.2 ppm every half hour with the temperature.
fn oscillator(true_nanos: i64) -> i64 {
    let (seconds, rate) = (true_nanos as f64 / 1e9, std::f64::consts::TAU / 1800.0);
    true_nanos
        + (1e9 * (20e-6 * seconds + 0.2e-6 / rate * (1.0 - (rate * seconds).cos()))).round() as i64
}

fn disciplines() {
    let ideal = Run::of(&mut simulator(&format!(
        "--duration {SECONDS} --outage {}:{}",
        OUTAGE.start,
        OUTAGE.len()
    )))
    .success();
    let warp = |line: &str| {
        line.split_once(' ')
            .and_then(|(raw, rest)| Some(format!("{} {rest}\n", oscillator(raw.parse().ok()?))))
            .unwrap_or(format!("{line}\n"))
    };
    let trace = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trace, ideal.lines().map(warp).collect::<String>()).unwrap();
    let start: i64 = ideal
        .lines()
        .find_map(|line| line.strip_prefix("0 system "))
        .unwrap()
        .parse()
        .unwrap();

    println!(
        "\n| Discipline | RMS error while locked | Median bound | Worst error in holdover |\n|---|--:|--:|--:|"
    );
    let mut curves = Vec::new();
    for discipline in ["kalman", "ntp"] {
        let answers = Run::of(
            Command::new(program("tockd"))
                .args(["replay", "--set", &format!("clock.discipline={discipline}")])
                .arg(trace.path()),
        )
        .success();
        let row = |(line, second): (&str, i64)| {
            let fields: Vec<i64> = line
                .split(' ')
                .map(|field| field.parse().unwrap())
                .collect();
            [
                fields[1] - start - second * 1_000_000_000 - 750_000_000,
                fields[2],
            ]
            .map(|nanos| nanos.abs() as f64 / 1e9)
        };
        let rows: Vec<_> = answers.lines().zip(1..).map(row).collect();
        let locked = &rows[1000..OUTAGE.start - 1];
        let rms = (locked.iter().map(|[error, _]| error * error).sum::<f64>()
            / locked.len() as f64)
            .sqrt();
        let worst = rows[OUTAGE]
            .iter()
            .map(|[error, _]| *error)
            .fold(0.0, f64::max);
        println!(
            "| {discipline} | {:.2} us | {:.0} us | {:.0} us |",
            rms * 1e6,
            crate::median(locked.iter().map(|[_, bound]| *bound).collect()) * 1e6,
            worst * 1e6
        );
        for (column, what) in ["error", "bound"].into_iter().enumerate() {
            let largest =
                |rows: &[[f64; 2]]| rows.iter().map(|row| row[column]).fold(0.0, f64::max);
            curves.push(Curve::new(
                &format!("{discipline}: {what}"),
                rows.chunks(30)
                    .zip(0..)
                    .skip(1)
                    .map(|(rows, index)| (f64::from(index) / 2.0, largest(rows))),
            ));
        }
    }
    save_plot(
        "disciplines",
        plot::durations(
            "Largest error and bound in each half minute",
            "minutes",
            &curves,
        ),
    );
}

fn month() {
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
    let (mut input, status) = (
        BufWriter::new(replay.stdin.take().unwrap()),
        format!("/proc/{}/status", replay.id()),
    );
    let peak = || {
        std::fs::read_to_string(&status)
            .unwrap()
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap()
            .trim()
            .to_owned()
    };
    let mut first_day = String::new();
    for (line, number) in BufReader::new(source.stdout.take().unwrap())
        .lines()
        .zip(0..)
    {
        writeln!(input, "{}", line.unwrap()).unwrap();
        if number == 3 * 86_400 {
            first_day = peak();
        }
    }
    println!(
        "\nReplaying pulses: peak memory {first_day} after a day, and {} after thirty.",
        peak()
    );
    drop(input);
    assert!(source.wait().unwrap().success() && replay.wait().unwrap().success());
}
