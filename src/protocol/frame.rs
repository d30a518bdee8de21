//! Parses, builds and turns around Ethernet frames that carry UDP in IPv4 or IPv6, with up to two
//! VLAN tags. The `plain` module is the fast path for the commonest of these.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use zerocopy::big_endian::U16;
use zerocopy::{FromBytes, IntoBytes};

use super::headers::{Ip, Ipv4, Ipv6, MacAddresses, Udp};
use super::{Endpoints, checksum};

pub type MacAddress = [u8; 6];

/// `::ffff:0:0`, the prefix under which IPv4 addresses are mapped into IPv6.
pub const IPV4_MAPPED_PREFIX: u128 = 0xffff << 32;

const ETHERTYPE_LEN: usize = 2;
const ETHERNET_HEADER_LEN: usize = size_of::<MacAddresses>() + ETHERTYPE_LEN;
const UDP_HEADER_LEN: usize = size_of::<Udp>();

/// The EtherType of an IEEE 802.1Q VLAN tag.
const ETHERTYPE_VLAN: u16 = 0x8100;
/// The EtherType of an IEEE 802.1ad tag, the outer one of two.
const ETHERTYPE_SERVICE_VLAN: u16 = 0x88a8;
const VLAN_TAG_LEN: usize = 4;
const MAX_VLAN_TAGS: usize = 2;

/// An address in the one form that the packet path uses for both families: an IPv6 address as a
/// number, with IPv4 mapped into it.
#[inline]
pub fn address_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// The inverse of [`address_bits`].
pub fn address_from_bits(bits: u128) -> IpAddr {
    Ipv6Addr::from_bits(bits).to_canonical()
}

/// The part of an address that identifies one client: the whole of an IPv4 address, but only the
/// /64 of an IPv6 address, since one host can send from any address in it.
#[inline]
pub fn client_of(address: u128) -> u64 {
    if address >> 32 == IPV4_MAPPED_PREFIX >> 32 {
        address as u64
    } else {
        (address >> 64) as u64
    }
}

/// Parses six bytes of hex, with any colons or hyphens between them.
pub fn parse_mac(text: &str) -> Option<MacAddress> {
    hex::FromHex::from_hex(text.replace([':', '-'], "")).ok()
}

/// Where a frame's headers and payload lie, and who sent it to whom.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Layout {
    /// The IP addresses, as [`address_bits`] gives them.
    pub addresses: Endpoints<u128>,
    pub ports: Endpoints<u16>,
    ip_start: usize,
    is_ipv6: bool,
    payload_len: u16,
}

