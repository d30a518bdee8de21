//! UDP in IPv4 or IPv6 in Ethernet, with up to two VLAN tags.

use std::net::{IpAddr, SocketAddr};

use zerocopy::FromBytes;
use zerocopy::big_endian::U16;

use super::checksum::{finish, sum};
use super::headers::{Ip, Ipv4, Ipv6, Udp};

pub type MacAddress = [u8; 6];

const ETHERNET_LEN: usize = 14;
const UDP_LEN: usize = size_of::<Udp>();

/// Where a frame's parts lie, and who sent it to whom. Pairs are source, then destination.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Layout {
    /// IPv4 addresses are in their IPv6-mapped form.
    pub addresses: [u128; 2],
    pub ports: [u16; 2],
    ip_start: usize,
    is_ipv6: bool,
    payload_len: u16,
}

/// An address in the one form that access rules and the limiter use.
#[inline]
pub fn address_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// Who counts as one client: an IPv4 address, or an IPv6 address's /64.
#[inline]
pub fn client_of(address: u128) -> u64 {
    if address >> 32 == 0xffff {
        address as u64
    } else {
        (address >> 64) as u64
    }
}

pub fn address_from_bits(bits: u128) -> IpAddr {
    std::net::Ipv6Addr::from_bits(bits).to_canonical()
}

impl Layout {
    /// Checks structure and lengths, which come from the headers and never from padding.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let mut ip_start = ETHERNET_LEN;
        let ethertype =
            |end: usize| Some(u16::from_be_bytes(*frame.get(end - 2..)?.first_chunk()?));
        while ip_start < ETHERNET_LEN + 8 && matches!(ethertype(ip_start)?, 0x8100 | 0x88a8) {
            ip_start += 4;
        }
        let packet = frame.get(ip_start..)?;
        let ((addresses, udp_len, rest), is_ipv6) = match ethertype(ip_start)? {
            Ipv4::ETHERTYPE => (read_ip::<Ipv4>(packet)?, false),
            Ipv6::ETHERTYPE => (read_ip::<Ipv6>(packet)?, true),
            _ => return None,
        };
        let (udp, payload) = Udp::ref_from_prefix(rest.get(..udp_len.into())?).ok()?;
        (udp.length.get() == udp_len).then_some(Self {
            addresses,
            ports: udp.ports.map(U16::get),
            ip_start,
            is_ipv6,
            payload_len: payload.len() as u16,
        })
    }

    #[inline]
    fn udp_start(&self) -> usize {
        self.ip_start
            + if self.is_ipv6 {
                size_of::<Ipv6>()
            } else {
                size_of::<Ipv4>()
            }
    }

    #[inline]
    pub fn payload(&self) -> std::ops::Range<usize> {
        let start = self.udp_start() + UDP_LEN;
        start..start + usize::from(self.payload_len)
    }

    pub fn has_valid_checksums(&self, frame: &[u8]) -> bool {
        let ip = frame
            .get(self.ip_start..self.udp_start())
            .unwrap_or_default();
        let datagram = frame
            .get(self.udp_start()..self.payload().end)
            .unwrap_or_default();
        let addresses = ip
            .get(if self.is_ipv6 { 8.. } else { 12.. })
            .unwrap_or_default();
        let headers = sum(addresses) + Udp::sum(self.ports, datagram.len() as u16);
        let udp_is_good = match datagram.get(UDP_LEN - 2..) {
            Some([0, 0, ..]) => !self.is_ipv6,
            Some(checksum_and_payload) => finish(headers + sum(checksum_and_payload)) == [0; 2],
            None => false,
        };
        udp_is_good && (self.is_ipv6 || finish(sum(ip)) == [0; 2])
    }

    /// Turns a request's headers into those of a reply whose `payload_len` bytes are in place,
    /// and gives the frame's new length. VLAN tags stay.
    #[inline(always)]
    pub fn turn_around(
        &self,
        frame: &mut [u8],
        payload_len: usize,
        next_hop: Option<MacAddress>,
    ) -> Option<usize> {
        turn_macs(<[MacAddress; 2]>::mut_from_prefix(frame).ok()?.0, next_hop);
        let [client, server] = self.addresses;
        let [client_port, server_port] = self.ports;
        let reply = Self {
            addresses: [server, client],
            ports: [server_port, client_port],
            payload_len: payload_len as u16,
            ..*self
        };
        reply.write_headers(frame)
    }

    #[inline(always)]
    fn write_headers(&self, frame: &mut [u8]) -> Option<usize> {
        let end = self.payload().end;
        let packet = frame.get_mut(self.ip_start..end)?;
        let udp_len = self.payload_len + UDP_LEN as u16;
        let write_ip = if self.is_ipv6 {
            write_ip::<Ipv6>
        } else {
            write_ip::<Ipv4>
        };
        let (address_sum, datagram) = write_ip(packet, self.addresses, udp_len)?;
        let (udp, payload) = Udp::mut_from_prefix(datagram).ok()?;
        (udp.ports, udp.length) = (self.ports.map(U16::new), udp_len.into());
        udp.seal(address_sum + Udp::sum(self.ports, udp_len) + sum(payload));
        Some(end)
    }
}

