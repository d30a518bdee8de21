//! The Ethernet, IPv4 (RFC 791), IPv6 (RFC 8200) and UDP (RFC 768) headers, laid out as on the
//! wire so that they are read and written in place.

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Endpoints;
use super::checksum;
use super::frame::{IPV4_MAPPED_PREFIX, MacAddress};

const PROTOCOL_UDP: u8 = 17;
/// The IPv4 time to live, and the IPv6 hop limit, of what we send. It is Linux's default.
const TTL: u8 = 64;
/// Version 4, and a header of five 32-bit words, which leaves no room for options.
const IPV4_WITHOUT_OPTIONS: u8 = 0x45;
const DONT_FRAGMENT: u16 = 0x4000;
const IPV6_VERSION: u8 = 6;

/// The start of an Ethernet header. Unlike IP and UDP, it has the destination first.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct MacAddresses {
    pub destination: MacAddress,
    pub source: MacAddress,
}

impl MacAddresses {
    /// Addresses the frame back to its sender, or to `next_hop` if one is configured.
    #[inline(always)]
    pub fn turn_around(&mut self, next_hop: Option<MacAddress>) {
        std::mem::swap(&mut self.destination, &mut self.source);
        if let Some(next_hop) = next_hop {
            self.destination = next_hop;
        }
    }
}

/// An IPv4 or IPv6 header. IPv4 addresses are passed in their IPv6-mapped form.
pub trait Ip: 'static + FromBytes + IntoBytes + Immutable + KnownLayout + Unaligned {
    const ETHERTYPE: u16;

    /// The complete header for a UDP datagram of `udp_len` bytes, the UDP header included.
    fn new(addresses: Endpoints<u128>, udp_len: u16) -> Self;

    fn addresses(&self) -> Endpoints<u128>;

    /// The length of the UDP datagram that follows. Returns `None` for another protocol, a
    /// fragment, or a packet with IPv4 options or IPv6 extension headers.
    fn udp_len(&self) -> Option<u16>;

    /// The partial checksum of the two addresses, for the UDP pseudo-header.
    fn address_sum(&self) -> u64;
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Ipv4 {
    version_and_length: u8,
    type_of_service: u8,
    total_length: U16,
    identification: U16,
    flags_and_fragment_offset: U16,
    ttl: u8,
    protocol: u8,
    checksum: [u8; 2],
    addresses: Endpoints<[u8; 4]>,
}

impl Ip for Ipv4 {
    const ETHERTYPE: u16 = 0x0800;

    #[inline(always)]
    fn new(addresses: Endpoints<u128>, udp_len: u16) -> Self {
        let in_network_order = addresses.map(|bits| (bits as u32).to_be());
        let total_length = udp_len + size_of::<Self>() as u16;
        // The checksum is summed from the values, which are in registers, and not from the
        // finished header. The compiler works out the share of the fields that never change.
        let [flags, offset] = DONT_FRAGMENT.to_be_bytes();
        let constant_fields = [IPV4_WITHOUT_OPTIONS, 0, flags, offset, TTL, PROTOCOL_UDP];
        let sum = checksum::sum(&constant_fields)
            + u64::from(total_length.to_be())
            + u64::from(in_network_order.source)
            + u64::from(in_network_order.destination);
        Self {
            version_and_length: IPV4_WITHOUT_OPTIONS,
            type_of_service: 0,
            total_length: total_length.into(),
            identification: 0.into(),
            flags_and_fragment_offset: DONT_FRAGMENT.into(),
            ttl: TTL,
            protocol: PROTOCOL_UDP,
            checksum: checksum::finish(sum),
            addresses: in_network_order.map(u32::to_ne_bytes),
        }
    }

    #[inline(always)]
    fn addresses(&self) -> Endpoints<u128> {
        self.addresses
            .map(|octets| IPV4_MAPPED_PREFIX | u128::from(u32::from_be_bytes(octets)))
    }

    #[inline(always)]
    fn udp_len(&self) -> Option<u16> {
        let is_fragment = self.flags_and_fragment_offset.get() & !DONT_FRAGMENT != 0;
        if self.version_and_length != IPV4_WITHOUT_OPTIONS
            || self.protocol != PROTOCOL_UDP
            || is_fragment
        {
            return None;
        }
        let header_len = size_of::<Self>() as u16;
        self.total_length.get().checked_sub(header_len)
    }

    #[inline(always)]
    fn address_sum(&self) -> u64 {
        checksum::sum(self.addresses.as_bytes())
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Ipv6 {
    /// The version is in the top four bits, above the traffic class and the flow label.
    version_class_and_flow: [u8; 4],
    payload_length: U16,
    next_header: u8,
    hop_limit: u8,
    addresses: Endpoints<[u8; 16]>,
}

impl Ip for Ipv6 {
    const ETHERTYPE: u16 = 0x86dd;

    #[inline(always)]
    fn new(addresses: Endpoints<u128>, udp_len: u16) -> Self {
        Self {
            version_class_and_flow: [IPV6_VERSION << 4, 0, 0, 0],
            payload_length: udp_len.into(),
            next_header: PROTOCOL_UDP,
            hop_limit: TTL,
            addresses: addresses.map(u128::to_be_bytes),
        }
    }

    #[inline(always)]
    fn addresses(&self) -> Endpoints<u128> {
        self.addresses.map(u128::from_be_bytes)
    }

    #[inline(always)]
    fn udp_len(&self) -> Option<u16> {
        let version = self.version_class_and_flow[0] >> 4;
        let holds_udp = version == IPV6_VERSION && self.next_header == PROTOCOL_UDP;
        holds_udp.then_some(self.payload_length.get())
    }

    #[inline(always)]
    fn address_sum(&self) -> u64 {
        checksum::sum(self.addresses.as_bytes())
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Udp {
    pub ports: Endpoints<U16>,
    /// The length of the datagram, this header included.
    pub length: U16,
    pub checksum: [u8; 2],
}

impl Udp {
    /// What the checksum field holds when the sender computed none. Only IPv4 allows that.
    pub const NO_CHECKSUM: [u8; 2] = [0; 2];

    /// The partial checksum of a UDP header, and of the pseudo-header without its addresses. The
    /// length counts twice, since both have it.
    #[inline(always)]
    pub fn header_sum(ports: Endpoints<u16>, length: u16) -> u64 {
        let protocol = u16::from(PROTOCOL_UDP);
        let words = [ports.source, ports.destination, length, length, protocol];
        words.iter().map(|word| u64::from(word.to_be())).sum()
    }

    /// Sets the checksum from `sum`, which covers the pseudo-header, this header and the payload.
    #[inline(always)]
    pub fn set_checksum(&mut self, sum: u64) {
        let checksum = checksum::finish(sum);
        // RFC 768: a checksum that comes to zero is sent as all ones, which is zero as well in
        // ones' complement.
        self.checksum = if checksum == Self::NO_CHECKSUM {
            [0xff; 2]
        } else {
            checksum
        };
    }
}
