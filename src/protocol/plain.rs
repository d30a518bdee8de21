//! The shape that nearly all frames have: a bare NTP header in untagged IPv4 or IPv6.

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::frame::{MacAddress, turn_macs};
use super::headers::{Ip, Udp};
use super::ntp::Header;

const UDP_LEN: u16 = size_of::<PlainDatagram>() as u16;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct PlainDatagram {
    pub udp: Udp,
    pub ntp: Header,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct PlainFrame<I> {
    macs: [MacAddress; 2],
    ethertype: U16,
    pub ip: I,
    pub datagram: PlainDatagram,
}

impl<I: Ip> PlainFrame<I> {
    /// For a frame that the XDP program has found sound: only its length and family are looked at.
    #[inline(always)]
    pub fn of(frame: &mut [u8]) -> Option<&mut Self> {
        Self::mut_from_bytes(frame)
            .ok()
            .filter(|frame| frame.ethertype == I::ETHERTYPE)
    }

    /// Turns the request's headers into its reply's, and gives their share of the UDP checksum.
    #[inline(always)]
    pub fn turn_around(&mut self, next_hop: Option<MacAddress>) -> u64 {
        let ([client, server], [client_port, server_port]) =
            (self.ip.addresses(), self.datagram.udp.ports);
        let sum = self.ip.address_sum() + Udp::sum([server_port.get(), client_port.get()], UDP_LEN);
        turn_macs(&mut self.macs, next_hop);
        self.ip = I::new([server, client], UDP_LEN);
        self.datagram.udp.ports = [server_port, client_port];
        sum
    }
}
