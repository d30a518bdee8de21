//! Parses a source's specification, and checks that its options make sense together.

use std::net::IpAddr;
use std::str::FromStr;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};

use super::Source;
use super::options::{Authentication, Edge, NO_CARRIER_LINE, OptionName, Pps, Role, number_within};
use crate::config::values::{seconds, signed_seconds};

/// How many servers a bare `pool` option takes.
const DEFAULT_POOL_SIZE: usize = 4;
/// No pulse is this many seconds late, so a longer `delay` was meant for the sentences.
const MAX_PULSE_DELAY: f64 = 0.1;
const MIN_SENTENCE_DELAY: f64 = -2.0;
/// After a wider pulse, the next on-time edge would follow too soon to be told from the last edge.
const MAX_PULSE_WIDTH: f64 = 0.98;

/// `name` or `name=value`, before it is interpreted.
pub(super) struct WrittenOption<'a> {
    /// The name, in lower case.
    pub name: String,
    value: Option<&'a str>,
}

impl<'a> WrittenOption<'a> {
    pub fn split(text: &'a str) -> Self {
        let mut parts = text.splitn(2, '=').map(str::trim);
        Self {
            name: parts.next().unwrap_or_default().to_ascii_lowercase(),
            value: parts.next(),
        }
    }

    fn text(&self) -> Result<&'a str> {
        self.value
            .filter(|value| !value.is_empty())
            .context("it needs a value")
    }

    /// The value of a switch, which is on when it is named without one.
    fn is_on(&self) -> Result<bool> {
        match self.value.map(str::to_ascii_lowercase).as_deref() {
            None | Some("true" | "yes" | "1") => Ok(true),
            Some("false" | "no" | "0") => Ok(false),
            Some(_) => bail!("it must be true or false"),
        }
    }
}

impl FromStr for Source {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text.trim()).map_err(|error| anyhow!("source {text}: {error:#}"))
    }
}

impl Source {
    fn parse(text: &str) -> Result<Self> {
        ensure!(
            !text.contains(char::is_control),
            "it holds a control character"
        );
        let mut parts = text.split(',');
        let kind = parts.next().unwrap_or_default().trim().parse()?;
        let mut source = Self::new(text, kind);
        let options: Vec<_> = parts.map(WrittenOption::split).collect();
        for option in &options {
            source
                .apply(option)
                .with_context(|| format!("`{}`", option.name))?;
        }
        source.reconcile_poll_limits(&options)?;
        source.check_combinations(&options)?;
        Ok(source)
    }

    /// Looks a name up among the options that this source's kind takes.
    fn known_option(&self, name: &str) -> Result<OptionName> {
        let known = [self.kind.row().options, OptionName::COMMON].concat();
        if let Some(option) = known.iter().find(|option| option.spelling() == name) {
            return Ok(*option);
        }
        let spellings: Vec<_> = known.into_iter().map(OptionName::spelling).collect();
        bail!("unknown option; this kind takes {}", spellings.join(", "))
    }

    fn apply(&mut self, option: &WrittenOption<'_>) -> Result<()> {
        match self.known_option(&option.name)? {
            OptionName::Name => self.label = Some(option.text()?.into()),
            OptionName::Baud => self.baud = Some(number_within(option.text()?, 300..=4_000_000)?),
            OptionName::Pps => self.pps = Some(option.text()?.parse()?),
            OptionName::Edge => self.edge = edge(option.text()?)?,
            OptionName::Delay => self.delay = Some(signed_seconds(option.text()?)?),
            OptionName::SentenceDelay => self.sentence_delay = Some(latency(option.text()?)?),
            OptionName::Width => self.width = Some(pulse_width(option.text()?)?),
            OptionName::UbxPoll => self.polls_ubx = option.is_on()?,
            OptionName::PassiveAntenna => self.has_passive_antenna = option.is_on()?,
            OptionName::Error => self.error = Some(seconds(option.text()?)?),
            OptionName::RefId => self.reference_id = Some(reference_id(option.text()?)?),
            OptionName::Stratum => self.stratum = Some(number_within(option.text()?, 1..=15)?),
            OptionName::Year => self.year = Some(number_within(option.text()?, 1980..=2099)?),
            OptionName::Tai => self.tai_offset = Some(number_within(option.text()?, 0..=1000)?),
            OptionName::MinPoll => self.min_poll = number_within(option.text()?, 0..=17)?,
            OptionName::MaxPoll => self.max_poll = number_within(option.text()?, 0..=17)?,
            OptionName::Trust => self.trust = Some(option.text()?.into()),
            OptionName::Ipv4 => self.only_ipv4 = option.is_on()?,
            OptionName::Ipv6 => self.only_ipv6 = option.is_on()?,
            OptionName::Iburst => self.burst = option.is_on()?,
            OptionName::Pool => self.pool_size = pool_size(option)?,
            OptionName::Group => self.group = Some(multicast_group(option.text()?)?),
            OptionName::Key => {
                let id = number_within(option.text()?, 1..=u32::MAX)?;
                self.set_authentication(Authentication::Key(id))?;
            }
            OptionName::Nts => {
                if option.is_on()? {
                    self.set_authentication(Authentication::Nts)?;
                }
            }
            // This option sets nothing: `check_combinations` looks for it.
            OptionName::Unauthenticated => _ = option.is_on()?,
            OptionName::Prefer => self.set_role(Role::Preferred, option)?,
            OptionName::Backup => self.set_role(Role::Backup, option)?,
            OptionName::Watch => self.set_role(Role::Watched, option)?,
        }
        Ok(())
    }

