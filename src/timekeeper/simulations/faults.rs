//! Property tests: the error bound must hold under random mixes of receiver faults.

use std::ops::Range;

use proptest::prelude::*;

use super::signals::*;
use super::world::*;
use crate::simulator::{Format, Receiver, Signal};
use crate::testing::seeded;

const SECONDS: i64 = 900;

#[derive(Clone, Debug)]
enum Fault {
    Silence,
    NoPulses,
    NoSentences,
    /// The fix is lost, and the pulses go on, drifting at this rate.
    Coasting(f64),
    /// One pulse in five is this many seconds late.
    LatePulses(f64),
    StrayEdges,
    LateSentences,
    /// One byte of each burst of sentences is random.
    Garbled,
    /// The sentences name a time that is this many seconds ahead.
    LabelsJump(i64),
    /// The pulses come this many seconds early.
    PulsesJump(f64),
}

/// A fault, and the seconds of the run in which it is present.
#[derive(Clone, Debug)]
pub struct Episode {
    seconds: Range<i64>,
    fault: Fault,
}

impl Episode {
    fn new(start: i64, length: i64, fault: Fault) -> Self {
        Self {
            seconds: start..start + length,
            fault,
        }
    }
}

pub fn any_fault() -> impl Strategy<Value = Episode> {
    let fault = prop_oneof![
        Just(Fault::Silence),
        Just(Fault::NoPulses),
        Just(Fault::NoSentences),
        (-5e-6..5e-6).prop_map(Fault::Coasting),
        prop_oneof![20e-6..300e-6, 1e-3..0.9].prop_map(Fault::LatePulses),
        Just(Fault::StrayEdges),
        Just(Fault::LateSentences),
        Just(Fault::Garbled),
    ];
    (0..SECONDS, 1i64..250, fault)
        .prop_map(|(start, length, fault)| Episode::new(start, length, fault))
}

/// A jump that ends before the timekeeper would follow it. A lone receiver's jump shows only
/// against a clock that it has already set well, so none comes early in the run.
fn any_jump() -> impl Strategy<Value = Episode> {
    let label_jump = prop_oneof![-5i64..5, -90_000i64..90_000].prop_map(Fault::LabelsJump);
    let pulse_jump = (0.002..0.09).prop_map(Fault::PulsesJump);
    let length_and_jump = prop_oneof![(1i64..250, label_jump), (1i64..25, pulse_jump)];
    (100..SECONDS, length_and_jump)
        .prop_map(|(start, (length, fault))| Episode::new(start, length, fault))
}

/// Several faults, and perhaps one jump, which the faults keep clear of.
fn any_faults_and_jump() -> impl Strategy<Value = Vec<Episode>> {
    let faults = prop::collection::vec(any_fault(), 0..6);
    (faults, prop::option::of(any_jump())).prop_map(|(mut episodes, jump)| {
        if let Some(jump) = jump {
            let Range { start, end } = jump.seconds;
            episodes
                .retain(|other| other.seconds.end < start - 40 || other.seconds.start > end + 20);
            episodes.push(jump);
        }
        episodes
    })
}

/// A jump that lasts to the end of the run.
fn any_lasting_jump() -> impl Strategy<Value = Episode> {
    let jump = prop_oneof![
        (-90_000i64..90_000).prop_map(Fault::LabelsJump),
        (-0.1..0.1).prop_map(Fault::PulsesJump)
    ];
    (0..SECONDS, jump).prop_map(|(start, fault)| Episode {
        seconds: start..SECONDS + 1,
        fault,
    })
}

pub fn any_receiver() -> impl Strategy<Value = Receiver> {
    let format = prop::sample::select(&[Format::Nmea, Format::Ubx, Format::Mixed][..]);
    let latency = 0.03..0.9;
    let jitter = prop_oneof![0.0..2e-6, 0.0..100e-6];
    let width = prop::option::of(0.02..0.4);
    (format, latency, jitter, width, any::<u64>()).prop_map(
        |(format, latency, jitter, width, seed)| Receiver {
            format,
            latency,
            jitter,
            width,
            seed,
            ..Receiver::plain()
        },
    )
}

pub fn any_discipline() -> impl Strategy<Value = &'static str> {
    any::<bool>().prop_map(|is_second| DISCIPLINES[usize::from(is_second)])
}

