//! Works out what a simulated receiver sends in each second. It does no I/O.
//!
//! Each second has its own random generator, seeded from its number. So a second is the same
//! whenever it is asked for, and in whatever order.

use fastrand::Rng;

use super::encode::{self, ComingLeap};
use super::receiver::{Format, Receiver};
use super::sky::Sky;
use crate::config::source::SourceId;
use crate::refclock::health::Antenna;
use crate::refclock::ubx::{self, frame::MessageId};
use crate::refclock::wwvb::frame::{self as wwvb_frame, Symbol};
use crate::time::calendar::{Second, month_end};
use crate::time::sample::Sample;
use crate::time::timescale::{Leap, Timescale};
use crate::time::{Raw, Stamp};
use crate::timekeeper::{Event, SourceEvent};

/// The seconds that a byte takes at 9600 baud, with its start and stop bits.
const BYTE_TIME_AT_9600: f64 = 10.0 / 9600.0;
/// The period, in seconds, of the receiver's own clock, on whose ticks its pulses fall.
const RECEIVER_CLOCK_PERIOD: f64 = 20e-9;
/// The bound on the number of random bytes between UBX and NMEA in the mixed format.
const MAX_NOISE_BYTES: usize = 40;
/// 2⁶⁴ divided by the golden ratio, which scatters the seeds of consecutive seconds.
const SEED_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// Something that a receiver sends.
#[derive(Clone, Debug, PartialEq)]
pub enum Signal {
    /// An edge of the PPS or WWVB output.
    Edge,
    /// Bytes on the serial line.
    Bytes(Vec<u8>),
    /// A sample with the whole time, as gpsd gives it: this Unix second has just begun.
    Sample(i64),
}

impl Signal {
    /// The event that the timekeeper gets if this signal reaches `source` at `at`.
    pub fn into_event(self, source: SourceId, at: Stamp<Raw>) -> Event {
        let event = match self {
            Self::Edge => SourceEvent::Pulse,
            Self::Bytes(bytes) => SourceEvent::Serial(bytes),
            Self::Sample(unix) => SourceEvent::Sample(Sample::from_reference_clock(
                at,
                Stamp::from_parts(unix, 0),
                0.0,
            )),
        };
        Event::Source(source, event)
    }
}

/// A signal, preceded by its time in seconds from the start of its second. Jitter can make that
/// time negative, and latency can make it more than one.
pub type TimedSignal = (f64, Signal);

/// What the receiver knows during one second.
struct Status {
    second: Second,
    has_fix: bool,
    coming_leap: Option<ComingLeap>,
}

impl Receiver {
    /// The signals, in no set order, of the second that is `elapsed` seconds after the Unix time
    /// `start`.
    pub fn second(&self, start: i64, elapsed: i64) -> Vec<TimedSignal> {
        let status = self.status(start, elapsed);
        let mut random = self.random_for(elapsed);
        let leading_edge = self.draw_jitter(&mut random) - self.sawtooth(elapsed);
        let trailing_jitter = self.draw_jitter(&mut random);

        let mut signals = Vec::new();
        let mut width = self.width;
        match self.format {
            Format::Shm | Format::Sock => {
                if status.has_fix {
                    signals.push((leading_edge, Signal::Sample(status.second.unix)));
                }
                return signals;
            }
            Format::Wwvb => {
                let symbol = self.with_bit_errors(wwvb_symbol(&status), &mut random);
                width = Some(symbol.width());
            }
            Format::Spectracom0 => signals.push(spectracom_timecode(0, &status)),
            Format::Spectracom1 => signals.push(spectracom_timecode(1, &status)),
            Format::Spectracom2 => signals.push(spectracom_timecode(2, &status)),
            Format::Nmea | Format::Ubx | Format::Mixed => {
                for epoch in 0..self.hz {
                    let fraction = f64::from(epoch) / f64::from(self.hz);
                    let bytes = self.gps_burst(&status, elapsed, fraction, &mut random);
                    signals.push((fraction + self.latency, Signal::Bytes(bytes)));
                }
            }
        }
        if status.has_fix {
            signals.push((leading_edge, Signal::Edge));
            if let Some(width) = width {
                signals.push((width + trailing_jitter, Signal::Edge));
            }
        }
        signals
    }

    fn status(&self, start: i64, elapsed: i64) -> Status {
        let leap = match self.leap {
            None | Some(0) => None,
            Some(sign) => Some(Leap {
                midnight: month_end(start),
                sign,
            }),
        };
        let second = Timescale {
            leaps_passed: 0,
            leap,
        }
        .second(start + elapsed);
        let coming_leap = match leap {
            Some(Leap { midnight, sign }) if second.unix < midnight => Some(ComingLeap {
                sign,
                seconds_until: midnight - second.unix,
            }),
            _ => None,
        };
        Status {
            second,
            has_fix: !is_during(&self.outage, elapsed),
            coming_leap,
        }
    }

