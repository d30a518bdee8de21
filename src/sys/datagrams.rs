//! Batches of datagrams through `recvmmsg` and `sendmmsg`, with no allocation after the first.

use std::io;
use std::mem::zeroed;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use zerocopy::{FromBytes, IntoBytes};

use crate::time::{Nic, Real, Stamp};

/// Room for a jumbo frame's payload; the pages behind it are touched only if one comes.
const MAX_DATAGRAM: usize = 9216 + 64;
const CONTROL_WORDS: usize = 32;
const CONTROL_HEADER: usize = size_of::<libc::cmsghdr>();

/// Which stamps the kernel is to report when a datagram leaves.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Departure {
    Unstamped,
    Software,
    Both,
}

/// What the kernel says of a received datagram.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    pub peer: SocketAddr,
    pub local: IpAddr,
    pub is_unicast: bool,
    pub interface: u32,
    pub software: Option<Stamp<Real>>,
    /// Zero if there is none.
    pub hardware: Stamp<Nic>,
}

/// How a datagram is to be sent.
#[derive(Clone, Copy)]
pub struct Route {
    pub peer: SocketAddr,
    pub source: Option<IpAddr>,
    /// Zero leaves it to the routing table.
    pub interface: u32,
    pub departure: Departure,
}

impl Route {
    pub fn to(peer: SocketAddr) -> Self {
        Self {
            peer,
            source: None,
            interface: 0,
            departure: Departure::Unstamped,
        }
    }
}

struct Slot {
    name: [u8; size_of::<libc::sockaddr_in6>()],
    control: [u64; CONTROL_WORDS],
    vector: libc::iovec,
}

pub struct Datagrams {
    payloads: Vec<u8>,
    slots: Box<[Slot]>,
    /// Of received datagrams, by slot.
    headers: Box<[libc::mmsghdr]>,
    outgoing: Vec<libc::mmsghdr>,
}

// SAFETY: the raw pointers lead only into this value's own heap buffers.
unsafe impl Send for Datagrams {}

impl Datagrams {
    pub fn new(capacity: usize) -> Self {
        Self {
            payloads: vec![0; capacity * MAX_DATAGRAM],
            // SAFETY: these are integers and pointers, for which zero is valid.
            slots: (0..capacity).map(|_| unsafe { zeroed() }).collect(),
            // SAFETY: as above.
            headers: (0..capacity).map(|_| unsafe { zeroed() }).collect(),
            outgoing: Vec::with_capacity(capacity),
        }
    }

    fn header(
        &mut self,
        index: usize,
        length: usize,
        name_length: usize,
        control_length: usize,
    ) -> libc::mmsghdr {
        let slot = &mut self.slots[index];
        slot.vector = libc::iovec {
            iov_base: self
                .payloads
                .as_mut_ptr()
                .wrapping_add(index * MAX_DATAGRAM)
                .cast(),
            iov_len: length,
        };
        // SAFETY: integers and pointers, for which zero is valid.
        let mut header: libc::mmsghdr = unsafe { zeroed() };
        header.msg_hdr.msg_name = (&raw mut slot.name).cast();
        header.msg_hdr.msg_namelen = name_length as u32;
        header.msg_hdr.msg_iov = &raw mut slot.vector;
        header.msg_hdr.msg_iovlen = 1;
        header.msg_hdr.msg_control = (&raw mut slot.control).cast();
        header.msg_hdr.msg_controllen = control_length;
        header
    }

    /// Fills slots from the first on with what is waiting, and gives their number.
    pub fn receive(&mut self, socket: &UdpSocket) -> io::Result<usize> {
        self.receive_with(socket, 0)
    }

    /// The same for frames that were sent, which come back with their departure stamps.
    pub fn receive_departures(&mut self, socket: &UdpSocket) -> usize {
        self.receive_with(socket, libc::MSG_ERRQUEUE).unwrap_or(0)
    }

