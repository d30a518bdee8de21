//! What a simulated receiver does in each second. No I/O.

use anyhow::{Context, Result, ensure};
use clap::{Args, FromArgMatches};

use super::encode;
use crate::config::values::{seconds, signed_seconds};
use crate::refclock::wwvb_frame::{self, Symbol};
use crate::time::calendar::month_end;
use crate::time::sample::Sample;
use crate::time::timescale::{Leap, Timescale};
use crate::time::{Real, Stamp};
use crate::timekeeper::Event;
use crate::timekeeper::trace::TraceLine;

const BYTE_TIME_AT_9600: f64 = 10.0 / 9600.0;
/// The period of the receiver's own clock, on whose ticks its pulses fall.
const SAWTOOTH: f64 = 20e-9;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Format {
    Nmea,
    Ubx,
    /// UBX and NMEA, with noise between them
    Mixed,
    Spectracom0,
    Spectracom1,
    Spectracom2,
    /// The raw amplitude code, as edges
    Wwvb,
    /// gpsd's shared memory
    Shm,
    /// gpsd's socket
    Sock,
}

#[derive(Clone, Debug, Args)]
pub struct Receiver {
    /// What the receiver speaks
    #[arg(long, default_value = "nmea")]
    pub format: Format,
    /// How far its time is ahead of the host's clock
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = signed_seconds, allow_hyphen_values = true)]
    pub offset: f64,
    /// The standard deviation of each edge's stamp
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = seconds)]
    pub jitter: f64,
    /// Lose the fix and the pulse for a while; repeatable
    #[arg(long, value_name = "START:LENGTH", value_parser = outage)]
    pub outage: Vec<(f64, f64)>,
    /// How long after its instant a GPS sentence comes
    #[arg(long, value_name = "SECONDS", default_value = "0.15", value_parser = seconds)]
    pub latency: f64,
    /// GPS epochs a second
    #[arg(long, default_value = "1", value_parser = clap::value_parser!(u32).range(1..=10))]
    pub hz: u32,
    /// The NMEA talker
    #[arg(long, default_value = "GP")]
    pub talker: String,
    /// Send noise unless the reader sets this baud rate [default: any rate works]
    #[arg(long)]
    pub baud: Option<u32>,
    /// Give the pulse's trailing edge too, this long after the leading one
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub width: Option<f64>,
    /// The share of WWVB symbols that are wrong
    #[arg(long, value_name = "SHARE", default_value = "0")]
    pub bit_errors: f64,
    /// Insert (1) or delete (-1) a second at the end of the month
    #[arg(long, value_name = "SIGN", allow_hyphen_values = true, value_parser = clap::value_parser!(i64).range(-1..=1))]
    pub leap: Option<i64>,
    /// The SHM unit; the server takes an even one for serial time
    #[arg(long, default_value = "3")]
    pub unit: u8,
    /// Keep time by the raw oscillator, so that slewing the host's clock does not move it
    #[arg(long)]
    pub free_running: bool,
    /// Stop after this long [default: never]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub duration: Option<f64>,
    /// The seed of the jitter, noise and errors
    #[arg(long, default_value = "1")]
    pub seed: u64,
}

fn outage(text: &str) -> Result<(f64, f64)> {
    let (start, length) = text
        .split_once(':')
        .context("write START:LENGTH, such as 30:20")?;
    Ok((seconds(start)?, seconds(length)?))
}

#[derive(Clone, Debug, PartialEq)]
pub enum Signal {
    Edge,
    Bytes(Vec<u8>),
    /// The whole time, as gpsd gives it: this Unix second has just begun.
    Sample(i64),
}

impl Default for Receiver {
    #[expect(clippy::expect_used, reason = "every flag has a default")]
    fn default() -> Self {
        Self::from_arg_matches(&Self::augment_args(clap::Command::new("")).get_matches_from([""]))
            .expect("valid defaults")
    }
}

impl Receiver {
    pub fn demo() -> Self {
        Self {
            jitter: 1e-6,
            ..Self::default()
        }
    }

    pub(super) fn validate(&self, has_socket: bool) -> Result<()> {
        ensure!(
            has_socket || !matches!(self.format, Format::Wwvb | Format::Sock),
            "this format goes to a socket; add --pps PATH"
        );
        ensure!(
            self.talker.len() == 2 && self.talker.bytes().all(|byte| byte.is_ascii_uppercase()),
            "--talker must be two capitals, such as GN"
        );
        ensure!(
            (0.0..=1.0).contains(&self.bit_errors),
            "--bit-errors must be from 0 to 1"
        );
        ensure!(
            self.jitter <= 0.05
                && self.latency <= 2.0
                && self.width.is_none_or(|width| width < 1.0),
            "--jitter, --latency and --width must be at most 0.05, 2 and 1 s"
        );
        Ok(())
    }

    /// The `--source` that reads this receiver, given its pty and its socket.
    pub fn source(&self, tty: &str, socket: Option<&str>) -> String {
        let pulse = socket.map_or(String::new(), |path| format!(",pps=sock:{path}"));
        let source = match self.format {
            Format::Nmea | Format::Ubx | Format::Mixed => format!("gps:{tty}{pulse}"),
            Format::Spectracom0 | Format::Spectracom1 | Format::Spectracom2 => {
                format!("spectracom:{tty}{pulse}")
            }
            Format::Wwvb => format!("wwvb:sock:{}", socket.unwrap_or_default()),
            Format::Shm => format!("shm:{}", self.unit),
            Format::Sock => format!("sock:{}", socket.unwrap_or_default()),
        };
        source + ",refid=SIM"
    }

