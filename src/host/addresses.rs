//! This host's addresses, and notice of when they change.

use std::fs;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use ipnet::IpNet;
use nix::errno::Errno;
use nix::ifaddrs::InterfaceAddress;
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

/// The addresses that are ready for use: their interface is up, and they are not tentative.
pub fn local() -> Result<Vec<LocalAddress>> {
    let if_inet6 = fs::read_to_string("/proc/thread-self/net/if_inet6").unwrap_or_default();
    let entries = nix::ifaddrs::getifaddrs().context("cannot list this host's addresses")?;
    let usable = entries.filter_map(|entry| usable_address(&entry, &if_inet6));
    Ok(usable.collect())
}

fn usable_address(entry: &InterfaceAddress, if_inet6: &str) -> Option<LocalAddress> {
    let ip = ip_of(entry.address)?;
    if !entry.flags.contains(InterfaceFlags::IFF_UP) || is_tentative(ip, if_inet6) {
        return None;
    }
    Some(LocalAddress {
        net: IpNet::with_netmask(ip, ip_of(entry.netmask)?).ok()?,
        // An alias such as `eth0:1` belongs to `eth0`.
        interface: entry.interface_name.split(':').next()?.to_owned(),
    })
}

/// Whether duplicate address detection has yet to pass `ip` on every interface that has it.
fn is_tentative(ip: IpAddr, if_inet6: &str) -> bool {
    const FLAGS_COLUMN: usize = 4;
    let IpAddr::V6(ip) = ip else { return false };
    let address = hex::encode(ip.octets());
    let flags: Vec<_> = if_inet6
        .lines()
        .filter(|row| row.starts_with(&address))
        .filter_map(|row| u32::from_str_radix(row.split_whitespace().nth(FLAGS_COLUMN)?, 16).ok())
        .collect();
    !flags.is_empty() && flags.iter().all(|flags| flags & libc::IFA_F_TENTATIVE != 0)
}

/// Looks up a host's addresses. There is at least one.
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

/// A netlink socket that becomes readable when a link or an address changes.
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
        /// The most messages read in one call, so that a storm of them cannot hold the caller.
        const MAX_MESSAGES: usize = 4096;
        let mut has_changed = false;
        for _ in 0..MAX_MESSAGES {
            match socket::recv(self.0.as_raw_fd(), &mut [0; 64], MsgFlags::empty()) {
                // An overflow is news too: it means that messages were lost.
                Ok(_) | Err(Errno::ENOBUFS) => has_changed = true,
                Err(_) => break,
            }
        }
        has_changed
    }
}

impl AsFd for Changes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
