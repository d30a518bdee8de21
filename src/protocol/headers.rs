//! The IP and UDP headers, as we read them and as we write them.

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::checksum::{finish, sum};

const UDP: u8 = 17;
const TTL: u8 = 64;
const DONT_FRAGMENT: u16 = 0x4000;

/// Pairs are source, then destination. IPv4 addresses are in their IPv6-mapped form.
pub trait Ip: 'static + FromBytes + IntoBytes + Immutable + KnownLayout + Unaligned {
    const ETHERTYPE: u16;

    fn new(addresses: [u128; 2], udp_len: u16) -> Self;

    fn addresses(&self) -> [u128; 2];

    /// The length of what follows, if that is one whole UDP datagram.
    fn udp_len(&self) -> Option<u16>;

    /// The addresses' share of a checksum.
    fn address_sum(&self) -> u64;
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Ipv4 {
    version_and_length: u8,
    class: u8,
    total_length: U16,
    id: U16,
    fragment: U16,
    ttl: u8,
    protocol: u8,
    checksum: [u8; 2],
    addresses: [[u8; 4]; 2],
}

impl Ip for Ipv4 {
    const ETHERTYPE: u16 = 0x0800;

    #[inline(always)]
    fn new(addresses: [u128; 2], udp_len: u16) -> Self {
        let [source, destination] = addresses.map(|bits| (bits as u32).to_be());
        let total_length = udp_len + size_of::<Self>() as u16;
        let constant_sum = sum(&[0x45, 0, (DONT_FRAGMENT >> 8) as u8, 0, TTL, UDP]);
        Self {
            version_and_length: 0x45,
            class: 0,
            total_length: total_length.into(),
            id: 0.into(),
            fragment: DONT_FRAGMENT.into(),
            ttl: TTL,
            protocol: UDP,
            checksum: finish(
                constant_sum
                    + u64::from(total_length.to_be())
                    + u64::from(source)
                    + u64::from(destination),
            ),
            addresses: [source.to_ne_bytes(), destination.to_ne_bytes()],
        }
    }

    #[inline(always)]
    fn addresses(&self) -> [u128; 2] {
        [0, 1].map(|end| 0xffff << 32 | u128::from(u32::from_be_bytes(self.addresses[end])))
    }

    #[inline(always)]
    fn udp_len(&self) -> Option<u16> {
        let is_whole = self.fragment.get() & !DONT_FRAGMENT == 0;
        (self.version_and_length == 0x45 && self.protocol == UDP && is_whole).then_some(())?;
        self.total_length
            .get()
            .checked_sub(size_of::<Self>() as u16)
    }

    #[inline(always)]
    fn address_sum(&self) -> u64 {
        sum(self.addresses.as_flattened())
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Ipv6 {
    version_and_flow: [u8; 4],
    payload_length: U16,
    protocol: u8,
    ttl: u8,
    addresses: [[u8; 16]; 2],
}

impl Ip for Ipv6 {
    const ETHERTYPE: u16 = 0x86dd;

    #[inline(always)]
    fn new(addresses: [u128; 2], udp_len: u16) -> Self {
        Self {
            version_and_flow: [0x60, 0, 0, 0],
            payload_length: udp_len.into(),
            protocol: UDP,
            ttl: TTL,
            addresses: addresses.map(u128::to_be_bytes),
        }
    }

    #[inline(always)]
    fn addresses(&self) -> [u128; 2] {
        self.addresses.map(u128::from_be_bytes)
    }

    #[inline(always)]
    fn udp_len(&self) -> Option<u16> {
        (self.version_and_flow[0] >> 4 == 6 && self.protocol == UDP)
            .then_some(self.payload_length.get())
    }

    #[inline(always)]
    fn address_sum(&self) -> u64 {
        sum(self.addresses.as_flattened())
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Udp {
    pub ports: [U16; 2],
    pub length: U16,
    pub checksum: [u8; 2],
}

impl Udp {
    /// Its share of the checksum, with all of the pseudo-header but the addresses.
    #[inline(always)]
    pub fn sum(ports: [u16; 2], length: u16) -> u64 {
        [ports[0], ports[1], length, length, UDP.into()]
            .iter()
            .map(|word| u64::from(word.to_be()))
            .sum()
    }

    /// `sum` covers the pseudo-header, this header and the payload.
    #[inline(always)]
    pub fn seal(&mut self, sum: u64) {
        let checksum = finish(sum);
        // Zero would mean that there is no checksum.
        self.checksum = if checksum == [0; 2] {
            [0xff; 2]
        } else {
            checksum
        };
    }
}
