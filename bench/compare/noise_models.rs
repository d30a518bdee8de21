//! The error of tockd's clock, untuned, against chrony's best, in four simulated noise models.
//!
//! Each model is a GPS receiver with a pulse, on a host whose oscillator wanders. Its trace goes
//! through `tockd replay`, and the answers are compared with the simulation's true time.
//!
//! chrony's errors are recorded, not measured here: chronyd cannot replay a trace, and the
//! simulator that it runs under, clknetsim, is not among the unpacked peers. They are those of
//! chrony 4.8 under clknetsim, over the same seconds, on the oscillator and pulse noise of
//! `CHRONY_SEED`. Each is the best of eleven poll and sample settings for that model. They are void
//! if a model, or the order in which its random numbers are drawn, is changed.

use std::f64::consts::TAU;
use std::fmt::Write;
use std::ops::RangeInclusive;

use crate::random::Random;
use crate::replay::{NANOS, QUERY_NANOS, replay, rms_error};

const CHRONY_SEED: u32 = 1;
/// Further seeds, which show how much of tockd's figure is the luck of one draw.
const OTHER_SEEDS: RangeInclusive<u32> = 2..=10;

const SECONDS: usize = 20_000;
/// The seconds before this one are left for the discipline to settle.
const FIRST_SCORED_SECOND: usize = 2_000;
/// The frequency is drawn for this many seconds, from second 0, before any pulse noise is drawn.
const DRAWN_SECONDS: usize = SECONDS + 3;

/// The true Unix time of second 0: 2030-03-05 23:30:00 UTC.
const START_UNIX: i64 = 1_898_983_800;
const START_RAW_NANOS: i64 = 1000 * NANOS;
const HOST_CLOCK_ERROR_NANOS: i64 = NANOS / 10;
const INITIAL_FREQUENCY: f64 = 20e-6;
const THERMAL_PERIOD: f64 = 1200.0;
/// The least and the most seconds from a pulse to the sentence that names it.
const MIN_SENTENCE_DELAY: f64 = 0.15;
const MAX_SENTENCE_DELAY: f64 = 0.16;

struct Model {
    name: &'static str,
    /// Draws the error of one pulse's timestamp, in seconds.
    pulse_noise: fn(&mut Random) -> f64,
    /// The standard deviation of each second's step in the random walk of the frequency.
    wander: f64,
    /// The amplitude of a sine wave, of `THERMAL_PERIOD` seconds, that is added to the frequency.
    thermal_swing: f64,
    /// Whether the error is measured about its mean. No daemon can see a constant delay, so an
    /// operator would calibrate it out.
    is_calibrated: bool,
    /// chrony's recorded RMS error, in seconds.
    chrony_error: f64,
}

const GPIO: Model = Model {
    name: "GPIO: 1 us",
    pulse_noise: |random| random.normal(1e-6),
    wander: 1e-9,
    thermal_swing: 0.0,
    is_calibrated: false,
    chrony_error: 258.6e-9,
};

const MODELS: [Model; 4] = [
    GPIO,
    Model {
        name: "Interrupts: exponential, with 2% outliers",
        pulse_noise: interrupt_latency,
        is_calibrated: true,
        chrony_error: 538.7e-9,
        ..GPIO
    },
    Model {
        name: "A NIC's pin: 10 ns",
        pulse_noise: |random| random.normal(10e-9),
        wander: 1e-10,
        chrony_error: 4.8e-9,
        ..GPIO
    },
    Model {
        name: "Thermal: 1 us, and swings of 0.5 ppm",
        thermal_swing: 0.5e-6,
        chrony_error: 453.7e-9,
        ..GPIO
    },
];

/// An interrupt is 2 us late on average, and one in fifty is held up for 20 to 200 us more.
fn interrupt_latency(random: &mut Random) -> f64 {
    let mut latency = random.exponential(2e-6);
    if random.fraction() < 0.02 {
        latency += random.uniform(20e-6, 200e-6);
    }
    latency
}

