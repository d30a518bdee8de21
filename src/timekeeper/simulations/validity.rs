//! Receivers whose time is wrong, and that show it in some way.

use super::signals::*;
use super::world::*;
use crate::refclock::ubx;
use crate::simulator::{Signal, encode};
use crate::time::Stamp;
use crate::time::calendar::{DAY, Second};
use crate::timekeeper::Event;
use crate::timekeeper::report::State;

const CLOSE: f64 = 30e-6;

#[test]
fn a_stuck_receiver_is_held_over_and_named() {
    for spec in [GPS, "gps:/dev/ttyS0,delay=0.15"] {
        let run = World::new()
            .scripted(spec, |t| relabelled(t, t.min(100), 0.15))
            .run(1000);
        run.assert_good(15, 0.01);
        assert_eq!(run.state(1000), State::Holdover);
        assert!(run.is_failing(130, 0) && run.problem(130).contains("not advancing"));
    }
}

#[test]
fn any_message_that_doubts_the_leap_count_vetoes_the_others() {
    let doubts = [
        encode::ubx_frame(ubx::NAV_TIMEUTC, 20, &[(19, &[3])]),
        encode::ubx_frame(ubx::NAV_TIMEGPS, 16, &[(11, &[3])]),
        encode::ubx_frame(ubx::NAV_PVT, 92, &[(11, &[3]), (20, &[3, 1])]),
        encode::sentence("PUBX,04,233000.00,050330,1.00,2617,15D,0,0.0,21,"),
    ];
    for doubt in doubts {
        for (every, at) in [(1, 0.1), (1, 0.3), (10, 0.3)] {
            let doubt = doubt.clone();
            let script = move |t| {
                let mut signals = relabelled(t, t + 3, 0.15);
                if t % every == 0 {
                    signals.push((at, Signal::Bytes(doubt.clone())));
                }
                signals
            };
            let run = World::new().scripted(GPS, script).run(60);
            assert_eq!(run.breach(every), None);
            assert!(run.problem(60).contains("leap-second count"));
        }
    }
}

#[test]
fn a_receiver_that_restarts_cold_does_not_take_back_its_earlier_time() {
    let script = |t| {
        let flags = match t {
            ..100 => 7,
            100..110 => 0,
            _ => 3,
        };
        let status = encode::ubx_frame(ubx::NAV_TIMEUTC, 20, &[(19, &[flags])]);
        let mut signals = relabelled(t, if t < 100 { t } else { t + 3 }, 0.15);
        signals.push((0.1, Signal::Bytes(status)));
        signals
    };
    World::new()
        .scripted(GPS, script)
        .run(200)
        .assert_good(15, CLOSE);
}

#[test]
fn a_wrong_date_at_power_up_costs_no_restart() {
    let wrong_for = |seconds| move |t| relabelled(t, t + 900 * DAY * i64::from(t < seconds), 0.15);
    // The host's clock is near the truth, so the wrong date is never served.
    let host_time = Event::System(Stamp::from_parts(START - DAY, 0));
    let run = World::new()
        .event(1, host_time)
        .scripted(GPS, wrong_for(10))
        .run(60);
    run.assert_good(20, CLOSE);
    assert!(run.problem(5).contains("far from the host's"));

    // A young clock that the host backs does not give way to a wrong date.
    let host_time = Event::System(Stamp::from_parts(START, 0));
    let goes_wrong = |t| relabelled(t, t + 400 * DAY * i64::from(t > 15), 0.15);
    let run = World::new()
        .event(1, host_time)
        .scripted(GPS, goes_wrong)
        .run(400);
    assert_eq!((run.breach(0), run.state(400)), (None, State::Panic));

    for (seconds, right_by) in [(10, 45), (50, 370)] {
        let run = World::new().scripted(GPS, wrong_for(seconds)).run(400);
        assert_eq!(run.breach(seconds + 10), None);
        run.assert_close(right_by, CLOSE);
    }
}

#[test]
fn each_silence_is_put_down_to_its_own_cause() {
    let sentence = |index: usize, has_fix| {
        move |t| {
            let bytes = encode::nmea(Second::plain(START + t), 0.0, "GP", has_fix);
            let line = bytes.split_inclusive(|&byte| byte == b'\n').nth(index);
            vec![PULSE, (0.1, Signal::Bytes(line.unwrap().into()))]
        }
    };
    type Script = Box<dyn FnMut(i64) -> Signals>;
    let scripts: [(&str, Script); 6] = [
        ("sends nothing", Box::new(|_| vec![PULSE])),
        (
            "baud rate",
            Box::new(|_| vec![(0.1, Signal::Bytes(vec![0xf0; 9]))]),
        ),
        ("no fix", Box::new(sentence(0, false))),
        ("no date", Box::new(sentence(1, true))),
        ("no RMC or GGA", Box::new(sentence(2, true))),
        ("PPS wiring", Box::new(|t| sentences_of(healthy(t)))),
    ];
    for (cause, script) in scripts {
        let run = World::new().scripted(GPS, script).run(40);
        assert!(!run.is_failing(5, 0) && run.is_failing(40, 0), "{cause}");
        assert!(run.problem(40).contains(cause), "{}", run.problem(40));
    }
    let run = World::new().scripted(GPS, healthy).witnesses().run(600);
    for answer in &run.answers {
        assert!(answer.report.sources.iter().all(|source| !source.failing));
    }
}
