//! Leap seconds, and the ends of eras.

use super::world::*;
use crate::simulator::{Format, Signal, encode};
use crate::time::calendar::{DAY, Second};
use crate::time::timescale::Leap;

/// The end of June 2030.
const MIDNIGHT: i64 = 1_909_094_400;

fn before_leap(sign: i64, seconds: i64) -> World {
    World::new().change(|world| {
        (world.start, world.leap) = (
            MIDNIGHT - seconds,
            Some(Leap {
                midnight: MIDNIGHT,
                sign,
            }),
        )
    })
}

#[track_caller]
fn assert_warned(run: &Run, sign: i64, midnight: i64) {
    let warning = if sign > 0 { 1 } else { 2 };
    assert_eq!(
        [midnight - 5, midnight + 2].map(|second| run.at(second).reading.leap),
        [warning, 0]
    );
}

#[test]
fn a_leap_second_from_the_file_is_announced_and_kept_even_in_holdover() {
    for (sign, outage) in [(1, vec![]), (-1, vec![]), (1, vec![(50.0, 100.0)])] {
        let world = before_leap(sign, 100)
            .change(|world| world.events = vec![(1, leap_table(MIDNIGHT + 180 * DAY, world.leap))]);
        let run = world
            .playing(
                GPS,
                sim(|sim| (sim.leap, sim.outage) = (Some(sign), outage)),
            )
            .run(200);
        assert_warned(run.assert_good(15, 30e-6), sign, 100);
        assert_eq!(run.at(200).report.clock.tai_offset, Some(37 + sign as i32));
    }
}

#[test]
fn a_leap_second_from_the_receiver_is_announced_and_kept() {
    let spectracom = "spectracom:/dev/ttyS0,pps=/dev/pps0";
    for (spec, format, sign) in [
        (GPS, Format::Ubx, 1),
        (GPS, Format::Ubx, -1),
        (spectracom, Format::Spectracom2, 1),
        ("wwvb:/dev/pps0", Format::Wwvb, 1),
        ("wwvb:/dev/pps0", Format::Wwvb, -1),
    ] {
        let world = before_leap(sign, 600)
            .change(|world| world.events = vec![(1, leap_table(MIDNIGHT - 2 * DAY, None))]);
        let run = world
            .playing(
                spec,
                sim(|sim| (sim.format, sim.leap) = (format, Some(sign))),
            )
            .run(900);
        assert_warned(run.assert_good(400, 30e-6), sign, 600);
        assert!(run.at(900).report.clock.since_update.unwrap() < 2.0);
    }
}

#[test]
fn an_unannounced_leap_second_is_followed_as_it_happens() {
    for sign in [1, -1] {
        before_leap(sign, 100)
            .playing(GPS, sim(|sim| sim.leap = Some(sign)))
            .run(200)
            .assert_good(15, 30e-6);
    }
    // Some receivers say midnight twice, which shows only the second time.
    let named = |t: i64| MIDNIGHT - 100 + t - i64::from(t > 100) - START;
    let run = before_leap(1, 100)
        .with(GPS, move |t| relabelled(t, named(t), 0.15))
        .run(200);
    run.assert_close(101, 30e-6);
}

#[test]
fn a_smear_is_even_and_goes_on_after_a_restart() {
    let world = |seconds| {
        before_leap(1, seconds)
            .set("clock.smear=true")
            .change(|world| world.events = vec![(1, leap_table(MIDNIGHT + 180 * DAY, world.leap))])
    };
    let run = world(100)
        .playing(GPS, sim(|sim| sim.leap = Some(1)))
        .run(200);
    let steps = run.answers[15..]
        .windows(2)
        .map(|pair| pair[1].reading.time.since(pair[0].reading.time));
    assert!(
        steps
            .into_iter()
            .all(|step| (step - 86_400.0 / 86_401.0).abs() < 3e-6)
            && run.at(95).reading.leap == 0
    );
    let restarted = world(-3600)
        .change(|world| world.leap = None)
        .playing(GPS, sim(|_| {}))
        .run(30);
    assert!(
        (restarted.at(30).error - (0.5 - 3631.0 / 86_401.0)).abs() < 1e-4,
        "{}",
        restarted.at(30).error
    );
}

#[test]
fn the_ends_of_the_ntp_unix_and_gps_eras_pass_unnoticed() {
    for end in [2_085_978_496, 1 << 31, 2_173_910_400] {
        World::new()
            .change(|world| world.start = end - 50)
            .playing(GPS, sim(|sim| sim.format = Format::Mixed))
            .run(100)
            .assert_good(15, 10e-6);
    }
}

#[test]
fn upstreams_warn_for_a_receiver_that_cannot() {
    let world = before_leap(1, 100).playing(GPS, sim(|sim| sim.leap = Some(1)));
    assert_warned(
        world
            .upstream_by(
                "",
                Path {
                    leap_warning: 1,
                    ..NEAR
                },
                |_| Some(0.0),
            )
            .run(200)
            .assert_good(15, 30e-6),
        1,
        100,
    );
}

#[test]
fn a_slow_burst_of_sentences_is_no_leap_second() {
    let script = |t: i64| {
        let burst = encode::nmea(Second::plain(MIDNIGHT - 50 + t), 0.0, "GP", true);
        let sentences = burst
            .split_inclusive(|&byte| byte == b'\n')
            .map(|sentence| Signal::Bytes(sentence.into()));
        [0.08, 0.5, 0.95]
            .into_iter()
            .zip(sentences)
            .chain([(0.0, Signal::Edge)])
            .collect()
    };
    World::new()
        .change(|world| world.start = MIDNIGHT - 50)
        .with(GPS, script)
        .run(100)
        .assert_good(15, 10e-6);
}
