//! Faults that users of other servers have met with their receivers. An unplugged device needs
//! real I/O, and so is among the system tests.

use super::signals::*;
use super::world::*;
use crate::alarm::AlarmKind;
use crate::refclock::ubx;
use crate::simulator::{Format, Receiver, Signal, encode};
use crate::time::LeapIndicator;
use crate::time::calendar::{DAY, Second};
use crate::timekeeper::report::State;

/// The largest error, in seconds, of a clock that follows its pulse.
const CLOSE: f64 = 30e-6;

fn lone_gps(script: impl FnMut(i64) -> Signals + 'static) -> World {
    World::new().scripted(GPS, script)
}

/// A UBX frame that says that GPS-UTC is only the firmware's default.
fn guessed_leap_count() -> Vec<u8> {
    encode::ubx_frame(ubx::NAV_TIMELS, 24, &[(9, &[17]), (23, &[1])])
}

#[test]
fn a_sentence_over_a_second_late_labels_the_right_pulse() {
    for phase in 0..3 {
        let latency = move |t| if t % 3 == phase { 1.05 } else { 0.95 };
        let run = lone_gps(move |t| relabelled(t, t, latency(t))).run(200);
        run.assert_good(15, CLOSE);
    }
    let spec = format!("{GPS},sentence_delay=1.05");
    let run = World::new()
        .scripted(&spec, |t| relabelled(t, t, 1.05))
        .run(60);
    run.assert_good(15, CLOSE);
}

#[test]
fn a_latency_near_half_a_second_labels_the_right_pulse() {
    let run = lone_gps(|t| relabelled(t, t, if t % 2 == 0 { 0.48 } else { 0.52 })).run(100);
    run.assert_good(15, CLOSE);
}

#[test]
fn a_receiver_locks_alone_and_untuned() {
    let run = lone_gps(|t| relabelled(t, t, 0.45)).run(100);
    run.assert_good(15, CLOSE);
    assert!(run.bound(100) < 100e-6);
    assert!(!run.has_notice("disagrees"));
}

#[test]
fn a_timecode_that_returns_before_its_pulse_does_not_pull_the_clock() {
    let receiver = Receiver {
        latency: 0.48,
        outage: vec![(100.0, 300.0)],
        ..Receiver::plain()
    };
    let script = move |t| match t {
        400..460 => sentences_of(receiver.second(START, t)),
        _ => receiver.second(START, t),
    };
    let run = lone_gps(script).run(500);
    run.assert_good(15, 100e-6);
    assert_eq!(run.state(450), State::Holdover);
    assert!(run.bound(450) > run.bound(200));
    assert_eq!(run.state(480), State::Locked);
}

#[test]
fn pulses_that_outlive_the_fix_are_not_utc() {
    let receiver = Receiver {
        outage: vec![(100.0, 1e6)],
        ..Receiver::plain()
    };
    let script = move |t| {
        let mut signals = receiver.second(START, t);
        if (100..160).contains(&t) {
            signals.push((1e-6 * (t - 100) as f64, Signal::Edge));
        }
        signals
    };
    let run = lone_gps(script).run(7400);
    assert_eq!(run.breach(0), None);
    assert_eq!(run.state(110), State::Holdover);
    assert!(run.at(159).error.abs() < 5e-6);

    assert!(run.at(3800).reading.is_synchronised());
    assert!((0.05..0.07).contains(&run.bound(3800)));

    assert_eq!(run.state(7400), State::Expired);
    assert_eq!(run.at(7400).reading.leap, LeapIndicator::Unsynchronised);
    assert_eq!(run.at(7400).reading.stratum, 0);
}

#[test]
fn the_edge_that_ends_the_long_gap_is_on_time() {
    let receiver = Receiver {
        width: Some(0.2),
        ..Receiver::plain()
    };
    let script = move |t| match t {
        1 => without_leading_edge(receiver.second(START, t)),
        _ => receiver.second(START, t),
    };
    let run = lone_gps(script).run(60);
    run.assert_good(15, CLOSE);
    let width = run.at(60).report.sources[0].pulse_width.unwrap();
    assert!((width - 0.2).abs() < 1e-4);
}

#[test]
fn missing_and_displaced_pulses_are_ignored() {
    let with_pulse_at = |t, at| [sentences_of(healthy(t)), vec![(at, Signal::Edge)]].concat();
    let script = move |t| match t {
        50 => sentences_of(healthy(t)),
        51 => with_pulse_at(t, 0.3),
        70 => with_pulse_at(t, 0.004),
        _ => healthy(t),
    };
    lone_gps(script).run(100).assert_good(15, 5e-6);
}

#[test]
fn a_timestamp_that_repeats_is_a_lost_pulse() {
    let pulse_of_second_49 = |t: i64| vec![((49 - t) as f64, Signal::Edge); 4];
    let script = move |t| match t {
        ..50 => healthy(t),
        _ => [sentences_of(healthy(t)), pulse_of_second_49(t)].concat(),
    };
    let run = lone_gps(script).run(200);
    run.assert_good(15, CLOSE);
    assert_eq!(run.state(200), State::Holdover);
}