    /// What happens `elapsed` seconds after Unix time `start`, each with its time within the second.
    pub fn second(&self, start: i64, elapsed: i64) -> Vec<(f64, Signal)> {
        let random_at = |elapsed: i64| {
            fastrand::Rng::with_seed(
                self.seed ^ (elapsed as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15),
            )
            .fork()
        };
        let mut random = random_at(elapsed);
        let leap = self.leap.filter(|&sign| sign != 0).map(|sign| Leap {
            midnight: month_end(start),
            sign,
        });
        let second = Timescale { passed: 0, leap }.second(start + elapsed);
        let coming = leap
            .filter(|leap| second.unix < leap.midnight)
            .map(|leap| (leap.sign, leap.midnight - second.unix));
        let has_fix = !self
            .outage
            .iter()
            .any(|&(start, length)| (start..start + length).contains(&(elapsed as f64)));
        let sawtooth = |elapsed| {
            if matches!(self.format, Format::Ubx | Format::Mixed) {
                (random_at(elapsed).f64() - 0.5) * SAWTOOTH
            } else {
                0.0
            }
        };
        let mut jitter = || self.jitter * ((0..12).map(|_| random.f64()).sum::<f64>() - 6.0);
        let (leading, trailing) = (jitter() - sawtooth(elapsed), jitter());

        let mut signals = Vec::new();
        let mut width = self.width;
        match self.format {
            Format::Shm | Format::Sock => {
                return has_fix
                    .then_some((leading, Signal::Sample(second.unix)))
                    .into_iter()
                    .collect();
            }
            Format::Wwvb => {
                width = Some(
                    self.wwvb_symbol(second.unix, second.clock()[2] as usize, coming, &mut random)
                        .width(),
                )
            }
            Format::Spectracom0 | Format::Spectracom1 | Format::Spectracom2 => {
                let bytes = encode::spectracom(
                    self.format as u8 - Format::Spectracom0 as u8,
                    second,
                    has_fix,
                    coming.is_some(),
                );
                signals.push((bytes.len() as f64 * BYTE_TIME_AT_9600, Signal::Bytes(bytes)));
            }
            Format::Nmea | Format::Ubx | Format::Mixed => {
                for fraction in (0..self.hz).map(|epoch| f64::from(epoch) / f64::from(self.hz)) {
                    let mut bytes = Vec::new();
                    if self.format != Format::Nmea {
                        bytes.extend(encode::ubx(second, fraction, has_fix, coming));
                        if fraction == 0.0 {
                            bytes.extend(encode::ubx_sawtooth(sawtooth(elapsed + 1)));
                        }
                    }
                    if self.format == Format::Mixed {
                        bytes.extend((0..random.usize(..40)).map(|_| random.u8(..)));
                    }
                    if self.format != Format::Ubx {
                        bytes.extend(encode::nmea(second, fraction, &self.talker, has_fix));
                    }
                    signals.push((fraction + self.latency, Signal::Bytes(bytes)));
                }
            }
        }
        let edges = [Some(leading), width.map(|width| width + trailing)];
        signals.extend(
            edges
                .into_iter()
                .flatten()
                .filter(|_| has_fix)
                .map(|at| (at, Signal::Edge)),
        );
        signals
    }

    fn wwvb_symbol(
        &self,
        unix: i64,
        position: usize,
        coming: Option<(i64, i64)>,
        random: &mut fastrand::Rng,
    ) -> Symbol {
        let is_deleting = coming.is_some_and(|(sign, _)| sign < 0);
        let is_set = match position {
            wwvb_frame::LEAP_WARNING => coming.is_some(),
            36 | 38 => is_deleting,
            37 => !is_deleting,
            41 => true,
            _ => false,
        };
        let sent = if is_set {
            Symbol::One
        } else {
            wwvb_frame::encode(unix)[position]
        };
        let others = [Symbol::Zero, Symbol::One, Symbol::Marker]
            .into_iter()
            .filter(|symbol| *symbol != sent);
        if random.f64() < self.bit_errors {
            others.cycle().nth(random.usize(..2)).unwrap_or(sent)
        } else {
            sent
        }
    }

    /// A trace from an ideal oscillator, with a query late in each second.
    pub(super) fn trace(
        &self,
        host: Stamp<Real>,
        seconds: i64,
        mut write: impl FnMut(&TraceLine) -> std::io::Result<()>,
    ) -> Result<()> {
        write(&TraceLine::Source(Box::new(
            self.source("/dev/null", Some("/dev/null")).parse()?,
        )))?;
        write(&TraceLine::Event(
            Stamp::new(0),
            Event::System(Stamp::from_parts(host.whole_seconds(), 0)),
        ))?;
        let (start, mut waiting) = (host.plus(self.offset).whole_seconds(), Vec::new());
        for elapsed in 1..=seconds {
            let at = |after: f64| Stamp::from_parts(elapsed, 0).plus(after);
            waiting.extend(
                self.second(start, elapsed)
                    .into_iter()
                    .map(|(after, signal)| {
                        (
                            at(after),
                            TraceLine::Event(at(after), signal.into_event(0, at(after))),
                        )
                    }),
            );
            waiting.push((at(0.75), TraceLine::Query(at(0.75))));
            waiting.sort_by_key(|(at, _)| *at);
            waiting
                .drain(..waiting.partition_point(|(time, _)| *time <= at(0.75)))
                .try_for_each(|(_, line)| write(&line))?;
        }
        Ok(())
    }
}

impl Signal {
    pub fn into_event(self, source: usize, at: Stamp<crate::time::Raw>) -> Event {
        match self {
            Self::Edge => Event::Pulse(source),
            Self::Bytes(bytes) => Event::Serial(source, bytes),
            Self::Sample(unix) => {
                Event::Sample(source, Sample::direct(at, Stamp::from_parts(unix, 0), 0.0))
            }
        }
    }
}
