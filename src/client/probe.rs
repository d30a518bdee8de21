//! A client's UDP socket, which reports the kernel's timestamps of its requests and their replies.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow, bail};
use zerocopy::FromBytes;

use crate::association::exchange::Nonce;
use crate::protocol::Endpoints;
use crate::protocol::frame::{Layout, MacAddress};
use crate::protocol::headers::MacAddresses;
use crate::protocol::ntp::Header;
use crate::protocol::ptp::{Transport, Wrapping};
use crate::sys::datagrams::{Datagrams, Route, TxTimestamps};
use crate::sys::{self, clock, udp};
use crate::time::{Real, Stamp};

/// How many datagrams a probe with one request at a time reads in one call: the reply, and one
/// stray packet.
const SINGLE_REQUEST_BATCH: usize = 2;
/// The shortest wait for the socket, so that the last moments before a deadline are not a spin.
const MIN_WAIT: Duration = Duration::from_millis(1);

/// A fresh nonce from the kernel's random number generator.
pub fn nonce() -> Result<Nonce> {
    Ok(Nonce {
        transmit: sys::random()?,
        receive: sys::random()?,
        id: sys::random()?,
    })
}

/// What a probe's socket can report.
pub enum ProbeEvent<'a> {
    /// The kernel's transmit timestamp of one of our requests.
    Departure {
        /// The request's `Nonce::transmit`.
        transmit: u64,
        at: Stamp<Real>,
        /// The source and then the destination of the frame that carried the request.
        macs: Endpoints<MacAddress>,
    },
    /// A datagram from the server's address and port, not yet checked in any other way.
    Reply {
        packet: &'a [u8],
        at: Stamp<Real>,
        /// The local address that it was sent to.
        to: IpAddr,
    },
}

/// A socket for asking one server.
pub struct Probe {
    pub socket: UdpSocket,
    pub datagrams: Datagrams,
    server: SocketAddr,
    /// How requests are put into PTP messages, if they are.
    pub wrapping: Option<Wrapping>,
}

impl Probe {
    /// Opens a socket on a fresh random port, which an attacker off the path would have to guess.
    pub fn connect(server: SocketAddr) -> Result<Self> {
        let socket =
            udp::connect(server).map_err(|error| anyhow!("cannot reach {server}: {error}"))?;
        Ok(Self::over(socket, server, SINGLE_REQUEST_BATCH))
    }

    /// Uses the caller's `socket`, reading up to `batch` datagrams in each system call.
    pub fn over(socket: UdpSocket, server: SocketAddr, batch: usize) -> Self {
        Self {
            socket,
            datagrams: Datagrams::new(batch),
            server,
            wrapping: None,
        }
    }

    fn transport(&self) -> Transport {
        self.wrapping.map_or(Transport::Udp, |_| Transport::Ptp)
    }

    /// Sends `packet`, asking the kernel for a software timestamp of its departure.
    pub fn send(&mut self, packet: &[u8]) -> io::Result<()> {
        let route = Route {
            departure: TxTimestamps::Software,
            ..Route::to(self.server)
        };
        let wrapped = self.wrapping.and_then(|wrapping| wrapping.wrap(packet, 0));
        let payload = wrapped.as_deref().unwrap_or(packet);
        self.datagrams.send_one(&self.socket, payload, &route)
    }

    /// Passes to `hear` every waiting departure and then one batch of replies, without blocking.
    /// In that order, a request has its true time of departure before its reply is measured.
    pub fn drain(&mut self, hear: &mut dyn FnMut(ProbeEvent<'_>)) -> io::Result<()> {
        self.drain_departures(hear);
        for index in 0..self.datagrams.receive(&self.socket)? {
            let envelope = self.datagrams.envelope(index);
            let sender = envelope.peer;
            if sender.ip() == self.server.ip()
                && sender.port() == self.server.port()
                && let Some(packet) = self.transport().packet_in(self.datagrams.payload(index))
            {
                hear(ProbeEvent::Reply {
                    packet,
                    at: envelope.software.unwrap_or_else(clock::real),
                    to: envelope.local,
                });
            }
        }
        Ok(())
    }

    fn drain_departures(&mut self, hear: &mut dyn FnMut(ProbeEvent<'_>)) {
        let transport = self.transport();
        while let count @ 1.. = self.datagrams.receive_tx_timestamps(&self.socket) {
            for index in 0..count {
                if let Some(at) = self.datagrams.envelope(index).software
                    && let Some(departure) =
                        parse_departure(self.datagrams.payload(index), at, transport)
                {
                    hear(departure);
                }
            }
        }
    }

    /// Sends `packet`, and passes what the socket reports to `hear` until that returns an answer.
    pub fn ask<T>(
        &mut self,
        packet: &[u8],
        timeout: Duration,
        mut hear: impl FnMut(ProbeEvent<'_>) -> Option<T>,
    ) -> Result<T> {
        let server = self.server;
        let deadline = Instant::now() + timeout;
        self.send(packet).map_err(|error| explain(&error, server))?;
        while let Some(time_left) = deadline.checked_duration_since(Instant::now()) {
            sys::wait_readable(self.socket.as_fd(), time_left.max(MIN_WAIT));
            let mut answer = None;
            let drained = self.drain(&mut |heard| {
                if answer.is_none() {
                    answer = hear(heard);
                }
            });
            drained.map_err(|error| explain(&error, server))?;
            if let Some(answer) = answer {
                return Ok(answer);
            }
        }
        bail!(
            "no answer from {server}; check the address, its access rules (which cover its own host too), any firewall and the key"
        )
    }
}

/// Identifies the request that left `at`. The socket's error queue returns each transmit timestamp
/// with a copy of the whole frame (Documentation/networking/timestamping.rst, section 2.1.1).
fn parse_departure(
    frame: &[u8],
    at: Stamp<Real>,
    transport: Transport,
) -> Option<ProbeEvent<'static>> {
    let layout = Layout::parse(frame)?;
    let header = Header::parse(transport.packet_in(&frame[layout.payload()])?)?;
    let (macs, _) = MacAddresses::ref_from_prefix(frame).ok()?;
    Some(ProbeEvent::Departure {
        transmit: header.transmit.to_bits(),
        at,
        macs: Endpoints {
            source: macs.source,
            destination: macs.destination,
        },
    })
}

fn explain(error: &io::Error, server: SocketAddr) -> Error {
    match error.kind() {
        // A connected UDP socket reports an ICMP port unreachable in this way.
        io::ErrorKind::ConnectionRefused => {
            anyhow!("nothing is listening on {server}; check the address and port")
        }
        _ => anyhow!("cannot reach {server}: {error}"),
    }
}