/// The script of a receiver that suffers these episodes, in a run from the Unix time `start`.
pub fn faulty(
    start: i64,
    receiver: Receiver,
    mut episodes: Vec<Episode>,
) -> impl FnMut(i64) -> Signals {
    let mut random = fastrand::Rng::with_seed(receiver.seed);
    let without_fix = Receiver {
        outage: vec![(0.0, 1e9)],
        ..receiver.clone()
    };
    // Coasting is applied last, so that nothing gives its drifting pulses a valid label.
    episodes.sort_by_key(|episode| matches!(episode.fault, Fault::Coasting(_)));
    move |t| {
        let signals = receiver.second(start, t);
        let mut pulses = pulses_of(signals.clone());
        let mut sentences = sentences_of(signals);
        for Episode { seconds, fault } in &episodes {
            if !seconds.contains(&t) {
                continue;
            }
            match *fault {
                Fault::Silence => return Vec::new(),
                Fault::NoPulses => pulses.clear(),
                Fault::NoSentences => sentences.clear(),
                Fault::Coasting(rate) => {
                    sentences = without_fix.second(start, t);
                    pulses = delayed(pulses, rate * (t - seconds.start) as f64);
                }
                Fault::LatePulses(by) if t % 5 == 0 => pulses = delayed(pulses, by),
                Fault::StrayEdges if random.bool() => {
                    pulses.push((random.f64() * 0.98 + 0.01, Signal::Edge));
                }
                Fault::LateSentences if t % 4 == 0 => {
                    sentences = delayed(sentences, 0.1 + random.f64() * 0.5);
                }
                Fault::LatePulses(_) | Fault::StrayEdges | Fault::LateSentences => {}
                Fault::Garbled => garble(&mut sentences, &mut random),
                Fault::LabelsJump(by) => sentences = sentences_of(receiver.second(start + by, t)),
                Fault::PulsesJump(by) => pulses = delayed(pulses, -by),
            }
        }
        [pulses, sentences].concat()
    }
}

fn garble(sentences: &mut Signals, random: &mut fastrand::Rng) {
    for (_, signal) in sentences {
        if let Signal::Bytes(bytes) = signal {
            let index = random.usize(..bytes.len());
            bytes[index] = random.u8(..);
        }
    }
}

fn world(discipline: &'static str, frequency: f64, wander: f64, seed: u64) -> World {
    let mut world = World::new().set(discipline);
    world.frequency = frequency;
    world.wander = wander;
    world.seed = seed;
    world
}

#[test]
fn the_bound_holds_for_a_lone_receiver() {
    let oscillator = (any_discipline(), -200e-6..200e-6, 0.0..50e-9, any::<u64>());
    let cases = (any_receiver(), any_faults_and_jump(), oscillator);
    let result = seeded(150).run(&cases, |(receiver, episodes, oscillator)| {
        let (discipline, frequency, wander, seed) = oscillator;
        let run = world(discipline, frequency, wander, seed)
            .scripted(GPS, faulty(START, receiver, episodes))
            .run(SECONDS);
        prop_assert_eq!(run.breach(0), None);
        Ok(())
    });
    result.unwrap();
}

#[test]
fn the_bound_holds_while_one_of_several_sources_is_a_lasting_falseticker() {
    let flaky = (any_receiver(), prop::collection::vec(any_fault(), 0..4));
    let sound = [any_receiver(), any_receiver()];
    let cases = (
        any_receiver(),
        any_lasting_jump(),
        flaky,
        sound,
        any_discipline(),
        any::<u64>(),
    );
    let result = seeded(40).run(&cases, |case| {
        let (falseticker, jump, (flaky, faults), sound, discipline, seed) = case;
        let mut world = world(discipline, 30e-6, 5e-9, seed)
            .scripted(GPS, faulty(START, falseticker, vec![jump]))
            .scripted(GPS, faulty(START, flaky, faults));
        for receiver in sound {
            world = world.receiver(GPS, receiver);
        }
        let run = world.run(SECONDS);
        prop_assert_eq!(run.breach(0), None);
        prop_assert!(run.at(SECONDS).reading.is_synchronised());
        Ok(())
    });
    result.unwrap();
}

/// With this seed, four stray edges fall in phase just before the real pulse returns.
#[test]
fn stray_edges_that_form_a_brief_train_do_not_shut_out_the_real_pulse() {
    let receiver = Receiver {
        latency: 0.03,
        jitter: 1.8256009549352402e-6,
        seed: 286_946_012_895_051_146,
        ..Receiver::plain()
    };
    let episodes = vec![
        Episode::new(12, 50, Fault::NoPulses),
        Episode::new(4, 59, Fault::StrayEdges),
        Episode::new(288, 19, Fault::PulsesJump(0.08482833812987764)),
    ];
    let run = world(DISCIPLINES[1], -0.0001924159429208559, 0.0, 0)
        .scripted(GPS, faulty(START, receiver, episodes))
        .run(400);
    assert_eq!(run.breach(0), None);
    assert!(run.bound(280) < 1e-3);
}