pub fn run() {
    println!(
        "\n| Noise model | chrony, best (recorded) | tockd, untuned | Ratio | \
         tockd on {} other seeds |",
        OTHER_SEEDS.count()
    );
    println!("|---|--:|--:|--:|--:|");
    for model in MODELS {
        let error = model.tockd_error(CHRONY_SEED);
        let mut others: Vec<_> = OTHER_SEEDS.map(|seed| model.tockd_error(seed)).collect();
        others.sort_by(f64::total_cmp);
        println!(
            "| {} | {:.1} ns | {:.1} ns | {:.2} | {:.1} to {:.1} ns |",
            model.name,
            model.chrony_error * 1e9,
            error * 1e9,
            error / model.chrony_error,
            others.first().unwrap() * 1e9,
            others.last().unwrap() * 1e9,
        );
    }
}

/// The oscillator during one true second.
struct Oscillator {
    /// How many seconds it has gained on true time when the second begins.
    phase: f64,
    frequency: f64,
}

impl Model {
    /// tockd's RMS error over the scored seconds, in seconds.
    fn tockd_error(&self, seed: u32) -> f64 {
        let answers = replay(&self.trace(seed), START_UNIX * NANOS, &[]);
        assert_eq!(answers.len(), SECONDS);
        // The first answer is that of second 1.
        let scored = &answers[FIRST_SCORED_SECOND - 1..];
        for answer in scored {
            assert!(answer.is_synchronised, "{}: lock was lost", self.name);
            assert!(
                answer.error.abs() <= answer.bound,
                "{}: the bound failed",
                self.name
            );
        }
        let centre = if self.is_calibrated {
            scored.iter().map(|answer| answer.error).sum::<f64>() / scored.len() as f64
        } else {
            0.0
        };
        rms_error(scored, centre)
    }

    /// The state of the oscillator in each second, from second 0.
    fn oscillator(&self, random: &mut Random) -> Vec<Oscillator> {
        let mut states = Vec::new();
        let mut walk = INITIAL_FREQUENCY;
        let mut phase = 0.0;
        for second in 0..DRAWN_SECONDS {
            walk += random.normal(self.wander);
            let thermal = self.thermal_swing * (TAU * second as f64 / THERMAL_PERIOD).sin();
            let frequency = walk + thermal;
            states.push(Oscillator { phase, frequency });
            phase += frequency;
        }
        states
    }

    /// A trace with a pulse, a sentence and a query in each second from 1 to `SECONDS`.
    fn trace(&self, seed: u32) -> String {
        let mut random = Random::new(seed);
        let oscillator = self.oscillator(&mut random);
        let pulse_errors: Vec<_> = (0..=SECONDS)
            .map(|_| (self.pulse_noise)(&mut random))
            .collect();

        let host_time = START_UNIX * NANOS + HOST_CLOCK_ERROR_NANOS;
        let mut trace = String::from("source gps:/dev/ttyS0,pps=/dev/pps0\n");
        writeln!(trace, "{START_RAW_NANOS} system {host_time}").unwrap();
        for second in 1..=SECONDS {
            let Oscillator { phase, frequency } = oscillator[second];
            let raw_time = |delay: f64| {
                let since_second = phase + delay * (1.0 + frequency);
                START_RAW_NANOS + second as i64 * NANOS + (since_second * 1e9).round() as i64
            };
            let sentence = hex::encode(rmc_sentence(START_UNIX + second as i64));
            let sentence_delay = random.uniform(MIN_SENTENCE_DELAY, MAX_SENTENCE_DELAY);
            writeln!(trace, "{} pulse 0", raw_time(pulse_errors[second])).unwrap();
            writeln!(trace, "{} serial 0 {sentence}", raw_time(sentence_delay)).unwrap();
            writeln!(trace, "{} query", raw_time(QUERY_NANOS as f64 / 1e9)).unwrap();
        }
        trace
    }
}

/// The NMEA RMC sentence of a receiver that has a fix, for one second of Unix time.
fn rmc_sentence(unix: i64) -> String {
    let utc = jiff::Timestamp::from_second(unix).unwrap();
    let time = utc.strftime("%H%M%S");
    let date = utc.strftime("%d%m%y");
    let fields = format!("GPRMC,{time},A,0000.00,N,00000.00,E,,,{date},,");
    let checksum = fields.bytes().fold(0, |sum, byte| sum ^ byte);
    format!("${fields}*{checksum:02X}\r\n")
}
