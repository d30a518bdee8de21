//! Several sources together: falsetickers, failover, backups and orphan mode.

use super::signals::*;
use super::world::*;
use crate::alarm::AlarmKind;
use crate::simulator::Receiver;
use crate::timekeeper::report::{SelectStatus, State};

/// The script of an upstream server that is always right.
fn correct(_: i64) -> Option<f64> {
    Some(0.0)
}

fn three_upstreams(mut world: World, server: Server, error: fn(i64) -> Option<f64>) -> World {
    for _ in 0..3 {
        world = world.custom_upstream("", server, error);
    }
    world
}

/// The script of a receiver whose pulses and sentences are all late by this many seconds.
fn late_by(delay: f64) -> impl Fn(i64) -> Signals {
    move |t| delayed(healthy(t), delay)
}

fn with_outage(start: f64, length: f64) -> Receiver {
    Receiver {
        outage: vec![(start, length)],
        ..Receiver::plain()
    }
}

#[test]
fn a_falseticker_is_outvoted_and_shown_even_if_it_speaks_first() {
    for wrong_from in [0, 100] {
        let falseticker = move |t| relabelled(t, t + 3 * i64::from(t >= wrong_from), 0.1);
        let run = World::new()
            .scripted(GPS, falseticker)
            .scripted(GPS, healthy)
            .scripted(GPS, healthy)
            .run(500);
        run.assert_good(15, 10e-6);
        assert_eq!(run.status(500, 0), SelectStatus::Falseticker);
        assert!(run.has_alarm(500, AlarmKind::Falseticker));

        let world = World::new().scripted(GPS, falseticker);
        let run = three_upstreams(world, NEARBY, correct).run(500);
        run.assert_good(15, 2e-3);
        assert_eq!(run.status(500, 0), SelectStatus::Falseticker);
        assert_eq!(run.at(500).reading.stratum, 2);

        let run = World::new()
            .upstream("", 1, move |t| {
                Some(if t >= wrong_from { 0.5 } else { 0.0 })
            })
            .upstream("", 2, correct)
            .upstream("", 2, correct)
            .run(500);
        run.assert_good(15, 2e-3);
        assert_eq!(run.status(500, 0), SelectStatus::Falseticker);
    }
}

#[test]
fn two_that_disagree_are_not_chosen_between() {
    let run = World::new()
        .scripted(GPS, healthy)
        .upstream("", 1, |_| Some(2.0))
        .run(100);
    assert!(!run.was_ever_synchronised());

    // The source that set the clock was wrong, which shows only when the second one starts.
    let run = World::new()
        .scripted(GPS, |t| relabelled(t, t + 1, 0.15))
        .upstream("", 1, |t| (t > 50).then_some(0.0))
        .run(100);
    assert_eq!(run.breach(65), None);
    assert_eq!(run.state(100), State::Holdover);
}

#[test]
fn an_upstream_takes_over_once_it_is_the_better_clock_and_gives_way_again() {
    for discipline in DISCIPLINES {
        let run = World::new()
            .set(discipline)
            .receiver(GPS, with_outage(700.0, 1000.0))
            .upstream("", 2, |_| Some(0.002))
            .run(2000);
        run.assert_good(15, 4e-3);
        for (second, state, stratum, reference_id) in [
            (600, State::Locked, 1, *b"GPS\0"),
            (800, State::Holdover, 1, *b"GPS\0"),
            (1500, State::Locked, 3, [192, 0, 2, 1]),
            (1750, State::Locked, 1, *b"GPS\0"),
        ] {
            let reading = &run.at(second).reading;
            assert_eq!(run.state(second), state, "at {second} s");
            assert_eq!(reading.stratum, stratum, "at {second} s");
            assert_eq!(reading.reference_id, reference_id, "at {second} s");
        }
        assert!(run.at(800).error.abs() < 50e-6);
        assert!(run.at(1500).reading.root_delay > 0.009);
    }
}

#[test]
fn roles_decide_who_is_followed() {
    let run = World::new()
        .upstream(",watch", 1, |_| Some(9.0))
        .upstream("", 1, correct)
        .upstream(",prefer", 3, correct)
        .run(60);
    run.assert_good(20, 2e-3);
    assert_eq!(run.status(60, 0), SelectStatus::Watched);
    assert_eq!(run.status(60, 1), SelectStatus::Agrees);
    assert_eq!(run.status(60, 2), SelectStatus::Selected);

    let run = World::new()
        .set("orphan.wait=100")
        .upstream("", 1, |t| (t < 50).then_some(0.0))
        .upstream(",backup", 4, correct)
        .run(250);
    run.assert_good(20, 0.01);
    for (second, backup_status, stratum) in [
        (40, SelectStatus::Standby, 2),
        (140, SelectStatus::Standby, 2),
        (250, SelectStatus::Selected, 5),
    ] {
        assert_eq!(run.status(second, 1), backup_status, "at {second} s");
        assert_eq!(run.at(second).reading.stratum, stratum, "at {second} s");
    }
}

#[test]
fn an_orphan_waits_then_leads_then_yields() {
    let run = World::new()
        .set("orphan.stratum=8")
        .set("orphan.wait=50")
        .receiver(GPS, with_outage(30.0, 270.0))
        .upstream("", 8, |t| (t > 150).then_some(0.0))
        .run(330);
    let strata = [20, 70, 120, 200, 330].map(|second| run.at(second).reading.stratum);
    assert_eq!(strata, [1, 1, 8, 9, 1]);
    assert_eq!(run.state(120), State::Orphan);
    assert_eq!(run.breach(0), None);
}

#[test]
fn a_slightly_wrong_falseticker_is_not_readmitted_between_polls() {
    let rarely_polled = Server {
        delay: 0.004,
        poll: 6,
        ..NEARBY
    };
    for error in [0.005, 0.02] {
        let world = World::new().scripted(GPS, late_by(error));
        let run = three_upstreams(world, rarely_polled, correct).run(2000);
        assert_eq!(run.breach(0), None);
        assert_eq!(run.status(2000, 0), SelectStatus::Falseticker);
    }
}

#[test]
fn imprecise_sources_and_preference_do_not_shield_a_falseticker() {
    let mut world = World::new().scripted(GPS, late_by(0.03));
    for delay in [0.08, 0.08, 0.004] {
        world = world.custom_upstream("", Server { delay, ..NEARBY }, correct);
    }
    let run = world.run(300);
    assert_eq!(run.breach(10), None);
    assert!(run.has_alarm(300, AlarmKind::Falseticker));

    let run = World::new()
        .scripted(&format!("{GPS},prefer"), late_by(0.0008))
        .scripted(GPS, healthy)
        .scripted(GPS, healthy)
        .run(100);
    assert_eq!(run.breach(10), None);
}

#[test]
fn a_majority_that_comes_late_corrects_the_clock_at_once() {
    let world = World::new().scripted(GPS, |t| relabelled(t, t + 3, 0.15));
    let run = three_upstreams(world, NEARBY, |t| (t > 60).then_some(0.0)).run(120);
    assert_eq!(run.breach(70), None);
    assert!(run.at(72).error.abs() < 0.01);
}
