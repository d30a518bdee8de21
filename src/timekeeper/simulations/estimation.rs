//! How close the served clock stays: adding a source, or losing one, must not make it worse.

use super::signals::*;
use super::upstream::{INTERNET, Path};
use super::world::*;
use crate::simulator::Receiver;
use crate::timekeeper::report::SelectStatus;

const ON_A_PIN: &str = "gps:/dev/ttyS0,pps=/dev/ptp0@0";

/// The script of a receiver with 10 ns of jitter, whose pulses are this many seconds late.
fn precise(seed: u64, late: f64) -> impl Fn(i64) -> Signals {
    let receiver = Receiver {
        jitter: 10e-9,
        seed,
        ..Receiver::plain()
    };
    move |t| delayed(receiver.second(START, t), late)
}

fn steady_world() -> World {
    let mut world = World::new();
    world.wander = 1e-10;
    world
}

fn silent_after(last: i64) -> impl Fn(i64) -> Signals {
    move |t| if t <= last { healthy(t) } else { Vec::new() }
}

#[test]
fn servers_with_asymmetric_paths_do_not_spoil_holdover() {
    let run = World::new()
        .scripted(GPS, silent_after(4000))
        .witnesses()
        .run(5800);
    // The least of the paths' asymmetries would put the clock 1 ms off.
    run.assert_good(15, 200e-6);
    assert_eq!(run.at(5800).reading.stratum, 2);
}

#[test]
fn what_was_learned_of_a_path_is_dropped_when_its_route_changes() {
    let rerouted = |t, random: &mut _| {
        let path = if t < 2500 {
            INTERNET[0]
        } else {
            Path::new(10e-3, 30e-3)
        };
        Some(path.exchange(0.0, random))
    };
    let run = World::new()
        .scripted(GPS, silent_after(2000))
        .scripted_upstream(",maxpoll=6", 1, rerouted)
        .server(",maxpoll=6", INTERNET[1], |_| 0.0)
        .server(",maxpoll=6", INTERNET[2], |_| 0.0)
        .run(6000);
    run.assert_good(15, 500e-6);
}

#[test]
fn a_congested_link_hardly_moves_the_clock() {
    let mut world = World::new();
    for one_way in [6e-3, 12e-3, 20e-3] {
        world = world.scripted_upstream("", 1, move |t, random| {
            let mut path = Path::new(one_way, one_way);
            if t > 4000 {
                path.back_queue = 20e-3;
            }
            Some(path.exchange(0.0, random))
        });
    }
    // Taken at face value, the congested samples are 10 ms off.
    world.run(5800).assert_good(1000, 0.6e-3);
}

#[test]
fn a_change_of_frequency_is_followed_within_a_poll_or_two() {
    let lan = Path {
        outward_queue: 20e-6,
        back_queue: 20e-6,
        ..Path::new(100e-6, 100e-6)
    };
    let mut world = World::new();
    world.frequency_step = (4000, 2e-6);
    for _ in 0..3 {
        world = world.server(",minpoll=8,maxpoll=8", lan, |_| 0.0);
    }
    // One poll interval at 2 ppm is 0.5 ms.
    world.run(6000).assert_good(2000, 1e-3);
}

#[test]
fn a_worse_receiver_that_speaks_first_does_not_capture_the_clock() {
    let spare = |t| {
        let pulses = delayed(pulses_of(healthy(t)), 8e-6);
        [pulses, delayed(sentences_of(healthy(t)), -0.05)].concat()
    };
    let alone = steady_world().scripted(ON_A_PIN, precise(1, 0.0));
    let with_spare = steady_world()
        .scripted(ON_A_PIN, precise(1, 0.0))
        .scripted(GPS, spare);
    let run = with_spare.run(1200);
    assert_eq!(run.status(1200, 0), SelectStatus::Selected);
    assert!(run.bound(1200) < 20e-6);
    let [alone, with_spare] = [alone.run(1200), run].map(|run| run.rms_error(600));
    assert!(with_spare < 1.2 * alone, "{with_spare:e} against {alone:e}");
}

#[test]
fn the_clock_stays_between_twin_receivers() {
    let run = steady_world()
        .scripted(ON_A_PIN, precise(1, 0.0))
        .scripted(ON_A_PIN, precise(2, 200e-9))
        .run(1200);
    for answer in &run.answers[300..] {
        assert!(
            (-150e-9..-50e-9).contains(&answer.error),
            "{:e}",
            answer.error
        );
    }
}

#[test]
fn a_burst_of_late_pulses_moves_the_clock_no_further_than_they_were_late() {
    for seed in 0..4 {
        let mut world = World::new();
        world.seed = seed;
        let late = |t| {
            delayed(
                healthy(t),
                if (500..504).contains(&t) { 15e-6 } else { 0.0 },
            )
        };
        // The pulses also have 1 us of jitter.
        let peak = world.scripted(GPS, late).run(600).peak_error(400);
        assert!(peak < 18e-6, "{peak:e}");
    }
}

#[test]
fn the_last_pulses_before_a_loss_do_not_set_the_holdover_rate() {
    let error_after_loss = |slide: f64| {
        let script = move |t| delayed(silent_after(2000)(t), slide * (t - 1990).max(0) as f64);
        steady_world()
            .scripted(GPS, script)
            .run(3000)
            .peak_error(2900)
    };
    // The slide's own rate would leave the clock 1 ms off.
    assert!(error_after_loss(1e-6) < error_after_loss(0.0) + 10e-6);
}

#[test]
fn a_change_of_frequency_some_minutes_before_a_loss_does_set_it() {
    let mut world = steady_world().scripted(GPS, silent_after(3000));
    world.frequency_step = (2600, 1e-6);
    // The old frequency would leave the clock 1 ms off.
    assert!(world.run(4000).peak_error(3000) < 50e-6);
}

#[test]
fn a_lost_receiver_leaves_no_error_behind_while_another_is_as_good() {
    let slides = |t: i64| delayed(silent_after(600)(t), 0.1e-6 * (t - 300).max(0) as f64);
    let run = World::new()
        .scripted(GPS, slides)
        .scripted(GPS, healthy)
        .run(900);
    assert!(run.peak_error(700) < 2e-6);
}

#[test]
fn the_likely_error_is_near_the_real_one_and_far_inside_the_bound() {
    let run = World::new().scripted(GPS, silent_after(2000)).run(3000);
    for second in [2000, 3000] {
        let answer = run.at(second);
        let likely = answer.report.clock.likely_error.unwrap();
        assert!(
            answer.error.abs() < 4.0 * likely,
            "{likely:e} at {second} s"
        );
        assert!(likely < run.bound(second) / 3.0, "{likely:e} at {second} s");
    }
}