    fn receive_with(&mut self, socket: &UdpSocket, flags: i32) -> io::Result<usize> {
        self.outgoing.clear();
        for index in 0..self.headers.len() {
            self.headers[index] = self.header(
                index,
                MAX_DATAGRAM,
                size_of::<libc::sockaddr_in6>(),
                8 * CONTROL_WORDS,
            );
        }
        let (headers, count) = (self.headers.as_mut_ptr(), self.headers.len() as u32);
        // SAFETY: each header points to live buffers of ours, of the lengths that it states.
        let received = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                headers,
                count,
                flags | libc::MSG_DONTWAIT,
                std::ptr::null_mut(),
            )
        };
        match Errno::result(received) {
            Err(Errno::EAGAIN | Errno::EINTR) => Ok(0),
            other => Ok(other? as usize),
        }
    }

    /// A received datagram; empty if it was too long to hold.
    pub fn payload(&mut self, index: usize) -> &mut [u8] {
        let header = &self.headers[index];
        let length = if header.msg_hdr.msg_flags & libc::MSG_TRUNC == 0 {
            header.msg_len as usize
        } else {
            0
        };
        &mut self.payloads[index * MAX_DATAGRAM..][..length.min(MAX_DATAGRAM)]
    }

    pub fn peer(&self, index: usize) -> SocketAddr {
        read_name(&self.slots[index].name)
    }

    pub fn envelope(&self, index: usize) -> Envelope {
        let slot = &self.slots[index];
        let mut envelope = Envelope {
            peer: self.peer(index),
            local: Ipv4Addr::UNSPECIFIED.into(),
            is_unicast: true,
            interface: 0,
            software: None,
            hardware: Stamp::new(0),
        };
        let mut control = slot
            .control
            .as_bytes()
            .get(..self.headers[index].msg_hdr.msg_controllen)
            .unwrap_or_default();
        while let Ok((length, rest)) = usize::read_from_prefix(control)
            && let Ok(([level, kind], data)) = <[i32; 2]>::read_from_prefix(rest)
            && length >= CONTROL_HEADER
        {
            envelope.note(level, kind, data);
            control = control
                .get(length.next_multiple_of(8)..)
                .unwrap_or_default();
        }
        envelope
    }

    /// Queues the first `length` bytes of a slot to be sent.
    pub fn queue(&mut self, index: usize, length: usize, route: &Route) {
        let slot = &mut self.slots[index];
        let name_length = write_name(&mut slot.name, route.peer);
        let control = slot.control.as_mut_bytes();
        let mut used = 0;
        let mut push = |level: i32, kind: i32, parts: &[&[u8]]| {
            let length = CONTROL_HEADER + parts.iter().map(|part| part.len()).sum::<usize>();
            let mut at = used;
            for part in [length.as_bytes(), [level, kind].as_bytes()]
                .iter()
                .chain(parts)
            {
                control[at..at + part.len()].copy_from_slice(part);
                at += part.len();
            }
            used += length.next_multiple_of(8);
        };
        let interface = route.interface.as_bytes();
        match route
            .source
            .or((route.interface != 0).then(|| super::udp::wildcard_for(route.peer).ip()))
        {
            Some(IpAddr::V4(source)) => push(
                libc::IPPROTO_IP,
                libc::IP_PKTINFO,
                &[interface, &source.octets(), &[0; 4]],
            ),
            Some(IpAddr::V6(source)) => push(
                libc::IPPROTO_IPV6,
                libc::IPV6_PKTINFO,
                &[&source.octets(), interface],
            ),
            None => {}
        }
        if route.departure != Departure::Unstamped {
            let hardware = if route.departure == Departure::Both {
                libc::SOF_TIMESTAMPING_TX_HARDWARE
            } else {
                0
            };
            push(
                libc::SOL_SOCKET,
                libc::SO_TIMESTAMPING,
                &[(libc::SOF_TIMESTAMPING_TX_SOFTWARE | hardware).as_bytes()],
            );
        }
        let header = self.header(index, length.min(MAX_DATAGRAM), name_length, used);
        self.outgoing.push(header);
    }

    /// Queues a copy of `payload` in the next free slot.
    pub fn queue_copy(&mut self, payload: &[u8], route: &Route) {
        let (index, length) = (self.outgoing.len(), payload.len().min(MAX_DATAGRAM));
        self.payloads[index * MAX_DATAGRAM..][..length].copy_from_slice(&payload[..length]);
        self.queue(index, length, route);
    }

    /// Sends the queue, and tells `failed` the place in it of each datagram that the kernel refuses.
    pub fn send(&mut self, socket: &UdpSocket, mut failed: impl FnMut(usize, Errno)) {
        let mut done = 0;
        while let Some(rest @ [_, ..]) = self.outgoing.get_mut(done..) {
            // SAFETY: each header points to live buffers of ours, of the lengths that it states.
            let sent = unsafe {
                libc::sendmmsg(
                    socket.as_raw_fd(),
                    rest.as_mut_ptr(),
                    rest.len() as u32,
                    libc::MSG_DONTWAIT,
                )
            };
            done += Errno::result(sent)
                .inspect_err(|&error| failed(done, error))
                .unwrap_or(1)
                .max(1) as usize;
        }
        self.outgoing.clear();
    }

    pub fn send_one(
        &mut self,
        socket: &UdpSocket,
        payload: &[u8],
        route: &Route,
    ) -> io::Result<()> {
        let mut result = Ok(());
        self.queue_copy(payload, route);
        self.send(socket, |_, error| result = Err(error.into()));
        result
    }
}

