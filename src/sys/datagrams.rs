//! Batches of datagrams through `recvmmsg` and `sendmmsg`. Only `Datagrams::new` allocates.

mod address;
mod control;

use std::io;
use std::mem::zeroed;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::errno::Errno;

use self::address::RawAddress;
use self::control::ControlBuffer;
use crate::time::{Nic, Real, Stamp};

/// Room for a jumbo frame's payload. The pages behind it are touched only if one comes.
const MAX_DATAGRAM: usize = 9216 + 64;

/// Which transmit timestamps the kernel is to report for a datagram.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum TxTimestamps {
    Unstamped,
    Software,
    /// The software timestamp and the NIC's.
    Both,
}

/// What the kernel says of a received datagram.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    pub peer: SocketAddr,
    /// The address that the datagram reached, and so the source address for a reply.
    pub local: IpAddr,
    pub is_unicast: bool,
    /// The index of the interface that the datagram came in on.
    pub interface: u32,
    /// The kernel's timestamp.
    pub software: Option<Stamp<Real>>,
    /// The NIC's timestamp, or zero if there is none.
    pub hardware: Stamp<Nic>,
}

/// How a datagram is to be sent.
#[derive(Clone, Copy)]
pub struct Route {
    pub peer: SocketAddr,
    /// The source address. With `None` the kernel chooses it.
    pub source: Option<IpAddr>,
    /// The index of the outgoing interface. With zero the routing table chooses it.
    pub interface: u32,
    pub departure: TxTimestamps,
}

impl Route {
    /// A route that leaves every choice to the kernel, and asks for no timestamp.
    pub fn to(peer: SocketAddr) -> Self {
        Self {
            peer,
            source: None,
            interface: 0,
            departure: TxTimestamps::Unstamped,
        }
    }
}

/// All that one `msghdr` points to, apart from the payload.
struct Slot {
    name: RawAddress,
    control: ControlBuffer,
    iovec: libc::iovec,
}

/// How many bytes of each of a slot's buffers the kernel may use.
struct Lengths {
    payload: usize,
    name: usize,
    control: usize,
}

impl Lengths {
    const FULL: Self = Self {
        payload: MAX_DATAGRAM,
        name: size_of::<RawAddress>(),
        control: control::CAPACITY,
    };
}

/// The buffers for one batch. A reply can be written over its request, and sent from that slot.
pub struct Datagrams {
    /// `MAX_DATAGRAM` bytes for each slot.
    payloads: Vec<u8>,
    slots: Box<[Slot]>,
    /// The headers of the received datagrams, by slot.
    incoming: Box<[libc::mmsghdr]>,
    /// The headers of the datagrams that wait for `send`, in the order of queueing.
    outgoing: Vec<libc::mmsghdr>,
}

// SAFETY: the raw pointers lead only into this value's own heap buffers.
unsafe impl Send for Datagrams {}

impl Datagrams {
    pub fn new(capacity: usize) -> Self {
        Self {
            payloads: vec![0; capacity * MAX_DATAGRAM],
            // SAFETY: a `Slot` is integers and pointers, for which zero is valid.
            slots: (0..capacity).map(|_| unsafe { zeroed() }).collect(),
            // SAFETY: an `mmsghdr` is integers and pointers, for which zero is valid.
            incoming: (0..capacity).map(|_| unsafe { zeroed() }).collect(),
            outgoing: Vec::with_capacity(capacity),
        }
    }

    /// A header that points to the buffers of slot `index`.
    fn header(&mut self, index: usize, lengths: Lengths) -> libc::mmsghdr {
        let slot = &mut self.slots[index];
        let payloads = self.payloads.as_mut_ptr();
        slot.iovec = libc::iovec {
            iov_base: payloads.wrapping_add(index * MAX_DATAGRAM).cast(),
            iov_len: lengths.payload,
        };
        // SAFETY: an `mmsghdr` is integers and pointers, for which zero is valid.
        let mut header: libc::mmsghdr = unsafe { zeroed() };
        header.msg_hdr.msg_name = (&raw mut slot.name).cast();
        header.msg_hdr.msg_namelen = lengths.name as u32;
        header.msg_hdr.msg_iov = &raw mut slot.iovec;
        header.msg_hdr.msg_iovlen = 1;
        header.msg_hdr.msg_control = (&raw mut slot.control).cast();
        header.msg_hdr.msg_controllen = lengths.control;
        header
    }

