//! Packets that belong to an association or to the control protocol, on their way out of a worker.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use arc_swap::ArcSwap;
use crossbeam::queue::ArrayQueue;

use super::Incoming;
use crate::protocol::frame::{address_bits, address_from_bits};
use crate::time::{Raw, Stamp};

const CAPACITY: usize = 64;
const MAX_LETTER: usize = 512;

#[derive(Clone)]
pub struct ForwardedPacket {
    pub from: SocketAddr,
    /// The local address that was asked; nothing for a broadcast.
    pub to: Option<IpAddr>,
    pub interface: u32,
    pub arrived: Stamp<Raw>,
    length: usize,
    bytes: [u8; MAX_LETTER],
}

impl ForwardedPacket {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

pub struct Inbox {
    letters: ArrayQueue<ForwardedPacket>,
    /// The configured peers, whose symmetric packets are not for workers to answer.
    pub peers: ArcSwap<Vec<SocketAddr>>,
}

impl Default for Inbox {
    fn default() -> Self {
        Self {
            letters: ArrayQueue::new(CAPACITY),
            peers: ArcSwap::default(),
        }
    }
}

impl Inbox {
    pub fn is_peer(&self, incoming: &Incoming) -> bool {
        self.peers
            .load()
            .iter()
            .any(|peer| address_bits(peer.ip()) == incoming.address && peer.port() == incoming.port)
    }

    /// Fails if the packet is too long or the inbox is full.
    pub fn post(&self, incoming: &Incoming, packet: &[u8], now: Stamp<Raw>) -> Option<()> {
        let mut bytes = [0; MAX_LETTER];
        bytes.get_mut(..packet.len())?.copy_from_slice(packet);
        let from = match address_from_bits(incoming.address) {
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                SocketAddrV6::new(ip, incoming.port, 0, incoming.interface).into()
            }
            ip => SocketAddr::new(ip, incoming.port),
        };
        let to = incoming
            .is_unicast
            .then(|| address_from_bits(incoming.local));
        let arrived = now.plus_nanos(-incoming.age_nanos);
        self.letters
            .push(ForwardedPacket {
                from,
                to,
                interface: incoming.interface,
                arrived,
                length: packet.len(),
                bytes,
            })
            .ok()
    }

    pub fn take(&self) -> Option<ForwardedPacket> {
        self.letters.pop()
    }
}
