//! This host's addresses, and word of when they change.

use std::fs;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use ipnet::IpNet;
use nix::errno::Errno;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, SockaddrStorage,
};

use crate::config::values::Host;

#[derive(Clone, Debug)]
pub struct LocalAddress {
    /// The address, with the length of its subnet.
    pub net: IpNet,
    pub interface: String,
}

fn ip_of(address: Option<SockaddrStorage>) -> Option<IpAddr> {
    let address = address?;
    address
        .as_sockaddr_in()
        .map(|v4| v4.ip().into())
        .or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
}

/// Those that are ready for use.
pub fn local() -> Result<Vec<LocalAddress>> {
    let ipv6 = fs::read_to_string("/proc/thread-self/net/if_inet6").unwrap_or_default();
    let is_tentative = |ip: IpAddr| {
        let IpAddr::V6(ip) = ip else { return false };
        let rows = ipv6
            .lines()
            .filter(|row| row.starts_with(&hex::encode(ip.octets())));
        let mut flags = rows
            .filter_map(|row| u32::from_str_radix(row.split_whitespace().nth(4)?, 16).ok())
            .peekable();
        flags.peek().is_some() && flags.all(|flags| flags & libc::IFA_F_TENTATIVE != 0)
    };
    let entries = nix::ifaddrs::getifaddrs().context("cannot list this host's addresses")?;
    let usable = entries
        .filter(|entry| entry.flags.contains(InterfaceFlags::IFF_UP))
        .filter_map(|entry| {
            let ip = ip_of(entry.address).filter(|&ip| !is_tentative(ip))?;
            let interface = entry.interface_name.split(':').next()?.to_owned();
            Some(LocalAddress {
                net: IpNet::with_netmask(ip, ip_of(entry.netmask)?).ok()?,
                interface,
            })
        });
    Ok(usable.collect())
}

pub fn resolve(host: &Host, default_port: u16) -> Result<Vec<SocketAddr>> {
    let found = (host.name.as_str(), host.port.unwrap_or(default_port))
        .to_socket_addrs()
        .ok()
        .map(Vec::from_iter);
    found.filter(|found| !found.is_empty()).with_context(|| {
        format!(
            "cannot find the address of {}; check the name and DNS",
            host.name
        )
    })
}

/// Becomes readable when a link or an address changes.
pub struct Changes(OwnedFd);

impl Changes {
    pub fn watch() -> Result<Self> {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let fd = socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            flags,
            SockProtocol::NetlinkRoute,
        )?;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
        Ok(Self(fd))
    }

    /// Whether anything has changed since the last call.
    pub fn take(&self) -> bool {
        // An overflow is news too: it means that messages were lost.
        let next = || {
            matches!(
                socket::recv(self.0.as_raw_fd(), &mut [0; 64], MsgFlags::empty()),
                Ok(_) | Err(Errno::ENOBUFS)
            )
        };
        (0..4096).take_while(|_| next()).count() > 0
    }
}

impl AsFd for Changes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
