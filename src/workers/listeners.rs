//! Binds the UDP sockets: one for each worker on each address.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Error, Result, anyhow};

use crate::config::Settings;
use crate::protocol::ntp;
use crate::sys::datagrams::{Datagrams, Route};
use crate::sys::udp;

/// The addresses in the settings, or else every one that this host can have.
pub fn wanted(settings: &Settings) -> Vec<SocketAddr> {
    if !settings.listen.is_empty() {
        return settings.listen.iter().map(|endpoint| endpoint.0).collect();
    }
    let ipv6 = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))
        .ok()
        .map(|_| (Ipv6Addr::UNSPECIFIED, ntp::PORT).into());
    [(Ipv4Addr::UNSPECIFIED, ntp::PORT).into()]
        .into_iter()
        .chain(ipv6)
        .collect()
}

/// `flag` is what chooses another address.
pub fn explain(error: &io::Error, address: SocketAddr, flag: &str) -> Error {
    let cause = match error.kind() {
        io::ErrorKind::AddrInUse if address.port() == ntp::PORT => {
            format!(
                "the port is in use; stop the other time daemon (`ss -ulpn` names it), or change {flag}"
            )
        }
        io::ErrorKind::AddrInUse => {
            format!("the port is in use; stop the program that has it, or change {flag}")
        }
        io::ErrorKind::PermissionDenied => {
            format!(
                "that port needs root or CAP_NET_BIND_SERVICE; grant it, or give {flag} a port above 1023"
            )
        }
        io::ErrorKind::AddrNotAvailable => {
            format!("this host has no such address; add it, or change {flag}")
        }
        _ => error.to_string(),
    };
    anyhow!("cannot listen on {address}: {cause}")
}

pub struct Listeners {
    /// With the ports that were really bound.
    pub addresses: Vec<SocketAddr>,
    /// For each worker, a socket on each address.
    pub sockets: Vec<Vec<UdpSocket>>,
}

impl Listeners {
    pub fn bind(wanted: &[SocketAddr], workers: usize) -> Result<Self> {
        let bind = |address, is_shared| {
            udp::bind(address, is_shared).map_err(|error| explain(&error, address, "--listen"))
        };
        // Unshared first: a shared bind would quietly join another server on the same port.
        let claims = wanted
            .iter()
            .map(|&address| bind(address, false))
            .collect::<Result<Vec<_>>>()?;
        let addresses = claims
            .into_iter()
            .map(|claim| claim.local_addr())
            .collect::<io::Result<Vec<_>>>()?;
        let sockets = (0..workers)
            .map(|_| {
                addresses
                    .iter()
                    .map(|&address| bind(address, true))
                    .collect()
            })
            .collect::<Result<_>>()?;
        Ok(Self { addresses, sockets })
    }

    pub fn outbox(&self) -> Result<Outbox> {
        let sockets = self
            .sockets
            .iter()
            .take(1)
            .flatten()
            .map(UdpSocket::try_clone)
            .collect::<io::Result<_>>()?;
        Ok(Outbox {
            addresses: self.addresses.clone(),
            sockets,
            datagrams: Datagrams::new(1),
        })
    }
}

/// Sends from the server's own port, as peers, broadcasts and control replies must.
pub struct Outbox {
    pub addresses: Vec<SocketAddr>,
    pub sockets: Vec<UdpSocket>,
    datagrams: Datagrams,
}

impl Outbox {
    pub fn send(&mut self, packet: &[u8], route: &Route) -> Result<()> {
        let suits = |address: &SocketAddr| {
            let ip = address.ip();
            let can_reach = route.source.map_or(
                ip.is_loopback() == route.peer.ip().is_loopback(),
                |source| source == ip,
            );
            address.is_ipv4() == route.peer.is_ipv4() && (ip.is_unspecified() || can_reach)
        };
        let index = self.addresses.iter().position(suits).ok_or_else(|| {
            anyhow!(
                "no listening address can reach {}; add one with --listen",
                route.peer
            )
        })?;
        self.datagrams
            .send_one(&self.sockets[index], packet, route)
            .map_err(|error| anyhow!("cannot send to {}: {error}", route.peer))
    }
}
