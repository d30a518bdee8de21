//! Numbering the pulses, whatever the order, length and speed of a receiver's bursts.

use std::ops::Range;

use proptest::prelude::*;

use super::signals::*;
use super::world::*;
use crate::refclock::ubx::{self, layout::nav_timegps};
use crate::simulator::{Signal, encode};
use crate::testing::seeded;
use crate::time::calendar::Second;

const CLOSE: f64 = 30e-6;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Part {
    Rmc,
    Gga,
    Zda,
    Gll,
    /// The list of satellites in NMEA, which carries no time.
    Gsv,
    Pvt,
    TimeGps,
    NavSat,
}
use Part::*;

/// The messages of `part` for the second `named` of the run. A list is `lists` sentences long.
fn messages(part: Part, named: i64, lists: usize) -> Vec<Vec<u8>> {
    let second = Second::plain(START + named);
    let nmea = encode::nmea(second, 0.0, "GN", true);
    let nmea: Vec<_> = nmea.split_inclusive(|&byte| byte == b'\n').collect();
    let (week, time_of_week) = encode::gps_time(second, 0.0);
    let time = second.time_of_day().to_string().replace(':', "");
    vec![match part {
        Rmc => nmea[0].into(),
        Gga => nmea[1].into(),
        Zda => nmea[2].into(),
        Gll => encode::sentence(&format!("GNGLL,0000.0,N,00000.0,E,{time}.00,A,A")),
        Gsv => {
            let body = "GPGSV,3,1,12,05,14,207,30,06,45,356,43,09,12,098,31,11,47,294,42,0";
            return vec![encode::sentence(body); lists];
        }
        Pvt => encode::ubx(second, 0.0, true, None)[..100].into(),
        TimeGps => encode::ubx_frame(
            ubx::NAV_TIMEGPS,
            nav_timegps::LENGTH,
            &[
                (0, &time_of_week),
                (nav_timegps::WEEK_NUMBER, &(week as i16).to_le_bytes()),
                (nav_timegps::LEAP_COUNT, &[encode::GPS_UTC_OFFSET, 7]),
            ],
        ),
        NavSat => encode::ubx_frame(ubx::NAV_SAT, 8 + 72 * lists, &[(0, &time_of_week)]),
    }]
}

/// A burst that begins `start` into its second, and is read as a UART gives it: 16 bytes at a time.
fn burst(parts: &[Part], named: i64, lists: usize, start: f64, baud: f64) -> Signals {
    let bytes = parts.iter().flat_map(|&part| messages(part, named, lists));
    let mut at = start;
    let read = |chunk: &[u8]| {
        at += 10.0 * chunk.len() as f64 / baud;
        (at, Signal::Bytes(chunk.into()))
    };
    bytes
        .flatten()
        .collect::<Vec<_>>()
        .chunks(16)
        .map(read)
        .collect()
}

fn with_pulse(t: i64, signals: Signals) -> Signals {
    [pulses_of(healthy(t)), signals].concat()
}

#[test]
fn a_date_that_follows_the_next_pulse_names_the_pulse_before_its_burst() {
    for parts in [
        [Gga, Gsv, Rmc],
        [Gll, Gsv, Pvt],
        [NavSat, Gsv, TimeGps],
        [NavSat, Gsv, Rmc],
    ] {
        let lists = if parts[0] == NavSat { 5 } else { 10 };
        let script = move |t| with_pulse(t, burst(&parts, t, lists, 0.3, 9600.0));
        World::new()
            .scripted(GPS, script)
            .run(60)
            .assert_good(15, CLOSE);
        // The operator may have measured the burst's start or the date's arrival.
        for latency in [0.3, 1.1] {
            let spec = format!("{GPS},sentence_delay={latency}");
            World::new()
                .scripted(&spec, script)
                .run(60)
                .assert_good(15, CLOSE);
        }
    }
}

#[test]
fn a_latency_that_creeps_past_a_second_is_followed_even_while_the_pulse_is_gone() {
    for outage in [0..0, 100..120, 30..200] {
        let script = move |t: i64| {
            let lists = (1 + t as usize / 10).min(17);
            let sentences = burst(&[Gsv, Rmc], t, lists, 0.3, 14_400.0);
            if outage.contains(&t) {
                sentences
            } else {
                with_pulse(t, sentences)
            }
        };
        let run = World::new().scripted(GPS, script).run(600);
        assert_eq!(run.breach(0), None);
        run.assert_close(15, 1e-4);
        assert!(run.bound(600) < 1e-3);
    }
}

#[test]
fn sentence_delay_is_that_of_the_date_however_long_the_burst() {
    for (start, date, stated, ahead, is_square) in [
        (0.05, 1.02, 1.02, 0, false),
        (0.05, 0.8, 0.95, 0, false),
        (0.7, 1.3, 0.7, 0, false),
        (1.05, 1.2, 1.2, 0, false),
        (0.05, 0.55, -0.45, 1, false),
        (0.1, 0.62, 0.62, 0, true),
    ] {
        let script = move |t| {
            let sent = |part| Signal::Bytes(messages(part, t + ahead, 0).concat());
            let mut signals = with_pulse(t, vec![(start, sent(Gga)), (date, sent(Rmc))]);
            signals.extend(is_square.then_some((0.5, Signal::Edge)));
            signals
        };
        let spec = format!("{GPS},sentence_delay={stated}");
        World::new()
            .scripted(&spec, script)
            .run(60)
            .assert_good(20, CLOSE);
    }
}

