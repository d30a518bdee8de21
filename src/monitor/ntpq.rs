//! Read-only answers to `ntpq`. Association `n` is source `n - 1`, and 0 is the system.

use std::net::SocketAddr;

use super::observer;
use crate::config::source::{Kind, Source};
use crate::live::Live;
use crate::protocol::control::{READ_STATUS, READ_VARIABLES, Refusal, Request};
use crate::protocol::ntp::{self, PRECISION, mode};
use crate::time::Stamp;
use crate::timekeeper::report::{ClockReport, Report, SelectStatus, SourceReport};

type Variables = Vec<(&'static str, String)>;

/// The packets to send back.
pub fn answer(live: &Live, specs: &[Source], packet: &[u8]) -> Vec<Vec<u8>> {
    let Some(request) = Request::parse(packet) else {
        return Vec::new();
    };
    let report = observer::report(live);
    let sources = || {
        report
            .sources
            .iter()
            .zip(specs)
            .zip(1u16..)
            .filter(|((source, spec), _)| spec.kind != Kind::Passive || source.address.is_some())
    };
    let selected = sources().find(|((source, _), _)| source.verdict == SelectStatus::Selected);
    let origin = selected.map_or(0, |((_, spec), _)| match spec.kind {
        Kind::Wwvb(_) => 2,
        Kind::System | Kind::Local => 5,
        _ if spec.is_network() => 6,
        _ => 4,
    });
    let (status, variables) = match (
        request.association(),
        sources().find(|(_, id)| *id == request.association()),
    ) {
        (0, _) => (
            u16::from(report.clock.leap) << 14 | origin << 8,
            system_variables(&report, selected.map_or(0, |(_, id)| id)),
        ),
        (id, Some(((source, spec), _))) => (
            peer_status(source, spec),
            peer_variables(&report.clock, source, spec, id),
        ),
        _ => return request.refuse(Refusal::UnknownAssociation),
    };
    match request.operation() {
        READ_STATUS if request.association() == 0 => {
            let pairs = sources().flat_map(|((source, spec), id)| [id, peer_status(source, spec)]);
            request.answer(
                status,
                &pairs.flat_map(u16::to_be_bytes).collect::<Vec<_>>(),
            )
        }
        READ_STATUS | READ_VARIABLES => {
            match select(&variables, &String::from_utf8_lossy(request.data)) {
                Some(text) => request.answer(status, text.as_bytes()),
                None => request.refuse(Refusal::UnknownVariable),
            }
        }
        _ => request.refuse(Refusal::Prohibited),
    }
}

/// The variables named in `wanted`, or all of them. Nothing if none of the names is known.
fn select(variables: &Variables, wanted: &str) -> Option<String> {
    let names: Vec<_> = wanted
        .split([',', '\0'])
        .map(str::trim)
        .filter(|name| !name.is_empty())
        .collect();
    let chosen = variables
        .iter()
        .filter(|(name, _)| names.is_empty() || names.contains(name));
    let pairs: Vec<_> = chosen
        .map(|(name, value)| format!("{name}={value}"))
        .collect();
    (!pairs.is_empty()).then(|| pairs.join(", ") + "\r\n")
}

fn peer_status(source: &SourceReport, spec: &Source) -> u16 {
    let selection = match source.verdict {
        SelectStatus::Selected => 6,
        SelectStatus::Standby => 5,
        SelectStatus::Combined => 4,
        SelectStatus::Agrees => 3,
        SelectStatus::Falseticker => 1,
        SelectStatus::Watched | SelectStatus::Waiting => 0,
    };
    (u16::from(spec.kind != Kind::Passive) << 7 | u16::from(source.reach != 0) << 4 | selection)
        << 8
}

fn millis(seconds: f64) -> String {
    format!("{:.6}", seconds * 1e3)
}

fn stamp(clock: &ClockReport, age: Option<f64>) -> String {
    let stamp = age.map_or(0, |age| {
        ntp::timestamp(Stamp::new(0).plus(clock.unix_time - age))
    });
    format!("0x{:08x}.{:08x}", stamp >> 32, stamp as u32)
}

fn quoted(text: &str) -> String {
    format!(
        "\"{}\"",
        text.replace(
            |c: char| !(c.is_ascii_graphic() || c == ' ') || "\",\\".contains(c),
            "?"
        )
    )
}

fn poll_of(source: &SourceReport) -> String {
    source
        .last
        .as_ref()
        .map_or(0.0, |last| last.interval.log2().round())
        .to_string()
}

fn system_variables(report: &Report, peer: u16) -> Variables {
    let clock = &report.clock;
    let poll = report
        .sources
        .get(usize::from(peer).wrapping_sub(1))
        .map_or("0".into(), poll_of);
    let mut variables = vec![
        (
            "version",
            quoted(concat!("tockd ", env!("CARGO_PKG_VERSION"))),
        ),
        ("processor", quoted(std::env::consts::ARCH)),
        ("system", quoted("Linux")),
        ("leap", clock.leap.to_string()),
        (
            "stratum",
            if clock.synchronised {
                clock.stratum
            } else {
                16
            }
            .to_string(),
        ),
        ("precision", PRECISION.to_string()),
        ("rootdelay", millis(clock.root_delay)),
        ("rootdisp", millis(clock.bound - clock.root_delay / 2.0)),
        (
            "refid",
            if clock.synchronised {
                &clock.reference_id
            } else {
                "INIT"
            }
            .into(),
        ),
        ("reftime", stamp(clock, clock.since_update)),
        ("clock", stamp(clock, Some(0.0))),
        ("peer", peer.to_string()),
        (
            "tc",
            clock
                .time_constant
                .map_or(poll, |exponent| exponent.to_string()),
        ),
        ("mintc", "0".into()),
        ("offset", millis(clock.offset)),
        ("frequency", format!("{:.6}", clock.frequency_ppm)),
        ("sys_jitter", millis(clock.jitter)),
        ("clk_jitter", millis(clock.jitter)),
        (
            "clk_wander",
            format!(
                "{:.6}",
                clock
                    .allan_deviation
                    .last()
                    .map_or(0.0, |(_, deviation)| deviation * 1e6)
            ),
        ),
    ];
    variables.extend(clock.tai_offset.map(|offset| ("tai", offset.to_string())));
    variables
}

fn peer_variables(clock: &ClockReport, source: &SourceReport, spec: &Source, id: u16) -> Variables {
    let address = source
        .address
        .as_ref()
        .and_then(|address| address.parse::<SocketAddr>().ok());
    let (age, last) = (
        source.last.as_ref().map(|last| last.age),
        source.last.clone().unwrap_or_default(),
    );
    let own_mode = match spec.kind {
        Kind::Peer(_) => mode::ACTIVE,
        Kind::Passive => mode::PASSIVE,
        Kind::Broadcast(_) => 6,
        _ => mode::CLIENT,
    };
    // ntpq knows a reference clock by this form of address.
    let stand_in = if spec.is_network() {
        "0.0.0.0".into()
    } else {
        format!("127.127.0.{id}")
    };
    let mut variables = vec![
        (
            "srcadr",
            address.map_or(stand_in, |address| address.ip().to_string()),
        ),
        (
            "srcport",
            address
                .map_or(ntp::PORT, |address| address.port())
                .to_string(),
        ),
        (
            "refid",
            if age.is_some() {
                last.reference_id
            } else {
                "INIT".into()
            },
        ),
        (
            "stratum",
            if age.is_some() { last.stratum } else { 16 }.to_string(),
        ),
        ("hmode", own_mode.to_string()),
        ("hpoll", poll_of(source)),
        ("ppoll", poll_of(source)),
        ("reach", format!("0x{:x}", source.reach)),
        ("rec", stamp(clock, age)),
        ("reftime", stamp(clock, age)),
        ("delay", millis(last.delay)),
        ("offset", millis(last.offset)),
        ("jitter", millis(last.jitter)),
        ("dispersion", millis(last.bound - last.delay / 2.0)),
    ];
    variables.extend(address.is_none().then(|| ("srchost", quoted(&source.name))));
    variables
}