    fn set_authentication(&mut self, authentication: Authentication) -> Result<()> {
        ensure!(
            self.authentication == Authentication::None,
            "give only one of key and nts"
        );
        self.authentication = authentication;
        Ok(())
    }

    fn set_role(&mut self, role: Role, switch: &WrittenOption<'_>) -> Result<()> {
        if switch.is_on()? {
            ensure!(
                self.role == Role::Regular,
                "give only one of prefer, backup and watch"
            );
            self.role = role;
        }
        Ok(())
    }

    /// A poll limit that was left at its default gives way to one that was written.
    fn reconcile_poll_limits(&mut self, options: &[WrittenOption<'_>]) -> Result<()> {
        if find(options, OptionName::MinPoll).is_none() {
            self.min_poll = self.min_poll.min(self.max_poll);
        } else if find(options, OptionName::MaxPoll).is_none() {
            self.max_poll = self.max_poll.max(self.min_poll);
        }
        ensure!(
            self.min_poll <= self.max_poll,
            "minpoll is above maxpoll; swap them"
        );
        Ok(())
    }

    fn check_combinations(&self, options: &[WrittenOption<'_>]) -> Result<()> {
        let accepts_forgery = find(options, OptionName::Unauthenticated)
            .is_some_and(|option| option.is_on().unwrap_or(false));
        if self.kind.hears_broadcasts() {
            ensure!(
                self.authentication != Authentication::None || accepts_forgery,
                "anyone on the link can forge a broadcast; \
                 add key=ID, or unauthenticated=true to accept that"
            );
        }
        if !self.kind.row().options.contains(&OptionName::Baud) {
            ensure!(self.pps != Some(Pps::Dcd), NO_CARRIER_LINE);
            let describes_pulse =
                self.sentence_delay.is_some() || self.width.is_some() || self.edge.is_some();
            ensure!(
                self.has_pulse() || !describes_pulse,
                "edge, width and sentence_delay are about a pulse; add pps=, or use delay"
            );
        }
        if self.has_pulse() {
            ensure!(
                self.delay
                    .is_none_or(|delay| delay.abs() <= MAX_PULSE_DELAY),
                "with pps, delay is the pulse's latency and at most {MAX_PULSE_DELAY} s; \
                 for late sentences use sentence_delay"
            );
        }
        ensure!(
            self.trust.is_none() || self.authentication == Authentication::Nts,
            "trust is for an NTS server; add nts"
        );
        ensure!(
            !(self.only_ipv4 && self.only_ipv6),
            "give only one of ipv4 and ipv6"
        );
        Ok(())
    }
}

fn find<'a>(options: &'a [WrittenOption<'a>], name: OptionName) -> Option<&'a WrittenOption<'a>> {
    options.iter().find(|option| option.name == name.spelling())
}

fn edge(text: &str) -> Result<Option<Edge>> {
    match text {
        "auto" => Ok(None),
        "assert" | "rising" => Ok(Some(Edge::Assert)),
        "clear" | "falling" => Ok(Some(Edge::Clear)),
        _ => bail!("it must be auto, rising or falling"),
    }
}

fn latency(text: &str) -> Result<f64> {
    let latency = signed_seconds(text)?;
    ensure!(
        latency >= MIN_SENTENCE_DELAY,
        "a sentence comes within {} s before the pulse that it names, or after it",
        -MIN_SENTENCE_DELAY
    );
    Ok(latency)
}

fn pulse_width(text: &str) -> Result<f64> {
    let width = seconds(text)?;
    ensure!(
        width > 0.0 && width <= MAX_PULSE_WIDTH,
        "it must be over 0 and at most {MAX_PULSE_WIDTH} s, as in 0.1 or 100ms"
    );
    Ok(width)
}

fn pool_size(option: &WrittenOption<'_>) -> Result<usize> {
    match option.value {
        None | Some("true") => Ok(DEFAULT_POOL_SIZE),
        Some(_) => number_within(option.text()?, 1..=16),
    }
}

fn multicast_group(text: &str) -> Result<IpAddr> {
    let group = text.parse().ok().filter(IpAddr::is_multicast);
    group.context("it must be a multicast address, such as 224.0.1.1")
}

/// A reference id is ASCII, left-justified and padded with zeros (RFC 5905 section 7.3).
fn reference_id(text: &str) -> Result<[u8; 4]> {
    let mut id = [0; 4];
    ensure!(
        text.len() <= id.len() && text.bytes().all(|byte| byte.is_ascii_alphanumeric()),
        "it must be up to four letters or digits"
    );
    id[..text.len()].copy_from_slice(text.as_bytes());
    Ok(id)
}
