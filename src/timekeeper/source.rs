//! One source: its driver, if it has one, and its filter.

use std::path::Path;

use super::clock::MISSED_SAMPLES;
use super::filter::{Estimate, Filter, Yardstick};
use super::leaps::warned_leap;
use super::report::SelectStatus;
use crate::config::source::{self as spec, Kind, Pps};
use crate::refclock::wwvb::Wwvb;
use crate::refclock::{Context, Finding, Receiver, Timecode, Wiring};
use crate::time::sample::{PeerVariables, Sample};
use crate::time::timescale::{Leap, Timescale};
use crate::time::{Raw, Stamp, Steady, Utc};

/// What an uncalibrated interrupt can add to a pulse's stamp.
const INTERRUPT_ERROR: f64 = 20e-6;
/// A server that is less sure than this is not followed.
const MAX_NETWORK_DISTANCE: f64 = 3.0;

enum Driver {
    Serial(Box<Receiver>),
    Wwvb(Box<Wwvb>),
    None,
}

pub struct Source {
    pub spec: spec::Source,
    driver: Driver,
    pub filter: Filter,
    pub standing: SelectStatus,
    /// Nothing until the receiver has spoken of leap seconds.
    announced: Option<Option<Leap>>,
    /// When the newest sample reached us, which can be well after it was taken.
    heard: Stamp<Raw>,
    /// Bit n is set if the sample due n intervals before the newest came.
    arrivals: u8,
}

impl Source {
    pub fn new(spec: spec::Source) -> Self {
        let serial = |timecode, tty: &Path| {
            Driver::Serial(Box::new(Receiver::new(timecode, wiring(&spec, tty))))
        };
        let driver = match &spec.kind {
            Kind::Gps(tty) => serial(Timecode::gps(), tty),
            Kind::Spectracom(tty) => serial(Timecode::spectracom(spec.year), tty),
            Kind::Wwvb(_) => {
                let error = spec
                    .error
                    .unwrap_or(if spec.delay.is_some() { 0.025 } else { 0.06 });
                Driver::Wwvb(Box::new(Wwvb::new(spec.delay.unwrap_or(0.0), error)))
            }
            _ => Driver::None,
        };
        let mut source = Self {
            spec,
            driver,
            filter: Filter::default(),
            standing: SelectStatus::Waiting,
            announced: None,
            heard: Stamp::new(0),
            arrivals: 0,
        };
        source.set_baud(source.spec.baud.unwrap_or(9600));
        source
    }

    pub fn set_baud(&mut self, baud: u32) {
        if let Driver::Serial(receiver) = &mut self.driver {
            receiver.set_baud(baud);
        }
    }

    pub fn pulse(&mut self, at: Stamp<Raw>, context: &Context, findings: &mut Vec<Finding>) {
        match &mut self.driver {
            Driver::Serial(receiver) => receiver.pulse(at, findings),
            Driver::Wwvb(wwvb) => wwvb.edge(at, context, findings),
            Driver::None => {}
        }
    }

    pub fn serial(
        &mut self,
        at: Stamp<Raw>,
        bytes: &[u8],
        context: &Context,
        findings: &mut Vec<Finding>,
    ) {
        if let Driver::Serial(receiver) = &mut self.driver {
            receiver.serial(at, bytes, context, findings);
        }
    }

    /// Calibrates a sample that came with its whole time.
    pub fn whole_sample(&self, sample: Sample<Utc>, context: &Context) -> Option<Finding> {
        let unix = sample.time.whole_seconds();
        let is_plausible = unix >= context.earliest || self.spec.kind == Kind::Local;
        let time = context
            .scale
            .steady(sample.time)
            .plus(self.spec.delay.unwrap_or(0.0));
        let least_error = match self.spec.kind {
            Kind::Shm(_) | Kind::Sock(_) => INTERRUPT_ERROR,
            _ => 0.0,
        };
        let dispersion = self
            .spec
            .error
            .unwrap_or(sample.dispersion.max(least_error));
        (is_plausible && !context.scale.is_ambiguous(unix)).then(|| {
            Finding::Sample(Sample {
                dispersion,
                ..sample.with_time(time)
            })
        })
    }

