//! UDP sockets that report each packet's timestamps and local address. The timestamping flags are
//! those of Documentation/networking/timestamping.rst, section 1.3.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use socket2::{Domain, Socket, Type};

/// The bytes of receive buffer that are asked for, so that a burst can wait for its worker.
const RECEIVE_BUFFER: usize = 1 << 20;

/// Sets a socket option whose value is an `int`.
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
    let timestamping = libc::SOF_TIMESTAMPING_RX_SOFTWARE
        | libc::SOF_TIMESTAMPING_SOFTWARE
        | libc::SOF_TIMESTAMPING_RX_HARDWARE
        | libc::SOF_TIMESTAMPING_RAW_HARDWARE
        | libc::SOF_TIMESTAMPING_OPT_TX_SWHW
        | libc::SOF_TIMESTAMPING_OPT_CMSG;
    set_option(
        fd,
        libc::SOL_SOCKET,
        libc::SO_TIMESTAMPING,
        timestamping as i32,
    )?;
    allow_absent_address(&socket, address)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Lets a socket be bound to a floating address that another host holds for now.
pub fn allow_absent_address(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    match address {
        _ if address.ip().is_unspecified() => Ok(()),
        SocketAddr::V4(_) => socket.set_freebind_v4(true),
        SocketAddr::V6(_) => socket.set_freebind_v6(true),
    }
}

/// A socket on a fresh random port that hears only `remote`.
pub fn connect(remote: SocketAddr) -> io::Result<UdpSocket> {
    let socket = bind(wildcard_for(remote), false)?;
    socket.connect(remote)?;
    Ok(socket)
}

/// Has a worker's own system calls drive the NIC's queue, in place of its interrupt
/// (Documentation/networking/napi.rst, "Busy polling").
pub fn prefer_busy_polling(fd: BorrowedFd<'_>, budget: usize) -> io::Result<()> {
    const SO_PREFER_BUSY_POLL: i32 = 69;
    const SO_BUSY_POLL_BUDGET: i32 = 70;
    const BUSY_POLL_MICROS: i32 = 20;
    set_option(fd, libc::SOL_SOCKET, SO_PREFER_BUSY_POLL, 1)?;
    set_option(fd, libc::SOL_SOCKET, libc::SO_BUSY_POLL, BUSY_POLL_MICROS)?;
    set_option(fd, libc::SOL_SOCKET, SO_BUSY_POLL_BUDGET, budget as i32)
}
