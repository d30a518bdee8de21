//! The way to the server by one interface, for frames of our own making.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use zerocopy::{FromZeros, IntoBytes};

use crate::client::{Probe, ProbeEvent};
use crate::config::ZeroCopy;
use crate::protocol::Endpoints;
use crate::protocol::frame::{self, MacAddress, address_bits};
use crate::protocol::kernel::Loop;
use crate::protocol::ntp::Header;
use crate::sys::bpf::bpf_object;
use crate::sys::bpf::{self, MappedArray, Program};
use crate::sys::netlink;
use crate::sys::nic::Nic;
use crate::xdp::attach::{attach, explain_load_error};
use crate::xdp::facts::{KernelFacts, NicFacts};
use crate::xdp::mode::{self, Choice, Preferences, Refusals, XdpMode};

/// Attaching a program resets some NICs, and the link then takes seconds to negotiate.
const LINK_DEADLINE: Duration = Duration::from_secs(15);

/// The generator's XDP program, attached to its interface.
pub struct Attached {
    pub program: Program,
    /// The program's `struct Loop`.
    pub state: MappedArray,
    pub facts: NicFacts,
    preferences: Preferences,
    pub refusals: Refusals,
}

impl Attached {
    pub fn choice(&self) -> Choice {
        mode::choose(&self.facts, self.preferences, &self.refusals)
    }
}

pub struct Link {
    pub nic: Nic,
    pub server: SocketAddr,
    pub local: SocketAddr,
    macs: Endpoints<MacAddress>,
    /// The socket stays open so that our port is not given to anyone else.
    _socket: UdpSocket,
}

impl Link {
    /// Sends one request through the kernel, and reads the addresses off the frame that it made.
    pub fn discover(interface: &str, server: SocketAddr) -> Result<Self> {
        let nic = Nic::find(interface)?;
        let mut probe = Probe::connect(server)?;
        let macs = probe.ask(
            Header::request(1).as_bytes(),
            Duration::from_secs(3),
            |event| match event {
                ProbeEvent::Departure { macs, .. } => Some(macs),
                ProbeEvent::Reply { .. } => None,
            },
        );
        let macs = macs.with_context(|| format!("no frame could be sent toward {server}"))?;
        ensure!(
            nic.mac() == Some(macs.source),
            "{server} is not reached through {interface}; `ip route get` names the interface that \
             it is"
        );
        // That request's reply must not be taken for part of the run.
        crate::sys::wait_readable(
            std::os::fd::AsFd::as_fd(&probe.socket),
            Duration::from_millis(200),
        );
        Ok(Self {
            nic,
            server,
            local: probe.socket.local_addr()?,
            macs,
            _socket: probe.socket,
        })
    }

    /// Writes the frame of a request from `source`, or from our own address.
    pub fn build(&self, frame: &mut Vec<u8>, source: Option<IpAddr>, packet: &[u8]) {
        let sockets = Endpoints {
            source: SocketAddr::new(source.unwrap_or(self.local.ip()), self.local.port()),
            destination: self.server,
        };
        frame::write(frame, self.macs, sockets, packet);
    }

    /// The XDP program's state with only the addresses filled in, by which it knows our replies.
    pub fn state(&self) -> Loop {
        let server = address_bits(self.server.ip()).to_be_bytes();
        Loop {
            server,
            server_port: self.server.port().to_be(),
            client_port: self.local.port().to_be(),
            ..Loop::new_zeroed()
        }
    }

    /// Attaches the program `name` of `bpf/load.bpf.c`, by the server's own rules for the mode.
    pub fn attach(
        &self,
        name: &'static str,
        state: &Loop,
        zero_copy: ZeroCopy,
    ) -> Result<Attached> {
        let mut facts = self.facts()?;
        let preferences = Preferences {
            zero_copy,
            generic: false,
            huge_pages: false,
            answers_in_kernel: false,
        };
        let mut refusals = Refusals::default();
        let first_choice = mode::choose(&facts, preferences, &refusals);
        ensure!(
            first_choice.mode != XdpMode::Sockets,
            "{}: {}; leave out --interface to use a socket",
            self.nic.name,
            first_choice.reason().unwrap_or_default()
        );
        bpf::require_capabilities()?;
        let mut program = Program::load(bpf_object!("load.o"), name, None, &[])
            .map_err(|error| anyhow!(explain_load_error(&error)))?;
        let memory = program.map_array("loop")?;
        memory.write(0, state);
        for mode in [first_choice.mode, XdpMode::Generic] {
            let attached = attach(&mut program, &facts, mode, &mut refusals);
            if attached.with_context(|| self.nic.name.clone())?.is_some() {
                break;
            }
        }
        // The queues may have changed with the program, as virtio-net's do.
        facts = self.wait_for_carrier()?;
        Ok(Attached {
            program,
            state: memory,
            facts,
            preferences,
            refusals,
        })
    }

    fn facts(&self) -> Result<NicFacts> {
        NicFacts::gather(&self.nic, &KernelFacts::gather(), &netlink::links()?)
            .with_context(|| format!("{} is gone", self.nic.name))
    }

    pub fn wait_for_carrier(&self) -> Result<NicFacts> {
        let started = Instant::now();
        loop {
            let facts = self.facts()?;
            if facts.link.has_carrier {
                return Ok(facts);
            }
            ensure!(
                started.elapsed() < LINK_DEADLINE,
                "{} has no carrier since XDP was attached; check its cable",
                self.nic.name
            );
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}
