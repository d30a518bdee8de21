//! `KIND[:ADDRESS][,option=value...]`: where time comes from.

use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};

use super::values::{Host, seconds, signed_seconds};

pub const EXAMPLES: &str = "--source gps:/dev/ttyS0,pps=/dev/pps0 or --source ntp:ntp.example.net or, for a test, --source local";

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Gps(PathBuf),
    Spectracom(PathBuf),
    Wwvb(Pps),
    Shm(u8),
    Sock(PathBuf),
    Phc(PathBuf),
    Ntp(Host),
    Peer(Host),
    /// A place for an unconfigured peer, spelled `peer:*`.
    Passive,
    Broadcast(String),
    System,
    Local,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Pps {
    Device(PathBuf),
    Dcd,
    Pin(PathBuf, u32),
    Sock(PathBuf),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Edge {
    Assert,
    Clear,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Regular,
    Preferred,
    Backup,
    Watched,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Authentication {
    None,
    Key(u32),
    Nts,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    text: String,
    label: Option<String>,
    pub kind: Kind,
    pub role: Role,
    pub baud: Option<u32>,
    pub pps: Option<Pps>,
    pub edge: Option<Edge>,
    /// How late the on-time mark is stamped.
    pub delay: Option<f64>,
    /// How long after its pulse a sentence arrives.
    pub sentence_delay: Option<f64>,
    /// The most that the source's fixed error can be.
    pub error: Option<f64>,
    pub reference_id: Option<[u8; 4]>,
    pub stratum: Option<u8>,
    pub year: Option<u32>,
    pub tai_offset: Option<i32>,
    pub authentication: Authentication,
    pub min_poll: i8,
    pub max_poll: i8,
    pub burst: bool,
    pool: usize,
    pub group: Option<IpAddr>,
}

impl Source {
    fn new(text: &str, kind: Kind) -> Self {
        Self {
            text: text.into(),
            label: None,
            kind,
            role: Role::Regular,
            baud: None,
            pps: None,
            edge: None,
            delay: None,
            sentence_delay: None,
            error: None,
            reference_id: None,
            stratum: None,
            year: None,
            tai_offset: None,
            authentication: Authentication::None,
            min_poll: 6,
            max_poll: 10,
            burst: true,
            pool: 1,
            group: None,
        }
    }

    pub(super) fn passive() -> Self {
        Self::new("peer:*", Kind::Passive)
    }

    /// The `name` option, or else the kind and address.
    pub fn name(&self) -> &str {
        self.label
            .as_deref()
            .or(self.text.split(',').next())
            .unwrap_or_default()
    }

    pub fn is_network(&self) -> bool {
        matches!(
            self.kind,
            Kind::Ntp(_) | Kind::Peer(_) | Kind::Passive | Kind::Broadcast(_)
        )
    }

    pub(super) fn members(&self) -> impl Iterator<Item = Self> + use<> {
        let options: Vec<_> = self
            .text
            .split(',')
            .filter(|option| split_option(option).0 != "pool")
            .collect();
        std::iter::repeat_n(
            Self {
                text: options.join(","),
                pool: 1,
                ..self.clone()
            },
            self.pool,
        )
    }

    fn options(&self) -> &'static [&'static str] {
        match self.kind {
            Kind::Gps(_) => &[
                "baud",
                "pps",
                "edge",
                "delay",
                "sentence_delay",
                "error",
                "refid",
            ],
            Kind::Spectracom(_) => &[
                "baud",
                "pps",
                "edge",
                "delay",
                "sentence_delay",
                "error",
                "refid",
                "year",
            ],
            Kind::Wwvb(_) | Kind::Shm(_) | Kind::Sock(_) => &["delay", "error", "refid"],
            Kind::Phc(_) => &["delay", "error", "refid", "tai", "stratum"],
            Kind::Ntp(_) => &["key", "nts", "minpoll", "maxpoll", "iburst", "pool"],
            Kind::Peer(_) | Kind::Passive => &["key", "minpoll", "maxpoll"],
            Kind::Broadcast(_) => &["key", "unauthenticated", "group"],
            Kind::System | Kind::Local => &["stratum", "refid"],
        }
    }

    fn apply(&mut self, name: &str, value: Option<&str>) -> Result<()> {
        let options = [self.options(), &["name", "prefer", "backup", "watch"]].concat();
        ensure!(
            options.contains(&name),
            "unknown option; this kind takes {}",
            options.join(", ")
        );
        let text = || {
            value
                .filter(|value| !value.is_empty())
                .context("it needs a value")
        };
        let is_on = || match value.map(str::to_ascii_lowercase).as_deref() {
            None | Some("true" | "yes" | "1") => Ok(true),
            Some("false" | "no" | "0") => Ok(false),
            _ => Err(anyhow!("it must be true or false")),
        };
        match name {
            "name" => self.label = Some(text()?.into()),
            "baud" => self.baud = Some(within(text()?, 300..=4_000_000)?),
            "pps" => self.pps = Some(text()?.parse()?),
            "edge" => {
                self.edge = match text()? {
                    "auto" => None,
                    "assert" | "rising" => Some(Edge::Assert),
                    "clear" | "falling" => Some(Edge::Clear),
                    _ => bail!("it must be auto, rising or falling"),
                }
            }
            "delay" => self.delay = Some(signed_seconds(text()?)?),
            "sentence_delay" => self.sentence_delay = Some(seconds(text()?)?),
            "error" => self.error = Some(seconds(text()?)?),
            "refid" => self.reference_id = Some(reference_id(text()?)?),
            "stratum" => self.stratum = Some(within(text()?, 1..=15)?),
            "year" => self.year = Some(within(text()?, 1980..=2099)?),
            "tai" => self.tai_offset = Some(within(text()?, 0..=1000)?),
            "minpoll" => self.min_poll = within(text()?, 0..=17)?,
            "maxpoll" => self.max_poll = within(text()?, 0..=17)?,
            "iburst" => self.burst = is_on()?,
            "pool" if matches!(value, None | Some("true")) => self.pool = 4,
            "pool" => self.pool = within(text()?, 1..=16)?,
            "group" => {
                let group = text()?.parse().ok().filter(IpAddr::is_multicast);
                self.group =
                    Some(group.context("it must be a multicast address, such as 224.0.1.1")?);
            }
            "key" => self.authenticate(Authentication::Key(within(text()?, 1..=u32::MAX)?))?,
            _ if !is_on()? => {}
            "nts" => self.authenticate(Authentication::Nts)?,
            "prefer" => self.take_role(Role::Preferred)?,
            "backup" => self.take_role(Role::Backup)?,
            "watch" => self.take_role(Role::Watched)?,
            _ => {}
        }
        Ok(())
    }

    fn authenticate(&mut self, authentication: Authentication) -> Result<()> {
        ensure!(
            self.authentication == Authentication::None,
            "give only one of key and nts"
        );
        self.authentication = authentication;
        Ok(())
    }

    fn take_role(&mut self, role: Role) -> Result<()> {
        ensure!(
            self.role == Role::Regular,
            "give only one of prefer, backup and watch"
        );
        self.role = role;
        Ok(())
    }

    fn parse(text: &str) -> Result<Self> {
        ensure!(
            !text.contains(char::is_control),
            "it holds a control character"
        );
        let mut parts = text.split(',');
        let mut source = Self::new(text, parts.next().unwrap_or_default().trim().parse()?);
        let options: Vec<_> = parts.map(split_option).collect();
        for (name, value) in &options {
            source
                .apply(name, *value)
                .with_context(|| format!("`{name}`"))?;
        }
        let find = |wanted: &str| {
            options
                .iter()
                .find(|(name, _)| name == wanted)
                .map(|(_, value)| *value)
        };
        match (find("minpoll"), find("maxpoll")) {
            (None, _) => source.min_poll = source.min_poll.min(source.max_poll),
            (_, None) => source.max_poll = source.max_poll.max(source.min_poll),
            _ => ensure!(
                source.min_poll <= source.max_poll,
                "minpoll is above maxpoll; swap them"
            ),
        }
        let is_open = matches!(
            find("unauthenticated"),
            Some(None | Some("true" | "yes" | "1"))
        );
        ensure!(
            !matches!(source.kind, Kind::Broadcast(_))
                || source.authentication != Authentication::None
                || is_open,
            "anyone on the link can forge a broadcast; add key=ID, or unauthenticated=true to accept that"
        );
        ensure!(
            source.pps.is_none() || source.delay.is_none_or(|delay| delay.abs() <= 0.1),
            "with pps, delay is the pulse's latency and at most 0.1 s; for late sentences use sentence_delay"
        );
        ensure!(
            source.pool == 1 || source.authentication != Authentication::Nts,
            "a pool cannot use nts; name each server"
        );
        Ok(source)
    }
}

fn split_option(option: &str) -> (String, Option<&str>) {
    let (name, value) = option
        .split_once('=')
        .map_or((option, None), |(name, value)| (name, Some(value.trim())));
    (name.trim().to_ascii_lowercase(), value)
}

fn within<T: FromStr + PartialOrd + fmt::Display>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T> {
    let value = text.parse().ok().filter(|value| range.contains(value));
    value.with_context(|| {
        format!(
            "it must be a whole number from {} to {}",
            range.start(),
            range.end()
        )
    })
}

fn reference_id(text: &str) -> Result<[u8; 4]> {
    ensure!(
        text.len() <= 4 && text.bytes().all(|byte| byte.is_ascii_alphanumeric()),
        "it must be up to four letters or digits"
    );
    Ok(std::array::from_fn(|index| {
        text.as_bytes().get(index).copied().unwrap_or(0)
    }))
}

impl FromStr for Kind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (kind, address) = text.split_once(':').unwrap_or((text, ""));
        let address_like = |example: &str| {
            ensure!(
                !address.is_empty(),
                "it needs an address, as in {kind}:{example}"
            );
            Ok(address)
        };
        Ok(match (kind.to_ascii_lowercase().as_str(), address) {
            ("gps", _) => Self::Gps(address_like("/dev/ttyS0")?.into()),
            ("spectracom", _) => Self::Spectracom(address_like("/dev/ttyS0")?.into()),
            ("wwvb", "dcd") => {
                bail!(
                    "attach the tty's carrier line with `ldattach pps`, and name the /dev/ppsN that appears"
                )
            }
            ("wwvb", _) => Self::Wwvb(address_like("/dev/pps0")?.parse()?),
            ("shm", _) => Self::Shm(within(address_like("0")?, 0..=255).context("the unit")?),
            ("sock", _) => Self::Sock(address_like("/run/chrony.ttyS0.sock")?.into()),
            ("phc", _) => Self::Phc(address_like("/dev/ptp0")?.into()),
            ("ntp", _) => Self::Ntp(address_like("ntp.example.net")?.parse()?),
            ("peer", "*") => Self::Passive,
            ("peer", _) => Self::Peer(address_like("192.0.2.2")?.parse()?),
            ("broadcast", _) => Self::Broadcast(address_like("eth0")?.into()),
            ("system", "") => Self::System,
            ("local", "") => Self::Local,
            _ => bail!(
                "unknown kind; use gps:, spectracom:, wwvb:, shm:, sock:, phc:, ntp:, peer:, broadcast:, system or local"
            ),
        })
    }
}

