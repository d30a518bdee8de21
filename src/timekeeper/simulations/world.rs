//! A simulated world: an imperfect oscillator, and scripted receivers and upstream servers that
//! are played to a timekeeper. A script is a function of the second of the run, counted from 1.

use std::ops::Range;

use super::run::{Answer, Polls, Run};
use super::signals::Signals;
use super::upstream::{Exchange, INTERNET, Path, Upstream};
use crate::config::Layers;
use crate::config::source::SourceId;
use crate::simulator::{Receiver, Signal};
use crate::time::leap_file::LeapTable;
use crate::time::snapshot::Snapshot;
use crate::time::timescale::{Leap, Timescale};
use crate::time::{Raw, Stamp, Steady, Utc};
use crate::timekeeper::{Event, SourceEvent, Timekeeper};

/// The Unix time at which a run begins by default: 2030-03-05 23:30:00.
pub const START: i64 = 1_898_983_800;
pub const GPS: &str = "gps:/dev/ttyS0,pps=/dev/pps0";
pub const SPECTRACOM: &str = "spectracom:/dev/ttyS0,pps=/dev/pps0";
pub const WWVB: &str = "wwvb:/dev/pps0";
pub const DISCIPLINES: [&str; 2] = ["clock.discipline=kalman", "clock.discipline=ntp"];

/// How far into each second the served time is compared with the truth.
const QUERY_TIME: f64 = 0.75;

type TimedEvent = (Stamp<Raw>, Event);

enum Script {
    Receiver(Box<dyn FnMut(i64) -> Signals>),
    Upstream(Upstream),
}

/// An upstream server, and the path to it.
#[derive(Clone, Copy)]
pub struct Server {
    pub stratum: u8,
    /// The least round-trip delay, in seconds.
    pub delay: f64,
    /// The log2 of the seconds between polls.
    pub poll: i8,
    pub leap_warning: i8,
}

pub const NEARBY: Server = Server {
    stratum: 1,
    delay: 0.01,
    poll: 2,
    leap_warning: 0,
};

pub struct World {
    /// The Unix time at second 0.
    pub start: i64,
    /// The leap second that really happens.
    pub leap: Option<Leap>,
    /// The oscillator's fractional frequency error.
    pub frequency: f64,
    /// The standard deviation of the frequency's random walk in one second.
    pub wander: f64,
    pub seed: u64,
    /// The seconds in which the machine is paused, so that its raw clock stands still.
    pub pause: Range<i64>,
    /// The second at which the oscillator's frequency changes, and by how much.
    pub frequency_step: (i64, f64),
    settings: Vec<&'static str>,
    /// Events that no source sends, each with the second at whose start it happens.
    events: Vec<(i64, Event)>,
    specs: Vec<String>,
    scripts: Vec<Script>,
}

/// The loading of a leap file whose last entries are the leap second of 2016 and then `leap`.
pub fn leap_file(expires: i64, leap: Option<Leap>) -> Event {
    let mut entries = vec![(1_483_228_800, 37)];
    if let Some(leap) = leap {
        entries.push((leap.midnight, 37 + leap.sign as i32));
    }
    Event::Leaps(LeapTable { expires, entries })
}

impl World {
    pub fn new() -> Self {
        Self::starting_at(START)
    }

    pub fn starting_at(start: i64) -> Self {
        Self {
            start,
            leap: None,
            frequency: 20e-6,
            wander: 1e-9,
            seed: 1,
            pause: 0..0,
            frequency_step: (0, 0.0),
            settings: vec!["clock.earliest=2025-12-20"],
            events: Vec::new(),
            specs: Vec::new(),
            scripts: Vec::new(),
        }
    }

    /// Adds a receiver that sends what `script` says.
    pub fn scripted(mut self, spec: &str, script: impl FnMut(i64) -> Signals + 'static) -> Self {
        self.specs.push(spec.into());
        self.scripts.push(Script::Receiver(Box::new(script)));
        self
    }

    /// Adds a receiver that the simulator plays.
    pub fn receiver(self, spec: &str, receiver: Receiver) -> Self {
        let start = self.start;
        self.scripted(spec, move |second| receiver.second(start, second))
    }

    /// Adds a nearby server. `options` is appended to its specification.
    pub fn upstream(
        self,
        options: &str,
        stratum: u8,
        error: impl FnMut(i64) -> Option<f64> + 'static,
    ) -> Self {
        self.custom_upstream(options, Server { stratum, ..NEARBY }, error)
    }

    /// `error` gives the server's error in seconds, or `None` while it does not answer.
    pub fn custom_upstream(
        self,
        options: &str,
        server: Server,
        mut error: impl FnMut(i64) -> Option<f64> + 'static,
    ) -> Self {
        let options = format!("{options},minpoll={0},maxpoll={0}", server.poll);
        self.scripted_upstream(&options, server.stratum, move |second, random| {
            let each_way = server.delay * (1.0 + 0.2 * random.f64()) / 2.0;
            Some(Exchange {
                error: error(second)? + 0.001 * (random.f64() - 0.5),
                outward: each_way,
                back: each_way,
                leap_warning: server.leap_warning,
            })
        })
    }

    pub fn scripted_upstream(
        mut self,
        options: &str,
        stratum: u8,
        script: impl FnMut(i64, &mut fastrand::Rng) -> Option<Exchange> + 'static,
    ) -> Self {
        let spec = format!("ntp:192.0.2.{}{options}", self.specs.len());
        let upstream = Upstream::new(&spec.parse().unwrap(), stratum, Box::new(script));
        self.specs.push(spec);
        self.scripts.push(Script::Upstream(upstream));
        self
    }

