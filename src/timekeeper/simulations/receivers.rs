//! Each kind of receiver on its own, and each discipline.

use super::run::Run;
use super::signals::*;
use super::world::*;
use crate::simulator::{Format, Receiver};
use crate::time::Stamp;
use crate::timekeeper::Event;
use crate::timekeeper::report::State;

fn run_alone(spec: &str, receiver: Receiver, seconds: i64) -> Run {
    World::new().receiver(spec, receiver).run(seconds)
}

#[test]
fn every_timecode_with_a_pulse_locks_within_15_s() {
    let spectracom: &str = &format!("{SPECTRACOM},year=2030");
    for (spec, format, hz) in [
        (GPS, Format::Nmea, 1),
        (GPS, Format::Nmea, 10),
        (GPS, Format::Ubx, 5),
        (GPS, Format::Mixed, 1),
        (spectracom, Format::Spectracom0, 1),
        (spectracom, Format::Spectracom1, 1),
        (spectracom, Format::Spectracom2, 1),
    ] {
        for latency in [0.02, 0.15, 0.6, 0.97] {
            let run = run_alone(
                spec,
                Receiver {
                    hz,
                    latency,
                    ..speaking(format)
                },
                60,
            );
            run.assert_good(15, 10e-6);
            assert!(run.bound(60) < 100e-6);
        }
    }
}

#[test]
fn without_a_pulse_the_bound_is_wide_and_true() {
    let with_latency = |latency| Receiver {
        latency,
        ..Receiver::plain()
    };
    for latency in [0.02, 0.5, 0.99] {
        let run = run_alone("gps:/dev/ttyS0", with_latency(latency), 100);
        run.assert_good(15, 0.8);
        assert!((0.75..1.0).contains(&run.bound(100)));
    }
    run_alone("gps:/dev/ttyS0,delay=0.4", with_latency(0.4), 100).assert_good(15, 1e-3);
    run_alone("spectracom:/dev/ttyS0", speaking(Format::Spectracom2), 100).assert_good(15, 0.04);
}

#[test]
fn a_pulse_that_is_connected_late_takes_over_from_the_timecode() {
    let script = |t| match t {
        ..=60 => sentences_of(healthy(t)),
        _ => healthy(t),
    };
    let run = World::new().scripted(GPS, script).run(400);
    assert_eq!(run.breach(0), None);
    assert!(run.at(15).reading.is_synchronised());
    assert!(run.problem(50).contains("no usable pulse"));
    assert!(run.bound(50) > 0.75);
    assert!(run.has_notice("stepped"));
    run.assert_close(75, 10e-6);
}

#[test]
fn a_square_pulse_is_not_trusted_without_a_hint() {
    let square = Receiver {
        width: Some(0.5),
        latency: 0.6,
        ..Receiver::plain()
    };
    let run = run_alone(GPS, square.clone(), 60);
    run.assert_good(15, 0.51);
    assert!(run.bound(60) > 0.5);

    run_alone(&format!("{GPS},sentence_delay=0.6"), square, 60).assert_good(15, 10e-6);

    let on_time_timecode = Receiver {
        width: Some(0.5),
        ..speaking(Format::Spectracom2)
    };
    run_alone(SPECTRACOM, on_time_timecode, 60).assert_good(15, 10e-6);
}

#[test]
fn delay_and_the_sawtooth_are_taken_out() {
    // Both runs have the same pulses, with their sawtooth. Only UBX carries the correction.
    let jitter_with = |format| {
        let pulser = Receiver {
            jitter: 0.0,
            ..speaking(Format::Ubx)
        };
        let talker = speaking(format);
        let script = move |t| {
            let pulses = delayed(pulses_of(pulser.second(START, t)), 300e-6);
            [pulses, sentences_of(talker.second(START, t))].concat()
        };
        let run = World::new()
            .scripted(&format!("{GPS},delay=300us"), script)
            .run(400);
        run.assert_good(15, 1e-7);
        run.at(400).report.clock.jitter
    };
    assert!(jitter_with(Format::Ubx) < 0.3 * jitter_with(Format::Nmea));
}

#[test]
fn wwvb_is_read_through_errors_from_either_edge_and_noise_is_not() {
    for (bit_errors, locked_by, seed) in [
        (0.0, 300, 1),
        (0.01, 500, 2),
        (0.05, 900, 3),
        (0.05, 900, 4),
    ] {
        let receiver = Receiver {
            bit_errors,
            jitter: 0.003,
            seed,
            ..speaking(Format::Wwvb)
        };
        // An inverted output gives the same edges, and differs only in which of them comes first.
        let is_inverted = seed % 2 == 0;
        let script = move |t| match t {
            1 if is_inverted => without_leading_edge(receiver.second(START, t)),
            _ => receiver.second(START, t),
        };
        let run = World::new().scripted(WWVB, script).run(2400);
        run.assert_good(locked_by, 0.02);
        assert_eq!(&run.at(2400).reading.reference_id, b"WWVB");
    }
    let noise = Receiver {
        bit_errors: 0.6,
        ..speaking(Format::Wwvb)
    };
    assert!(!run_alone(WWVB, noise, 2400).was_ever_synchronised());
}

#[test]
fn both_disciplines_settle_in_time_and_never_run_backwards() {
    for discipline in DISCIPLINES {
        for (saved_frequency, deadline) in [(Some(-100.5e-6), 300), (None, 600)] {
            let mut world = World::new().set(discipline).scripted(GPS, healthy);
            world.frequency = 100e-6;
            if let Some(frequency) = saved_frequency {
                world = world.event(1, Event::Frequency(frequency));
            }
            let run = world.run(1500);
            run.assert_good(deadline, 0.5e-3);
            for second in 16..1500 {
                assert!(run.at(second).reading.time < run.at(second + 1).reading.time);
            }
            assert!(run.at(1500).report.clock.allan_deviation.len() >= 8);
        }
    }
}

#[test]
fn the_hosts_clock_moves_nothing_and_a_suspension_voids_the_lock() {
    let run = World::new()
        .event(50, Event::System(Stamp::from_parts(START + 3600, 0)))
        .event(100, Event::Resumed)
        .scripted(GPS, healthy)
        .run(130);
    run.assert_good(115, 10e-6);
    assert!(run.at(60).error.abs() < 5e-6);
    assert_eq!(run.state(100), State::Acquiring);
}