impl Layout {
    /// Checks a frame's structure and lengths, but not its checksums. The payload's length comes
    /// from the headers, so Ethernet padding is never taken for payload.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let mut ip_start = ETHERNET_HEADER_LEN;
        while ip_start < ETHERNET_HEADER_LEN + MAX_VLAN_TAGS * VLAN_TAG_LEN
            && is_vlan_tag(ethertype_before(frame, ip_start)?)
        {
            ip_start += VLAN_TAG_LEN;
        }
        let packet = frame.get(ip_start..)?;
        let ip = match ethertype_before(frame, ip_start)? {
            Ipv4::ETHERTYPE => IpPacket::parse::<Ipv4>(packet)?,
            Ipv6::ETHERTYPE => IpPacket::parse::<Ipv6>(packet)?,
            _ => return None,
        };
        let datagram = ip.after_header.get(..ip.udp_len.into())?;
        let (udp, payload) = Udp::ref_from_prefix(datagram).ok()?;
        if udp.length.get() != ip.udp_len {
            return None;
        }
        Some(Self {
            addresses: ip.addresses,
            ports: udp.ports.map(U16::get),
            ip_start,
            is_ipv6: ip.is_ipv6,
            payload_len: payload.len() as u16,
        })
    }

    #[inline]
    fn udp_start(&self) -> usize {
        let ip_header_len = if self.is_ipv6 {
            size_of::<Ipv6>()
        } else {
            size_of::<Ipv4>()
        };
        self.ip_start + ip_header_len
    }

    /// Where the UDP payload lies in the frame.
    #[inline]
    pub fn payload(&self) -> Range<usize> {
        let start = self.udp_start() + UDP_HEADER_LEN;
        start..start + usize::from(self.payload_len)
    }

    /// Whether the UDP checksum of `frame` is right, and its header checksum too if it is IPv4.
    pub fn has_valid_checksums(&self, frame: &[u8]) -> bool {
        let Some(packet) = frame.get(self.ip_start..self.payload().end) else {
            return false;
        };
        let (ip_header, datagram) = packet.split_at(self.udp_start() - self.ip_start);
        let Ok((udp, payload)) = Udp::ref_from_prefix(datagram) else {
            return false;
        };
        let udp_is_valid = if udp.checksum == Udp::NO_CHECKSUM {
            !self.is_ipv6
        } else {
            // In both families, the two addresses end the header.
            let address_len = if self.is_ipv6 { 16 } else { 4 };
            let addresses = &ip_header[ip_header.len() - 2 * address_len..];
            let sum = checksum::sum(addresses)
                + Udp::header_sum(self.ports, datagram.len() as u16)
                + checksum::sum(&udp.checksum)
                + checksum::sum(payload);
            checksum::is_valid(sum)
        };
        udp_is_valid && (self.is_ipv6 || checksum::is_valid(checksum::sum(ip_header)))
    }

    /// Rewrites a request's headers as those of its reply, whose `payload_len` bytes must be in
    /// place already. VLAN tags are kept. Returns the frame's new length.
    #[inline(always)]
    pub fn turn_around(
        &self,
        frame: &mut [u8],
        payload_len: usize,
        next_hop: Option<MacAddress>,
    ) -> Option<usize> {
        let (macs, _) = MacAddresses::mut_from_prefix(frame).ok()?;
        macs.turn_around(next_hop);
        let reply = Self {
            addresses: self.addresses.reversed(),
            ports: self.ports.reversed(),
            payload_len: payload_len as u16,
            ..*self
        };
        reply.write_headers(frame)
    }

    /// Writes the IP and UDP headers in front of the payload. Returns the frame's length.
    #[inline(always)]
    fn write_headers(&self, frame: &mut [u8]) -> Option<usize> {
        let end = self.payload().end;
        let packet = frame.get_mut(self.ip_start..end)?;
        let udp_len = self.payload_len + UDP_HEADER_LEN as u16;
        let write_ip_header = if self.is_ipv6 {
            write_ip_header::<Ipv6>
        } else {
            write_ip_header::<Ipv4>
        };
        let (address_sum, datagram) = write_ip_header(packet, self.addresses, udp_len)?;
        let (udp, payload) = Udp::mut_from_prefix(datagram).ok()?;
        udp.ports = self.ports.map(U16::new);
        udp.length = udp_len.into();
        let header_sum = address_sum + Udp::header_sum(self.ports, udp_len);
        udp.set_checksum(header_sum + checksum::sum(payload));
        Some(end)
    }
}

/// The EtherType that ends at `offset`, and so says what starts there.
#[inline(always)]
fn ethertype_before(frame: &[u8], offset: usize) -> Option<u16> {
    let bytes = frame.get(offset - ETHERTYPE_LEN..)?.first_chunk()?;
    Some(u16::from_be_bytes(*bytes))
}

#[inline(always)]
fn is_vlan_tag(ethertype: u16) -> bool {
    matches!(ethertype, ETHERTYPE_VLAN | ETHERTYPE_SERVICE_VLAN)
}

/// An IP packet of either family whose header says that it holds one whole UDP datagram.
struct IpPacket<'a> {
    is_ipv6: bool,
    addresses: Endpoints<u128>,
    udp_len: u16,
    /// The rest of the frame, which may be longer or shorter than `udp_len`.
    after_header: &'a [u8],
}

impl<'a> IpPacket<'a> {
    #[inline(always)]
    fn parse<I: Ip>(packet: &'a [u8]) -> Option<Self> {
        let (header, after_header) = I::ref_from_prefix(packet).ok()?;
        Some(Self {
            is_ipv6: I::ETHERTYPE == Ipv6::ETHERTYPE,
            addresses: header.addresses(),
            udp_len: header.udp_len()?,
            after_header,
        })
    }
}

