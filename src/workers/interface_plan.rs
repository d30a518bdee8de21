//! Works out from the host's present state how an interface is to be served. It changes nothing,
//! so `tockd check` shows just what `tockd serve` would do.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};

use crate::config::{Hardware, Settings, ZeroCopy};
use crate::host::addresses::{self, LocalAddress};
use crate::sys::netlink::{self, LinkInfo};
use crate::xdp::facts::NicFacts;
use crate::xdp::mode::{self, Choice, Preferences, Refusals, XdpMode};
use crate::xdp::return_path::{self, AddressFlags};
use crate::xdp::server_program::AddressTable;

/// The host's interfaces and addresses at one moment.
#[derive(Default)]
pub struct HostNetwork {
    pub links: Vec<LinkInfo>,
    pub addresses: Vec<LocalAddress>,
}

impl HostNetwork {
    pub fn read() -> Result<Self> {
        Ok(Self {
            links: netlink::links().context("cannot list this host's interfaces")?,
            addresses: addresses::local()?,
        })
    }
}

pub struct InterfacePlan {
    pub choice: Choice,
    /// The addresses whose requests XDP is to take.
    pub addresses: AddressTable,
}

impl InterfacePlan {
    /// `unreadable_timestamps` says why the loaded program cannot read the NIC's timestamps, where
    /// the facts do not show that.
    pub fn new(
        facts: &NicFacts,
        host: &HostNetwork,
        settings: &Settings,
        listening: &[SocketAddr],
        refusals: &Refusals,
        unreadable_timestamps: Option<&str>,
    ) -> Self {
        let mut choice = mode::choose(facts, preferences(settings), refusals);
        if choice.mode == XdpMode::Sockets {
            return Self::sockets(choice);
        }
        if let Some(reason) = return_path::obstacle(facts, &host.links) {
            return Self::sockets(Choice::sockets(reason));
        }
        if settings.timestamps.hardware == Hardware::Required
            && let Some(cause) = mode::obstacle_to_timestamps(facts, choice.mode)
                .or(unreadable_timestamps.map(Into::into))
        {
            let reason = format!("hardware timestamps are required, and {cause}");
            return Self::sockets(Choice::sockets(reason));
        }
        let served =
            return_path::served_addresses(&facts.link, &host.links, &host.addresses, listening);
        let addresses = AddressTable::new(&served.flags);
        choice.reasons.extend(served.reason);
        if addresses.left_out > 0 {
            choice.reasons.push(
                "this host has more addresses than XDP's table holds, so the sockets serve some"
                    .into(),
            );
        }
        Self { choice, addresses }
    }

    pub fn sockets(choice: Choice) -> Self {
        Self {
            choice,
            addresses: AddressTable::new(&AddressFlags::new()),
        }
    }
}

pub fn preferences(settings: &Settings) -> Preferences {
    Preferences {
        zero_copy: settings.xdp.zero_copy,
        generic: settings.xdp.generic,
        huge_pages: settings.xdp.huge_pages,
        answers_in_kernel: settings.xdp.answer_in_kernel,
    }
}

/// A server that was told to use zero copy does not start without it.
pub fn require_forced_zero_copy(choice: &Choice, settings: &Settings) -> Result<()> {
    ensure!(
        settings.xdp.zero_copy != ZeroCopy::On || choice.mode == XdpMode::ZeroCopy,
        "xdp.zero_copy is on, but {}; set it to \"auto\" to do without",
        choice.reason().unwrap_or_default()
    );
    Ok(())
}
