//! Frames made and read without the product's own code, so that a mistake in it cannot cancel out.

use std::io::Read;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::support::host::Host;

pub const CLIENT_PORT: u16 = 40_123;

pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u32 = bytes
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)))
        .sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    (!((sum & 0xffff) + (sum >> 16)) as u16).to_be_bytes()
}

#[derive(Clone)]
pub struct Datagram {
    pub addresses: [IpAddr; 2],
    pub ports: [u16; 2],
    pub ttl: u8,
    pub fragment: u16,
    pub options: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Datagram {
    pub fn new(from: &str, to: &str, payload: Vec<u8>) -> Self {
        Self {
            addresses: [from, to].map(|address| address.parse().unwrap()),
            ports: [CLIENT_PORT, 123],
            ttl: 1,
            fragment: 0,
            options: Vec::new(),
            payload,
        }
    }

    /// From the EtherType on.
    pub fn bytes(&self) -> Vec<u8> {
        let octets = |address: &IpAddr| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        let (addresses, length) = (
            self.addresses.iter().flat_map(octets).collect::<Vec<_>>(),
            8 + self.payload.len() as u16,
        );
        let mut udp = [
            [self.ports[0], self.ports[1], length, 0]
                .map(u16::to_be_bytes)
                .as_flattened(),
            &self.payload,
        ]
        .concat();
        let sum = checksum(&[&addresses[..], &[0, 17], &length.to_be_bytes(), &udp].concat());
        udp[6..8].copy_from_slice(&if sum == [0, 0] { [0xff; 2] } else { sum });
        if self.addresses[0].is_ipv6() {
            return [
                &[0x86, 0xdd, 0x60, 0, 0, 0][..],
                &length.to_be_bytes(),
                &[17, self.ttl],
                &addresses,
                &udp,
            ]
            .concat();
        }
        let header_length = 20 + self.options.len() as u16;
        let words = [
            0x4000 | header_length << 6,
            header_length + length,
            0,
            self.fragment,
            u16::from(self.ttl) << 8 | 17,
            0,
        ];
        let mut ip = [
            words.map(u16::to_be_bytes).as_flattened(),
            &addresses,
            &self.options,
        ]
        .concat();
        let sum = checksum(&ip);
        ip[10..12].copy_from_slice(&sum);
        [&[8, 0][..], &ip, &udp].concat()
    }

    /// What a correct reply with this payload looks like.
    pub fn reply(&self, payload: &[u8]) -> Self {
        let ([from, to], [from_port, to_port]) = (self.addresses, self.ports);
        Self {
            addresses: [to, from],
            ports: [to_port, from_port],
            ttl: 64,
            fragment: 0x4000,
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

    pub fn send(&self, to: [u8; 6], rest: &[u8]) -> Vec<u8> {
        let frame = [&to[..], &self.mac, rest].concat();
        self.socket.send(&frame).unwrap();
        frame
    }

    /// The next frame that arrives holding `mark`. The kernel has taken off its outer VLAN tag.
    pub fn receive(&self, mark: &[u8], millis: u64) -> Option<Vec<u8>> {
        let (deadline, mut frame) = (Instant::now() + Duration::from_millis(millis), [0; 2048]);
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
