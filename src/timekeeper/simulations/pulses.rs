//! Pulses that gpsd or the other sources number, pulses of any width, and gpsd's own samples.

use super::signals::*;
use super::world::*;
use crate::config::source::SourceId;
use crate::simulator::{Receiver, Signal};
use crate::timekeeper::report::State;
use crate::timekeeper::{Event, SourceEvent};

const CLOSE: f64 = 30e-6;
const BARE: &str = "pps:/dev/pps0";

fn pulse(t: i64) -> Signals {
    pulses_of(healthy(t))
}

fn wide(width: f64) -> Receiver {
    Receiver {
        width: Some(width),
        ..Receiver::plain()
    }
}

/// What gpsd writes for second `t`, this late and with up to `jitter` more.
fn written(t: i64, latency: f64, jitter: f64) -> Signals {
    let noise = fastrand::Rng::with_seed(t as u64).fork().f64();
    vec![(latency + jitter * noise, Signal::Sample(START + t))]
}

#[test]
fn width_tells_the_edges_of_any_pulse_apart() {
    for width in [0.1, 0.46, 0.6, 0.8] {
        let spec = format!("{GPS},width={width}");
        let run = World::new().receiver(&spec, wide(width)).run(60);
        run.assert_good(15, CLOSE);
        assert!((run.at(60).report.sources[0].pulse_width.unwrap() - width).abs() < 1e-3);
    }
    let run = World::new()
        .receiver(&format!("{GPS},width=0.3"), wide(0.1))
        .run(60);
    assert!(run.bound(60) > 0.9 && run.is_failing(60, 0));
    assert!(run.problem(60).contains("width"));
}

#[test]
fn gpsds_time_numbers_a_separate_pulse() {
    for (source, latency, every) in [
        ("shm:0", 0.12, 1),
        ("shm:0", 0.96, 1),
        ("shm:0", 0.4, 5),
        ("shm:1", 0.0, 1),
        ("sock:/run/chrony.clk.ttyS0.sock", 0.7, 1),
        ("sock:/run/gps.sock", -0.02, 1),
        ("sock:/run/gps.sock,sentence_delay=-0.15", -0.15, 1),
        ("sock:/run/gps.sock,sentence_delay=1.1", 1.1, 1),
    ] {
        let script = move |t| match t % every {
            0 => [pulse(t), written(t, latency, 0.02)].concat(),
            _ => pulse(t),
        };
        let run = World::new()
            .scripted(&format!("{source},pps=/dev/pps0"), script)
            .run(100);
        run.assert_good(50, CLOSE);
        assert!(run.bound(100) < 1e-3 && !run.is_failing(100, 0), "{source}");
    }
    let script = |t| [pulse(t), written(t, 0.85, 0.0)].concat();
    let run = World::new()
        .scripted("sock:/run/gps.sock,pps=/dev/pps0", script)
        .run(60);
    assert_eq!(run.breach(0), None);
    assert!(run.problem(60).contains("sentence_delay"));

    let run = World::new()
        .scripted("shm:0,pps=/dev/pps0", |t| written(t, 0.1, 0.0))
        .run(60);
    assert!(!run.was_ever_synchronised() && run.problem(60).contains("PPS wiring"));
}

#[test]
fn a_writers_allowance_fits_its_path() {
    for (source, latency, jitter, bounds) in [
        ("shm:2", 0.0, 5e-6, 0.0..1e-4),
        ("shm:3", 0.0, 1e-4, 0.0..1e-3),
        ("shm:1", 0.3, 0.02, 1.0..1.5),
        ("shm:2", 0.3, 0.002, 1.0..1.5),
        ("sock:/run/gps.sock", 0.3, 0.02, 1.0..1.5),
        ("sock:/run/chrony.clk.ttyS0.sock", 0.3, 0.0, 1.0..1.5),
        ("sock:/run/chrony.ttyUSB0.sock", 1e-3, 1e-5, 2e-3..4e-3),
        ("sock:/run/chrony.pps0.sock", 5e-4, 1e-3, 2e-3..8e-3),
    ] {
        let run = World::new()
            .scripted(source, move |t| written(t, latency, jitter))
            .run(200);
        assert_eq!(run.breach(0), None, "{source}");
        assert!(
            bounds.contains(&run.bound(200)),
            "{source}: {}",
            run.bound(200)
        );
    }
    let over_usb = |t| [delayed(pulse(t), 1e-3), sentences_of(healthy(t))].concat();
    let found = Event::Source(SourceId::new(0), SourceEvent::Usb);
    let run = World::new().event(1, found).scripted(GPS, over_usb).run(60);
    run.assert_good(15, 2e-3);
}