#[inline(always)]
fn read_ip<I: Ip>(packet: &[u8]) -> Option<([u128; 2], u16, &[u8])> {
    let (ip, rest) = I::ref_from_prefix(packet).ok()?;
    Some((ip.addresses(), ip.udp_len()?, rest))
}

/// Gives the addresses' share of a checksum, and what follows the header.
fn write_ip<I: Ip>(
    packet: &mut [u8],
    addresses: [u128; 2],
    udp_len: u16,
) -> Option<(u64, &mut [u8])> {
    let (place, rest) = I::mut_from_prefix(packet).ok()?;
    let ip = I::new(addresses, udp_len);
    let address_sum = ip.address_sum();
    *place = ip;
    Some((address_sum, rest))
}

/// Takes them in a frame's order: destination, then source.
#[inline(always)]
pub(super) fn turn_macs(macs: &mut [MacAddress; 2], next_hop: Option<MacAddress>) {
    let [destination, source] = macs;
    std::mem::swap(destination, source);
    if let Some(next_hop) = next_hop {
        *destination = next_hop;
    }
}

/// Writes an untagged frame. Pairs are source, then destination.
pub fn build(frame: &mut Vec<u8>, macs: [MacAddress; 2], ends: [SocketAddr; 2], payload: &[u8]) {
    let layout = Layout {
        addresses: ends.map(|end| address_bits(end.ip())),
        ports: ends.map(|end| end.port()),
        ip_start: ETHERNET_LEN,
        is_ipv6: ends[1].is_ipv6(),
        payload_len: payload.len() as u16,
    };
    frame.clear();
    frame.extend([macs[1], macs[0]].as_flattened());
    frame.extend(
        if layout.is_ipv6 {
            Ipv6::ETHERTYPE
        } else {
            Ipv4::ETHERTYPE
        }
        .to_be_bytes(),
    );
    frame.resize(layout.payload().start, 0);
    frame.extend(payload);
    layout.write_headers(frame);
}

pub fn parse_mac(text: &str) -> Option<MacAddress> {
    hex::FromHex::from_hex(text.replace([':', '-'], "")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(client: &str, server: &str, payload: &[u8]) -> Vec<u8> {
        let mut frame = Vec::new();
        build(
            &mut frame,
            [[2; 6], [4; 6]],
            [client, server].map(|end| end.parse().unwrap()),
            payload,
        );
        frame
    }

    #[test]
    fn a_reply_keeps_its_tags_and_ignores_padding() {
        for (client, server) in [
            ("192.0.2.9:4000", "192.0.2.1:123"),
            ("[2001:db8::9]:4000", "[2001:db8::1]:123"),
        ] {
            let mut frame = request(client, server, &[7; 76]);
            frame.splice(12..12, [0x88, 0xa8, 0, 5, 0x81, 0, 0, 6]);
            frame.extend([0xee; 9]);
            let layout = Layout::parse(&frame).unwrap();
            assert!(layout.has_valid_checksums(&frame));
            assert_eq!(layout.payload().len(), 76);
            let length = layout.turn_around(&mut frame, 48, None).unwrap();
            let reply = Layout::parse(&frame[..length]).unwrap();
            assert!(reply.has_valid_checksums(&frame));
            assert_eq!(
                (reply.ports, reply.addresses[1]),
                ([123, 4000], layout.addresses[0])
            );
            assert_eq!(
                frame[..20],
                [
                    2, 2, 2, 2, 2, 2, 4, 4, 4, 4, 4, 4, 0x88, 0xa8, 0, 5, 0x81, 0, 0, 6
                ]
            );
        }
    }

    #[test]
    fn a_checksum_is_never_sent_as_zero() {
        let checksums = (0..=u16::MAX).map(|word| {
            let frame = request("192.0.2.9:4000", "192.0.2.1:123", &word.to_be_bytes());
            u16::from_be_bytes([frame[40], frame[41]])
        });
        assert_eq!(
            checksums.fold((u16::MAX, 0), |(low, high), c| (low.min(c), high.max(c))),
            (1, 0xffff)
        );
    }
}
