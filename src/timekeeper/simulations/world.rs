//! Plays receivers and upstream servers to a timekeeper, and checks each answer against the truth.

use crate::alarm::AlarmKind;
use crate::config::Layers;
use crate::simulator::{Receiver, Signal};
use crate::time::leap_file::LeapTable;
use crate::time::sample::{PeerVariables, Sample};
use crate::time::snapshot::Reading;
use crate::time::timescale::{Leap, Timescale};
use crate::time::{Raw, Stamp};
use crate::timekeeper::report::{Report, State};
use crate::timekeeper::{Event, Notice, Timekeeper};

/// 2030-03-05 23:30:00.
pub const START: i64 = 1_898_983_800;
pub const GPS: &str = "gps:/dev/ttyS0,pps=/dev/pps0";

pub type Signals = Vec<(f64, Signal)>;

enum Script {
    Receiver(Box<dyn FnMut(i64) -> Signals>),
    /// With its error at each second, if it answers.
    Upstream(Path, Box<dyn FnMut(i64) -> Option<f64>>),
}

#[derive(Clone, Copy)]
pub struct Path {
    pub stratum: u8,
    pub delay: f64,
    pub poll: i64,
    pub leap_warning: i8,
}

pub const NEAR: Path = Path {
    stratum: 1,
    delay: 0.01,
    poll: 4,
    leap_warning: 0,
};

pub struct World {
    pub start: i64,
    pub leap: Option<Leap>,
    pub frequency: f64,
    /// The oscillator's random walk each second.
    pub wander: f64,
    pub settings: Vec<&'static str>,
    /// Other events, each at the start of its second.
    pub events: Vec<(i64, Event)>,
    /// Serial bytes come in pieces of random size.
    pub seed: u64,
    sources: Vec<(String, Script)>,
}

pub struct Answer {
    pub second: i64,
    pub error: f64,
    pub reading: Reading,
    pub report: Report,
}

pub struct Run {
    pub answers: Vec<Answer>,
    pub notices: Vec<Notice>,
}

/// A receiver with a microsecond of jitter.
pub fn sim(change: impl FnOnce(&mut Receiver)) -> Receiver {
    let mut receiver = Receiver::demo();
    change(&mut receiver);
    receiver
}

pub fn healthy(second: i64) -> Signals {
    thread_local!(static RECEIVER: Receiver = Receiver::demo());
    RECEIVER.with(|receiver| receiver.second(START, second))
}

/// The pulses of `second`, with the sentences of `named`, which arrive after `latency`.
pub fn relabelled(second: i64, named: i64, latency: f64) -> Signals {
    let sentences = healthy(named)
        .into_iter()
        .filter(|(_, signal)| *signal != Signal::Edge)
        .map(|(_, signal)| (latency, signal));
    healthy(second)
        .into_iter()
        .filter(|(_, signal)| *signal == Signal::Edge)
        .chain(sentences)
        .collect()
}

pub fn leap_table(expires: i64, leap: Option<Leap>) -> Event {
    let entries = [(1_483_228_800, 37)]
        .into_iter()
        .chain(leap.map(|leap| (leap.midnight, 37 + leap.sign as i32)));
    Event::Leaps(LeapTable {
        expires,
        entries: entries.collect(),
    })
}

impl World {
    pub fn new() -> Self {
        Self {
            start: START,
            leap: None,
            frequency: 20e-6,
            wander: 1e-9,
            settings: Vec::new(),
            events: Vec::new(),
            seed: 1,
            sources: Vec::new(),
        }
    }

    pub fn with(mut self, spec: &str, script: impl FnMut(i64) -> Signals + 'static) -> Self {
        self.sources
            .push((spec.into(), Script::Receiver(Box::new(script))));
        self
    }

    pub fn playing(self, spec: &str, receiver: Receiver) -> Self {
        let start = self.start;
        self.with(spec, move |second| receiver.second(start, second))
    }

    pub fn upstream(
        self,
        options: &str,
        stratum: u8,
        error: impl FnMut(i64) -> Option<f64> + 'static,
    ) -> Self {
        self.upstream_by(options, Path { stratum, ..NEAR }, error)
    }

    pub fn upstream_by(
        mut self,
        options: &str,
        path: Path,
        error: impl FnMut(i64) -> Option<f64> + 'static,
    ) -> Self {
        self.sources.push((
            format!("ntp:192.0.2.{}{options}", self.sources.len()),
            Script::Upstream(path, Box::new(error)),
        ));
        self
    }

    pub fn set(mut self, assignment: &'static str) -> Self {
        self.settings.push(assignment);
        self
    }

