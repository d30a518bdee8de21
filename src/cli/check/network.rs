//! Looks at ports, cards and capabilities. It attaches nothing, since that resets some cards.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;

use anyhow::anyhow;
use caps::Capability::CAP_SYS_TIME;

use super::findings::Findings;
use crate::config::{Hardware, Settings};
use crate::host::{addresses, tcp};
use crate::protocol::ntp;
use crate::sys::nic::Nic;
use crate::sys::{bpf, privileges, udp};
use crate::workers::Interface;
use crate::workers::listeners::{explain, wanted};

const ZERO_COPY_DRIVERS: &[&str] = &[
    "i40e",
    "ice",
    "igc",
    "ixgbe",
    "mlx5_core",
    "st_gmac",
    "stmmac",
];
const NATIVE_DRIVERS: &[&str] = &[
    "bnxt_en",
    "ena",
    "gve",
    "igb",
    "mlx4_en",
    "nfp",
    "sfc",
    "tun",
    "veth",
    "virtio_net",
];
const TIME_DAEMONS: &[&str] = &["chronyd", "ntpd", "ntp-daemon", "openntpd", "tockd"];

pub fn check_ports(settings: &Settings, findings: &mut Findings) {
    let udp = wanted(settings)
        .into_iter()
        .map(|address| (address, "--listen", udp::bind(address, false).map(drop)));
    for (address, flag, result) in udp.chain([(
        settings.metrics,
        "--metrics",
        tcp::listen(settings.metrics).map(drop),
    )]) {
        match result {
            Ok(()) => findings.good(format!("{address} is free to listen on")),
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {
                _ = findings.require::<()>(Err(explain(&error, address, flag)))
            }
            // The holder may be the very server whose file is being checked, and the user may differ.
            Err(error) => {
                let running = Some(time_daemons().join(", ")).filter(|names| {
                    !names.is_empty()
                        && error.kind() == ErrorKind::AddrInUse
                        && address.port() == ntp::PORT
                });
                findings.advise(format!(
                    "{}{}",
                    explain(&error, address, flag),
                    running.map_or(String::new(), |names| format!("; running now: {names}"))
                ));
            }
        }
    }
    if settings.clock.steer_host && !privileges::has(CAP_SYS_TIME) {
        findings.advise("clock.steer_host needs CAP_SYS_TIME, which this user lacks; start as root, or grant it");
    }
}

fn time_daemons() -> Vec<String> {
    let others = fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| {
            entry
                .file_name()
                .to_string_lossy()
                .parse()
                .is_ok_and(|id: u32| id != std::process::id())
        });
    let names = others.filter_map(|entry| {
        Some(
            fs::read_to_string(entry.path().join("comm"))
                .ok()?
                .trim()
                .to_owned(),
        )
    });
    names
        .filter(|name| TIME_DAEMONS.contains(&name.as_str()))
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect()
}

/// Gives the interfaces on which AF_XDP would be of use.
pub fn check_interfaces(settings: &Settings, findings: &mut Findings) -> Vec<String> {
    let can_use_xdp = bpf::require_capabilities().and_then(|()| Interface::try_loading(None));
    let is_allowed = if settings.interface.is_empty() {
        findings.suggest(can_use_xdp)
    } else {
        findings.require(can_use_xdp)
    }
    .is_some();
    let mut names: BTreeSet<_> = settings
        .interface
        .iter()
        .chain(&settings.timestamps.interface)
        .cloned()
        .collect();
    if names.is_empty() {
        let local = findings.suggest(addresses::local()).unwrap_or_default();
        names.extend(
            local
                .into_iter()
                .filter(|address| !address.net.addr().is_loopback() && address.interface != "lo")
                .map(|address| address.interface),
        );
    }
    names
        .into_iter()
        .filter(|name| {
            findings
                .require(Nic::find(name))
                .is_some_and(|nic| describe(&nic, settings, is_allowed, findings))
                && is_allowed
        })
        .collect()
}

/// Says whether the driver has native XDP.
fn describe(nic: &Nic, settings: &Settings, is_allowed: bool, findings: &mut Findings) -> bool {
    let (name, driver) = (&nic.name, nic.driver().unwrap_or_else(|| "unknown".into()));
    let (has_zero_copy, is_native) = (
        ZERO_COPY_DRIVERS.contains(&driver.as_str()),
        NATIVE_DRIVERS.contains(&driver.as_str()),
    );
    let mode = match (has_zero_copy, is_native) {
        (true, _) => "native XDP with zero copy",
        (_, true) => "native XDP, in copy mode or better",
        _ => "perhaps only generic XDP",
    };
    let mend = if settings.interface.contains(name) {
        String::new()
    } else {
        format!("; add --interface {name} to use it")
    };
    findings.good(format!(
        "{name}: receive queues: {}; its driver, {driver}, should give {mode}{mend}",
        nic.receive_queues()
    ));
    match settings.timestamps.phc.clone().or_else(|| nic.clock_device()) {
        Some(_) if is_allowed && Interface::try_loading(Some(nic.index)).is_err() => {
            findings.advise(format!("{name}: the card stamps packets, but XDP cannot read stamps before Linux 6.3; upgrade, or use timestamps.interface = \"{name}\" alone"));
        }
        Some(clock) => findings.good(format!(
            "{name}: the card offers hardware stamps, by {}; `tockd status` will show whether they come",
            clock.display()
        )),
        None if settings.timestamps.hardware == Hardware::Required => {
            findings.require::<()>(Err(anyhow!(
                "{name}: the card has no PTP clock; set timestamps.hardware = \"auto\" to do without"
            )));
        }
        None => findings.advise(format!(
            "{name}: no hardware stamps, so software stamps will be used; for better, fit a card with a PTP clock"
        )),
    }
    has_zero_copy || is_native
}
