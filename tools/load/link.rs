//! The way to the server by one interface, for frames of our own making.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use zerocopy::{FromZeros, IntoBytes};

use crate::client::{Heard, Probe};
use crate::protocol::frame::{self, MacAddress, address_bits};
use crate::protocol::kernel::Loop;
use crate::protocol::ntp::Header;
use crate::sys::bpf::bpf_object;
use crate::sys::bpf::{Memory, Program};
use crate::sys::nic::Nic;

pub struct Link {
    pub nic: Nic,
    pub server: SocketAddr,
    pub local: SocketAddr,
    macs: [MacAddress; 2],
    /// Keeps our port from being given to anyone else.
    _socket: UdpSocket,
}

impl Link {
    /// Sends one request through the kernel, and reads the addresses off the frame that it made.
    pub fn discover(interface: &str, server: SocketAddr) -> Result<Self> {
        let (nic, mut probe) = (Nic::find(interface)?, Probe::connect(server)?);
        let macs = probe.ask(
            Header::request(1).as_bytes(),
            Duration::from_secs(3),
            |heard| match heard {
                Heard::Departure { macs, .. } => Some(macs),
                Heard::Reply { .. } => None,
            },
        );
        let macs = macs.with_context(|| format!("no frame could be sent toward {server}"))?;
        ensure!(
            nic.mac() == Some(macs[0]),
            "{server} is not reached through {interface}; `ip route get` names the interface that it is"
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

    pub fn build(&self, frame: &mut Vec<u8>, source: Option<IpAddr>, packet: &[u8]) {
        frame::build(
            frame,
            self.macs,
            [
                SocketAddr::new(source.unwrap_or(self.local.ip()), self.local.port()),
                self.server,
            ],
            packet,
        );
    }

    pub fn state(&self) -> Loop {
        let server = address_bits(self.server.ip()).to_be_bytes();
        Loop {
            server,
            server_port: self.server.port().to_be(),
            client_port: self.local.port().to_be(),
            ..Loop::new_zeroed()
        }
    }

    pub fn attach(&self, name: &'static str, state: &Loop) -> Result<(Program, Memory)> {
        let mut program = Program::load(bpf_object!("load.o"), name, None, &[])?;
        let memory = program.memory("loop")?;
        memory.write(0, state);
        program
            .attach_best(self.nic.index)
            .with_context(|| self.nic.name.clone())?;
        Ok((program, memory))
    }
}
