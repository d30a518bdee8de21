//! Tries the ports that the server would listen on.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use super::findings::Findings;
use crate::config::Settings;
use crate::host::tcp;
use crate::protocol::ntp;
use crate::sys::udp;
use crate::workers::listeners::{absence_of, explain_bind_error, listen_addresses, ptp_addresses};

/// The kernel cuts a process's name to 15 characters, and so that of systemd-timesyncd.
const TIME_DAEMONS: &[&str] = &[
    "chronyd",
    "ntpd",
    "ntp-daemon",
    "openntpd",
    "systemd-timesyn",
    "tockd",
];

pub fn check(settings: &Settings, findings: &mut Findings) {
    for address in listen_addresses(settings) {
        let bound = udp::bind(address, false).map(drop);
        describe(address, "--listen", bound, findings);
        let other_port = |port| SocketAddr::new(address.ip(), port);
        if settings.nts.cert.is_some() {
            let address = other_port(settings.nts.port);
            describe(
                address,
                "nts.port",
                tcp::listen(address).map(drop),
                findings,
            );
        }
    }
    for address in ptp_addresses(settings) {
        let bound = udp::bind(address, false).map(drop);
        describe(address, "ptp.enabled", bound, findings);
    }
    let bound = tcp::listen(settings.metrics).map(drop);
    describe(settings.metrics, "--metrics", bound, findings);
}

fn describe(address: SocketAddr, flag: &str, bound: io::Result<()>, findings: &mut Findings) {
    let Err(error) = bound else {
        match absence_of(address) {
            Some(warning) => findings.note(warning),
            None => findings.good(format!("{address} is free to listen on")),
        }
        return;
    };
    let explained = explain_bind_error(&error, address, flag);
    // The port may be held by the very server whose file is being checked, or by the one that it is
    // to replace. And a user who may not bind it can still check a file.
    let is_ntp_port_taken = error.kind() == ErrorKind::AddrInUse && address.port() == ntp::PORT;
    let running = running_time_daemons().join(", ");
    if is_ntp_port_taken && !running.is_empty() {
        findings.note(format!("{explained}; running now: {running}"));
    } else if is_ntp_port_taken
        || !running.is_empty()
        || error.kind() == ErrorKind::PermissionDenied
    {
        findings.note(explained.to_string());
    } else {
        findings.value_or_problem::<()>(Err(explained));
    }
}

pub fn running_time_daemons() -> Vec<String> {
    let mut names = BTreeSet::new();
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let process: Option<u32> = entry.file_name().to_string_lossy().parse().ok();
        if process.is_some_and(|id| id != std::process::id())
            && let Ok(name) = fs::read_to_string(entry.path().join("comm"))
            && TIME_DAEMONS.contains(&name.trim())
        {
            names.insert(name.trim().to_owned());
        }
    }
    names.into_iter().collect()
}
