//! Who may outvote whom: stale samples, distant and smearing servers, and authentication.

use super::calendar::{before_leap, leaping, with_leap_file};
use super::signals::*;
use super::upstream::{Exchange, INTERNET, Path, smear_error};
use super::world::*;
use crate::simulator::Format;
use crate::timekeeper::report::{SelectStatus, State};

const LONG_POLL: &str = ",minpoll=10,maxpoll=10";

fn witnessed(mut world: World, options: &str) -> World {
    for path in INTERNET {
        world = world.server(options, path, |_| 0.0);
    }
    world
}

#[test]
fn after_a_pause_the_servers_are_asked_at_once_and_old_samples_have_no_vote() {
    let mut world = witnessed(World::new().scripted(GPS, healthy), LONG_POLL);
    world.pause = 1500..1505;
    let run = world.run(2000);
    assert_eq!(run.breach_outside(1500..1510), None);
    for polls in &run.polls[1..] {
        assert!(
            polls
                .sent
                .iter()
                .any(|second| (1505..1512).contains(second))
        );
    }
    assert!((1500..2000).all(|second| run.status(second, 0) != SelectStatus::Falseticker));
    assert!(run.at(1900).error.abs() < 10e-6);
}

#[test]
fn endless_disagreement_polls_no_faster_than_public_servers_allow() {
    let flapping = |t| relabelled(t, t + 3 * (t / 20 % 2), 0.1);
    let run = witnessed(World::new().scripted(GPS, flapping), LONG_POLL).run(3200);
    let polls = run.polls[1].sent.iter().filter(|second| **second > 10);
    assert!((4..=4 + 3200 / 64).contains(&polls.count()));
}

#[test]
fn a_server_that_agrees_with_both_sides_makes_no_majority() {
    let wrong = |t| if t > 300 { 0.012 } else { 0.0 };
    let run = World::new()
        .scripted(GPS, healthy)
        .server("", INTERNET[0], wrong)
        .server("", INTERNET[0], wrong)
        .server("", INTERNET[2], |_| 0.0)
        .run(1500);
    run.assert_good(15, 10e-6);
    assert!(run.bound(1500) > 0.012);
}

#[test]
fn smearing_servers_are_shown_and_left_out() {
    let mut world = with_leap_file(before_leap(1, 600)).receiver(GPS, leaping(Format::Nmea, 1));
    for path in &INTERNET[..2] {
        world = world.server(",prefer", *path, |t| smear_error(1, t - 600));
    }
    let warning = |t, random: &mut _| {
        Some(Exchange {
            leap_warning: i8::from(t < 600),
            ..INTERNET[2].exchange(0.0, random)
        })
    };
    let run = world.scripted_upstream("", 1, warning).run(1200);
    run.assert_good(15, 30e-6);
    for second in [500, 1200] {
        assert_eq!(run.status(second, 1), SelectStatus::Smearing);
        assert_eq!(run.status(second, 3), SelectStatus::Agrees);
        assert!(run.bound(second) < 1e-3);
    }
    assert!(run.has_notice("is smearing the leap second"));
}

#[test]
fn plain_servers_outvote_an_authenticated_one_only_if_the_operator_says_so() {
    for (setting, error) in [
        ("clock.trust_authenticated=true", 0.0),
        ("clock.trust_authenticated=false", 2.0),
    ] {
        for forged_from in [0, 200] {
            let mut world = World::new().set(setting);
            world = world.server(",key=1", INTERNET[1], |_| 0.0);
            for path in INTERNET {
                world = world.server("", path, move |t| if t >= forged_from { 2.0 } else { 0.0 });
            }
            let run = world.run(1200);
            assert_eq!(run.state(1200), State::Locked);
            assert!((run.at(1200).error - error).abs() < 0.01, "{setting}");
        }
    }
}

#[test]
fn a_jump_beyond_the_panic_threshold_is_followed_if_several_sources_agree() {
    let paused = |mut world: World| {
        world.pause = 200..2200;
        world.run(2700)
    };
    let together = paused(World::new().scripted(GPS, healthy).witnesses());
    assert_eq!(together.breach(2210), None);
    together.assert_close(2600, 10e-6);

    let alone = paused(World::new().scripted(GPS, healthy));
    assert_eq!(alone.state(2700), State::Panic);
}

