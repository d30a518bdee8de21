//! The control messages that go with a datagram: its local address, interface and timestamps.
//!
//! cmsg(3) describes the framing. Section numbers are those of the kernel's
//! Documentation/networking/timestamping.rst.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use libc::{c_int, cmsghdr, in_pktinfo, in6_addr, in6_pktinfo, timespec};

use super::address::{from_in_addr, to_in_addr};
use super::{Envelope, Route, TxTimestamps};
use crate::sys::udp::wildcard_for;
use crate::time::Stamp;

/// The size of a buffer: room for packet information, timestamps and an extended error at once.
pub const CAPACITY: usize = 256;
const HEADER_SIZE: usize = size_of::<cmsghdr>();

/// `struct scm_timestamping`, with a name for each of its three times (section 2.1).
#[derive(Clone, Copy)]
#[repr(C)]
struct ScmTimestamping {
    software: timespec,
    deprecated: timespec,
    hardware: timespec,
}

/// The `msg_control` of a datagram, aligned for a `cmsghdr`.
#[repr(C, align(8))]
pub struct ControlBuffer([u8; CAPACITY]);

impl ControlBuffer {
    /// Reads the `length` bytes of messages that came with a datagram from `peer`.
    pub fn envelope(&self, length: usize, peer: SocketAddr) -> Envelope {
        let mut envelope = Envelope {
            peer,
            local: Ipv4Addr::UNSPECIFIED.into(),
            is_unicast: true,
            interface: 0,
            software: None,
            hardware: Stamp::new(0),
        };
        let mut rest = self.0.get(..length).unwrap_or_default();
        while let Some(header) = read::<cmsghdr>(rest)
            && header.cmsg_len >= HEADER_SIZE
        {
            apply_message(&mut envelope, &header, &rest[HEADER_SIZE..]);
            rest = rest.get(padded(header.cmsg_len)..).unwrap_or_default();
        }
        envelope
    }

    /// Writes the messages that `route` calls for, and returns their `msg_controllen`.
    pub fn set_route(&mut self, route: &Route) -> usize {
        let mut length = 0;
        match source_address(route) {
            Some(IpAddr::V4(source)) => {
                let info = in_pktinfo {
                    ipi_ifindex: route.interface as c_int,
                    ipi_spec_dst: to_in_addr(source),
                    ipi_addr: to_in_addr(Ipv4Addr::UNSPECIFIED),
                };
                length = self.append(length, libc::IPPROTO_IP, libc::IP_PKTINFO, info);
            }
            Some(IpAddr::V6(source)) => {
                let info = in6_pktinfo {
                    ipi6_addr: in6_addr {
                        s6_addr: source.octets(),
                    },
                    ipi6_ifindex: route.interface,
                };
                length = self.append(length, libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info);
            }
            None => {}
        }
        if let Some(flags) = timestamping_flags(route.departure) {
            length = self.append(length, libc::SOL_SOCKET, libc::SO_TIMESTAMPING, flags);
        }
        length
    }

    /// Writes one message at `offset`, and returns the offset of the next.
    fn append<T: Plain>(&mut self, offset: usize, level: c_int, kind: c_int, data: T) -> usize {
        let header = cmsghdr {
            cmsg_len: HEADER_SIZE + size_of::<T>(),
            cmsg_level: level,
            cmsg_type: kind,
        };
        write(&mut self.0[offset..], header);
        write(&mut self.0[offset + HEADER_SIZE..], data);
        offset + padded(header.cmsg_len)
    }
}

/// Copies what one received message says into `envelope`. An unknown or short one is skipped.
fn apply_message(envelope: &mut Envelope, header: &cmsghdr, data: &[u8]) {
    match (header.cmsg_level, header.cmsg_type) {
        (libc::SOL_SOCKET, libc::SCM_TIMESTAMPING) => {
            if let Some(times) = read::<ScmTimestamping>(data) {
                let has_software = times.software.tv_sec != 0 || times.software.tv_nsec != 0;
                envelope.software = has_software.then(|| to_stamp(times.software));
                envelope.hardware = to_stamp(times.hardware);
            }
        }
        (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
            if let Some(info) = read::<in_pktinfo>(data) {
                envelope.interface = info.ipi_ifindex as u32;
                envelope.local = from_in_addr(info.ipi_spec_dst).into();
                // For a broadcast or multicast, the header's destination is not the local address.
                envelope.is_unicast = info.ipi_spec_dst.s_addr == info.ipi_addr.s_addr;
            }
        }
        (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
            if let Some(info) = read::<in6_pktinfo>(data) {
                envelope.interface = info.ipi6_ifindex;
                envelope.local = info.ipi6_addr.s6_addr.into();
                envelope.is_unicast = !envelope.local.is_multicast();
            }
        }
        _ => {}
    }
}

/// The address to put in the packet information, if the route needs any. One message carries both
/// address and interface, so an interface by itself goes with the wildcard address.
fn source_address(route: &Route) -> Option<IpAddr> {
    match route.source {
        None if route.interface != 0 => Some(wildcard_for(route.peer).ip()),
        source => source,
    }
}

/// The flags that ask for transmit timestamps for a single datagram (section 1.3.4).
fn timestamping_flags(departure: TxTimestamps) -> Option<u32> {
    match departure {
        TxTimestamps::Unstamped => None,
        TxTimestamps::Software => Some(libc::SOF_TIMESTAMPING_TX_SOFTWARE),
        TxTimestamps::Both => {
            Some(libc::SOF_TIMESTAMPING_TX_SOFTWARE | libc::SOF_TIMESTAMPING_TX_HARDWARE)
        }
    }
}

fn to_stamp<Clock: Copy>(time: timespec) -> Stamp<Clock> {
    Stamp::from_parts(time.tv_sec, time.tv_nsec)
}

/// A message's length with the padding after it, as `CMSG_ALIGN` gives it.
fn padded(length: usize) -> usize {
    length.next_multiple_of(align_of::<cmsghdr>())
}

/// A type that can be copied to and from bytes. libc's types lack zerocopy's traits.
///
/// # Safety
///
/// The type must have no padding, and every bit pattern must be a valid value of it.
unsafe trait Plain: Copy {}

// SAFETY: an integer.
unsafe impl Plain for u32 {}
// SAFETY: a `size_t` and two `int`s.
unsafe impl Plain for cmsghdr {}
// SAFETY: three 32-bit integers.
unsafe impl Plain for in_pktinfo {}
// SAFETY: sixteen bytes and a 32-bit integer.
unsafe impl Plain for in6_pktinfo {}
// SAFETY: six 64-bit integers.
unsafe impl Plain for ScmTimestamping {}

/// The value at the start of `bytes`, if they are long enough to hold one.
fn read<T: Plain>(bytes: &[u8]) -> Option<T> {
    let bytes = bytes.get(..size_of::<T>())?;
    // SAFETY: the slice is as long as a `T`, and any bytes are a valid `T`.
    Some(unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}

fn write<T: Plain>(bytes: &mut [u8], value: T) {
    let bytes = &mut bytes[..size_of::<T>()];
    // SAFETY: the slice is as long as a `T`, which has no padding to leave uninitialised.
    unsafe { bytes.as_mut_ptr().cast::<T>().write_unaligned(value) }
}