#[test]
fn a_sudden_rise_of_latency_or_a_sparse_date_keeps_the_right_second() {
    let run = World::new()
        .scripted(GPS, |t| relabelled(t, t, if t < 100 { 0.5 } else { 1.05 }))
        .run(500);
    run.assert_good(15, CLOSE);
    let sparse = |t| match t % 10 {
        0 => relabelled(t, t, 0.06),
        _ => pulses_of(healthy(t)),
    };
    World::new()
        .scripted(GPS, sparse)
        .run(200)
        .assert_good(60, CLOSE);
}

#[test]
fn a_sentence_may_name_the_next_pulse() {
    let spec = format!("{GPS},sentence_delay=-0.95");
    let run = World::new()
        .scripted(&spec, |t| relabelled(t, t + 1, 0.05))
        .run(60);
    run.assert_good(15, CLOSE);
}

#[test]
fn without_a_pulse_a_growing_burst_stays_within_the_bound() {
    for spec in [
        "gps:/dev/ttyS0",
        "gps:/dev/ttyS0,delay=0.3",
        "gps:/dev/ttyS0,delay=0.5",
    ] {
        let script = |t| burst(&[Gga, Gsv, Rmc], t, (t as usize / 10).min(10), 0.3, 9600.0);
        World::new()
            .scripted(spec, script)
            .run(200)
            .assert_close(15, 0.9);
        assert_eq!(World::new().scripted(spec, script).run(200).breach(0), None);
    }
}

#[derive(Clone, Copy, Debug)]
enum Trouble {
    NoPulses,
    NoBursts,
    Silence,
    /// The receiver goes round the bursts of this many seconds, again and again.
    Repeats(i64),
    /// Each second is named twice, so the time runs at half speed.
    HalfSpeed,
    EachMessageTwice,
    /// The burst's first message is lost.
    FirstLost,
}

fn any_trouble() -> impl Strategy<Value = (Range<i64>, Trouble)> {
    let trouble = prop_oneof![
        Just(Trouble::NoPulses),
        Just(Trouble::NoBursts),
        Just(Trouble::Silence),
        (1..12i64).prop_map(Trouble::Repeats),
        Just(Trouble::HalfSpeed),
        Just(Trouble::EachMessageTwice),
        Just(Trouble::FirstLost),
    ];
    (30..400i64, 1..400i64, trouble)
        .prop_map(|(start, length, trouble)| (start..start + length, trouble))
}

/// Any order of messages in which one with the time comes before the list of satellites.
fn any_order() -> impl Strategy<Value = Vec<Part>> {
    let sets = vec![
        vec![Gga, Rmc, Gsv],
        vec![Gga, Gll, Rmc, Zda, Gsv],
        vec![Gga, Zda, Gsv],
        vec![NavSat, TimeGps],
        vec![NavSat, Rmc],
        vec![NavSat, Pvt, TimeGps],
        vec![Gga, Pvt, Rmc, Gsv],
    ];
    prop::sample::select(sets)
        .prop_shuffle()
        .prop_map(|mut parts| {
            if parts[0] == Gsv {
                parts.swap(0, 1);
            }
            parts
        })
}

#[test]
fn no_order_speed_repeat_or_outage_gives_a_wrong_second() {
    let baud = prop::sample::select(&[4800.0, 9600.0, 14_400.0, 38_400.0, 115_200.0][..]);
    let line = (any_order(), baud, 0.02..0.8, 0.0..1.0, 0.0..1.0);
    let cases = (line, prop::collection::vec(any_trouble(), 0..4));
    let result = seeded(60).run(&cases, |((parts, baud, start, first, last), troubles)| {
        // The list of satellites changes evenly, and at most fills the second.
        let room = ((0.95f64 * baud / 10.0 - 70.0 * parts.len() as f64) / 72.0).clamp(0.0, 16.0);
        let script = move |t: i64| {
            let lists = (room * (first + (last - first) * (t as f64 / 300.0).min(1.0))) as usize;
            let present = troubles.iter().find(|(seconds, _)| seconds.contains(&t));
            let burst_for = |named, parts: &[Part]| burst(parts, named, lists, start, baud);
            let Some((seconds, trouble)) = present else {
                return with_pulse(t, burst_for(t, &parts));
            };
            let elapsed = t - seconds.start;
            let sentences = match *trouble {
                Trouble::Silence => return Vec::new(),
                Trouble::NoPulses => return burst_for(t, &parts),
                Trouble::NoBursts => Vec::new(),
                Trouble::Repeats(period) => burst_for(seconds.start + elapsed % period, &parts),
                Trouble::HalfSpeed => burst_for(seconds.start + elapsed / 2, &parts),
                Trouble::EachMessageTwice => {
                    let doubled: Vec<_> = parts.iter().flat_map(|&part| [part; 2]).collect();
                    burst(&doubled, t, lists, start, 2.0 * baud)
                }
                Trouble::FirstLost if t % 3 == 0 => {
                    let mut sentences = burst_for(t, &parts);
                    sentences.remove(0);
                    sentences
                }
                Trouble::FirstLost => burst_for(t, &parts),
            };
            with_pulse(t, sentences)
        };
        let run = World::new().scripted(GPS, script).run(830);
        prop_assert_eq!(run.breach(0), None);
        for answer in &run.answers[20..] {
            let is_right = answer.reading.is_synchronised() && answer.error.abs() < 0.01;
            prop_assert!(is_right, "at {} s: {:e}", answer.second, answer.error);
        }
        prop_assert!(run.bound(830) < 1e-3);
        Ok(())
    });
    result.unwrap();
}