#[test]
fn holdover_counts_from_when_a_rarely_polled_server_went_quiet() {
    let answers = |t, random: &mut _| (t < 1100).then(|| INTERNET[0].exchange(0.0, random));
    let run = World::new()
        .set("clock.holdover=60")
        .scripted_upstream(",minpoll=8,maxpoll=8", 1, answers)
        .run(2200);
    let last_answer = run.polls[0].answered.last().unwrap();
    let overdue = last_answer + 256 * 7 / 2;
    assert_eq!(run.state(overdue - 5), State::Locked);
    assert_eq!(run.state(overdue + 30), State::Holdover);
    assert_eq!(run.state(overdue + 65), State::Expired);
}

#[test]
fn a_preferred_receiver_that_has_lost_its_pulse_gives_way_to_better_servers() {
    let loses_pulse = |t| {
        if t < 300 {
            healthy(t)
        } else {
            sentences_of(healthy(t))
        }
    };
    let lan = Path::new(1e-3, 1e-3);
    let run = World::new()
        .scripted(&format!("{GPS},prefer"), loses_pulse)
        .server("", lan, |_| 0.0)
        .server("", lan, |_| 0.0)
        .run(1500);
    run.assert_good(15, 1e-3);
    assert_eq!(run.at(1500).reading.stratum, 2);
}

#[test]
fn a_new_sample_that_is_too_wide_to_show_a_pause_does_not_make_an_old_one_fresh() {
    // To the timekeeper, a pause of 30 ms is every source jumping ahead by as much.
    let jump = |t| if t > 400 { 0.03 } else { 0.0 };
    let mut world = World::new().scripted(GPS, move |t| delayed(healthy(t), 0.03 - jump(t)));
    for _ in 0..3 {
        world = world.scripted_upstream("", 1, move |t, random| {
            let one_way = if t > 400 { 44e-3 } else { 4e-3 };
            Some(Path::new(one_way, one_way).exchange(jump(t) - 0.03, random))
        });
    }
    assert_eq!(world.run(2500).breach(420), None);
}

#[test]
fn in_a_tie_the_bound_covers_a_receiver_that_the_other_has_dragged_the_clock_from() {
    let drifts = |t: i64| delayed(healthy(t), 2e-6 * (t - 100).max(0) as f64);
    let run = World::new()
        .scripted(GPS, drifts)
        .scripted(GPS, healthy)
        .run(1500);
    assert_eq!(run.breach(0), None);
}

#[test]
fn servers_that_may_be_smearing_still_outvote_a_receiver_that_missed_the_leap_second() {
    for heard_from in [0, 60] {
        let mut world = with_leap_file(before_leap(1, -3600));
        // The world's start is in steady time, which after the leap is a second ahead of UTC.
        let start = world.start;
        world = world.scripted(GPS, move |t| speaking(Format::Nmea).second(start, t));
        for path in INTERNET {
            let exchange =
                move |t, random: &mut _| (t >= heard_from).then(|| path.exchange(0.0, random));
            world = world.scripted_upstream("", 1, exchange);
        }
        let run = world.run(400);
        assert_eq!(run.breach(if heard_from == 0 { 0 } else { 200 }), None);
        assert_eq!(run.status(400, 0), SelectStatus::Falseticker);
    }
}

#[test]
fn one_authenticated_server_does_not_move_the_clock_beyond_the_panic_threshold() {
    let late = |t, random: &mut _| (t > 100).then(|| INTERNET[0].exchange(5000.0, random));
    let run = World::new()
        .witnesses()
        .scripted_upstream(",key=1", 1, late)
        .run(1000);
    assert_eq!(run.breach(0), None);
    assert_eq!(run.state(1000), State::Panic);
}

#[test]
fn a_distant_server_does_not_vouch_for_a_clock_that_both_sides_contradict() {
    let mut world = World::new()
        .scripted(GPS, healthy)
        .server("", INTERNET[0], |_| 0.0)
        .server("", INTERNET[0], |t| if t > 200 { 0.5 } else { 0.0 })
        .server("", Path::new(1.1, 1.1), |_| 0.0);
    world.pause = 600..601;
    assert_eq!(world.run(1200).breach_outside(600..610), None);
}
