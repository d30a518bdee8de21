//! The text form of the timekeeper's events, which `--record` writes and `tockd replay` reads.
//! `docs/traces.md` describes it.

use std::fmt;
use std::ops::{Range, RangeInclusive};
use std::str::{FromStr, SplitAsciiWhitespace};

use anyhow::{Context, Error, Result, bail, ensure};

use super::event::{Event, SourceEvent};
use crate::config::source::{Source, SourceId};
use crate::time::leap_file::LeapTable;
use crate::time::sample::{PeerVariables, Sample};
use crate::time::{Raw, Stamp, Utc};

pub const VERSION: u32 = 1;
/// The limit on a line's length, in bytes.
pub const MAX_LINE: usize = 1 << 20;

/// The range of a sample's durations, in seconds. It excludes NaN and infinity.
const DURATIONS: RangeInclusive<f64> = 0.0..=1e6;
/// The Unix times that are accepted, all of which fit in 64 bits of nanoseconds.
const UNIX_TIMES: Range<i64> = -3_000_000_000..9_000_000_000;
/// A sample's interval is raised to this many seconds, because it is used as a divisor.
const MIN_INTERVAL: f64 = 1e-3;
/// A source's stratum is lowered to this, so that ours, which is one more, is still valid.
const MAX_SOURCE_STRATUM: u8 = 14;

#[derive(Clone, Debug, PartialEq)]
pub enum TraceLine {
    Version(u32),
    /// A setting that was in force, as `KEY=VALUE`.
    Set(String),
    /// A source's specification. Sources are numbered in the order of these lines.
    Source(Box<Source>),
    Event(Stamp<Raw>, Event),
    /// A request to print what would be served at this time.
    Query(Stamp<Raw>),
}

/// The fields of a line that have yet to be read. Each method's `what` names its field in errors.
struct Fields<'a>(SplitAsciiWhitespace<'a>);