#[test]
fn a_stale_leap_count_is_stepped_away_once_the_receiver_corrects_it() {
    let run = lone_gps(|t| relabelled(t, t + i64::from(t < 750), 0.15)).run(1100);
    assert_eq!(run.breach(756), None);
    assert!(run.has_alarm(800, AlarmKind::Jump));
    assert!(run.has_notice("stepped the served clock by -1.000 s"));
    run.assert_close(1060, CLOSE);
}

#[test]
fn a_leap_count_that_the_receiver_calls_a_guess_is_waited_out() {
    let receiver = speaking(Format::Ubx);
    let script = move |t| {
        if t >= 750 {
            return receiver.second(START, t);
        }
        let mut bytes = encode::nmea(Second::plain(START + t + 1), 0.0, "GN", true);
        bytes.extend(guessed_leap_count());
        vec![PULSE, (0.1, Signal::Bytes(bytes))]
    };
    let run = lone_gps(script).run(800);
    run.assert_good(765, CLOSE);
    assert!(run.problem(700).contains("leap-second count"));
}

#[test]
fn a_clock_set_from_a_guessed_leap_count_is_withdrawn_when_the_receiver_admits_it() {
    let script = |t| {
        let mut signals = relabelled(t, t + 1, 0.15);
        if t % 10 == 0 {
            signals.push((0.2, Signal::Bytes(guessed_leap_count())));
        }
        signals
    };
    assert_eq!(lone_gps(script).run(60).breach(10), None);
}

#[test]
fn labels_that_jump_raise_an_alarm_and_wait_for_the_stepout() {
    let jumping = |by: i64, seconds: std::ops::Range<i64>| {
        move |t| relabelled(t, t + by * i64::from(seconds.contains(&t)), 0.15)
    };

    let brief = lone_gps(jumping(3, 100..350)).run(400);
    brief.assert_good(15, 100e-6);
    assert!(brief.has_alarm(110, AlarmKind::Jump));
    assert!(!brief.has_alarm(400, AlarmKind::Jump));

    let lasting = lone_gps(jumping(3, 100..i64::MAX)).run(420);
    assert!(lasting.at(399).error.abs() < 1e-3);
    assert!((lasting.at(420).error - 3.0).abs() < CLOSE);

    let without_pps = World::new()
        .scripted("gps:/dev/ttyS0", jumping(1, 100..300))
        .run(350);
    without_pps.assert_good(15, 0.2);
    assert!(without_pps.has_alarm(200, AlarmKind::Jump));

    let beyond_panic = lone_gps(jumping(DAY, 100..500)).run(520);
    assert_eq!(beyond_panic.breach(0), None);
    assert_eq!(beyond_panic.state(450), State::Panic);
    assert_eq!(
        beyond_panic.at(450).reading.leap,
        LeapIndicator::Unsynchronised
    );
    assert_eq!(beyond_panic.state(520), State::Locked);
}

#[test]
fn no_week_rollover_is_invented() {
    // GPS week 2181 began on 2021-10-24.
    let run = World::starting_at(1_635_033_600 - 50)
        .set("clock.earliest=2021-01-01")
        .receiver(GPS, speaking(Format::Mixed))
        .run(100);
    run.assert_good(15, CLOSE);
    assert!(!run.has_notice("rollover"));
}

#[test]
fn a_rolled_over_receiver_is_corrected_whatever_the_host_says() {
    let run = lone_gps(|t| relabelled(t, t - 1024 * 7 * DAY, 0.15)).run(60);
    run.assert_good(15, CLOSE);
    assert!(run.has_notice("adding 1024 weeks"));
}

#[test]
fn an_early_leap_flag_warns_nobody() {
    let end_of_september_2030 = 1_917_043_200;
    let end_of_december_2030 = 1_924_992_000;
    for (midnight, has_file) in [(end_of_september_2030, false), (end_of_december_2030, true)] {
        let flagged_until_midnight = move |t| {
            let bytes = encode::spectracom(2, Second::plain(midnight - 60 + t), true, t < 60);
            vec![PULSE, (0.03, Signal::Bytes(bytes))]
        };
        let mut world =
            World::starting_at(midnight - 60).scripted(SPECTRACOM, flagged_until_midnight);
        if has_file {
            world = world.event(1, leap_file(midnight + 100 * DAY, None));
        }
        let run = world.run(120);
        run.assert_good(15, CLOSE);
        assert!(
            run.answers[15..]
                .iter()
                .all(|answer| answer.reading.leap == LeapIndicator::NoWarning)
        );
    }
}

#[test]
fn an_expired_leap_file_warns_and_stops_nothing() {
    let run = lone_gps(healthy)
        .event(1, leap_file(START + 50, None))
        .event(90, leap_file(START + 180 * DAY, None))
        .run(100);
    run.assert_good(15, CLOSE);
    assert!(run.has_alarm(30, AlarmKind::LeapFile));
    assert!(run.has_alarm(80, AlarmKind::LeapFile));
    assert!(!run.has_alarm(100, AlarmKind::LeapFile));
}
