//! UDP sockets that report each packet's stamps and local address.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use socket2::{Domain, Socket, Type};

const RECEIVE_BUFFER: usize = 1 << 20;

pub(super) fn set_option(fd: BorrowedFd<'_>, level: i32, name: i32, value: i32) -> io::Result<()> {
    // SAFETY: the pointer and length describe `value`, which outlives the call.
    let result =
        unsafe { libc::setsockopt(fd.as_raw_fd(), level, name, (&raw const value).cast(), 4) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// The wildcard address of the same family, with any port.
pub fn wildcard_for(address: SocketAddr) -> SocketAddr {
    let any: IpAddr = if address.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    SocketAddr::new(any, 0)
}

/// A non-blocking socket. `is_shared` lets each worker bind one of its own to the same address.
pub fn bind(address: SocketAddr, is_shared: bool) -> io::Result<UdpSocket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    let fd = socket.as_fd();
    socket.set_reuse_port(is_shared)?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        set_option(fd, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?;
    } else {
        set_option(fd, libc::IPPROTO_IP, libc::IP_PKTINFO, 1)?;
        // Never fragmenting saves the kernel from choosing an id, and makes forged ICMP harmless.
        set_option(
            fd,
            libc::IPPROTO_IP,
            libc::IP_MTU_DISCOVER,
            libc::IP_PMTUDISC_PROBE,
        )?;
    }
    let stamps = libc::SOF_TIMESTAMPING_RX_SOFTWARE
        | libc::SOF_TIMESTAMPING_SOFTWARE
        | libc::SOF_TIMESTAMPING_RX_HARDWARE
        | libc::SOF_TIMESTAMPING_RAW_HARDWARE
        | libc::SOF_TIMESTAMPING_OPT_TX_SWHW
        | libc::SOF_TIMESTAMPING_OPT_CMSG;
    set_option(fd, libc::SOL_SOCKET, libc::SO_TIMESTAMPING, stamps as i32)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// A socket on a fresh random port that hears only `remote`.
pub fn connect(remote: SocketAddr) -> io::Result<UdpSocket> {
    let socket = bind(wildcard_for(remote), false)?;
    socket.connect(remote)?;
    Ok(socket)
}

/// Has a worker's own system calls drive the card's queue, in place of its interrupt.
pub fn prefer_busy_polling(fd: BorrowedFd<'_>, budget: usize) -> io::Result<()> {
    const SO_PREFER_BUSY_POLL: i32 = 69;
    const SO_BUSY_POLL_BUDGET: i32 = 70;
    set_option(fd, libc::SOL_SOCKET, SO_PREFER_BUSY_POLL, 1)?;
    set_option(fd, libc::SOL_SOCKET, libc::SO_BUSY_POLL, 20)?;
    set_option(fd, libc::SOL_SOCKET, SO_BUSY_POLL_BUDGET, budget as i32)
}
