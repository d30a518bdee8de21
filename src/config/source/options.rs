//! The options that can follow a source's address, and the types of their values.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};

/// An option's name. The table of kinds says which kinds take it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OptionName {
    Backup,
    Baud,
    Delay,
    Edge,
    Error,
    Group,
    Iburst,
    Ipv4,
    Ipv6,
    Key,
    MaxPoll,
    MinPoll,
    Name,
    Nts,
    PassiveAntenna,
    Pool,
    Pps,
    Prefer,
    RefId,
    SentenceDelay,
    Stratum,
    Tai,
    Trust,
    UbxPoll,
    Unauthenticated,
    Watch,
    Width,
    Year,
}

impl OptionName {
    /// The options that every kind takes.
    pub const COMMON: &[Self] = &[Self::Name, Self::Prefer, Self::Backup, Self::Watch];

    pub fn spelling(self) -> &'static str {
        match self {
            Self::Backup => "backup",
            Self::Baud => "baud",
            Self::Delay => "delay",
            Self::Edge => "edge",
            Self::Error => "error",
            Self::Group => "group",
            Self::Iburst => "iburst",
            Self::Ipv4 => "ipv4",
            Self::Ipv6 => "ipv6",
            Self::Key => "key",
            Self::MaxPoll => "maxpoll",
            Self::MinPoll => "minpoll",
            Self::Name => "name",
            Self::Nts => "nts",
            Self::PassiveAntenna => "passive_antenna",
            Self::Pool => "pool",
            Self::Pps => "pps",
            Self::Prefer => "prefer",
            Self::RefId => "refid",
            Self::SentenceDelay => "sentence_delay",
            Self::Stratum => "stratum",
            Self::Tai => "tai",
            Self::Trust => "trust",
            Self::UbxPoll => "ubx_poll",
            Self::Unauthenticated => "unauthenticated",
            Self::Watch => "watch",
            Self::Width => "width",
            Self::Year => "year",
        }
    }
}

/// The advice for `dcd` on a source that has no serial port of its own.
pub(super) const NO_CARRIER_LINE: &str =
    "attach the tty's carrier line with `ldattach pps`, and name the /dev/ppsN that appears";

/// Where a pulse signal comes in.
#[derive(Clone, Debug, PartialEq)]
pub enum Pps {
    /// A kernel PPS device, such as `/dev/pps0`.
    Device(PathBuf),
    /// The carrier detect (DCD) line of the receiver's own serial port.
    Dcd,
    /// A pin of a PTP hardware clock, spelled `/dev/ptp0@1`.
    Pin { clock: PathBuf, pin: u32 },
    /// A SOCK socket, to which another program sends the pulses' timestamps.
    Sock(PathBuf),
}

impl FromStr for Pps {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.eq_ignore_ascii_case("dcd") {
            return Ok(Self::Dcd);
        }
        if let Some(path) = text.strip_prefix("sock:") {
            return Ok(Self::Sock(path.into()));
        }
        if let Some((clock, pin)) = text.rsplit_once('@') {
            return Ok(Self::Pin {
                clock: clock.into(),
                pin: number_within(pin, 0..=255).context("the pin")?,
            });
        }
        ensure!(
            !text.starts_with("/dev/ptp"),
            "a PTP clock needs its pin, as in {text}@0"
        );
        Ok(Self::Device(text.into()))
    }
}

/// An edge of a pulse, by its name in the PPS API: assert is rising, and clear is falling.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Edge {
    Assert,
    Clear,
}

/// The part that a source plays in selection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Regular,
    /// It is followed alone whenever it is a truechimer.
    Preferred,
    /// It is a candidate only while no regular source is.
    Backup,
    /// It is measured and reported, and never followed.
    Watched,
}

/// How a network source's packets are authenticated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Authentication {
    None,
    /// By a MAC with the symmetric key of this id.
    Key(u32),
    Nts,
}

impl Authentication {
    pub fn name(self) -> Option<&'static str> {
        match self {
            Self::None => None,
            Self::Key(_) => Some("key"),
            Self::Nts => Some("nts"),
        }
    }
}

pub(super) fn number_within<T>(text: &str, range: RangeInclusive<T>) -> Result<T>
where
    T: FromStr + PartialOrd + fmt::Display,
{
    let value = text.parse().ok().filter(|value| range.contains(value));
    value.with_context(|| {
        format!(
            "it must be a whole number from {} to {}",
            range.start(),
            range.end()
        )
    })
}
