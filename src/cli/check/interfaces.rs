//! Says how each interface would be served, and why no faster. It attaches nothing, since that
//! resets some NICs.

use std::collections::BTreeSet;

use anyhow::{Context, anyhow};

use super::findings::Findings;
use crate::config::{Hardware, Settings};
use crate::daemon::ONLY_PTP_IS_STAMPED;
use crate::sys::bpf;
use crate::sys::nic::Nic;
use crate::workers::interface_plan::{HostNetwork, InterfacePlan, require_forced_zero_copy};
use crate::workers::listeners;
use crate::xdp::attach::explain_load_error;
use crate::xdp::facts::{KernelFacts, NicFacts};
use crate::xdp::mode::{self, Choice, Refusals, XdpMode};
use crate::xdp::server_program::ServerProgram;

/// Gives the interfaces on which AF_XDP would be of use.
pub fn check(settings: &Settings, findings: &mut Findings) -> Vec<String> {
    let Some(host) = findings.value_or_note(HostNetwork::read()) else {
        return Vec::new();
    };
    let kernel = KernelFacts::gather();
    let mut may_use_xdp = false;
    let mut load_failure = None;
    if kernel.missing_option.is_none() {
        let rights = bpf::require_capabilities();
        may_use_xdp = if settings.interface.is_empty() {
            findings.value_or_note(rights).is_some()
        } else {
            findings.value_or_problem(rights).is_some()
        };
    }
    if may_use_xdp && let Err(error) = ServerProgram::load(None, false) {
        load_failure = Some(explain_load_error(&error));
    }

    let mut useful = Vec::new();
    for name in names_to_check(settings, &host) {
        let Some(nic) = findings.value_or_problem(Nic::find(&name)) else {
            continue;
        };
        let Some(facts) = NicFacts::gather(&nic, &kernel, &host.links) else {
            continue;
        };
        let listening = listeners::listen_addresses(settings);
        let refusals = Refusals::default();
        let mut choice =
            InterfacePlan::new(&facts, &host, settings, &listening, &refusals, None).choice;
        if let Some(reason) = load_failure
            .clone()
            .filter(|_| choice.mode != XdpMode::Sockets)
        {
            choice = Choice::sockets(reason);
        }
        describe_mode(&facts, &choice, settings, findings);
        describe_timestamps(&nic, &facts, choice.mode, settings, findings);
        if may_use_xdp && choice.mode.is_native() {
            useful.push((name, facts.driver == "veth"));
        }
    }
    // Beside a real NIC, a veth is only a container's link.
    let has_real_nic = useful.iter().any(|(_, is_veth)| !is_veth);
    useful.retain(|(_, is_veth)| !(has_real_nic && *is_veth));
    useful.into_iter().map(|(name, _)| name).collect()
}

/// Those in the settings, or else every one that has an address.
fn names_to_check(settings: &Settings, host: &HostNetwork) -> BTreeSet<String> {
    let named = settings
        .interface
        .iter()
        .chain(&settings.timestamps.interface);
    let mut names: BTreeSet<_> = named.cloned().collect();
    if names.is_empty() {
        for address in &host.addresses {
            if !address.net.addr().is_loopback() && address.interface != "lo" {
                names.insert(address.interface.clone());
            }
        }
    }
    names
}

fn describe_mode(facts: &NicFacts, choice: &Choice, settings: &Settings, findings: &mut Findings) {
    let name = &facts.link.name;
    findings.good(format!(
        "{name}: receive queues: {}; driver: {}",
        facts.queues.receive, facts.driver
    ));
    let line = if settings.interface.contains(name) {
        findings.value_or_problem(require_forced_zero_copy(choice, settings).context(name.clone()));
        format!("{name}: {choice}")
    } else {
        format!("{name}: --interface {name} would give {choice}")
    };
    if choice.mode.is_native() {
        findings.good(line);
    } else {
        findings.note(line);
    }
}

fn describe_timestamps(
    nic: &Nic,
    facts: &NicFacts,
    mode: XdpMode,
    settings: &Settings,
    findings: &mut Findings,
) {
    let name = &nic.name;
    let Some(clock) = settings
        .timestamps
        .phc
        .clone()
        .or_else(|| nic.clock_device())
    else {
        if settings.timestamps.hardware == Hardware::Required {
            findings.value_or_problem::<()>(Err(anyhow!(
                "{name}: the card has no PTP clock; set timestamps.hardware = \"auto\" to do \
                 without"
            )));
        } else {
            findings.note(format!(
                "{name}: no hardware stamps, so software stamps will be used; for better, fit a \
                 card with a PTP clock"
            ));
        }
        return;
    };
    if nic.ptp_only_filter().is_some() {
        if settings.ptp.enabled {
            findings.good(format!(
                "{name}: the card offers hardware stamps, for NTP over PTP alone"
            ));
        } else if settings.timestamps.hardware == Hardware::Required {
            findings.value_or_problem::<()>(Err(anyhow!("{name}: {ONLY_PTP_IS_STAMPED}")));
        } else {
            findings.note(format!("{name}: {ONLY_PTP_IS_STAMPED}"));
        }
        return;
    }
    findings.good(format!(
        "{name}: the card offers hardware stamps, by {}; `tockd status` will show whether they \
         come",
        clock.display()
    ));
    let is_for_sockets_alone =
        settings.timestamps.interface.contains(name) && !settings.interface.contains(name);
    if mode != XdpMode::Sockets
        && !is_for_sockets_alone
        && let Some(cause) = mode::obstacle_to_timestamps(facts, mode)
    {
        findings.note(format!(
            "{name}: {cause}; for them, use timestamps.interface = \"{name}\" in place of interface"
        ));
    }
}
