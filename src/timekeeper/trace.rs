//! The text form of the timekeeper's events. `docs/traces.md` describes it.

use std::fmt;
use std::str::{FromStr, SplitAsciiWhitespace};

use anyhow::{Context, Error, Result, bail, ensure};

use super::event::Event;
use crate::config::source::Source;
use crate::time::leap_file::LeapTable;
use crate::time::sample::{PeerVariables, Sample};
use crate::time::{Raw, Stamp};

pub const VERSION: u32 = 1;
pub const MAX_LINE: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub enum TraceLine {
    Version(u32),
    Set(String),
    Source(Box<Source>),
    Event(Stamp<Raw>, Event),
    Query(Stamp<Raw>),
}

struct Fields<'a>(SplitAsciiWhitespace<'a>);

impl Fields<'_> {
    fn next<T: FromStr>(&mut self, what: &str) -> Result<T> {
        let field = self
            .0
            .next()
            .with_context(|| format!("{what} is missing"))?;
        field
            .parse()
            .ok()
            .with_context(|| format!("{what} cannot be `{field:.40}`"))
    }

    fn seconds(&mut self, what: &str) -> Result<f64> {
        let seconds = self.next(what)?;
        ensure!(
            (0.0..=1e6).contains(&seconds),
            "{what} must be 0 to 1000000 seconds"
        );
        Ok(seconds)
    }

    fn hex<T: hex::FromHex>(&mut self, what: &str) -> Result<T> {
        T::from_hex(self.0.next().unwrap_or_default())
            .ok()
            .with_context(|| format!("{what} must be pairs of hex digits"))
    }

    fn unix(&mut self, what: &str) -> Result<i64> {
        let unix = self.next(what)?;
        ensure!(
            (-3_000_000_000..9_000_000_000).contains(&unix),
            "{what} is out of range"
        );
        Ok(unix)
    }

    fn event(&mut self, kind: &str) -> Result<Event> {
        const SOURCE: &str = "the source's number";
        Ok(match kind {
            "system" => Event::System(Stamp::new(self.next("the host's time")?)),
            "pulse" => Event::Pulse(self.next(SOURCE)?),
            "serial" => Event::Serial(self.next(SOURCE)?, self.hex("the bytes")?),
            "baud" => Event::Baud(self.next(SOURCE)?, self.next("the baud rate")?),
            "lost" => Event::Lost(self.next(SOURCE)?),
            "frequency" => Event::Frequency(self.next("the frequency")?),
            "resumed" => Event::Resumed,
            "sample" => Event::Sample(
                self.next(SOURCE)?,
                Sample {
                    at: Stamp::new(self.next("the sample's RAW")?),
                    time: Stamp::new(self.next("the sample's time")?),
                    delay: self.seconds("the delay")?,
                    dispersion: self.seconds("the dispersion")?,
                    interval: self.seconds("the interval")?.max(1e-3),
                    leap_warning: self.next::<i8>("the leap warning")?.signum(),
                    peer_variables: PeerVariables {
                        stratum: self.next::<u8>("the stratum")?.min(14),
                        reference_id: self.hex("the reference id")?,
                        root_delay: self.seconds("the root delay")?,
                        root_dispersion: self.seconds("the root dispersion")?,
                        outranks_us: self.next("the orphan rank")?,
                    },
                },
            ),
            "leaps" => {
                let mut table = LeapTable {
                    expires: self.unix("the expiry")?,
                    entries: Vec::new(),
                };
                while self.0.clone().next().is_some() {
                    table
                        .entries
                        .push((self.unix("a leap's time")?, self.next("TAI-UTC")?));
                }
                Event::Leaps(table)
            }
            _ => bail!(
                "`{kind:.40}` is no kind of event; the usual ones are system, pulse, serial and query"
            ),
        })
    }
}

impl FromStr for TraceLine {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        let (first, rest) = line.split_once([' ', '\t']).unwrap_or((line, ""));
        let mut fields = Fields(rest.split_ascii_whitespace());
        let parsed = match first {
            "source" => return Ok(Self::Source(Box::new(rest.parse()?))),
            "set" => return Ok(Self::Set(rest.into())),
            "trace" => Self::Version(fields.next("the version")?),
            _ => {
                let at = first
                    .parse()
                    .ok()
                    .map(Stamp::new)
                    .context("expected `source SPEC`, or nanoseconds and an event")?;
                match fields.0.next().context("the kind of event is missing")? {
                    "query" => Self::Query(at),
                    kind => Self::Event(at, fields.event(kind)?),
                }
            }
        };
        ensure!(fields.0.next().is_none(), "the line has too many fields");
        Ok(parsed)
    }
}

impl fmt::Display for TraceLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version(version) => write!(f, "trace {version}"),
            Self::Set(assignment) => write!(f, "set {assignment}"),
            Self::Source(source) => write!(f, "source {source}"),
            Self::Query(at) => write!(f, "{} query", at.nanos()),
            Self::Event(at, event) => write!(f, "{} {event}", at.nanos()),
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::System(time) => write!(f, "system {}", time.nanos()),
            Self::Pulse(source) => write!(f, "pulse {source}"),
            Self::Serial(source, bytes) => write!(f, "serial {source} {}", hex::encode(bytes)),
            Self::Baud(source, baud) => write!(f, "baud {source} {baud}"),
            Self::Lost(source) => write!(f, "lost {source}"),
            Self::Frequency(frequency) => write!(f, "frequency {frequency:e}"),
            Self::Resumed => write!(f, "resumed"),
            Self::Sample(
                source,
                Sample {
                    at,
                    time,
                    delay,
                    dispersion,
                    interval,
                    leap_warning,
                    peer_variables,
                },
            ) => {
                let PeerVariables {
                    stratum,
                    reference_id,
                    root_delay,
                    root_dispersion,
                    outranks_us,
                } = peer_variables;
                write!(
                    f,
                    "sample {source} {} {} {delay:e} {dispersion:e} {interval} {leap_warning} ",
                    at.nanos(),
                    time.nanos()
                )?;
                write!(
                    f,
                    "{stratum} {} {root_delay:e} {root_dispersion:e} {outranks_us}",
                    hex::encode(reference_id)
                )
            }
            Self::Leaps(table) => {
                write!(f, "leaps {}", table.expires)?;
                table
                    .entries
                    .iter()
                    .try_for_each(|(time, offset)| write!(f, " {time} {offset}"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Version 1 as recorded: these lines must go on being read.
    #[test]
    fn every_kind_of_line_reads_and_writes_alike() {
        for line in [
            "trace 1",
            "set clock.earliest=2025-12-20",
            "source gps:/dev/ttyS0,pps=dcd",
            "5 system 1900000000000000000",
            "5 pulse 0",
            "5 serial 0 24475a",
            "5 baud 0 4800",
            "5 lost 1",
            "5 frequency -1.25e-5",
            "5 resumed",
            "5 sample 1 4 1900000000000000001 1.5e-2 1e-6 64 -1 2 c0000201 3e-3 0e0 true",
            "5 leaps 1782604800 1435708800 36 1483228800 37",
            "5 query",
        ] {
            assert_eq!(line.parse::<TraceLine>().unwrap().to_string(), line);
        }
    }
}
