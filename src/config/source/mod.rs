//! A source of time as the operator specifies it: `KIND[:ADDRESS][,option=value...]`.
//!
//! [`kinds`] holds the table of kinds, and the recipe for adding one.

mod kinds;
mod options;
mod parse;
mod properties;

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

pub use kinds::Kind;
pub use options::{Authentication, Edge, Pps, Role};
pub use properties::{
    AssociationMode, Class, HostClock, INTERRUPT_ERROR, Identity, LeapNotice, Timing,
};

/// The suggestions that are made when no source is configured.
pub const EXAMPLES: &str = "--source gps:/dev/ttyS0,pps=/dev/pps0 or \
    --source ntp:ntp.example.net or, for a test, --source local";

/// The default limits of the poll interval, as log2 of seconds: 64 s and 1024 s.
const DEFAULT_MIN_POLL: i8 = 6;
const DEFAULT_MAX_POLL: i8 = 10;

/// A source's position in `Settings::numbered_sources`, from zero. Traces use the same numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SourceId(usize);

impl SourceId {
    pub const fn new(index: usize) -> Self {
        Self(index)
    }

    /// The index into any list that has one entry for each source.
    pub const fn index(self) -> usize {
        self.0
    }

    /// Pairs each entry of such a list with its source's number.
    pub fn enumerate<T>(list: impl IntoIterator<Item = T>) -> impl Iterator<Item = (Self, T)> {
        (0..).map(Self).zip(list)
    }
}

impl fmt::Display for SourceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One parsed specification. Durations are in seconds, and `None` means the kind's default.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    /// The specification as it was written, which is also how it is printed.
    text: String,
    /// The value of the `name` option.
    label: Option<String>,
    pub kind: Kind,
    pub role: Role,
    /// The serial port's speed. Without one, the driver searches for it.
    pub baud: Option<u32>,
    /// Where the PPS signal comes in whose seconds the source numbers.
    pub pps: Option<Pps>,
    /// The on-time edge of the PPS signal. Without one, the timekeeper works it out.
    pub edge: Option<Edge>,
    /// How long the pulse lasts from its on-time edge, which tells that edge from the other.
    pub width: Option<f64>,
    /// Whether a u-blox is polled for its leap count and its health.
    pub polls_ubx: bool,
    pub has_passive_antenna: bool,
    /// How long after the on-time mark its timestamp is taken.
    pub delay: Option<f64>,
    /// How long after its pulse a sentence arrives. It is negative for one that names the next
    /// pulse.
    pub sentence_delay: Option<f64>,
    /// The most that the source's fixed error can be.
    pub error: Option<f64>,
    pub reference_id: Option<[u8; 4]>,
    /// The stratum that this server claims while it follows the source.
    pub stratum: Option<u8>,
    /// The earliest year that a timecode without a year can mean.
    pub year: Option<u32>,
    /// TAI-UTC, for a PTP clock that runs on TAI.
    pub tai_offset: Option<i32>,
    pub authentication: Authentication,
    /// The certificates that an NTS server is checked against, in place of the usual ones.
    pub trust: Option<PathBuf>,
    /// Whether only the IPv4 addresses of the server's name are used, or only its IPv6 ones.
    pub only_ipv4: bool,
    pub only_ipv6: bool,
    /// The shortest poll interval, as log2 of seconds.
    pub min_poll: i8,
    /// The longest poll interval, as log2 of seconds.
    pub max_poll: i8,
    /// Whether the first polls come in quick succession (`iburst`).
    pub burst: bool,
    /// How many servers to take from the host name's addresses.
    pool_size: usize,
    /// The multicast group that a broadcast client joins.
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
            width: None,
            polls_ubx: false,
            has_passive_antenna: false,
            delay: None,
            sentence_delay: None,
            error: None,
            reference_id: None,
            stratum: None,
            year: None,
            tai_offset: None,
            authentication: Authentication::None,
            trust: None,
            only_ipv4: false,
            only_ipv6: false,
            min_poll: DEFAULT_MIN_POLL,
            max_poll: DEFAULT_MAX_POLL,
            burst: true,
            pool_size: 1,
            group: None,
        }
    }

    /// A slot for a symmetric peer that is not configured.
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

    /// Whether it could set the clock with no other source beside it.
    pub fn gives_time(&self) -> bool {
        self.role != Role::Watched && !self.kind.is_bare_pulse()
    }

    pub fn may_use(&self, address: IpAddr) -> bool {
        !if address.is_ipv4() {
            self.only_ipv6
        } else {
            self.only_ipv4
        }
    }

    /// Whether the source's time comes from a PPS signal.
    pub fn has_pulse(&self) -> bool {
        self.pps.is_some() || self.kind.is_bare_pulse()
    }

    /// One source for each server of a pool. Any other source is its own only member.
    pub(super) fn members(&self) -> impl Iterator<Item = Self> + use<> {
        let without_pool: Vec<_> = self
            .text
            .split(',')
            .filter(|part| parse::WrittenOption::split(part).name != "pool")
            .collect();
        let member = Self {
            text: without_pool.join(","),
            pool_size: 1,
            ..self.clone()
        };
        std::iter::repeat_n(member, self.pool_size)
    }

    /// The reference id and stratum to serve while following this source, with the operator's
    /// overrides. A network source has none, because its packets supply them.
    pub fn identity(&self) -> Option<Identity> {
        match self.kind.row().class {
            Class::ReferenceClock(default)
            | Class::BarePulse(default)
            | Class::HostClock(_, default) => Some(Identity {
                reference_id: self.reference_id.unwrap_or(default.reference_id),
                stratum: self.stratum.unwrap_or(default.stratum),
            }),
            Class::Network(_) => None,
        }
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
        let pin = Pps::Pin {
            clock: "/dev/ptp1".into(),
            pin: 2,
        };
        assert_eq!(source.pps, Some(pin));
        assert_eq!(source.role, Role::Preferred);

        let pool: Source = "ntp:pool.example,pool=3,maxpoll=4".parse().unwrap();
        assert_eq!(pool.members().count(), 3);
        for member in pool.members() {
            assert_eq!(member.to_string(), "ntp:pool.example,maxpoll=4");
            assert_eq!(member.min_poll, 4);
        }
    }

    #[test]
    fn errors_say_how_to_fix_the_mistake() {
        for (text, advice) in [
            ("gps", "gps:/dev/ttyS0"),
            ("gnss:/dev/x", "use gps:"),
            ("gps:/dev/x,speed=1", "takes baud"),
            ("gps:/dev/x,pps=dcd,delay=1.05", "sentence_delay"),
            ("pps:DCD", "ldattach"),
            ("shm:0,pps=dcd", "ldattach"),
            ("shm:0,sentence_delay=0.1", "add pps="),
            ("pps:/dev/pps0,width=1", "width"),
            ("gps:/dev/x,sentence_delay=-30", "within"),
            ("broadcast:eth0", "key=ID"),
            ("ntp:a,key=1,nts", "only one"),
        ] {
            let error = text.parse::<Source>().unwrap_err().to_string();
            assert!(error.contains(advice), "{error}");
        }
    }
}
