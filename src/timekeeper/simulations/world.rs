//! A simulated world: an imperfect oscillator, and scripted receivers and upstream servers that
//! are played to a timekeeper. A script is a function of the second of the run, counted from 1.

use super::run::{Answer, Run};
use super::signals::Signals;
use crate::config::Layers;
use crate::config::source::SourceId;
use crate::simulator::{Receiver, Signal};
use crate::time::leap_file::LeapTable;
use crate::time::sample::{PeerVariables, Sample};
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
/// The seconds in which an upstream server is polled beside its regular ones, as by `iburst`.
const INITIAL_BURST: [i64; 3] = [3, 5, 7];

type TimedEvent = (Stamp<Raw>, Event);

enum Script {
    Receiver(Box<dyn FnMut(i64) -> Signals>),
    /// The function gives the server's error in seconds, or `None` while it does not answer.
    Upstream(Server, Box<dyn FnMut(i64) -> Option<f64>>),
}

/// An upstream server, and the path to it.
#[derive(Clone, Copy)]
pub struct Server {
    pub stratum: u8,
    /// The least round-trip delay, in seconds.
    pub delay: f64,
    /// Seconds between polls.
    pub poll: i64,
    pub leap_warning: i8,
}

pub const NEARBY: Server = Server {
    stratum: 1,
    delay: 0.01,
    poll: 4,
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

    pub fn custom_upstream(
        mut self,
        options: &str,
        server: Server,
        error: impl FnMut(i64) -> Option<f64> + 'static,
    ) -> Self {
        self.specs
            .push(format!("ntp:192.0.2.{}{options}", self.specs.len()));
        self.scripts.push(Script::Upstream(server, Box::new(error)));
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
        for second in 1..=seconds {
            began = began.plus(1.0 + self.frequency);
            // A uniform variable of width sqrt(12) has a standard deviation of one.
            self.frequency += self.wander * (random.f64() - 0.5) * 12f64.sqrt();
            let clocks = Clocks {
                raw: began,
                frequency: self.frequency,
                truth: Stamp::from_parts(self.start + second, 0),
                scale: Timescale {
                    leaps_passed: 0,
                    leap: self.leap,
                },
            };
            pending.extend(self.events_of(second, &clocks, &mut random));
            pending.sort_by_key(|(at, _)| *at);

            let query_at = clocks.raw_after(QUERY_TIME);
            let due = pending.partition_point(|(at, _)| *at <= query_at);
            for (at, event) in pending.drain(..due) {
                keeper.handle(at, &event);
                keeper.tick(at);
            }
            let reading = keeper.tick(query_at).read(query_at);
            answers.push(Answer {
                second,
                error: reading.time.since(clocks.truth_after(QUERY_TIME)),
                reading,
                report: keeper.report(),
            });
        }
        Run {
            answers,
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
        second: i64,
        clocks: &Clocks,
        random: &mut fastrand::Rng,
    ) -> Vec<TimedEvent> {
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
                Script::Upstream(server, error) => {
                    let is_polled = second % server.poll == 1 || INITIAL_BURST.contains(&second);
                    let error = error(second).filter(|_| is_polled);
                    events.extend(server.reply(id, error, clocks, random));
                }
            }
        }
        events
    }
}

/// The raw clock and the true time at the start of one second.
struct Clocks {
    raw: Stamp<Raw>,
    frequency: f64,
    truth: Stamp<Steady>,
    scale: Timescale,
}

impl Clocks {
    fn raw_after(&self, seconds: f64) -> Stamp<Raw> {
        self.raw.plus(seconds * (1.0 + self.frequency))
    }

    fn truth_after(&self, seconds: f64) -> Stamp<Utc> {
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

impl Server {
    /// The sample from an exchange in this second, if the server has an `error` to give.
    fn reply(
        &self,
        id: SourceId,
        error: Option<f64>,
        clocks: &Clocks,
        random: &mut fastrand::Rng,
    ) -> Option<TimedEvent> {
        let after = 0.3 + 0.01 * id.index() as f64;
        let delay = self.delay * (1.0 + 0.2 * random.f64());
        let error = error? + 0.001 * (random.f64() - 0.5);
        let time = clocks.truth_after(after).plus(error);
        let sample = Sample {
            delay,
            interval: self.poll as f64,
            leap_warning: self.leap_warning,
            peer_variables: PeerVariables {
                stratum: self.stratum,
                reference_id: [192, 0, 2, id.index() as u8],
                outranks_us: true,
                ..PeerVariables::default()
            },
            ..Sample::from_reference_clock(clocks.raw_after(after), time, 1e-6)
        };
        let event = Event::Source(id, SourceEvent::Sample(sample));
        Some((clocks.raw_after(after + delay), event))
    }
}
