//! The part of `tockd check` that looks for receivers and PPS signals. It leaves alone any port
//! that is in use.

mod discover;
mod listen;

use std::path::{Path, PathBuf};
use std::thread::ScopedJoinHandle;

use anyhow::Result;

use self::listen::FoundReceiver;
use super::findings::Findings;
use crate::config::Settings;
use crate::config::source::EXAMPLES;
use crate::host::holders;
use crate::sources::{self, CheckAction, phc};
use crate::sys::opener::{Access, Opener};

/// A serial port to listen on.
struct Port {
    path: PathBuf,
    /// The configured baud rate. Without one, every rate is tried.
    baud: Option<u32>,
}

impl Port {
    fn at_any_baud(path: PathBuf) -> Self {
        Self { path, baud: None }
    }
}

/// Checks the configured devices and the `named` ports, or every port if there are neither.
/// Gives a source specification for each receiver that it finds.
pub fn check(settings: &Settings, named: &[PathBuf], findings: &mut Findings) -> Vec<String> {
    let mut ports = ports_to_check(settings, named);
    drop_busy_ports(&mut ports, named, findings);
    let pps_devices = discover::device_files(&["pps"]);

    // Each device takes seconds to observe, so all are observed at once.
    let (port_results, pps_results) = std::thread::scope(|scope| {
        let port_threads = ports
            .iter()
            .map(|port| scope.spawn(|| listen::find_receiver(&port.path, port.baud)))
            .collect();
        let pps_threads = pps_devices
            .iter()
            .map(|path| scope.spawn(|| listen::is_pulsing(path)))
            .collect();
        (join_all(port_threads), join_all(pps_threads))
    });

    let pulsing = report_pps_devices(&pps_devices, pps_results, findings);
    report_ptp_clocks(findings);
    let mut receivers = Vec::new();
    for (port, result) in ports.iter().zip(port_results) {
        receivers.extend(report_port(&port.path, result, findings));
    }
    let specifications = specifications(&receivers, &pulsing);
    if settings.source.is_empty() {
        suggest_sources(&specifications, findings);
    }
    specifications
}

fn join_all<T>(threads: Vec<ScopedJoinHandle<'_, T>>) -> Vec<T> {
    threads
        .into_iter()
        .filter_map(|thread| thread.join().ok())
        .collect()
}

fn ports_to_check(settings: &Settings, named: &[PathBuf]) -> Vec<Port> {
    if settings.source.is_empty() && named.is_empty() {
        return discover::serial_ports()
            .into_iter()
            .map(Port::at_any_baud)
            .collect();
    }
    let mut ports: Vec<_> = named.iter().cloned().map(Port::at_any_baud).collect();
    for source in &settings.source {
        if let CheckAction::Listen { port, .. } = sources::driver_for(&source.kind).check_action()
            && port.exists()
        {
            ports.push(Port {
                path: port.into(),
                baud: source.baud,
            });
        }
    }
    ports
}

/// Drops the ports that another program is using, unless the operator named them.
fn drop_busy_ports(ports: &mut Vec<Port>, named: &[PathBuf], findings: &mut Findings) {
    ports.retain(|Port { path, .. }| {
        let holders = holders::of(path);
        let user = holders.iter().find(|holder| !holder.is_bystander);
        let Some(user) = user.filter(|_| !named.contains(path)) else {
            return true;
        };
        findings.note(format!(
            "{} is in use by {} (process {}), so it was left alone; \
             stop that, or insist with --device",
            path.display(),
            user.name,
            user.pid
        ));
        false
    });
}

fn report_port(
    path: &Path,
    result: Result<Option<FoundReceiver>>,
    findings: &mut Findings,
) -> Option<FoundReceiver> {
    let path = path.display();
    let Some(receiver) = findings.value_or_note(result)? else {
        findings.note(format!(
            "{path}: no timecode at any baud rate; \
             if a receiver is there, check its power and that its TX meets our RX"
        ));
        return None;
    };
    let pulses = if receiver.has_dcd_pulse {
        ", with pulses on its carrier line"
    } else {
        ""
    };
    let speed = receiver
        .baud
        .map_or(String::new(), |baud| format!(" at {baud} baud"));
    findings.good(format!(
        "{path}: a {} receiver{speed}{pulses}",
        receiver.kind
    ));
    if let Some(problem) = receiver.problem {
        findings.note(format!("{path}: {problem}"));
    }
    Some(receiver)
}

/// Gives the devices on which pulses are arriving.
fn report_pps_devices(
    devices: &[PathBuf],
    results: Vec<Result<bool>>,
    findings: &mut Findings,
) -> Vec<PathBuf> {
    let mut pulsing = Vec::new();
    for (path, result) in devices.iter().zip(results) {
        let Some(is_pulsing) = findings.value_or_note(result) else {
            continue;
        };
        if is_pulsing {
            findings.good(format!("{}: pulses are arriving", path.display()));
            pulsing.push(path.clone());
        } else {
            findings.note(format!(
                "{}: no pulses; check the wire, and that the receiver has a fix",
                path.display()
            ));
        }
    }
    pulsing
}

/// Reports the PTP hardware clocks that could timestamp a PPS signal.
fn report_ptp_clocks(findings: &mut Findings) {
    for path in discover::device_files(&["ptp"]) {
        if let Some(clock) =
            findings.value_or_note(phc::open(&Opener::default(), &path, Access::Read))
            && clock.channels > 0
        {
            findings.good(format!(
                "{0}: can stamp pulses and has {1} pins; wire PPS to one and use pps={0}@PIN",
                path.display(),
                clock.pins
            ));
        }
    }
}

/// The `--source` value for each receiver, with its PPS signal where that is certain.
fn specifications(receivers: &[FoundReceiver], pulsing: &[PathBuf]) -> Vec<String> {
    let specification = |receiver: &FoundReceiver| {
        let pps = match pulsing {
            _ if receiver.has_dcd_pulse => ",pps=dcd".into(),
            // With more than one of either, only the wiring can tell which belong together.
            [only] if receivers.len() == 1 => format!(",pps={}", only.display()),
            _ => String::new(),
        };
        let port = receiver.port.display();
        let baud = receiver
            .baud
            .map_or(String::new(), |baud| format!(",baud={baud}"));
        format!("{}:{port}{baud}{pps}", receiver.kind)
    };
    receivers.iter().map(specification).collect()
}

fn suggest_sources(specifications: &[String], findings: &mut Findings) {
    for specification in specifications {
        let caveat = if specification.contains(",pps=") {
            ""
        } else {
            "; without pps= it is good only to tenths of a second"
        };
        findings.note(format!(
            "serve from it with --source {specification}{caveat}"
        ));
    }
    if specifications.is_empty() {
        findings.note(format!(
            "no source is configured and no receiver was found; connect one, or use {EXAMPLES}"
        ));
    }
}
