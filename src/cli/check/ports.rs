//! Tries the ports that the server would listen on, and the right to steer the host's clock.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use caps::Capability::CAP_SYS_TIME;

use super::findings::Findings;
use crate::config::Settings;
use crate::host::tcp;
use crate::protocol::ntp;
use crate::sys::{privileges, udp};
use crate::workers::listeners::{explain_bind_error, listen_addresses};

const TIME_DAEMONS: &[&str] = &["chronyd", "ntpd", "ntp-daemon", "openntpd", "tockd"];

pub fn check(settings: &Settings, findings: &mut Findings) {
    for address in listen_addresses(settings) {
        let bound = udp::bind(address, false).map(drop);
        describe(address, "--listen", bound, findings);
    }
    let bound = tcp::listen(settings.metrics).map(drop);
    describe(settings.metrics, "--metrics", bound, findings);
    if settings.clock.steer_host && !privileges::has(CAP_SYS_TIME) {
        findings.note(
            "clock.steer_host needs CAP_SYS_TIME, which this user lacks; \
             start as root, or grant it",
        );
    }
}

fn describe(address: SocketAddr, flag: &str, bound: io::Result<()>, findings: &mut Findings) {
    let Err(error) = bound else {
        findings.good(format!("{address} is free to listen on"));
        return;
    };
    let explained = explain_bind_error(&error, address, flag);
    if error.kind() == ErrorKind::AddrNotAvailable {
        findings.value_or_problem::<()>(Err(explained));
        return;
    }
    // Any other failure is only advice: the port's holder may be the very server whose file is
    // being checked, and the service may run as another user.
    let is_ntp_port_taken = error.kind() == ErrorKind::AddrInUse && address.port() == ntp::PORT;
    let running = running_time_daemons().join(", ");
    if is_ntp_port_taken && !running.is_empty() {
        findings.note(format!("{explained}; running now: {running}"));
    } else {
        findings.note(explained.to_string());
    }
}

fn running_time_daemons() -> Vec<String> {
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