impl Fields<'_> {
    fn is_empty(&self) -> bool {
        self.0.clone().next().is_none()
    }

    fn word(&mut self, what: &str) -> Result<&str> {
        self.0.next().with_context(|| format!("{what} is missing"))
    }

    fn parse<T: FromStr>(&mut self, what: &str) -> Result<T> {
        let word = self.word(what)?;
        word.parse()
            .ok()
            .with_context(|| format!("{what} cannot be `{word:.40}`"))
    }

    fn seconds(&mut self, what: &str) -> Result<f64> {
        let seconds = self.parse(what)?;
        ensure!(
            DURATIONS.contains(&seconds),
            "{what} must be {} to {} seconds",
            DURATIONS.start(),
            DURATIONS.end()
        );
        Ok(seconds)
    }

    fn hex<T: hex::FromHex>(&mut self, what: &str) -> Result<T> {
        T::from_hex(self.0.next().unwrap_or_default())
            .ok()
            .with_context(|| format!("{what} must be pairs of hex digits"))
    }

    fn unix_time(&mut self, what: &str) -> Result<i64> {
        let unix = self.parse(what)?;
        ensure!(UNIX_TIMES.contains(&unix), "{what} is out of range");
        Ok(unix)
    }

    fn source(&mut self) -> Result<SourceId> {
        self.parse("the source's number").map(SourceId::new)
    }

    fn sample(&mut self) -> Result<Sample<Utc>> {
        Ok(Sample {
            at: Stamp::new(self.parse("the sample's RAW")?),
            time: Stamp::new(self.parse("the sample's time")?),
            delay: self.seconds("the delay")?,
            dispersion: self.seconds("the dispersion")?,
            interval: self.seconds("the interval")?.max(MIN_INTERVAL),
            leap_warning: self.parse::<i8>("the leap warning")?.signum(),
            peer_variables: PeerVariables {
                stratum: self.parse::<u8>("the stratum")?.min(MAX_SOURCE_STRATUM),
                reference_id: self.hex("the reference id")?,
                root_delay: self.seconds("the root delay")?,
                root_dispersion: self.seconds("the root dispersion")?,
                outranks_us: self.parse("the orphan rank")?,
            },
        })
    }

    fn leap_table(&mut self) -> Result<LeapTable> {
        let expires = self.unix_time("the expiry")?;
        let mut entries = Vec::new();
        while !self.is_empty() {
            entries.push((self.unix_time("a leap's time")?, self.parse("TAI-UTC")?));
        }
        Ok(LeapTable { expires, entries })
    }

    /// Reads the rest of a line that began with the time `at`.
    fn timed_line(&mut self, at: Stamp<Raw>) -> Result<TraceLine> {
        let event = match self.word("the kind of event")? {
            "query" => return Ok(TraceLine::Query(at)),
            "system" => Event::System(Stamp::new(self.parse("the host's time")?)),
            "pulse" => Event::Source(self.source()?, SourceEvent::Pulse),
            "serial" => Event::Source(self.source()?, SourceEvent::Serial(self.hex("the bytes")?)),
            "baud" => Event::Source(
                self.source()?,
                SourceEvent::Baud(self.parse("the baud rate")?),
            ),
            "sample" => Event::Source(self.source()?, SourceEvent::Sample(self.sample()?)),
            "usb" => Event::Source(self.source()?, SourceEvent::Usb),
            "lost" => Event::Source(self.source()?, SourceEvent::Lost),
            "leaps" => Event::Leaps(self.leap_table()?),
            "no_leaps" => Event::NoLeaps,
            "add" => {
                let spec = self.0.by_ref().collect::<Vec<_>>().join(" ");
                Event::SourceAdded(Box::new(spec.parse()?))
            }
            "remove" => Event::SourceRemoved(self.source()?),
            "frequency" => Event::Frequency(self.parse("the frequency")?),
            "resumed" => Event::Resumed,
            unknown => bail!(
                "`{unknown:.40}` is no kind of event; \
                 the usual ones are system, pulse, serial and query"
            ),
        };
        Ok(TraceLine::Event(at, event))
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
            "trace" => Self::Version(fields.parse("the version")?),
            _ => {
                let Ok(nanos) = first.parse() else {
                    bail!("expected `source SPEC`, or nanoseconds and an event");
                };
                fields.timed_line(Stamp::new(nanos))?
            }
        };
        ensure!(fields.is_empty(), "the line has too many fields");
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
            Self::Source(id, event) => match event {
                SourceEvent::Pulse => write!(f, "pulse {id}"),
                SourceEvent::Serial(bytes) => write!(f, "serial {id} {}", hex::encode(bytes)),
                SourceEvent::Baud(baud) => write!(f, "baud {id} {baud}"),
                SourceEvent::Sample(sample) => write_sample(f, *id, sample),
                SourceEvent::Usb => write!(f, "usb {id}"),
                SourceEvent::Lost => write!(f, "lost {id}"),
            },
            Self::Leaps(table) => {
                write!(f, "leaps {}", table.expires)?;
                for (time, tai_offset) in &table.entries {
                    write!(f, " {time} {tai_offset}")?;
                }
                Ok(())
            }
            Self::NoLeaps => write!(f, "no_leaps"),
            Self::SourceAdded(source) => write!(f, "add {source}"),
            Self::SourceRemoved(id) => write!(f, "remove {id}"),
            Self::Frequency(frequency) => write!(f, "frequency {frequency:e}"),
            Self::Resumed => write!(f, "resumed"),
        }
    }
}

fn write_sample(f: &mut fmt::Formatter<'_>, id: SourceId, sample: &Sample<Utc>) -> fmt::Result {
    let peer = &sample.peer_variables;
    write!(f, "sample {id}")?;
    write!(f, " {} {}", sample.at.nanos(), sample.time.nanos())?;
    write!(f, " {:e} {:e}", sample.delay, sample.dispersion)?;
    write!(f, " {} {}", sample.interval, sample.leap_warning)?;
    write!(f, " {} {}", peer.stratum, hex::encode(peer.reference_id))?;
    write!(f, " {:e} {:e}", peer.root_delay, peer.root_dispersion)?;
    write!(f, " {}", peer.outranks_us)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Traces of version 1 hold these lines, so they must stay readable.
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
            "5 usb 0",
            "5 lost 1",
            "5 frequency -1.25e-5",
            "5 resumed",
            "5 add ntp:a.example,name=a b",
            "5 remove 1",
            "5 no_leaps",
            "5 sample 1 4 1900000000000000001 1.5e-2 1e-6 64 -1 2 c0000201 3e-3 0e0 true",
            "5 leaps 1782604800 1435708800 36 1483228800 37",
            "5 query",
        ] {
            assert_eq!(line.parse::<TraceLine>().unwrap().to_string(), line);
        }
    }
}
