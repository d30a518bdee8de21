//! The "plain" frame, which nearly every request is: a bare NTP header in UDP, in IPv4 or IPv6,
//! with no VLAN tag or padding. Its fields are at fixed offsets, so the fast path needs no parser.

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::frame::MacAddress;
use super::headers::{Ip, MacAddresses, Udp};
use super::ntp::Header;

const UDP_LEN: u16 = size_of::<PlainDatagram>() as u16;

/// The end of a plain frame, which is the same in IPv4 and IPv6.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct PlainDatagram {
    pub udp: Udp,
    pub ntp: Header,
}

/// A whole plain frame, whose IP header is of type `I`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct PlainFrame<I> {
    macs: MacAddresses,
    ethertype: U16,
    pub ip: I,
    pub datagram: PlainDatagram,
}

impl<I: Ip> PlainFrame<I> {
    /// Views `frame` as a plain frame, if its length and EtherType fit. Nothing else is checked,
    /// so the frame must be one that the XDP program has validated.
    #[inline(always)]
    pub fn of(frame: &mut [u8]) -> Option<&mut Self> {
        let frame = Self::mut_from_bytes(frame).ok()?;
        (frame.ethertype == I::ETHERTYPE).then_some(frame)
    }

    /// Rewrites the request's Ethernet, IP and UDP headers as those of its reply. Returns the
    /// partial UDP checksum of the pseudo-header and the UDP header.
    #[inline(always)]
    pub fn turn_around(&mut self, next_hop: Option<MacAddress>) -> u64 {
        let reply_addresses = self.ip.addresses().reversed();
        let reply_ports = self.datagram.udp.ports.reversed();
        let sum = self.ip.address_sum() + Udp::header_sum(reply_ports.map(U16::get), UDP_LEN);
        self.macs.turn_around(next_hop);
        self.ip = I::new(reply_addresses, UDP_LEN);
        self.datagram.udp.ports = reply_ports;
        sum
    }
}