    /// Adds a server at the default polls, which is `error` seconds ahead.
    pub fn server(self, options: &str, path: Path, error: impl Fn(i64) -> f64 + 'static) -> Self {
        self.scripted_upstream(options, 1, move |second, random| {
            Some(path.exchange(error(second), random))
        })
    }

    /// Adds three servers on the internet that are always right.
    pub fn witnesses(mut self) -> Self {
        for path in INTERNET {
            self = self.server("", path, |_| 0.0);
        }
        self
    }

    pub fn set(mut self, assignment: &'static str) -> Self {
        self.settings.push(assignment);
        self
    }

    pub fn event(mut self, second: i64, event: Event) -> Self {
        self.events.push((second, event));
        self
    }

    pub fn run(mut self, seconds: i64) -> Run {
        let mut keeper = self.timekeeper();
        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut began = Stamp::from_parts(1000, 0);
        let mut pending = Vec::new();
        let mut answers = Vec::new();
        // The host's clock stands at 1970, so that nothing can lean on it.
        keeper.handle(began, &Event::System(Stamp::new(30)));
        let mut snapshot = keeper.tick(began);
        for second in 1..=seconds {
            if self.pause.contains(&second) {
                // Nothing is served, so nothing is wrong.
                answers.push(Answer {
                    second,
                    error: 0.0,
                    reading: snapshot.read(began.plus(QUERY_TIME)),
                    report: keeper.report(),
                });
                continue;
            }
            if second == self.frequency_step.0 {
                self.frequency += self.frequency_step.1;
            }
            began = began.plus(1.0 + self.frequency);
            // A uniform variable of width sqrt(12) has a standard deviation of one.
            self.frequency += self.wander * (random.f64() - 0.5) * 12f64.sqrt();
            let clocks = Clocks {
                second,
                raw: began,
                frequency: self.frequency,
                truth: Stamp::from_parts(self.start + second, 0),
                scale: Timescale {
                    leaps_passed: 0,
                    leap: self.leap,
                },
            };
            let served = (&snapshot, keeper.wants_samples_since());
            pending.extend(self.events_of(&clocks, served, &mut random));
            pending.sort_by_key(|(at, _)| *at);

            let query_at = clocks.raw_after(QUERY_TIME);
            let due = pending.partition_point(|(at, _)| *at <= query_at);
            for (at, event) in pending.drain(..due) {
                keeper.handle(at, &event);
                keeper.tick(at);
            }
            snapshot = keeper.tick(query_at);
            let reading = snapshot.read(query_at);
            answers.push(Answer {
                second,
                error: reading.time.since(clocks.truth_after(QUERY_TIME)),
                reading,
                report: keeper.report(),
            });
        }
        let mut polls = Vec::new();
        for script in self.scripts {
            polls.push(match script {
                Script::Receiver(_) => Polls::default(),
                Script::Upstream(upstream) => upstream.polls,
            });
        }
        Run {
            answers,
            polls,
            notices: keeper.take_notices(),
        }
    }

    fn timekeeper(&self) -> Timekeeper {
        let mut layers = Layers::default();
        for assignment in &self.settings {
            layers.assign(assignment).unwrap();
        }
        let sources = self.specs.iter().map(|spec| spec.parse().unwrap());
        Timekeeper::new(&layers.finish().unwrap(), sources.collect())
    }

    fn events_of(
        &mut self,
        clocks: &Clocks,
        served: (&Snapshot, Option<Stamp<Raw>>),
        random: &mut fastrand::Rng,
    ) -> Vec<TimedEvent> {
        let second = clocks.second;
        let mut events = Vec::new();
        for (due, event) in &self.events {
            if *due == second {
                events.push((clocks.raw, event.clone()));
            }
        }
        for (id, script) in SourceId::enumerate(&mut self.scripts) {
            match script {
                Script::Receiver(script) => {
                    events.extend(receiver_events(id, script(second), clocks, random));
                }
                Script::Upstream(upstream) => {
                    if let Some((at, sample)) = upstream.poll(id, clocks, served, random) {
                        events.push((at, Event::Source(id, SourceEvent::Sample(sample))));
                    }
                }
            }
        }
        events
    }
}

/// The raw clock and the true time at the start of one second.
pub struct Clocks {
    pub second: i64,
    raw: Stamp<Raw>,
    frequency: f64,
    truth: Stamp<Steady>,
    scale: Timescale,
}

impl Clocks {
    pub fn raw_after(&self, seconds: f64) -> Stamp<Raw> {
        self.raw.plus(seconds * (1.0 + self.frequency))
    }

    pub fn truth_after(&self, seconds: f64) -> Stamp<Utc> {
        self.scale.utc(self.truth.plus(seconds))
    }
}

/// Makes events of a receiver's signals. Serial bytes come in two reads, split at random.
fn receiver_events(
    id: SourceId,
    signals: Signals,
    clocks: &Clocks,
    random: &mut fastrand::Rng,
) -> Vec<TimedEvent> {
    let mut events = Vec::new();
    for (after, signal) in signals {
        let at = clocks.raw_after(after);
        let Signal::Bytes(bytes) = signal else {
            events.push((at, signal.into_event(id, at)));
            continue;
        };
        let (first, rest) = bytes.split_at(random.usize(..=bytes.len()));
        let read = |bytes: &[u8]| Event::Source(id, SourceEvent::Serial(bytes.into()));
        events.push((clocks.raw_after(after - 1e-4), read(first)));
        events.push((at, read(rest)));
    }
    events
}
