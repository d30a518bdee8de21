//! Each kind of receiver, and each discipline.

use super::world::*;
use crate::simulator::{Format, Signal};
use crate::time::Stamp;
use crate::timekeeper::Event;
use crate::timekeeper::report::State;

#[test]
fn every_timecode_with_a_pulse_locks_within_15_s() {
    let spectracom = "spectracom:/dev/ttyS0,pps=/dev/pps0,year=2030";
    let gps = [
        (Format::Nmea, 1),
        (Format::Nmea, 10),
        (Format::Ubx, 5),
        (Format::Mixed, 1),
    ]
    .map(|(format, hz)| (GPS, format, hz));
    let others = [
        Format::Spectracom0,
        Format::Spectracom1,
        Format::Spectracom2,
    ]
    .map(|format| (spectracom, format, 1));
    for (spec, format, hz) in gps.into_iter().chain(others) {
        for latency in [0.02, 0.15, 0.6, 0.97] {
            let run = World::new()
                .playing(
                    spec,
                    sim(|sim| (sim.format, sim.hz, sim.latency) = (format, hz, latency)),
                )
                .run(60);
            assert!(run.assert_good(15, 10e-6).at(60).reading.bound() < 100e-6);
        }
    }
}

#[test]
fn without_a_pulse_the_bound_is_wide_and_true() {
    for latency in [0.02, 0.5, 0.99] {
        let run = World::new()
            .playing("gps:/dev/ttyS0", sim(|sim| sim.latency = latency))
            .run(100);
        assert!((0.75..1.0).contains(&run.assert_good(15, 0.8).at(100).reading.bound()));
    }
    World::new()
        .playing("gps:/dev/ttyS0,delay=0.4", sim(|sim| sim.latency = 0.4))
        .run(100)
        .assert_good(15, 1e-3);
    World::new()
        .playing(
            "spectracom:/dev/ttyS0",
            sim(|sim| sim.format = Format::Spectracom2),
        )
        .run(100)
        .assert_good(15, 0.04);
}

#[test]
fn a_pulse_that_is_connected_late_takes_over_from_the_timecode() {
    let run = World::new()
        .with(GPS, |t| {
            healthy(t)
                .into_iter()
                .filter(|(_, signal)| t > 60 || *signal != Signal::Edge)
                .collect()
        })
        .run(400);
    assert!(
        run.at(50).report.sources[0]
            .problem
            .as_ref()
            .unwrap()
            .contains("no usable pulse")
            && run.at(50).reading.bound() > 0.75
    );
    assert!(
        run.breach(0).is_none()
            && run.at(15).reading.is_synchronised()
            && run.has_notice("stepped")
    );
    run.assert_close(75, 10e-6);
}

#[test]
fn a_square_pulse_is_not_trusted_without_a_hint() {
    let square = || sim(|sim| (sim.width, sim.latency) = (Some(0.5), 0.6));
    assert!(
        World::new()
            .playing(GPS, square())
            .run(60)
            .assert_good(15, 0.51)
            .at(60)
            .reading
            .bound()
            > 0.5
    );
    World::new()
        .playing(&format!("{GPS},sentence_delay=0.6"), square())
        .run(60)
        .assert_good(15, 10e-6);
    let on_time = sim(|sim| (sim.width, sim.format) = (Some(0.5), Format::Spectracom2));
    World::new()
        .playing("spectracom:/dev/ttyS0,pps=/dev/pps0", on_time)
        .run(60)
        .assert_good(15, 10e-6);
}

#[test]
fn delay_and_the_sawtooth_are_taken_out() {
    let jitter = |format| {
        let receiver = sim(|sim| (sim.format, sim.jitter) = (Format::Ubx, 0.0));
        let script = move |t| {
            let sentences = sim(|sim| sim.format = format)
                .second(START, t)
                .into_iter()
                .filter(|(_, signal)| *signal != Signal::Edge);
            receiver
                .second(START, t)
                .into_iter()
                .filter(|(_, signal)| *signal == Signal::Edge)
                .map(|(at, edge)| (at + 300e-6, edge))
                .chain(sentences)
                .collect()
        };
        let run = World::new()
            .with(&format!("{GPS},delay=300us"), script)
            .run(400);
        run.assert_good(15, 1e-7).at(400).report.clock.jitter
    };
    assert!(jitter(Format::Ubx) < 0.3 * jitter(Format::Nmea));
}

#[test]
fn wwvb_is_read_through_errors_from_either_edge_and_noise_is_not() {
    for (bit_errors, locked_by, seed) in [
        (0.0, 300, 1),
        (0.01, 500, 2),
        (0.05, 900, 3),
        (0.05, 900, 4),
    ] {
        let receiver = sim(|sim| {
            (sim.format, sim.bit_errors, sim.jitter, sim.seed) =
                (Format::Wwvb, bit_errors, 0.003, seed)
        });
        // An inverted output gives the same edges; what differs is which of them comes first.
        let script = move |t| {
            receiver
                .second(START, t)
                .into_iter()
                .filter(|(at, _)| t > 1 || seed % 2 == 1 || *at > 0.1)
                .collect()
        };
        let run = World::new().with("wwvb:/dev/pps0", script).run(2400);
        assert_eq!(
            &run.assert_good(locked_by, 0.02)
                .at(2400)
                .reading
                .reference_id,
            b"WWVB"
        );
    }
    let run = World::new()
        .playing(
            "wwvb:/dev/pps0",
            sim(|sim| (sim.format, sim.bit_errors) = (Format::Wwvb, 0.6)),
        )
        .run(2400);
    assert!(
        run.answers
            .iter()
            .all(|answer| !answer.reading.is_synchronised())
    );
}

#[test]
fn both_disciplines_settle_in_time_and_never_run_backwards() {
    for discipline in ["clock.discipline=kalman", "clock.discipline=ntp"] {
        for (saved, deadline) in [(Some(-100.5e-6), 300), (None, 600)] {
            let world = World::new().set(discipline).change(|world| {
                (world.frequency, world.events) = (
                    100e-6,
                    saved
                        .map(|saved| (1, Event::Frequency(saved)))
                        .into_iter()
                        .collect(),
                )
            });
            let run = world.with(GPS, healthy).run(1500);
            run.assert_good(deadline, 0.5e-3);
            assert!(
                run.answers[15..]
                    .windows(2)
                    .all(|pair| pair[0].reading.time < pair[1].reading.time)
            );
            assert!(run.at(1500).report.clock.allan_deviation.len() >= 8);
        }
    }
}

#[test]
fn the_hosts_clock_moves_nothing_and_a_suspension_voids_the_lock() {
    let events = vec![
        (50, Event::System(Stamp::from_parts(START + 3600, 0))),
        (100, Event::Resumed),
    ];
    let run = World::new()
        .change(|world| world.events = events)
        .with(GPS, healthy)
        .run(130);
    assert!(
        run.assert_good(115, 10e-6).at(60).error.abs() < 5e-6 && run.state(100) == State::Acquiring
    );
}
