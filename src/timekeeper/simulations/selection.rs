//! Several sources: voting, failover, backups and orphans.

use super::world::*;
use crate::alarm::AlarmKind;
use crate::timekeeper::report::{SelectStatus, State};

fn honest(_: i64) -> Option<f64> {
    Some(0.0)
}

fn verdicts(run: &Run, second: i64) -> Vec<SelectStatus> {
    run.at(second)
        .report
        .sources
        .iter()
        .map(|source| source.verdict)
        .collect()
}

#[test]
fn a_liar_is_outvoted_and_shown_even_if_it_speaks_first() {
    for lies_from in [0, 100] {
        let liar = move |t| relabelled(t, t + 3 * i64::from(t >= lies_from), 0.1);
        let run = World::new()
            .with(GPS, liar)
            .with(GPS, healthy)
            .with(GPS, healthy)
            .run(500);
        assert!(
            verdicts(run.assert_good(15, 10e-6), 500)[0] == SelectStatus::Falseticker
                && run.has_alarm(500, AlarmKind::Falseticker)
        );

        let run = (0..3)
            .fold(World::new().with(GPS, liar), |world, _| {
                world.upstream("", 1, honest)
            })
            .run(500);
        assert!(
            verdicts(run.assert_good(15, 2e-3), 500)[0] == SelectStatus::Falseticker
                && run.at(500).reading.stratum == 2
        );

        let run = World::new()
            .upstream("", 1, move |t| Some(if t >= lies_from { 0.5 } else { 0.0 }))
            .upstream("", 2, honest)
            .upstream("", 2, honest)
            .run(500);
        assert_eq!(
            verdicts(run.assert_good(15, 2e-3), 500)[0],
            SelectStatus::Falseticker
        );
    }
}

#[test]
fn two_that_disagree_are_not_chosen_between() {
    let run = World::new()
        .with(GPS, healthy)
        .upstream("", 1, |_| Some(2.0))
        .run(100);
    assert!(
        run.answers
            .iter()
            .all(|answer| !answer.reading.is_synchronised())
    );

    // The first to speak was the liar, which the second reveals.
    let run = World::new()
        .with(GPS, |t| relabelled(t, t + 1, 0.15))
        .upstream("", 1, |t| (t > 50).then_some(0.0))
        .run(100);
    assert!(run.breach(65).is_none() && run.state(100) == State::Holdover);
}

#[test]
fn an_upstream_takes_over_once_it_is_the_better_clock_and_gives_way_again() {
    for discipline in ["clock.discipline=kalman", "clock.discipline=ntp"] {
        let run = World::new()
            .set(discipline)
            .playing(GPS, sim(|sim| sim.outage = vec![(700.0, 1000.0)]))
            .upstream("", 2, |_| Some(0.002))
            .run(2000);
        run.assert_good(15, 4e-3);
        let seen = [600, 800, 1500, 1750].map(|second| {
            (
                run.state(second),
                run.at(second).reading.stratum,
                run.at(second).reading.reference_id,
            )
        });
        let (gps, upstream) = (*b"GPS\0", [192, 0, 2, 1]);
        assert_eq!(
            seen,
            [
                (State::Locked, 1, gps),
                (State::Holdover, 1, gps),
                (State::Locked, 3, upstream),
                (State::Locked, 1, gps)
            ]
        );
        assert!(run.at(1500).reading.root_delay > 0.009 && run.at(800).error.abs() < 50e-6);
    }
}

#[test]
fn roles_decide_who_is_followed() {
    let run = World::new()
        .upstream(",watch", 1, |_| Some(9.0))
        .upstream("", 1, honest)
        .upstream(",prefer", 3, honest)
        .run(60);
    assert_eq!(
        verdicts(run.assert_good(20, 2e-3), 60),
        [
            SelectStatus::Watched,
            SelectStatus::Agrees,
            SelectStatus::Selected
        ]
    );

    let run = World::new()
        .set("orphan.wait=100")
        .upstream("", 1, |t| (t < 50).then_some(0.0))
        .upstream(",backup", 4, honest)
        .run(250);
    run.assert_good(20, 0.01);
    assert_eq!(
        [40, 140, 250].map(|second| (verdicts(&run, second)[1], run.at(second).reading.stratum)),
        [
            (SelectStatus::Standby, 2),
            (SelectStatus::Standby, 2),
            (SelectStatus::Selected, 5)
        ]
    );
}

#[test]
fn an_orphan_waits_then_leads_then_yields() {
    let world = World::new().set("orphan.stratum=8").set("orphan.wait=50");
    let run = world
        .playing(GPS, sim(|sim| sim.outage = vec![(30.0, 270.0)]))
        .upstream("", 8, |t| (t > 150).then_some(0.0))
        .run(330);
    let strata = [20, 70, 120, 200, 330].map(|second| run.at(second).reading.stratum);
    assert_eq!(
        (strata, run.state(120), run.breach(0)),
        ([1, 1, 8, 9, 1], State::Orphan, None)
    );
}

#[test]
fn a_small_lie_does_not_come_back_between_polls() {
    for lie in [0.005, 0.02] {
        let liar = move |t| {
            healthy(t)
                .into_iter()
                .map(|(at, signal)| (at + lie, signal))
                .collect()
        };
        let path = Path {
            delay: 0.004,
            poll: 64,
            ..NEAR
        };
        let run = (0..3)
            .fold(World::new().with(GPS, liar), |world, _| {
                world.upstream_by("", path, honest)
            })
            .run(2000);
        assert_eq!(
            (run.breach(0), verdicts(&run, 2000)[0]),
            (None, SelectStatus::Falseticker)
        );
    }
}

#[test]
fn vague_sources_and_preference_do_not_shield_a_liar() {
    let late = |lie: f64| {
        move |t| {
            healthy(t)
                .into_iter()
                .map(|(at, signal)| (at + lie, signal))
                .collect()
        }
    };
    let world = [0.08, 0.08, 0.004]
        .into_iter()
        .fold(World::new().with(GPS, late(0.03)), |world, delay| {
            world.upstream_by("", Path { delay, ..NEAR }, honest)
        });
    let run = world.run(300);
    assert!(run.breach(10).is_none() && run.has_alarm(300, AlarmKind::Falseticker));
    assert_eq!(
        World::new()
            .with(&format!("{GPS},prefer"), late(0.0008))
            .with(GPS, healthy)
            .with(GPS, healthy)
            .run(100)
            .breach(10),
        None
    );
}

#[test]
fn a_majority_that_comes_late_corrects_the_clock_at_once() {
    let world = World::new().with(GPS, |t| relabelled(t, t + 3, 0.15));
    let run = (0..3)
        .fold(world, |world, _| {
            world.upstream("", 1, |t| (t > 60).then_some(0.0))
        })
        .run(120);
    assert!(run.breach(70).is_none() && run.at(72).error.abs() < 0.01);
}