    /// Fills slots, from the first on, with the datagrams that are waiting, and returns their
    /// number. It never blocks, and it drops whatever was queued but not sent.
    pub fn receive(&mut self, socket: &UdpSocket) -> io::Result<usize> {
        self.receive_with(socket, 0)
    }

    /// Like `receive`, but from the socket's error queue, where sent frames come back with their
    /// transmit timestamps (Documentation/networking/timestamping.rst, section 2.1.1).
    pub fn receive_tx_timestamps(&mut self, socket: &UdpSocket) -> usize {
        self.receive_with(socket, libc::MSG_ERRQUEUE).unwrap_or(0)
    }

    fn receive_with(&mut self, socket: &UdpSocket, flags: i32) -> io::Result<usize> {
        self.outgoing.clear();
        for index in 0..self.incoming.len() {
            self.incoming[index] = self.header(index, Lengths::FULL);
        }
        // SAFETY: each header points to live buffers of ours, of the lengths that it states.
        let received = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                self.incoming.as_mut_ptr(),
                self.incoming.len() as u32,
                flags | libc::MSG_DONTWAIT,
                std::ptr::null_mut(),
            )
        };
        match Errno::result(received) {
            Ok(count) => Ok(count as usize),
            Err(Errno::EAGAIN | Errno::EINTR) => Ok(0),
            Err(error) => Err(error.into()),
        }
    }

    /// The payload received in slot `index`. It is empty if the datagram was too long to hold.
    pub fn payload(&mut self, index: usize) -> &mut [u8] {
        let header = &self.incoming[index];
        let is_truncated = header.msg_hdr.msg_flags & libc::MSG_TRUNC != 0;
        let length = if is_truncated { 0 } else { header.msg_len };
        &mut self.payloads[index * MAX_DATAGRAM..][..MAX_DATAGRAM.min(length as usize)]
    }

    pub fn peer(&self, index: usize) -> SocketAddr {
        self.slots[index].name.get()
    }

    pub fn envelope(&self, index: usize) -> Envelope {
        let length = self.incoming[index].msg_hdr.msg_controllen;
        self.slots[index].control.envelope(length, self.peer(index))
    }

    /// Queues the first `length` bytes of slot `index`. This overwrites the slot's envelope.
    pub fn queue(&mut self, index: usize, length: usize, route: &Route) {
        let slot = &mut self.slots[index];
        let lengths = Lengths {
            payload: length.min(MAX_DATAGRAM),
            name: slot.name.set(route.peer),
            control: slot.control.set_route(route),
        };
        let header = self.header(index, lengths);
        self.outgoing.push(header);
    }

    /// Queues a copy of `payload` in the next free slot.
    pub fn queue_copy(&mut self, payload: &[u8], route: &Route) {
        let index = self.outgoing.len();
        let length = payload.len().min(MAX_DATAGRAM);
        self.payloads[index * MAX_DATAGRAM..][..length].copy_from_slice(&payload[..length]);
        self.queue(index, length, route);
    }

    /// Sends and empties the queue. For each datagram that the kernel refuses, `on_failure` is
    /// called with its position in the queue, and the rest are still sent.
    pub fn send(&mut self, socket: &UdpSocket, mut on_failure: impl FnMut(usize, Errno)) {
        let mut position = 0;
        while position < self.outgoing.len() {
            let rest = &mut self.outgoing[position..];
            // SAFETY: each header points to live buffers of ours, of the lengths that it states.
            let sent = unsafe {
                libc::sendmmsg(
                    socket.as_raw_fd(),
                    rest.as_mut_ptr(),
                    rest.len() as u32,
                    libc::MSG_DONTWAIT,
                )
            };
            match Errno::result(sent) {
                Ok(count) => position += count.max(1) as usize,
                // `sendmmsg` reports an error only for the first datagram that it is given.
                Err(error) => {
                    on_failure(position, error);
                    position += 1;
                }
            }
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