#[test]
fn a_slow_writer_stays_locked_and_a_stuck_one_does_not() {
    for every in [4, 9, 64] {
        let script = move |t| match t % every {
            0 => written(t, 0.0, 1e-6),
            _ => Vec::new(),
        };
        let run = World::new().scripted("shm:1", script).run(20 * every);
        run.assert_good(5 * every, 1e-3);
        assert!(!run.has_notice("holding over"));
    }
    let stuck = |t: i64| vec![(0.0, Signal::Sample(START + t.min(50)))];
    let run = World::new().scripted("shm:1", stuck).run(600);
    run.assert_good(15, 1e-3);
    assert!(run.is_failing(100, 0) && run.problem(100).contains("not advancing"));
}

#[test]
fn servers_number_a_bare_pulse_which_is_served_at_stratum_1() {
    for (options, width) in [("", 0.1), ("", 0.5), (",width=0.8", 0.8)] {
        let receiver = wide(width);
        let run = World::new()
            .scripted(&format!("{BARE}{options}"), move |t| {
                pulses_of(receiver.second(START, t))
            })
            .upstream("", 2, |_| Some(0.002))
            .run(300);
        run.assert_good(60, CLOSE);
        let reading = &run.at(300).reading;
        assert_eq!((reading.stratum, &reading.reference_id), (1, b"PPS\0"));
        assert!(run.bound(300) < 1e-3);
    }
}

#[test]
fn a_bare_pulse_is_not_used_on_its_wrong_edge_or_by_a_vague_source() {
    let run = World::new()
        .scripted(BARE, |t| delayed(pulse(t), 0.1))
        .upstream("", 2, |_| Some(0.0))
        .run(100);
    run.assert_good(30, 0.01);
    assert!(run.is_failing(100, 0) && run.problem(100).contains("trailing edge"));

    let run = World::new()
        .scripted(BARE, pulse)
        .scripted("gps:/dev/ttyS0", |t| sentences_of(relabelled(t, t, 0.9)))
        .run(100);
    assert_eq!(run.breach(0), None);
    assert!(run.problem(100).contains("quarter of a second"));
}

#[test]
fn a_bare_pulse_outlasts_its_servers_with_a_growing_bound() {
    let drifting = |t: i64| delayed(pulse(t), 2e-6 * (t - 200).max(0) as f64);
    let run = World::new()
        .scripted(BARE, drifting)
        .upstream("", 2, |t| (t < 180).then_some(0.0))
        .run(2000);
    assert_eq!(run.breach(0), None);
    assert_eq!(run.state(2000), State::Locked);
}

#[test]
fn a_bare_pulse_is_no_witness_to_its_own_second() {
    // It follows its server out of a wrong second.
    let run = World::new()
        .scripted(BARE, pulse)
        .upstream("", 2, |t| Some(if t < 100 { 1.0 } else { 0.0 }))
        .run(500);
    assert_eq!(run.breach(110), None);
    run.assert_close(450, CLOSE);

    // It does not help a lone server past the panic threshold.
    let run = World::new()
        .scripted(BARE, pulse)
        .upstream("", 2, |t| Some(if t < 100 { 0.0 } else { 5000.0 }))
        .run(500);
    assert_eq!(run.breach(0), None);
    assert_eq!(run.state(500), State::Panic);

    // It does not help the server that numbered it to outvote another.
    let run = World::new()
        .scripted(BARE, pulse)
        .upstream("", 2, |_| Some(1.0))
        .upstream("", 2, |t| (t > 100).then_some(0.0))
        .run(500);
    assert_eq!(run.breach(140), None);
}
