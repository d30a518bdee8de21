//! Read-only answers to `ntpq`, by NTP's control protocol (mode 6; RFC 9327, which restates
//! RFC 1305 appendix B). Association 0 is the system, and association `n` is source `n - 1`.

use std::net::SocketAddr;

use crate::config::source::{AssociationMode, Source};
use crate::protocol::control::{ErrorCode, READ_STATUS, READ_VARIABLES, Request};
use crate::protocol::ntp::{self, Mode, NtpTimestamp, PRECISION};
use crate::shared::reports::Reporter;
use crate::time::Stamp;
use crate::timekeeper::report::{ClockReport, Report, SelectStatus, SourceReport};

const SYSTEM_ASSOCIATION: u16 = 0;
/// Flags in the high byte of a peer status word.
const PEER_CONFIGURED: u8 = 0x80;
const PEER_REACHABLE: u8 = 0x10;
/// The `hmode` of a broadcast client, which is an association mode and never a packet's.
const BROADCAST_CLIENT_MODE: u8 = 6;
/// The stratum and reference id of a clock that is not synchronised (RFC 5905 sections 7.3, 7.4).
const UNSYNCHRONISED_STRATUM: u8 = 16;
const UNSYNCHRONISED_REFERENCE_ID: &str = "INIT";

/// Names with their values, in the order in which they are sent.
type Variables = Vec<(&'static str, String)>;

/// A source as `ntpq` sees it.
struct Peer<'a> {
    association: u16,
    report: &'a SourceReport,
    spec: &'a Source,
}

/// The packets to send in reply to a control request. There are none if it is malformed.
pub fn answer(reporter: &Reporter, packet: &[u8]) -> Vec<Vec<u8>> {
    let Some(request) = Request::parse(packet) else {
        return Vec::new();
    };
    let report = reporter.report();
    let peers = peers(&report);
    let association = request.association();
    let status;
    let variables;
    if association == SYSTEM_ASSOCIATION {
        let system_peer = peers
            .iter()
            .find(|peer| peer.report.status == SelectStatus::Selected);
        status = system_status(&report.clock, system_peer);
        variables = system_variables(&report.clock, system_peer);
    } else if let Some(peer) = peers.iter().find(|peer| peer.association == association) {
        status = peer.status();
        variables = peer.variables(&report.clock);
    } else {
        return request.refuse(ErrorCode::UnknownAssociation);
    }
    match request.opcode() {
        READ_STATUS if association == SYSTEM_ASSOCIATION => {
            request.answer(status, &association_list(&peers))
        }
        READ_STATUS | READ_VARIABLES => {
            match format_variables(&variables, &String::from_utf8_lossy(request.data)) {
                Some(text) => request.answer(status, text.as_bytes()),
                None => request.refuse(ErrorCode::UnknownVariable),
            }
        }
        _ => request.refuse(ErrorCode::Prohibited),
    }
}

/// Every source, except those that were removed and the passive slots that no peer occupies.
fn peers(report: &Report) -> Vec<Peer<'_>> {
    let mut peers = Vec::new();
    for (report, association) in report.sources.iter().zip(1..=u16::MAX) {
        if let Some(spec) = &report.spec
            && (!spec.kind.is_passive_peer() || report.address.is_some())
        {
            peers.push(Peer {
                association,
                report,
                spec,
            });
        }
    }
    peers
}