    fn sky(&self, status: &Status, elapsed: i64) -> Sky {
        let antenna = if is_during(&self.antenna_short, elapsed) {
            Antenna::Short
        } else if is_during(&self.antenna_open, elapsed) {
            Antenna::Open
        } else {
            Antenna::Ok
        };
        Sky {
            satellites: self.satellites,
            second: status.second,
            has_fix: status.has_fix,
            antenna,
            is_jammed: is_during(&self.jamming, elapsed),
            is_spoofed: is_during(&self.spoofing, elapsed),
        }
    }

    /// What a u-blox sends when it is polled for a message, which is nothing if it lacks that one.
    pub fn answer_poll(&self, id: MessageId, start: i64, elapsed: i64) -> Vec<u8> {
        let status = self.status(start, elapsed);
        let sky = self.sky(&status, elapsed);
        match id {
            ubx::NAV_TIMELS => encode::ubx_leap_seconds(status.coming_leap.unwrap_or_default()),
            ubx::NAV_SAT => sky.nav_sat(),
            ubx::NAV_STATUS => sky.nav_status(),
            ubx::MON_RF => sky.mon_rf(),
            _ => Vec::new(),
        }
    }

    fn random_for(&self, elapsed: i64) -> Rng {
        Rng::with_seed(self.seed ^ (elapsed as u64).wrapping_mul(SEED_MULTIPLIER)).fork()
    }

    /// An edge's timing error in seconds. The sum of twelve uniform variables, less six, is close
    /// to a standard normal one (the Irwin-Hall distribution).
    fn draw_jitter(&self, random: &mut Rng) -> f64 {
        let sum: f64 = (0..12).map(|_| random.f64()).sum();
        self.jitter * (sum - 6.0)
    }

    /// The seconds by which a second's pulse is early. Only a UBX receiver, which can report this
    /// error, is given it.
    fn sawtooth(&self, elapsed: i64) -> f64 {
        if matches!(self.format, Format::Ubx | Format::Mixed) {
            (self.random_for(elapsed).f64() - 0.5) * RECEIVER_CLOCK_PERIOD
        } else {
            0.0
        }
    }

    /// The bytes that a GPS receiver sends for the navigation epoch at `fraction` of a second.
    fn gps_burst(&self, status: &Status, elapsed: i64, fraction: f64, random: &mut Rng) -> Vec<u8> {
        let Status {
            second,
            has_fix,
            coming_leap,
        } = *status;
        let mut bytes = Vec::new();
        let sky = (self.satellites > 0 && fraction == 0.0).then(|| self.sky(status, elapsed));
        if matches!(self.format, Format::Ubx | Format::Mixed) {
            bytes.extend(encode::ubx(second, fraction, has_fix, coming_leap));
            if fraction == 0.0 {
                bytes.extend(encode::ubx_sawtooth(self.sawtooth(elapsed + 1)));
            }
            bytes.extend(sky.iter().flat_map(Sky::ubx));
        }
        if self.format == Format::Mixed {
            for _ in 0..random.usize(..MAX_NOISE_BYTES) {
                bytes.push(random.u8(..));
            }
        }
        if matches!(self.format, Format::Nmea | Format::Mixed) {
            bytes.extend(encode::nmea(second, fraction, &self.talker, has_fix));
            bytes.extend(sky.iter().flat_map(Sky::nmea));
        }
        bytes
    }

    /// The symbol that was sent or, at the rate of `--bit-errors`, one of the other two.
    fn with_bit_errors(&self, sent: Symbol, random: &mut Rng) -> Symbol {
        if random.f64() < self.bit_errors {
            let mut others = Symbol::ALL.into_iter().filter(|symbol| *symbol != sent);
            others.nth(random.usize(..2)).unwrap_or(sent)
        } else {
            sent
        }
    }
}

/// Whether any of these periods, each a start and a length, holds the second `elapsed`.
fn is_during(periods: &[(f64, f64)], elapsed: i64) -> bool {
    periods
        .iter()
        .any(|&(start, length)| (start..start + length).contains(&(elapsed as f64)))
}

/// A Spectracom timecode starts on the second, and a read returns it when its last byte is in.
fn spectracom_timecode(format: u8, status: &Status) -> TimedSignal {
    let leap_is_coming = status.coming_leap.is_some();
    let bytes = encode::spectracom(format, status.second, status.has_fix, leap_is_coming);
    (bytes.len() as f64 * BYTE_TIME_AT_9600, Signal::Bytes(bytes))
}

/// The symbol that WWVB sends. UT1-UTC is +0.4 s before a deleted second, and otherwise -0.4 s.
fn wwvb_symbol(status: &Status) -> Symbol {
    let position = status.second.time_of_day().second as usize;
    let is_deleting = status.coming_leap.is_some_and(|leap| leap.sign < 0);
    let is_flag_set = match position {
        wwvb_frame::LEAP_WARNING => status.coming_leap.is_some(),
        wwvb_frame::UT1_PLUS | wwvb_frame::UT1_PLUS_REPEATED => is_deleting,
        wwvb_frame::UT1_MINUS => !is_deleting,
        wwvb_frame::UT1_400_MS => true,
        _ => false,
    };
    if is_flag_set {
        Symbol::One
    } else {
        wwvb_frame::encode(status.second.unix)[position]
    }
}