impl Envelope {
    fn note(&mut self, level: i32, kind: i32, data: &[u8]) -> Option<()> {
        match (level, kind) {
            (libc::SOL_SOCKET, libc::SCM_TIMESTAMPING) => {
                let [[seconds, nanos], _, [card_seconds, card_nanos]] =
                    <[[i64; 2]; 3]>::read_from_prefix(data).ok()?.0;
                self.software =
                    ((seconds, nanos) != (0, 0)).then(|| Stamp::from_parts(seconds, nanos));
                self.hardware = Stamp::from_parts(card_seconds, card_nanos);
            }
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                let [interface, local, destination] =
                    <[[u8; 4]; 3]>::read_from_prefix(data).ok()?.0;
                (self.interface, self.local, self.is_unicast) = (
                    u32::from_ne_bytes(interface),
                    local.into(),
                    local == destination,
                );
            }
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                let (destination, rest) = <[u8; 16]>::read_from_prefix(data).ok()?;
                (self.interface, self.local) =
                    (u32::read_from_prefix(rest).ok()?.0, destination.into());
                self.is_unicast = !self.local.is_multicast();
            }
            _ => {}
        }
        Some(())
    }
}

fn read_name(name: &[u8; 28]) -> SocketAddr {
    fn part<const N: usize>(name: &[u8; 28], start: usize) -> [u8; N] {
        std::array::from_fn(|index| name[start + index])
    }
    let port = u16::from_be_bytes(part(name, 2));
    match i32::from(u16::from_ne_bytes(part(name, 0))) {
        libc::AF_INET6 => SocketAddrV6::new(
            part::<16>(name, 8).into(),
            port,
            0,
            u32::from_ne_bytes(part(name, 24)),
        )
        .into(),
        _ => (part::<4>(name, 4), port).into(),
    }
}

fn write_name(name: &mut [u8; 28], address: SocketAddr) -> usize {
    *name = [0; 28];
    name[2..4].copy_from_slice(&address.port().to_be_bytes());
    let (family, length) = match address {
        SocketAddr::V4(address) => {
            name[4..8].copy_from_slice(&address.ip().octets());
            (libc::AF_INET, size_of::<libc::sockaddr_in>())
        }
        SocketAddr::V6(address) => {
            name[8..24].copy_from_slice(&address.ip().octets());
            name[24..].copy_from_slice(&address.scope_id().to_ne_bytes());
            (libc::AF_INET6, size_of::<libc::sockaddr_in6>())
        }
    };
    name[..2].copy_from_slice(&(family as u16).to_ne_bytes());
    length
}
