//! What receivers say of their own health.

use super::signals::*;
use super::world::*;
use crate::refclock::health::{Antenna, Fix, Health, Interference};
use crate::refclock::ubx;
use crate::simulator::{Format, Receiver, Signal, encode};

fn health_after(spec: &str, bytes: Vec<u8>) -> Option<Health> {
    let script = move |_| vec![(0.1, Signal::Bytes(bytes.clone()))];
    World::new()
        .scripted(spec, script)
        .run(2)
        .at(2)
        .report
        .sources[0]
        .receiver
        .clone()
}

fn sentences(bodies: &[&str]) -> Vec<u8> {
    bodies
        .iter()
        .flat_map(|body| encode::sentence(body))
        .collect()
}

#[test]
fn nmea_and_ubx_tell_of_the_same_sky_and_of_each_fault_while_it_lasts() {
    let [nmea, ubx] = [Format::Nmea, Format::Ubx].map(|format| {
        let receiver = Receiver {
            satellites: 18,
            antenna_short: vec![(20.0, 10.0)],
            jamming: vec![(40.0, 10.0)],
            spoofing: vec![(60.0, 1.0)],
            outage: vec![(80.0, 10.0)],
            ..speaking(format)
        };
        World::new().receiver(GPS, receiver).run(700)
    });
    let at = |run: &super::run::Run, t| run.at(t).report.sources[0].receiver.clone().unwrap();
    assert_eq!(at(&nmea, 10).satellites, at(&ubx, 10).satellites);
    for run in [&nmea, &ubx] {
        let health = at(run, 10);
        assert_eq!(health.satellites_seen, Some(18));
        assert!((10..18).contains(&health.satellites_used.unwrap()));
        assert!(health.faults().is_empty() && at(run, 35).faults().is_empty());
        assert_eq!(at(run, 25).antenna, Some(Antenna::Short));
        assert!(at(run, 45).signal_dbhz < health.signal_dbhz);
        assert_eq!(
            (at(run, 85).fix, at(run, 85).satellites_used),
            (Some(Fix::None), Some(0))
        );
    }
    assert!(at(&ubx, 45).faults()[0].contains("jamming"));
    assert!(at(&ubx, 600).faults()[0].contains("spoofing"));
    assert!(at(&ubx, 700).faults().is_empty());
}

#[test]
fn a_satellite_on_two_signals_counts_once_and_systems_are_kept_apart() {
    let bytes = sentences(&[
        "GNGGA,120000.00,,,,,1,12",
        "GNGSA,A,3,05,,,,,,,,,,,,1,1,1,1",
        "GNGSA,A,3,05,,,,,,,,,,,,1,1,1,3",
        "GPGSV,1,1,02,05,14,207,30,06,45,356,,1",
        "GPGSV,1,1,01,05,14,207,40,6",
        "GAGSV,1,1,01,05,60,010,44,7",
    ]);
    let health = health_after(GPS, bytes).unwrap();
    assert_eq!(
        (health.satellites_used, health.satellites_seen),
        (Some(2), Some(3))
    );
    assert_eq!(health.signal_dbhz, Some(42.0));
}

#[test]
fn only_a_monitor_that_is_on_raises_a_fault() {
    let mon_hw = |antenna, flags| encode::ubx_frame(ubx::MON_HW, 60, &[(20, &[antenna, 1, flags])]);
    assert_eq!(health_after(GPS, mon_hw(1, 0)), None);
    let health = health_after(GPS, mon_hw(4, 3 << 2)).unwrap();
    assert_eq!(health.antenna, Some(Antenna::Open));
    assert_eq!(health.jamming, Some(Interference::Critical));

    let sec_sig = |flags| encode::ubx_frame(ubx::SEC_SIG, 4, &[(0, &[2, flags])]);
    assert_eq!(health_after(GPS, sec_sig(0b0010_0100)), None);
    assert_eq!(
        health_after(GPS, sec_sig(0b0010_1101))
            .unwrap()
            .faults()
            .len(),
        2
    );

    let open = sentences(&["GPTXT,01,01,01,ANTENNA OPEN"]);
    assert_eq!(health_after(GPS, open.clone()).unwrap().faults().len(), 1);
    assert_eq!(health_after(&format!("{GPS},passive_antenna"), open), None);
}