/// Writes an IP header at the start of `packet`. Returns the partial checksum of its addresses,
/// and the bytes after it.
fn write_ip_header<I: Ip>(
    packet: &mut [u8],
    addresses: Endpoints<u128>,
    udp_len: u16,
) -> Option<(u64, &mut [u8])> {
    let (old_header, datagram) = I::mut_from_prefix(packet).ok()?;
    let header = I::new(addresses, udp_len);
    let address_sum = header.address_sum();
    *old_header = header;
    Some((address_sum, datagram))
}

/// Replaces the contents of `frame` with an untagged frame that carries `payload`.
pub fn write(
    frame: &mut Vec<u8>,
    macs: Endpoints<MacAddress>,
    sockets: Endpoints<SocketAddr>,
    payload: &[u8],
) {
    let layout = Layout {
        addresses: sockets.map(|socket| address_bits(socket.ip())),
        ports: sockets.map(|socket| socket.port()),
        ip_start: ETHERNET_HEADER_LEN,
        is_ipv6: sockets.destination.is_ipv6(),
        payload_len: payload.len() as u16,
    };
    let macs = MacAddresses {
        destination: macs.destination,
        source: macs.source,
    };
    let ethertype = if layout.is_ipv6 {
        Ipv6::ETHERTYPE
    } else {
        Ipv4::ETHERTYPE
    };
    frame.clear();
    frame.extend(macs.as_bytes());
    frame.extend(ethertype.to_be_bytes());
    frame.resize(layout.payload().start, 0);
    frame.extend(payload);
    layout.write_headers(frame);
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIENT_MAC: MacAddress = [2; 6];
    const SERVER_MAC: MacAddress = [4; 6];

    fn request(client: &str, server: &str, payload: &[u8]) -> Vec<u8> {
        let macs = Endpoints {
            source: CLIENT_MAC,
            destination: SERVER_MAC,
        };
        let sockets = Endpoints {
            source: client.parse().unwrap(),
            destination: server.parse().unwrap(),
        };
        let mut frame = Vec::new();
        write(&mut frame, macs, sockets, payload);
        frame
    }

    #[test]
    fn a_reply_keeps_its_tags_and_ignores_padding() {
        let vlan_tags = [0x88, 0xa8, 0, 5, 0x81, 0, 0, 6];
        let padding = [0xee; 9];
        for (client, server) in [
            ("192.0.2.9:4000", "192.0.2.1:123"),
            ("[2001:db8::9]:4000", "[2001:db8::1]:123"),
        ] {
            let mut frame = request(client, server, &[7; 76]);
            frame.splice(12..12, vlan_tags);
            frame.extend(padding);
            let layout = Layout::parse(&frame).unwrap();
            assert!(layout.has_valid_checksums(&frame));
            assert_eq!(layout.payload().len(), 76);

            let length = layout.turn_around(&mut frame, 48, None).unwrap();
            let reply = Layout::parse(&frame[..length]).unwrap();
            assert!(reply.has_valid_checksums(&frame));
            assert_eq!(reply.ports.source, 123);
            assert_eq!(reply.ports.destination, 4000);
            assert_eq!(reply.addresses.destination, layout.addresses.source);
            assert_eq!(frame[..6], CLIENT_MAC);
            assert_eq!(frame[6..12], SERVER_MAC);
            assert_eq!(frame[12..20], vlan_tags);
        }
    }

    #[test]
    fn a_checksum_is_never_sent_as_zero() {
        let mut checksums = Vec::new();
        for payload in 0..=u16::MAX {
            let frame = request("192.0.2.9:4000", "192.0.2.1:123", &payload.to_be_bytes());
            checksums.push(u16::from_be_bytes([frame[40], frame[41]]));
        }
        assert_eq!(checksums.iter().min(), Some(&1));
        assert_eq!(checksums.iter().max(), Some(&0xffff));
    }
}