    pub fn change(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn run(mut self, seconds: i64) -> Run {
        let mut layers = Layers::default();
        ["clock.earliest=2025-12-20"]
            .iter()
            .chain(&self.settings)
            .for_each(|assignment| layers.assign(assignment).unwrap());
        let mut keeper = Timekeeper::new(
            &layers.finish().unwrap(),
            self.sources
                .iter()
                .map(|(spec, _)| spec.parse().unwrap())
                .collect(),
        );
        let (mut random, scale) = (
            fastrand::Rng::with_seed(self.seed),
            Timescale {
                passed: 0,
                leap: self.leap,
            },
        );
        let (mut began, mut waiting, mut answers) =
            (Stamp::<Raw>::from_parts(1000, 0), Vec::new(), Vec::new());
        keeper.handle(began, &Event::System(Stamp::new(30)));
        for second in 1..=seconds {
            began = began.plus(1.0 + self.frequency);
            self.frequency += self.wander * (random.f64() - 0.5) * 12f64.sqrt();
            let raw = |after: f64| began.plus(after * (1.0 + self.frequency));
            let truth =
                |after: f64| scale.utc(Stamp::from_parts(self.start + second, 0).plus(after));
            waiting.extend(
                self.events
                    .iter()
                    .filter(|(at, _)| *at == second)
                    .map(|(_, event)| (raw(0.0), event.clone())),
            );
            for (index, (_, script)) in self.sources.iter_mut().enumerate() {
                match script {
                    Script::Receiver(script) => {
                        for (after, signal) in script(second) {
                            waiting.extend(pieces(signal, &mut random).map(|(early, piece)| {
                                (raw(after - early), piece.into_event(index, raw(after)))
                            }));
                        }
                    }
                    Script::Upstream(path, error) => {
                        let (after, delay) = (
                            0.3 + 0.01 * index as f64,
                            path.delay * (1.0 + 0.2 * random.f64()),
                        );
                        let peer_variables = PeerVariables {
                            stratum: path.stratum,
                            reference_id: [192, 0, 2, index as u8],
                            outranks_us: true,
                            ..PeerVariables::default()
                        };
                        let time = error(second)
                            .filter(|_| second % path.poll == 1 || matches!(second, 3 | 5 | 7))
                            .map(|error| truth(after).plus(error + 0.001 * (random.f64() - 0.5)));
                        let sample = time.map(|time| Sample {
                            delay,
                            interval: path.poll as f64,
                            leap_warning: path.leap_warning,
                            peer_variables,
                            ..Sample::direct(raw(after), time, 1e-6)
                        });
                        waiting.extend(
                            sample.map(|sample| (raw(after + delay), Event::Sample(index, sample))),
                        );
                    }
                }
            }
            waiting.sort_by_key(|(at, _)| *at);
            for (at, event) in waiting.drain(..waiting.partition_point(|(at, _)| *at <= raw(0.75)))
            {
                keeper.handle(at, &event);
                keeper.tick(at);
            }
            let reading = keeper.tick(raw(0.75)).read(raw(0.75));
            answers.push(Answer {
                second,
                error: reading.time.since(truth(0.75)),
                reading,
                report: keeper.report(),
            });
        }
        Run {
            answers,
            notices: keeper.take_notices(),
        }
    }
}

/// Each with how long before the last it arrives.
fn pieces(
    signal: Signal,
    random: &mut fastrand::Rng,
) -> impl Iterator<Item = (f64, Signal)> + use<> {
    let Signal::Bytes(bytes) = signal else {
        return vec![(0.0, signal)].into_iter();
    };
    let cut = random.usize(..=bytes.len());
    vec![
        (1e-4, Signal::Bytes(bytes[..cut].into())),
        (0.0, Signal::Bytes(bytes[cut..].into())),
    ]
    .into_iter()
}

impl Run {
    pub fn at(&self, second: i64) -> &Answer {
        &self.answers[second as usize - 1]
    }

    pub fn state(&self, second: i64) -> State {
        self.at(second).report.clock.state
    }

    pub fn has_alarm(&self, second: i64, kind: AlarmKind) -> bool {
        self.at(second)
            .report
            .alarms
            .iter()
            .any(|alarm| alarm.kind == kind)
    }

    pub fn has_notice(&self, text: &str) -> bool {
        self.notices
            .iter()
            .any(|notice| notice.level_and_text().1.contains(text))
    }

    /// The first synchronised answer from `from` on whose error exceeds its bound.
    pub fn breach(&self, from: i64) -> Option<String> {
        let mut answers = self
            .answers
            .iter()
            .filter(|answer| answer.second >= from && answer.reading.is_synchronised());
        let breach = answers.find(|answer| answer.error.abs() > answer.reading.bound());
        breach.map(|answer| {
            format!(
                "at {} s the error is {:e} and the bound {:e}",
                answer.second,
                answer.error,
                answer.reading.bound()
            )
        })
    }

    /// The bound always holds, and from `from` on every answer is synchronised and this close.
    #[track_caller]
    pub fn assert_good(&self, from: i64, largest_error: f64) -> &Self {
        assert_eq!(self.breach(0), None);
        self.assert_close(from, largest_error);
        assert_eq!(self.answers.last().unwrap().report.clock.steps, 0);
        self
    }

    #[track_caller]
    pub fn assert_close(&self, from: i64, largest_error: f64) {
        for answer in &self.answers[from as usize - 1..] {
            let is_good = answer.reading.is_synchronised() && answer.error.abs() <= largest_error;
            assert!(
                is_good,
                "at {} s: error {:e}, {:?}",
                answer.second, answer.error, answer.report
            );
        }
    }
}