impl FromStr for Pps {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(if text.eq_ignore_ascii_case("dcd") {
            Self::Dcd
        } else if let Some(path) = text.strip_prefix("sock:") {
            Self::Sock(path.into())
        } else if let Some((device, pin)) = text.rsplit_once('@') {
            Self::Pin(device.into(), within(pin, 0..=255).context("the pin")?)
        } else {
            ensure!(
                !text.starts_with("/dev/ptp"),
                "a PTP clock needs its pin, as in {text}@0"
            );
            Self::Device(text.into())
        })
    }
}

impl FromStr for Source {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text.trim()).map_err(|error| anyhow!("source {text}: {error:#}"))
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl serde::Serialize for Source {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_kinds_and_options() {
        let source: Source = "gps:/dev/ttyS0,pps=/dev/ptp1@2,delay=40ns,prefer"
            .parse()
            .unwrap();
        assert_eq!(
            (source.pps, source.role),
            (Some(Pps::Pin("/dev/ptp1".into(), 2)), Role::Preferred)
        );
        let pool: Source = "ntp:pool.example,pool=3,maxpoll=4".parse().unwrap();
        let members: Vec<_> = pool
            .members()
            .map(|member| (member.to_string(), member.min_poll))
            .collect();
        assert_eq!(
            members,
            vec![("ntp:pool.example,maxpoll=4".to_owned(), 4); 3]
        );
    }

    #[test]
    fn mistakes_name_the_mend() {
        for (text, mend) in [
            ("gps", "gps:/dev/ttyS0"),
            ("gnss:/dev/x", "use gps:"),
            ("gps:/dev/x,speed=1", "takes baud"),
            ("gps:/dev/x,pps=dcd,delay=1.05", "sentence_delay"),
            ("broadcast:eth0", "key=ID"),
            ("ntp:a,key=1,nts", "only one"),
        ] {
            let error = text.parse::<Source>().unwrap_err().to_string();
            assert!(error.contains(mend), "{error}");
        }
    }
}
