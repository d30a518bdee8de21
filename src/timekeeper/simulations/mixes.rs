//! Property test: the error bound must hold for the mixes of sources that the manual promises.

use std::ops::Range;

use proptest::prelude::*;

use super::calendar::{before_leap, with_leap_file};
use super::faults::{Episode, any_discipline, any_fault, any_receiver, faulty};
use super::run::Run;
use super::upstream::{Exchange, Path, smear_error};
use super::world::*;
use crate::simulator::Receiver;
use crate::testing::seeded;

const SECONDS: i64 = 3000;
/// Every server has answered by this second, and none lies before it.
const SETTLED: i64 = 300;
/// The seconds that a receiver takes to name its pulses again after a pause.
const RELABELLING: i64 = 10;

#[derive(Clone, Debug)]
struct MixedServer {
    path: Path,
    polls: (i8, i8),
    /// The server does not answer before this second, which staggers the polls.
    first_answer: i64,
    /// When the way back is congested, and the mean time in its queue then.
    congestion: (Range<i64>, f64),
    /// When the route changes, and to what.
    new_route: (i64, Path),
    smears: bool,
    /// When the server lies, and by how many seconds.
    lie: Option<(Range<i64>, f64)>,
}

#[derive(Clone, Debug)]
struct Mix {
    discipline: &'static str,
    frequency: f64,
    wander: f64,
    seed: u64,
    receivers: Vec<(Receiver, Vec<Episode>)>,
    servers: Vec<MixedServer>,
    pause: Range<i64>,
    /// The sign of a leap second, and the second of the run at which it comes.
    leap: Option<(i64, i64)>,
}

fn any_span(starts: Range<i64>, lengths: Range<i64>) -> impl Strategy<Value = Range<i64>> {
    (starts, lengths).prop_map(|(start, length)| start..start + length)
}

/// From a LAN to the other side of the world, with any asymmetry.
fn any_path() -> impl Strategy<Value = Path> {
    (-3.7..-0.5, 0.05..0.95, 0.001..0.1).prop_map(|(log_delay, outward_share, queue_share)| {
        let delay = 10f64.powf(log_delay);
        Path {
            outward: delay * outward_share,
            back: delay * (1.0 - outward_share),
            outward_queue: delay * queue_share,
            back_queue: delay * queue_share,
        }
    })
}

fn any_server() -> impl Strategy<Value = MixedServer> {
    let polls = (4i8..=10, 4i8..=10).prop_map(|(a, b)| (a.min(b), a.max(b)));
    let congestion = (any_span(0..2 * SECONDS, 1..1500), 0.001..0.05);
    let new_route = (0..2 * SECONDS, any_path());
    let smears = prop::bool::weighted(0.4);
    (any_path(), polls, 0i64..8, congestion, new_route, smears).prop_map(
        |(path, polls, first_answer, congestion, new_route, smears)| MixedServer {
            path,
            polls,
            first_answer,
            congestion,
            new_route,
            smears,
            lie: None,
        },
    )
}

fn any_lie() -> impl Strategy<Value = (Range<i64>, f64)> {
    let size = (-3.0..4.0, any::<bool>())
        .prop_map(|(log, is_ahead)| 10f64.powf(log) * if is_ahead { 1.0 } else { -1.0 });
    (any_span(SETTLED..SECONDS, 1..SECONDS), size)
}

/// Fewer servers lie than do not. The liars all tell the same lie, which is the hardest case.
fn any_mix() -> impl Strategy<Value = Mix> {
    let oscillator = (any_discipline(), -100e-6..100e-6, 0.0..20e-9, any::<u64>());
    let receiver = (any_receiver(), prop::collection::vec(any_fault(), 0..3));
    let receivers = prop::collection::vec(receiver, 0..=3);
    let servers = prop::collection::vec(any_server(), 1..=5);
    let pause = prop_oneof![2 => Just(0..0), 1 => any_span(1300..SECONDS - 200, 3..200)];
    let leap = prop::option::weighted(0.3, (prop_oneof![Just(1), Just(-1)], -500..SECONDS + 500));
    let lies = (0usize..=2, any_lie());
    (oscillator, receivers, servers, pause, leap, lies).prop_map(
        |(oscillator, receivers, mut servers, pause, leap, (liars, (when, size)))| {
            let (discipline, frequency, wander, seed) = oscillator;
            // A lie shows only against a source that is precise enough to contradict it.
            let has_sound_receiver = receivers.iter().any(|(_, faults)| faults.is_empty());
            let size = if has_sound_receiver && pause.is_empty() {
                size
            } else {
                size + 3f64.copysign(size)
            };
            let liars = liars.min((servers.len() - 1) / 2);
            for server in &mut servers[..liars] {
                server.lie = Some((when.clone(), size));
            }
            Mix {
                discipline,
                frequency,
                wander,
                seed,
                receivers,
                servers,
                pause,
                leap: leap.filter(|(_, second)| *second > 0),
            }
        },
    )
}

