//! Faults that users of other servers have met with their receivers.

use super::world::*;
use crate::alarm::AlarmKind;
use crate::refclock::ubx;
use crate::simulator::{Format, Signal, encode};
use crate::time::calendar::{DAY, Second};
use crate::timekeeper::report::State;

const CLOSE: f64 = 30e-6;

fn lone(script: impl FnMut(i64) -> Signals + 'static) -> World {
    World::new().with(GPS, script)
}

fn without_pulse(mut signals: Signals) -> Signals {
    signals.retain(|(_, signal)| *signal != Signal::Edge);
    signals
}

#[test]
fn report_1_a_sentence_over_a_second_late() {
    for phase in 0..3 {
        lone(move |t| relabelled(t, t, if t % 3 == phase { 1.05 } else { 0.95 }))
            .run(200)
            .assert_good(15, CLOSE);
    }
    World::new()
        .with(&format!("{GPS},sentence_delay=1.05"), |t| {
            relabelled(t, t, 1.05)
        })
        .run(60)
        .assert_good(15, CLOSE);
}

#[test]
fn report_2_a_delay_near_half_a_second() {
    lone(|t| relabelled(t, t, if t % 2 == 0 { 0.48 } else { 0.52 }))
        .run(100)
        .assert_good(15, CLOSE);
}

#[test]
fn report_3_a_receiver_locks_alone_and_untuned() {
    let run = lone(|t| relabelled(t, t, 0.45)).run(100);
    assert!(
        run.assert_good(15, CLOSE).at(100).reading.bound() < 100e-6 && !run.has_notice("disagrees")
    );
}

#[test]
fn report_4_the_returning_timecode_does_not_pull_the_clock() {
    let receiver = sim(|sim| (sim.latency, sim.outage) = (0.48, vec![(100.0, 300.0)]));
    let run = lone(move |t| {
        if (400..460).contains(&t) {
            without_pulse(receiver.second(START, t))
        } else {
            receiver.second(START, t)
        }
    })
    .run(500);
    run.assert_good(15, 100e-6);
    assert!(
        run.state(450) == State::Holdover
            && run.at(450).reading.bound() > run.at(200).reading.bound()
    );
    assert_eq!(run.state(480), State::Locked);
}

#[test]
fn report_5_pulses_that_outlive_the_fix_are_not_utc() {
    let receiver = sim(|sim| sim.outage = vec![(100.0, 1e6)]);
    let drifting = |t: i64| {
        (100..160)
            .contains(&t)
            .then(|| (1e-6 * (t - 100) as f64, Signal::Edge))
    };
    let run = lone(move |t| {
        receiver
            .second(START, t)
            .into_iter()
            .chain(drifting(t))
            .collect()
    })
    .run(7400);
    assert!(
        run.breach(0).is_none()
            && run.at(159).error.abs() < 5e-6
            && run.state(110) == State::Holdover
    );
    assert!(
        run.at(3800).reading.is_synchronised()
            && (0.05..0.07).contains(&run.at(3800).reading.bound())
    );
    assert_eq!(
        (
            run.state(7400),
            run.at(7400).reading.leap,
            run.at(7400).reading.stratum
        ),
        (State::Expired, 3, 0)
    );
}

#[test]
fn report_6_the_edge_that_ends_the_long_gap_is_on_time() {
    let receiver = sim(|sim| sim.width = Some(0.2));
    let run = lone(move |t| {
        receiver
            .second(START, t)
            .into_iter()
            .filter(|(at, _)| t > 1 || *at > 0.1)
            .collect()
    })
    .run(60);
    assert!(
        (run.assert_good(15, CLOSE).at(60).report.sources[0]
            .pulse_width
            .unwrap()
            - 0.2)
            .abs()
            < 1e-4
    );
}

#[test]
fn report_7_missing_and_displaced_pulses_are_ignored() {
    let pulse_at = |t, at| {
        without_pulse(healthy(t))
            .into_iter()
            .chain([(at, Signal::Edge)])
            .collect()
    };
    let script = move |t| match t {
        50 => without_pulse(healthy(t)),
        51 => pulse_at(t, 0.3),
        70 => pulse_at(t, 0.004),
        _ => healthy(t),
    };
    lone(script).run(100).assert_good(15, 5e-6);
}

#[test]
fn report_8_a_stamp_that_repeats_is_a_lost_pulse() {
    let stale = |t: i64| vec![((49 - t) as f64, Signal::Edge); 4];
    let run = lone(move |t| {
        if t < 50 {
            healthy(t)
        } else {
            [without_pulse(healthy(t)), stale(t)].concat()
        }
    })
    .run(200);
    assert_eq!(run.assert_good(15, CLOSE).state(200), State::Holdover);
}

// Report 9, the unplugged device, is among the system tests.

