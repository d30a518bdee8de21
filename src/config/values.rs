//! Forms of value that settings, flags and source options share.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use ipnet::IpNet;
use serde::de::{Deserializer, Error as _};
use serde::{Deserialize, Serialize, Serializer};

use crate::protocol::frame::{MacAddress, parse_mac};
use crate::protocol::ntp;
use crate::time::calendar;

/// The longest duration, in seconds. The sum of two still fits an `i64` of nanoseconds.
const MAX_SECONDS: f64 = 4e9;

/// Parses a number of seconds, or a number with a unit from `ns` to `d`.
pub fn signed_seconds(text: &str) -> Result<f64> {
    const UNITS: [(&str, f64); 7] = [
        ("ns", 1e-9),
        ("us", 1e-6),
        ("ms", 1e-3),
        ("s", 1.0),
        ("m", 60.0),
        ("h", 3600.0),
        ("d", 86400.0),
    ];
    let with_unit = UNITS
        .iter()
        .find_map(|(unit, scale)| Some((text.strip_suffix(unit)?, *scale)));
    let (number, scale) = with_unit.unwrap_or((text, 1.0));
    let seconds = number
        .trim()
        .parse::<f64>()
        .ok()
        .map(|number| number * scale);
    let seconds = seconds.filter(|seconds| seconds.abs() < MAX_SECONDS);
    seconds.with_context(|| {
        format!(
            "`{text}` is not a duration; write seconds, or a number with ns, us, ms, s, m, h or d"
        )
    })
}

/// Parses a duration as `signed_seconds` does, but refuses a negative one.
pub fn seconds(text: &str) -> Result<f64> {
    let seconds = signed_seconds(text)?;
    ensure!(
        seconds >= 0.0,
        "`{text}` is negative; write a duration of zero or more"
    );
    Ok(seconds)
}

/// Reads a value from its text, whether or not the file quotes it.
fn parse_value<T: FromStr<Err: fmt::Display>, E: serde::de::Error>(
    value: toml::Value,
) -> Result<T, E> {
    let text = match value {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    text.trim()
        .parse()
        .map_err(|error| E::custom(format!("{error:#}")))
}

/// Gives a type with `FromStr` and `Display` the same spelling in the file.
macro_rules! serde_as_text {
    ($($name:ty),*) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                parse_value(toml::Value::deserialize(deserializer)?)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    )*};
}

serde_as_text!(Seconds, Day, Prefix, Endpoint, NextHop);

/// Parses an address and a port, where `localhost` stands for 127.0.0.1.
pub fn parse_local_address(text: &str) -> Result<SocketAddr> {
    let address = text.replacen("localhost:", "127.0.0.1:", 1).parse().ok();
    address.with_context(|| format!("`{text}` is not an address and a port, as in 127.0.0.1:9123"))
}

pub fn local_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    parse_local_address(&String::deserialize(deserializer)?).map_err(D::Error::custom)
}

/// Reads a list, or a single value as a list of one. Each member is read from its text.
pub fn list<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    match toml::Value::deserialize(deserializer)? {
        toml::Value::Array(members) => members.into_iter().map(parse_value).collect(),
        toml::Value::Table(_) => Err(D::Error::custom("expected a value or a list, not a table")),
        only => Ok(vec![parse_value(only)?]),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seconds(pub f64);

impl FromStr for Seconds {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        seconds(text).map(Self)
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A date, as the Unix time of its start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Day(pub i64);

impl FromStr for Day {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let date = text
            .parse::<jiff::civil::Date>()
            .ok()
            .filter(|date| (1980..2100).contains(&date.year()));
        let date = date.with_context(|| {
            format!("`{text}` is not a date from 1980 to 2099; write it as 2026-01-31")
        })?;
        Ok(Self(calendar::midnight(date)))
    }
}

impl fmt::Display for Day {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        calendar::date_of(self.0).fmt(f)
    }
}

/// A prefix, or one address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prefix(pub IpNet);

impl FromStr for Prefix {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let net = text
            .parse::<IpNet>()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            .ok();
        let net = net.with_context(|| {
            format!("`{text}` is not a prefix; write it as 192.0.2.0/24 or 2001:db8::/32")
        })?;
        Ok(Self(net.trunc()))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A numeric address, with port 123 unless it names another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Endpoint(pub SocketAddr);

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let address = text
            .parse()
            .or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, ntp::PORT)))
            .ok();
        address.map(Self).with_context(|| {
            format!("`{text}` is not an address; write it as 192.0.2.1:123 or [2001:db8::1]:123")
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The MAC address of the router to which replies are sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NextHop(pub MacAddress);

impl FromStr for NextHop {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse_mac(text).map(Self).with_context(|| {
            format!("`{text}` is not a MAC address; `ip neigh` shows the router's")
        })
    }
}

impl fmt::Display for NextHop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// A name or address, and perhaps a port.
#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    pub name: String,
    pub port: Option<u16>,
}

impl FromStr for Host {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut name = text;
        let mut port = None;
        // The colons of an IPv6 address set off a port only if the address is in brackets.
        if let Some((before, after)) = text.rsplit_once(':')
            && (before.ends_with(']') || !before.contains(':'))
        {
            name = before;
            port = after.parse().ok().filter(|&port| port > 0);
            ensure!(port.is_some(), "the port in `{text}` must be 1 to 65535");
        }
        let name = name.trim_start_matches('[').trim_end_matches(']');
        ensure!(
            !name.is_empty() && !name.contains(char::is_whitespace),
            "`{text}` is not a host; write HOST or HOST:PORT"
        );
        Ok(Self {
            name: name.into(),
            port,
        })
    }
}

impl std::fmt::Display for Host {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.port {
            None => write!(formatter, "{}", self.name),
            Some(port) if self.name.contains(':') => write!(formatter, "[{}]:{port}", self.name),
            Some(port) => write!(formatter, "{}:{port}", self.name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_units_and_refuse_nonsense() {
        assert_eq!(
            ["2", "2s", "2000 ms", "2h"].map(|text| seconds(text).unwrap()),
            [2.0, 2.0, 2.0, 7200.0]
        );
        assert!(
            ["-1", "nan", "inf", "soon", ""]
                .iter()
                .all(|text| seconds(text).is_err())
        );
    }

    #[test]
    fn hosts_may_be_ipv6() {
        for (text, name, port) in [
            ("a.example:5", "a.example", Some(5)),
            ("::1", "::1", None),
            ("[::1]:5", "::1", Some(5)),
            ("[::1]", "::1", None),
        ] {
            assert_eq!(
                text.parse::<Host>().unwrap(),
                Host {
                    name: name.into(),
                    port
                }
            );
        }
    }
}
