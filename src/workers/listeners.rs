//! The server's UDP sockets: one for each worker on each address, sharing the port through
//! `SO_REUSEPORT`. Other threads send from the same ports through an [`Outbox`].

use std::collections::BTreeSet;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Error, Result, anyhow, bail};

use crate::config::Settings;
use crate::protocol::{ntp, ptp};
use crate::sys::datagrams::{Datagrams, Route};
use crate::sys::udp;

/// The addresses to listen on: those in the settings, or else port 123 on the wildcard address of
/// each family that this host has.
pub fn listen_addresses(settings: &Settings) -> Vec<SocketAddr> {
    if !settings.listen.is_empty() {
        return settings.listen.iter().map(|endpoint| endpoint.0).collect();
    }
    let mut addresses = vec![SocketAddr::from((Ipv4Addr::UNSPECIFIED, ntp::PORT))];
    let has_ipv6 = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
    if has_ipv6 {
        addresses.push(SocketAddr::from((Ipv6Addr::UNSPECIFIED, ntp::PORT)));
    }
    addresses
}

/// PTP's event port on each IP address on which NTP is served, or nothing unless `ptp.enabled`.
pub fn ptp_addresses(settings: &Settings) -> Vec<SocketAddr> {
    let mut addresses = BTreeSet::new();
    for mut address in listen_addresses(settings) {
        address.set_port(ptp::PORT);
        addresses.extend(settings.ptp.enabled.then_some(address));
    }
    // A wildcard covers the rest of its family, and cannot be bound beside them.
    let is_covered = |address: &SocketAddr| {
        let wildcard = SocketAddr::new(udp::wildcard_for(*address).ip(), ptp::PORT);
        *address != wildcard && addresses.contains(&wildcard)
    };
    let needed = addresses.iter().filter(|address| !is_covered(address));
    needed.copied().collect()
}

/// A warning, if this host does not hold the address at present.
pub fn absence_of(mut address: SocketAddr) -> Option<String> {
    address.set_port(0);
    let error = UdpSocket::bind(address).err()?;
    (error.kind() == io::ErrorKind::AddrNotAvailable).then(|| {
        format!(
            "this host has no address {} yet; it is served once it comes",
            address.ip()
        )
    })
}

/// Turns a failure to bind `address` into an error that says what to do about it. `flag` is the
/// flag or setting with which the operator can choose another address.
pub fn explain_bind_error(error: &io::Error, address: SocketAddr, flag: &str) -> Error {
    let cause = match error.kind() {
        io::ErrorKind::AddrInUse if address.port() == ptp::PORT => {
            "the port is in use; stop the PTP daemon, run it over Ethernet (`ptp4l -2`), or switch \
             ptp.enabled off"
                .into()
        }
        io::ErrorKind::AddrInUse if address.port() == ntp::PORT => format!(
            "the port is in use; stop the other time daemon (`ss -ulpn` names it), or change \
             {flag}"
        ),
        io::ErrorKind::AddrInUse => {
            format!("the port is in use; stop the program that has it, or change {flag}")
        }
        io::ErrorKind::PermissionDenied => format!(
            "that port needs root or CAP_NET_BIND_SERVICE; grant it, or give {flag} a port above \
             1023"
        ),
        io::ErrorKind::AddrNotAvailable => {
            format!("this host has no such address; add it, or change {flag}")
        }
        _ => error.to_string(),
    };
    anyhow!("cannot listen on {address}: {cause}")
}

pub struct Listeners {
    /// The bound addresses. Where port 0 was asked for, they have the port that the kernel chose.
    pub addresses: Vec<SocketAddr>,
    /// For each worker, a socket on each of `addresses`, in the same order.
    pub sockets: Vec<Vec<UdpSocket>>,
}

impl Listeners {
    pub fn bind(wanted: &[SocketAddr], workers: usize) -> Result<Self> {
        // Each address is first bound exclusively, and released. With `SO_REUSEPORT` from the
        // start, we could join another server on the same port and never know.
        let mut addresses = Vec::new();
        for socket in bind_each(wanted, Sharing::Exclusive)? {
            addresses.push(socket.local_addr()?);
        }
        let mut sockets = Vec::new();
        for _ in 0..workers {
            sockets.push(bind_each(&addresses, Sharing::ReusePort)?);
        }
        Ok(Self { addresses, sockets })
    }

    /// An outbox with duplicates of the first worker's sockets. New sockets would not do, since
    /// the kernel would give them a share of the requests.
    pub fn outbox(&self) -> Result<Outbox> {
        let mut sockets = Vec::new();
        if let Some(first_workers_sockets) = self.sockets.first() {
            for socket in first_workers_sockets {
                sockets.push(socket.try_clone()?);
            }
        }
        Ok(Outbox {
            addresses: self.addresses.clone(),
            sockets,
            datagrams: Datagrams::new(1),
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Sharing {
    Exclusive,
    ReusePort,
}

fn bind_each(addresses: &[SocketAddr], sharing: Sharing) -> Result<Vec<UdpSocket>> {
    let mut sockets = Vec::new();
    for &address in addresses {
        let socket = udp::bind(address, sharing == Sharing::ReusePort)
            .map_err(|error| explain_bind_error(&error, address, "--listen"))?;
        sockets.push(socket);
    }
    Ok(sockets)
}

/// Sends from the server's own port, as symmetric packets, broadcasts and control responses must.
pub struct Outbox {
    pub addresses: Vec<SocketAddr>,
    /// A socket on each of `addresses`, in the same order.
    pub sockets: Vec<UdpSocket>,
    datagrams: Datagrams,
}

impl Outbox {
    /// Sends `packet` from the first listening address that suits `route`.
    pub fn send(&mut self, packet: &[u8], route: &Route) -> Result<()> {
        let peer = route.peer;
        let suits_route = |&address: &SocketAddr| can_send_from(address, route);
        let Some(index) = self.addresses.iter().position(suits_route) else {
            bail!("no listening address can reach {peer}; add one with --listen");
        };
        self.datagrams
            .send_one(&self.sockets[index], packet, route)
            .map_err(|error| anyhow!("cannot send to {peer}: {error}"))
    }
}

/// Whether a socket that is bound to `bound` can send along `route`.
fn can_send_from(bound: SocketAddr, route: &Route) -> bool {
    if bound.is_ipv4() != route.peer.is_ipv4() {
        return false;
    }
    if bound.ip().is_unspecified() {
        return true;
    }
    match route.source {
        Some(source) => source == bound.ip(),
        None => bound.ip().is_loopback() == route.peer.ip().is_loopback(),
    }
}