#[test]
fn report_10_a_stale_leap_count_is_outlived_or_waited_out() {
    let run = lone(|t| relabelled(t, t + i64::from(t < 750), 0.15)).run(1100);
    assert!(
        run.breach(756).is_none()
            && run.has_alarm(800, AlarmKind::Jump)
            && run.has_notice("stepped the served clock by -1.000 s")
    );
    run.assert_close(1060, CLOSE);

    let receiver = sim(|sim| sim.format = Format::Ubx);
    let guessed = encode::ubx_frame(ubx::NAV_TIMELS, 24, &[(9, &[17]), (23, &[1])]);
    let early = move |t| {
        vec![
            (0.0, Signal::Edge),
            (
                0.1,
                Signal::Bytes(
                    [
                        encode::nmea(Second::plain(START + t + 1), 0.0, "GN", true),
                        guessed.clone(),
                    ]
                    .concat(),
                ),
            ),
        ]
    };
    let run = lone(move |t| {
        if t < 750 {
            early(t)
        } else {
            receiver.second(START, t)
        }
    })
    .run(800);
    assert!(
        run.assert_good(765, CLOSE).at(700).report.sources[0]
            .problem
            .as_ref()
            .unwrap()
            .contains("leap-second count")
    );

    // The receiver says so only after its first labels have set the clock.
    let guessed = Signal::Bytes(encode::ubx_frame(
        ubx::NAV_TIMELS,
        24,
        &[(9, &[17]), (23, &[1])],
    ));
    let run = lone(move |t| {
        relabelled(t, t + 1, 0.15)
            .into_iter()
            .chain((t % 10 == 0).then(|| (0.2, guessed.clone())))
            .collect()
    })
    .run(60);
    assert_eq!(run.breach(10), None);
}

#[test]
fn report_11_labels_that_jump_raise_an_alarm_and_wait_for_the_stepout() {
    let run = lone(|t| relabelled(t, t + 3 * i64::from((100..350).contains(&t)), 0.15)).run(400);
    assert!(
        run.assert_good(15, 100e-6).has_alarm(110, AlarmKind::Jump)
            && !run.has_alarm(400, AlarmKind::Jump)
    );

    let run = lone(|t| relabelled(t, t + 3 * i64::from(t >= 100), 0.15)).run(420);
    assert!(run.at(399).error.abs() < 1e-3 && (run.at(420).error - 3.0).abs() < CLOSE);

    let run = World::new()
        .with("gps:/dev/ttyS0", |t| {
            relabelled(t, t + i64::from((100..300).contains(&t)), 0.15)
        })
        .run(350);
    assert!(run.assert_good(15, 0.2).has_alarm(200, AlarmKind::Jump));

    let run = lone(|t| relabelled(t, t + DAY * i64::from((100..500).contains(&t)), 0.15)).run(520);
    assert_eq!(
        (
            run.breach(0),
            run.state(450),
            run.at(450).reading.leap,
            run.state(520)
        ),
        (None, State::Panic, 3, State::Locked)
    );
}

#[test]
fn report_12_no_rollover_is_invented() {
    // GPS week 2181 began on 2021-10-24.
    let world = World::new()
        .change(|world| world.start = 1_635_033_600 - 50)
        .set("clock.earliest=2021-01-01");
    assert!(
        !world
            .playing(GPS, sim(|sim| sim.format = Format::Mixed))
            .run(100)
            .assert_good(15, CLOSE)
            .has_notice("rollover")
    );
}

#[test]
fn report_13_a_rolled_over_receiver_is_corrected_whatever_the_host_says() {
    let run = lone(|t| relabelled(t, t - 1024 * 7 * DAY, 0.15)).run(60);
    assert!(run.assert_good(15, CLOSE).has_notice("adding 1024 weeks"));
}

#[test]
fn report_14_an_early_leap_flag_warns_nobody() {
    // The ends of September and December 2030.
    for (midnight, has_file) in [(1_917_043_200, false), (1_924_992_000, true)] {
        let flagged = move |t| {
            vec![
                (0.0, Signal::Edge),
                (
                    0.03,
                    Signal::Bytes(encode::spectracom(
                        2,
                        Second::plain(midnight - 60 + t),
                        true,
                        t < 60,
                    )),
                ),
            ]
        };
        let mut world = World::new()
            .change(|world| world.start = midnight - 60)
            .with("spectracom:/dev/ttyS0,pps=/dev/pps0", flagged);
        world
            .events
            .extend(has_file.then(|| (1, leap_table(midnight + 100 * DAY, None))));
        assert!(
            world.run(120).assert_good(15, CLOSE).answers[15..]
                .iter()
                .all(|answer| answer.reading.leap == 0)
        );
    }
}

#[test]
fn report_15_an_expired_leap_file_warns_and_stops_nothing() {
    let events = vec![
        (1, leap_table(START + 50, None)),
        (90, leap_table(START + 180 * DAY, None)),
    ];
    let run = lone(healthy).change(|world| world.events = events).run(100);
    assert_eq!(
        [30, 80, 100].map(|second| run
            .assert_good(15, CLOSE)
            .has_alarm(second, AlarmKind::LeapFile)),
        [true, true, false]
    );
}
