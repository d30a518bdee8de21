//! Frames made and read without the product's own code, so that a mistake in it cannot cancel out.

use std::io::Read;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::support::host::Host;

pub const CLIENT_PORT: u16 = 40_123;

const UDP: u8 = 17;
const UDP_HEADER_LENGTH: u16 = 8;
const DONT_FRAGMENT: u16 = 0x4000;
const ETHERTYPE_IPV4: [u8; 2] = [0x08, 0x00];
const ETHERTYPE_IPV6: [u8; 2] = [0x86, 0xdd];

/// The Internet checksum: the complement of the one's-complement sum of 16-bit words.
pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u32 = bytes
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)))
        .sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    (!((sum & 0xffff) + (sum >> 16)) as u16).to_be_bytes()
}

/// A UDP datagram with its IP header.
#[derive(Clone)]
pub struct Datagram {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The source port and the destination port.
    pub ports: [u16; 2],
    pub ttl: u8,
    /// IPv4's flags and fragment offset.
    pub fragment: u16,
    /// IPv4's options.
    pub options: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Datagram {
    pub fn new(from: &str, to: &str, payload: Vec<u8>) -> Self {
        Self {
            source: from.parse().unwrap(),
            destination: to.parse().unwrap(),
            ports: [CLIENT_PORT, 123],
            ttl: 1,
            fragment: 0,
            options: Vec::new(),
            payload,
        }
    }

    /// The bytes of its frame, from the EtherType on.
    pub fn bytes(&self) -> Vec<u8> {
        let udp = self.udp();
        let udp_length = udp.len() as u16;
        if self.source.is_ipv6() {
            [&ETHERTYPE_IPV6[..], &self.ipv6_header(udp_length), &udp].concat()
        } else {
            [&ETHERTYPE_IPV4[..], &self.ipv4_header(udp_length), &udp].concat()
        }
    }

    fn addresses(&self) -> Vec<u8> {
        let octets = |address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        [octets(self.source), octets(self.destination)].concat()
    }

    /// The UDP header and the payload.
    fn udp(&self) -> Vec<u8> {
        let [source_port, destination_port] = self.ports;
        let length = UDP_HEADER_LENGTH + self.payload.len() as u16;
        let header = [source_port, destination_port, length, 0].map(u16::to_be_bytes);
        let mut udp = [header.as_flattened(), &self.payload].concat();
        let pseudo_header = [&self.addresses()[..], &[0, UDP], &length.to_be_bytes()].concat();
        let sum = checksum(&[&pseudo_header[..], &udp].concat());
        // A checksum of zero would mean that there is none.
        udp[6..8].copy_from_slice(&if sum == [0, 0] { [0xff; 2] } else { sum });
        udp
    }

    fn ipv6_header(&self, udp_length: u16) -> Vec<u8> {
        let version_and_flow = [0x60, 0, 0, 0];
        [
            &version_and_flow[..],
            &udp_length.to_be_bytes(),
            &[UDP, self.ttl],
            &self.addresses(),
        ]
        .concat()
    }

    fn ipv4_header(&self, udp_length: u16) -> Vec<u8> {
        let header_length = 20 + self.options.len() as u16;
        let version_and_length = 0x4000 | (header_length / 4) << 8;
        let words = [
            version_and_length,
            header_length + udp_length,
            0,
            self.fragment,
            u16::from_be_bytes([self.ttl, UDP]),
            0,
        ];
        let words = words.map(u16::to_be_bytes);
        let mut header = [words.as_flattened(), &self.addresses(), &self.options].concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        header
    }

    /// What a correct reply with this payload looks like.
    pub fn reply(&self, payload: &[u8]) -> Self {
        let [client_port, server_port] = self.ports;
        Self {
            source: self.destination,
            destination: self.source,
            ports: [server_port, client_port],
            ttl: 64,
            fragment: DONT_FRAGMENT,
            options: Vec::new(),
            payload: payload.into(),
        }
    }
}

/// A raw socket on a host's `eth0`.
pub struct Wire {
    socket: Socket,
    pub mac: [u8; 6],
}

impl Wire {
    pub fn on(host: &Host) -> Self {
        host.within(|| {
            let mut interfaces = nix::ifaddrs::getifaddrs()
                .unwrap()
                .filter(|interface| interface.interface_name == "eth0");
            let link = interfaces
                .find_map(|interface| interface.address?.as_link_addr().copied())
                .unwrap();
            let socket = Socket::new(
                Domain::PACKET,
                Type::RAW,
                Some(i32::from((libc::ETH_P_ALL as u16).to_be()).into()),
            )
            .unwrap();
            nix::sys::socket::bind(socket.as_raw_fd(), &link).unwrap();
            socket
                .set_read_timeout(Some(Duration::from_millis(50)))
                .unwrap();
            Self {
                socket,
                mac: link.addr().unwrap(),
            }
        })
    }

    /// Sends a frame to the MAC address `to`, with `rest` from the EtherType on, and returns it.
    pub fn send(&self, to: [u8; 6], rest: &[u8]) -> Vec<u8> {
        let frame = [&to[..], &self.mac, rest].concat();
        self.socket.send(&frame).unwrap();
        frame
    }

    /// The next frame that arrives holding `mark`. The kernel has taken off its outer VLAN tag.
    pub fn receive(&self, mark: &[u8], millis: u64) -> Option<Vec<u8>> {
        let deadline = Instant::now() + Duration::from_millis(millis);
        let mut frame = [0; 2048];
        while Instant::now() < deadline {
            let length = (&self.socket).read(&mut frame).unwrap_or(0);
            if frame[6..12] != self.mac
                && frame[..length]
                    .windows(mark.len())
                    .any(|window| window == mark)
            {
                return Some(frame[..length].to_vec());
            }
        }
        None
    }
}
