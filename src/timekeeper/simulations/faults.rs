//! Random mixes of faults, under which the bound must hold.

use std::ops::Range;

use proptest::prelude::*;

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
    /// One pulse in five is this late.
    LatePulses(f64),
    StrayEdges,
    LateSentences,
    Garbled,
    /// These two last less than it takes to be followed.
    LabelsJump(i64),
    PulsesJump(f64),
}

type Spell = (Range<i64>, Fault);

fn any_fault() -> impl Strategy<Value = Spell> {
    let lasting = prop_oneof![
        Just(Fault::Silence),
        Just(Fault::NoPulses),
        Just(Fault::NoSentences),
        (-5e-6..5e-6).prop_map(Fault::Coasting),
        prop_oneof![20e-6..300e-6, 1e-3..0.9].prop_map(Fault::LatePulses),
        Just(Fault::StrayEdges),
        Just(Fault::LateSentences),
        Just(Fault::Garbled),
    ];
    (0..SECONDS, 1i64..250, lasting)
        .prop_map(|(start, length, fault)| (start..start + length, fault))
}

/// A lone receiver can reveal a jump only against a clock that it has set well, so these come
/// after a quiet spell.
fn any_jump() -> impl Strategy<Value = Spell> {
    let labels = (
        1i64..250,
        prop_oneof![-5i64..5, -90_000i64..90_000].prop_map(Fault::LabelsJump),
    );
    (
        100..SECONDS,
        prop_oneof![
            labels,
            (1i64..25, (0.002..0.09).prop_map(Fault::PulsesJump))
        ],
    )
        .prop_map(|(start, (length, fault))| (start..start + length, fault))
}

fn any_receiver() -> impl Strategy<Value = Receiver> {
    let format = prop::sample::select(&[Format::Nmea, Format::Ubx, Format::Mixed][..]);
    (
        format,
        0.03..0.9,
        prop_oneof![0.0..2e-6, 0.0..100e-6],
        prop::option::of(0.02..0.4),
        any::<u64>(),
    )
        .prop_map(|(format, latency, jitter, width, seed)| Receiver {
            format,
            latency,
            jitter,
            width,
            seed,
            ..Receiver::demo()
        })
}

fn afflicted(receiver: Receiver, faults: Vec<Spell>) -> impl FnMut(i64) -> Signals {
    let (mut random, blind) = (
        fastrand::Rng::with_seed(receiver.seed),
        Receiver {
            outage: vec![(0.0, 1e9)],
            ..receiver.clone()
        },
    );
    move |t| {
        let split = |signals: Signals| {
            signals
                .into_iter()
                .partition::<Signals, _>(|(_, signal)| *signal == Signal::Edge)
        };
        let (mut edges, mut sentences) = split(receiver.second(START, t));
        let delay =
            |signals: &mut Signals, by: f64| signals.iter_mut().for_each(|(at, _)| *at += by);
        let mut active: Vec<_> = faults
            .iter()
            .filter(|(span, _)| span.contains(&t))
            .collect();
        // Coasting comes last, so that nothing gives its drifting pulses a valid label.
        active.sort_by_key(|(_, fault)| matches!(fault, Fault::Coasting(_)));
        for (span, fault) in active {
            match *fault {
                Fault::Silence => return Vec::new(),
                Fault::NoPulses => edges.clear(),
                Fault::NoSentences => sentences.clear(),
                Fault::Coasting(rate) => {
                    sentences = blind.second(START, t);
                    delay(&mut edges, rate * (t - span.start) as f64);
                }
                Fault::LatePulses(by) if t % 5 == 0 => delay(&mut edges, by),
                Fault::StrayEdges if random.bool() => {
                    edges.push((random.f64() * 0.98 + 0.01, Signal::Edge))
                }
                Fault::LateSentences if t % 4 == 0 => {
                    delay(&mut sentences, 0.1 + random.f64() * 0.5)
                }
                Fault::Garbled => sentences.iter_mut().for_each(|(_, signal)| {
                    if let Signal::Bytes(bytes) = signal {
                        let at = random.usize(..bytes.len());
                        bytes[at] = random.u8(..);
                    }
                }),
                Fault::LabelsJump(by) => sentences = split(receiver.second(START + by, t)).1,
                Fault::PulsesJump(by) => delay(&mut edges, -by),
                _ => {}
            }
        }
        [edges, sentences].concat()
    }
}

fn world(is_ntp: bool, frequency: f64, wander: f64, seed: u64) -> World {
    let world = World::new()
        .change(|world| (world.frequency, world.wander, world.seed) = (frequency, wander, seed));
    world.set(if is_ntp {
        "clock.discipline=ntp"
    } else {
        "clock.discipline=kalman"
    })
}

#[test]
fn the_bound_holds_for_a_lone_receiver() {
    let faults = (
        prop::collection::vec(any_fault(), 0..6),
        prop::option::of(any_jump()),
    );
    let oscillator = (any::<bool>(), -200e-6..200e-6, 0.0..50e-9, any::<u64>());
    let property = |(receiver, (mut faults, jump), (is_ntp, frequency, wander, seed)): (
        _,
        (Vec<Spell>, Option<Spell>),
        _,
    )| {
        if let Some((span, fault)) = jump {
            faults.retain(|(other, _)| other.end < span.start - 40 || other.start > span.end + 20);
            faults.push((span, fault));
        }
        prop_assert_eq!(
            world(is_ntp, frequency, wander, seed)
                .with(GPS, afflicted(receiver, faults))
                .run(SECONDS)
                .breach(0),
            None
        );
        Ok(())
    };
    seeded(150)
        .run(&(any_receiver(), faults, oscillator), property)
        .unwrap();
}

#[test]
fn the_bound_holds_while_one_of_several_sources_lies_for_good() {
    let lie = (
        0..SECONDS,
        prop_oneof![
            (-90_000i64..90_000).prop_map(Fault::LabelsJump),
            (-0.1..0.1).prop_map(Fault::PulsesJump)
        ],
    );
    let flaky = (any_receiver(), prop::collection::vec(any_fault(), 0..4));
    let property = |(liar, (from, lie), (flaky, faults), honest, is_ntp, seed): (
        _,
        (i64, Fault),
        (_, _),
        [Receiver; 2],
        _,
        _,
    )| {
        let world = world(is_ntp, 30e-6, 5e-9, seed)
            .with(GPS, afflicted(liar, vec![(from..SECONDS + 1, lie)]))
            .with(GPS, afflicted(flaky, faults));
        let run = honest
            .into_iter()
            .fold(world, |world, receiver| world.playing(GPS, receiver))
            .run(SECONDS);
        prop_assert_eq!(run.breach(0), None);
        prop_assert!(run.at(SECONDS).reading.is_synchronised());
        Ok(())
    };
    seeded(40)
        .run(
            &(
                any_receiver(),
                lie,
                flaky,
                [any_receiver(), any_receiver()],
                any::<bool>(),
                any::<u64>(),
            ),
            property,
        )
        .unwrap();
}