/// Each peer's association id and status word, in network byte order.
fn association_list(peers: &[Peer<'_>]) -> Vec<u8> {
    let mut list = Vec::new();
    for peer in peers {
        list.extend(peer.association.to_be_bytes());
        list.extend(peer.status().to_be_bytes());
    }
    list
}

/// Lists the variables that `wanted` names, or all if it names none. Gives `None` if none of its
/// names is known.
fn format_variables(variables: &Variables, wanted: &str) -> Option<String> {
    let names: Vec<_> = wanted
        .split([',', '\0'])
        .map(str::trim)
        .filter(|name| !name.is_empty())
        .collect();
    let assignments: Vec<_> = variables
        .iter()
        .filter(|(name, _)| names.is_empty() || names.contains(name))
        .map(|(name, value)| format!("{name}={value}"))
        .collect();
    (!assignments.is_empty()).then(|| assignments.join(", ") + "\r\n")
}

/// The system status word: two bits of leap indicator, six of clock source, and no events.
fn system_status(clock: &ClockReport, system_peer: Option<&Peer<'_>>) -> u16 {
    let clock_source = system_peer.map_or(0, |peer| peer.spec.kind.row().clock_source_code as u16);
    u16::from(clock.leap) << 14 | clock_source << 8
}

fn system_variables(clock: &ClockReport, system_peer: Option<&Peer<'_>>) -> Variables {
    let mut stratum = UNSYNCHRONISED_STRATUM;
    let mut reference_id = UNSYNCHRONISED_REFERENCE_ID;
    if clock.synchronised {
        stratum = clock.stratum;
        reference_id = &clock.reference_id;
    }
    let time_constant = match clock.time_constant {
        Some(exponent) => exponent.to_string(),
        None => system_peer.map_or(0.0, Peer::poll_exponent).to_string(),
    };
    let association = system_peer.map_or(0, |peer| peer.association);
    let wander_ppm = clock
        .allan_deviation
        .last()
        .map_or(0.0, |(_, deviation)| deviation * 1e6);
    let version = concat!("tockd ", env!("CARGO_PKG_VERSION"));
    let mut variables = vec![
        ("version", quoted(version)),
        ("processor", quoted(std::env::consts::ARCH)),
        ("system", quoted("Linux")),
        ("leap", clock.leap.to_string()),
        ("stratum", stratum.to_string()),
        ("precision", PRECISION.to_string()),
        ("rootdelay", millis(clock.root_delay)),
        ("rootdisp", millis(clock.bound - clock.root_delay / 2.0)),
        ("refid", reference_id.into()),
        ("reftime", timestamp(clock, clock.since_update)),
        ("clock", timestamp(clock, Some(0.0))),
        ("peer", association.to_string()),
        ("tc", time_constant),
        ("mintc", "0".into()),
        ("offset", millis(clock.offset)),
        ("frequency", format!("{:.6}", clock.frequency_ppm)),
        ("sys_jitter", millis(clock.jitter)),
        ("clk_jitter", millis(clock.jitter)),
        ("clk_wander", format!("{wander_ppm:.6}")),
    ];
    if let Some(tai_offset) = clock.tai_offset {
        variables.push(("tai", tai_offset.to_string()));
    }
    variables
}

impl Peer<'_> {
    /// The peer status word: flags and a selection code in the high byte, and no events.
    fn status(&self) -> u16 {
        // The selection code decides the tally mark that `ntpq -p` prints, such as `*` for 6.
        let mut high_byte: u8 = match self.report.status {
            SelectStatus::Selected => 6,
            SelectStatus::Standby => 5,
            SelectStatus::Combined => 4,
            SelectStatus::Agrees => 3,
            SelectStatus::Falseticker | SelectStatus::Smearing => 1,
            SelectStatus::Watched | SelectStatus::Waiting => 0,
        };
        if !self.spec.kind.is_passive_peer() {
            high_byte |= PEER_CONFIGURED;
        }
        if self.report.reach != 0 {
            high_byte |= PEER_REACHABLE;
        }
        u16::from(high_byte) << 8
    }

    /// The interval between samples, as log2 of seconds.
    fn poll_exponent(&self) -> f64 {
        self.report
            .last
            .as_ref()
            .map_or(0.0, |last| last.interval.log2().round())
    }

    fn host_mode(&self) -> u8 {
        match self.spec.kind.association_mode() {
            Some(AssociationMode::SymmetricActive) => Mode::SymmetricActive as u8,
            Some(AssociationMode::SymmetricPassive) => Mode::SymmetricPassive as u8,
            Some(AssociationMode::BroadcastClient) => BROADCAST_CLIENT_MODE,
            Some(AssociationMode::Client) | None => Mode::Client as u8,
        }
    }

    fn variables(&self, clock: &ClockReport) -> Variables {
        let address = self.report.address.as_ref();
        let address = address.and_then(|address| address.parse::<SocketAddr>().ok());
        let ip = match address {
            Some(address) => address.ip().to_string(),
            None if self.spec.kind.is_network() => "0.0.0.0".into(),
            // ntpq recognises a reference clock by an address in 127.127.0.0/16.
            None => format!("127.127.0.{}", self.association),
        };
        let port = address.map_or(ntp::PORT, |address| address.port());
        let age = self.report.last.as_ref().map(|last| last.age);
        let mut last = self.report.last.clone().unwrap_or_default();
        if self.report.last.is_none() {
            last.stratum = UNSYNCHRONISED_STRATUM;
            last.reference_id = UNSYNCHRONISED_REFERENCE_ID.into();
        }
        let mut variables = vec![
            ("srcadr", ip),
            ("srcport", port.to_string()),
            ("refid", last.reference_id),
            ("stratum", last.stratum.to_string()),
            ("hmode", self.host_mode().to_string()),
            ("hpoll", self.poll_exponent().to_string()),
            ("ppoll", self.poll_exponent().to_string()),
            ("reach", format!("0x{:x}", self.report.reach)),
            ("rec", timestamp(clock, age)),
            ("reftime", timestamp(clock, age)),
            ("delay", millis(last.delay)),
            ("offset", millis(last.offset)),
            ("jitter", millis(last.jitter)),
            ("dispersion", millis(last.bound - last.delay / 2.0)),
        ];
        if address.is_none() {
            // NTPsec's ntpq recognises a reference clock by a unit in brackets.
            let unit = match self.spec.kind.is_network() {
                true => String::new(),
                false => format!("({})", self.association - 1),
            };
            variables.push(("srchost", quoted(&format!("{}{unit}", self.report.name))));
        }
        variables
    }
}

fn millis(seconds: f64) -> String {
    format!("{:.6}", seconds * 1e3)
}

/// The NTP timestamp of `age` seconds ago, in hexadecimal. Zero stands for never.
fn timestamp(clock: &ClockReport, age: Option<f64>) -> String {
    let timestamp = match age {
        Some(age) => NtpTimestamp::from_utc(Stamp::new(0).plus(clock.unix_time - age)).to_bits(),
        None => 0,
    };
    format!("0x{:08x}.{:08x}", timestamp >> 32, timestamp as u32)
}

/// Quotes a value, replacing any character that could break the list or a terminal.
fn quoted(text: &str) -> String {
    let is_unsafe = |c: char| !(c.is_ascii_graphic() || c == ' ') || "\",\\".contains(c);
    format!("\"{}\"", text.replace(is_unsafe, "?"))
}
