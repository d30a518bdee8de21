//! Leap seconds, leap smearing, and the ends of eras.

use super::run::Run;
use super::signals::*;
use super::world::*;
use crate::simulator::{Format, Receiver, Signal, encode};
use crate::time::LeapIndicator;
use crate::time::calendar::{DAY, Second};
use crate::time::timescale::Leap;

/// The end of June 2030.
pub const MIDNIGHT: i64 = 1_909_094_400;

/// A world that starts this many seconds before a leap second of this sign.
pub fn before_leap(sign: i64, seconds: i64) -> World {
    let mut world = World::starting_at(MIDNIGHT - seconds);
    world.leap = Some(Leap {
        midnight: MIDNIGHT,
        sign,
    });
    world
}

/// Gives the world a current leap file that lists its leap second.
pub fn with_leap_file(world: World) -> World {
    let file = leap_file(MIDNIGHT + 180 * DAY, world.leap);
    world.event(1, file)
}

/// A receiver that goes through a leap second of this sign.
pub fn leaping(format: Format, sign: i64) -> Receiver {
    Receiver {
        leap: Some(sign),
        ..speaking(format)
    }
}

/// Asserts that the leap indicator warns just before `midnight`, and is clear just after.
#[track_caller]
fn assert_warned(run: &Run, sign: i64, midnight: i64) {
    let warning = if sign > 0 {
        LeapIndicator::Insert
    } else {
        LeapIndicator::Delete
    };
    assert_eq!(run.at(midnight - 5).reading.leap, warning);
    assert_eq!(run.at(midnight + 2).reading.leap, LeapIndicator::NoWarning);
}

#[test]
fn a_leap_second_from_the_file_is_announced_and_kept_even_in_holdover() {
    for (sign, outage) in [(1, vec![]), (-1, vec![]), (1, vec![(50.0, 100.0)])] {
        let receiver = Receiver {
            outage,
            ..leaping(Format::Nmea, sign)
        };
        let run = with_leap_file(before_leap(sign, 100))
            .receiver(GPS, receiver)
            .run(200);
        run.assert_good(15, 30e-6);
        assert_warned(&run, sign, 100);
        assert_eq!(run.at(200).report.clock.tai_offset, Some(37 + sign as i32));
    }
}

#[test]
fn a_leap_second_from_the_receiver_is_announced_and_kept() {
    for (spec, format, sign) in [
        (GPS, Format::Ubx, 1),
        (GPS, Format::Ubx, -1),
        (SPECTRACOM, Format::Spectracom2, 1),
        (WWVB, Format::Wwvb, 1),
        (WWVB, Format::Wwvb, -1),
    ] {
        let expired_file = leap_file(MIDNIGHT - 2 * DAY, None);
        let run = before_leap(sign, 600)
            .event(1, expired_file)
            .receiver(spec, leaping(format, sign))
            .run(900);
        run.assert_good(400, 30e-6);
        assert_warned(&run, sign, 600);
        assert!(run.at(900).report.clock.since_update.unwrap() < 2.0);
    }
}

#[test]
fn an_unannounced_leap_second_is_followed_as_it_happens() {
    for sign in [1, -1] {
        let run = before_leap(sign, 100)
            .receiver(GPS, leaping(Format::Nmea, sign))
            .run(200);
        run.assert_good(15, 30e-6);
    }
    // Some receivers name midnight twice, so the leap second shows only at the repeat.
    let named = |t: i64| MIDNIGHT - 100 + t - i64::from(t > 100) - START;
    let run = before_leap(1, 100)
        .scripted(GPS, move |t| relabelled(t, named(t), 0.15))
        .run(200);
    run.assert_close(101, 30e-6);
}

#[test]
fn a_smear_is_even_and_goes_on_after_a_restart() {
    let smearing = |seconds| with_leap_file(before_leap(1, seconds)).set("clock.smear=true");
    let run = smearing(100)
        .receiver(GPS, leaping(Format::Nmea, 1))
        .run(200);
    for second in 16..200 {
        let step = run
            .at(second + 1)
            .reading
            .time
            .since(run.at(second).reading.time);
        assert!((step - 86_400.0 / 86_401.0).abs() < 3e-6);
    }
    assert_eq!(run.at(95).reading.leap, LeapIndicator::NoWarning);

    let mut an_hour_after = smearing(-3600);
    an_hour_after.leap = None;
    let error = an_hour_after
        .receiver(GPS, Receiver::plain())
        .run(30)
        .at(30)
        .error;
    let smear_left = 0.5 - 3631.0 / 86_401.0;
    assert!((error - smear_left).abs() < 1e-4, "{error}");
}

#[test]
fn the_ends_of_the_ntp_unix_and_gps_eras_pass_unnoticed() {
    for end in [2_085_978_496, 1 << 31, 2_173_910_400] {
        let run = World::starting_at(end - 50)
            .receiver(GPS, speaking(Format::Mixed))
            .run(100);
        run.assert_good(15, 10e-6);
    }
}

#[test]
fn upstreams_warn_for_a_receiver_that_cannot() {
    let warning_server = Server {
        leap_warning: 1,
        ..NEARBY
    };
    let run = before_leap(1, 100)
        .receiver(GPS, leaping(Format::Nmea, 1))
        .custom_upstream("", warning_server, |_| Some(0.0))
        .run(200);
    run.assert_good(15, 30e-6);
    assert_warned(&run, 1, 100);
}

#[test]
fn a_slow_burst_of_sentences_is_no_leap_second() {
    let script = |t: i64| {
        let burst = encode::nmea(Second::plain(MIDNIGHT - 50 + t), 0.0, "GP", true);
        let sentences = burst.split_inclusive(|&byte| byte == b'\n');
        let mut signals = Vec::new();
        for (sentence, latency) in sentences.zip([0.08, 0.5, 0.95]) {
            signals.push((latency, Signal::Bytes(sentence.into())));
        }
        signals.push(PULSE);
        signals
    };
    let run = World::starting_at(MIDNIGHT - 50)
        .scripted(GPS, script)
        .run(100);
    run.assert_good(15, 10e-6);
}