impl MixedServer {
    fn exchange(
        &self,
        second: i64,
        leap: Option<(i64, i64)>,
        random: &mut fastrand::Rng,
    ) -> Option<Exchange> {
        let (reroutes_at, new_path) = self.new_route;
        let mut path = if second >= reroutes_at {
            new_path
        } else {
            self.path
        };
        let (congested, queue) = &self.congestion;
        if congested.contains(&second) {
            path.back_queue = *queue;
        }
        let mut exchange = path.exchange(0.0, random);
        match leap {
            Some((sign, at)) if self.smears => exchange.error = smear_error(sign, second - at),
            Some((sign, at)) if second < at => exchange.leap_warning = sign as i8,
            _ => {}
        }
        if let Some((when, size)) = &self.lie
            && when.contains(&second)
        {
            exchange.error += size;
        }
        (second >= self.first_answer).then_some(exchange)
    }
}

/// The bound is of elapsed time. While it reaches across a leap second, the served time and the
/// true time can be on opposite sides, and their Unix times then differ by one second more or less.
fn leave_out_leap_second(run: &mut Run, leap_second: i64) {
    for answer in &mut run.answers {
        if (answer.second - leap_second).abs() as f64 <= answer.reading.root_distance() + 2.0 {
            answer.error = answer.error.abs().min((answer.error.abs() - 1.0).abs());
        }
    }
}

impl Mix {
    fn run(&self) -> Run {
        let leap = self.leap;
        let mut world = match leap {
            Some((sign, second)) => with_leap_file(before_leap(sign, second)),
            None => World::new(),
        };
        world = world.set(self.discipline);
        world.frequency = self.frequency;
        world.wander = self.wander;
        world.seed = self.seed;
        world.pause = self.pause.clone();
        for server in self.servers.clone() {
            let options = format!(",minpoll={},maxpoll={}", server.polls.0, server.polls.1);
            world = world.scripted_upstream(&options, 1, move |second, random| {
                server.exchange(second, leap, random)
            });
        }
        for (mut receiver, episodes) in self.receivers.clone() {
            receiver.leap = leap.map(|(sign, _)| sign);
            let script = faulty(world.start, receiver, episodes);
            world = world.scripted(GPS, script);
        }
        let mut run = world.run(SECONDS);
        if let Some((_, second)) = leap {
            leave_out_leap_second(&mut run, second);
        }
        run
    }

    /// Nothing can know of a pause until a source that is right has been heard again. The
    /// receivers' faults are over by the time of the pause.
    fn seconds_unaware_of_pause(&self, run: &Run) -> Range<i64> {
        if self.pause.is_empty() {
            return 0..0;
        }
        let mut heard = SECONDS + 1;
        if !self.receivers.is_empty() {
            heard = self.pause.end + RELABELLING;
        }
        for (server, polls) in self.servers.iter().zip(&run.polls) {
            let is_by_leap = |second: i64| self.leap.is_some_and(|(_, at)| (second - at).abs() < 4);
            let is_after_pause =
                |second: &&i64| **second >= self.pause.end && !is_by_leap(**second);
            if let Some(second) = polls.answered.iter().find(is_after_pause)
                && server.lie.is_none()
            {
                heard = heard.min(second + 1);
            }
        }
        self.pause.start..heard
    }
}

#[test]
fn the_bound_holds_for_any_mix_of_receivers_and_servers() {
    let result = seeded(60).run(&any_mix(), |mix| {
        let run = mix.run();
        prop_assert_eq!(run.breach_outside(mix.seconds_unaware_of_pause(&run)), None);
        Ok(())
    });
    result.unwrap();
}