    pub fn add(&mut self, mut sample: Sample<Steady>, now: Stamp<Raw>) {
        if !self.spec.is_network() {
            sample.peer_variables = self.own_lineage();
        }
        let intervals = self
            .filter
            .newest()
            .map_or(8.0, |last| sample.at.since(last.at) / last.interval);
        self.arrivals = self
            .arrivals
            .unbounded_shl(intervals.round().max(1.0) as u32)
            | 1;
        self.heard = now;
        self.filter.add(sample);
    }

    fn own_lineage(&self) -> PeerVariables {
        let (name, stratum) = match self.spec.kind {
            Kind::Gps(_) => (b"GPS\0", 1),
            Kind::Spectracom(_) => (b"SPEC", 1),
            Kind::Wwvb(_) => (b"WWVB", 1),
            Kind::Shm(_) => (b"SHM\0", 1),
            Kind::Sock(_) => (b"SOCK", 1),
            Kind::Phc(_) => (b"PHC\0", 1),
            // The kernel does not say how far its own daemon is from a reference.
            Kind::System => (b"SYS\0", 4),
            _ => (b"LOCL", 10),
        };
        let stratum = self.spec.stratum.unwrap_or(stratum) - 1;
        PeerVariables {
            stratum,
            reference_id: self.spec.reference_id.unwrap_or(*name),
            ..PeerVariables::default()
        }
    }

    pub fn announce(&mut self, leap: Option<Leap>) {
        self.announced = Some(leap);
    }

    /// Nothing from a source that has no way to announce one, as with NMEA.
    pub fn announced_leap(&self, scale: &Timescale) -> Option<Option<Leap>> {
        let newest = self.filter.newest()?;
        match self.spec.kind {
            Kind::Gps(_) | Kind::Phc(_) | Kind::Local => self.announced,
            _ => Some(warned_leap(
                newest.leap_warning,
                scale.utc(newest.time).whole_seconds(),
            )),
        }
    }

    /// The source's offer, if it is fit to vote.
    pub fn estimate(&self, yardstick: &Yardstick, now: Stamp<Raw>) -> Option<Estimate> {
        let (fewest_samples, max_distance) = match self.spec.kind {
            Kind::Local | Kind::System => (1, 16.0),
            _ if self.spec.is_network() => (3, MAX_NETWORK_DISTANCE),
            _ => (4, 16.0),
        };
        let is_fit = self.filter.len() >= fewest_samples && self.missed(now) < MISSED_SAMPLES;
        self.filter
            .estimate(yardstick, now)
            .filter(|estimate| is_fit && estimate.distance < max_distance)
    }

    fn missed(&self, now: Stamp<Raw>) -> f64 {
        self.filter
            .newest()
            .map_or(f64::MAX, |newest| now.since(self.heard) / newest.interval)
    }

    /// The last eight samples that were due, as the bits of NTP's reachability register.
    pub fn reach(&self, now: Stamp<Raw>) -> u8 {
        self.arrivals.unbounded_shl((self.missed(now) - 0.5) as u32)
    }

    pub fn problem(&self) -> Option<&'static str> {
        match &self.driver {
            Driver::Serial(receiver) => receiver.problem(),
            Driver::Wwvb(wwvb) => wwvb.problem(),
            Driver::None => None,
        }
    }

    pub fn pulse_width(&self) -> Option<f64> {
        match &self.driver {
            Driver::Serial(receiver) => receiver.pulse_width(),
            _ => None,
        }
    }
}

fn wiring(spec: &spec::Source, tty: &Path) -> Wiring {
    let usual_error = |pps: &Pps| match pps {
        Pps::Pin(..) => 2e-6,
        // Over USB the carrier line is polled once a millisecond.
        Pps::Dcd if !tty.to_string_lossy().starts_with("/dev/ttyS") => 2e-3,
        _ => INTERRUPT_ERROR,
    };
    match &spec.pps {
        Some(pps) => Wiring {
            pulse_error: Some(spec.error.unwrap_or(usual_error(pps))),
            pulse_delay: spec.delay.unwrap_or(0.0),
            sentence_delay: spec.sentence_delay,
            sentence_error: None,
        },
        None => Wiring {
            sentence_delay: spec.sentence_delay.or(spec.delay),
            sentence_error: spec.error,
            ..Wiring::default()
        },
    }
}
