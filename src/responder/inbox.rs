//! The queue of packets that a worker cannot answer by itself: those of symmetric peers, broadcasts
//! and control messages. Workers push them without blocking, and the dispatcher takes them.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use arc_swap::ArcSwap;
use crossbeam::queue::ArrayQueue;

use super::Incoming;
use crate::protocol::frame::{address_bits, address_from_bits};
use crate::protocol::ntp::{Flags, Mode};
use crate::stats::Outcome;
use crate::time::{Raw, Stamp};

/// How many packets can wait. Such packets are rare, so only a flood fills the queue.
const CAPACITY: usize = 64;
/// The longest packet that is forwarded. It has room for a full control message, and is fixed so
/// that a worker need not allocate.
const MAX_PACKET_LEN: usize = 512;

/// A copy of a packet, with where it came from and when.
#[derive(Clone)]
pub struct ForwardedPacket {
    pub from: SocketAddr,
    /// The local address that the packet was sent to, or `None` for a broadcast or multicast.
    pub to: Option<IpAddr>,
    /// The index of the interface on which the packet arrived.
    pub interface: u32,
    pub arrived: Stamp<Raw>,
    length: usize,
    buffer: [u8; MAX_PACKET_LEN],
}

impl ForwardedPacket {
    /// Returns `None` if the packet is too long. Tools pad a control message to as much as 576
    /// bytes, and that padding is cut.
    fn new(incoming: &Incoming, mut packet: &[u8], now: Stamp<Raw>) -> Option<Self> {
        if Flags::of_packet(packet).map(Flags::mode) == Some(Mode::Control) {
            packet = packet.get(..MAX_PACKET_LEN).unwrap_or(packet);
        }
        let mut buffer = [0; MAX_PACKET_LEN];
        buffer.get_mut(..packet.len())?.copy_from_slice(packet);
        let local = address_from_bits(incoming.destination);
        Some(Self {
            from: sender_of(incoming),
            to: incoming.is_unicast.then_some(local),
            interface: incoming.interface,
            arrived: now.plus_nanos(-incoming.age_nanos),
            length: packet.len(),
            buffer,
        })
    }

    /// The UDP payload.
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.length]
    }
}

fn sender_of(incoming: &Incoming) -> SocketAddr {
    match address_from_bits(incoming.source) {
        // A reply can reach a link-local address only with the interface as its scope.
        IpAddr::V6(ip) if ip.is_unicast_link_local() => {
            SocketAddrV6::new(ip, incoming.source_port, 0, incoming.interface).into()
        }
        ip => SocketAddr::new(ip, incoming.source_port),
    }
}

pub struct Inbox {
    queue: ArrayQueue<ForwardedPacket>,
    /// The configured symmetric peers. Workers forward their packets, and answer anyone else's.
    pub peers: ArcSwap<Vec<SocketAddr>>,
}

impl Default for Inbox {
    fn default() -> Self {
        Self {
            queue: ArrayQueue::new(CAPACITY),
            peers: ArcSwap::default(),
        }
    }
}

impl Inbox {
    /// Whether the packet's source address and port are those of a configured peer.
    pub fn is_from_peer(&self, incoming: &Incoming) -> bool {
        let is_sender = |peer: &SocketAddr| {
            address_bits(peer.ip()) == incoming.source && peer.port() == incoming.source_port
        };
        self.peers.load().iter().any(is_sender)
    }

    /// Queues a copy of `packet`, whose age in `incoming` counts back from `now`. The outcome is
    /// `Forwarded`, or `Ignored` if the packet is too long or the queue is full.
    pub fn forward(&self, incoming: &Incoming, packet: &[u8], now: Stamp<Raw>) -> Outcome {
        let Some(copy) = ForwardedPacket::new(incoming, packet, now) else {
            return Outcome::Ignored;
        };
        match self.queue.push(copy) {
            Ok(()) => Outcome::Forwarded,
            Err(_) => Outcome::Ignored,
        }
    }

    /// Removes the oldest packet.
    pub fn take(&self) -> Option<ForwardedPacket> {
        self.queue.pop()
    }
}
