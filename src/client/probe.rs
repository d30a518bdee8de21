//! A client's socket, which reports the kernel's stamps of what leaves and arrives.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use crate::association::exchange::Nonce;
use crate::protocol::frame::{Layout, MacAddress};
use crate::protocol::ntp::Header;
use crate::sys::datagrams::{Datagrams, Departure, Route};
use crate::sys::{self, clock, udp};
use crate::time::{Real, Stamp};

pub fn nonce() -> Result<Nonce> {
    Ok(Nonce {
        transmit: sys::random()?,
        receive: sys::random()?,
        id: sys::random()?,
    })
}

pub enum Heard<'a> {
    /// The request with this transmit field left, in a frame from and to these addresses.
    Departure {
        transmit: u64,
        at: Stamp<Real>,
        macs: [MacAddress; 2],
    },
    Reply {
        packet: &'a [u8],
        at: Stamp<Real>,
        to: IpAddr,
    },
}

pub struct Probe {
    pub socket: UdpSocket,
    pub datagrams: Datagrams,
    server: SocketAddr,
}

impl Probe {
    /// On a fresh random port.
    pub fn connect(server: SocketAddr) -> Result<Self> {
        let socket =
            udp::connect(server).map_err(|error| anyhow!("cannot reach {server}: {error}"))?;
        Ok(Self::over(socket, server, 2))
    }

    pub fn over(socket: UdpSocket, server: SocketAddr, batch: usize) -> Self {
        Self {
            socket,
            datagrams: Datagrams::new(batch),
            server,
        }
    }

    pub fn send(&mut self, packet: &[u8]) -> io::Result<()> {
        self.datagrams.send_one(
            &self.socket,
            packet,
            &Route {
                departure: Departure::Software,
                ..Route::to(self.server)
            },
        )
    }

    /// Passes on what is waiting, departures first.
    pub fn drain(&mut self, hear: &mut dyn FnMut(Heard<'_>)) -> io::Result<()> {
        while let count @ 1.. = self.datagrams.receive_departures(&self.socket) {
            for index in 0..count {
                let (at, frame) = (
                    self.datagrams.envelope(index).software,
                    self.datagrams.payload(index),
                );
                let header =
                    Layout::parse(frame).and_then(|layout| Header::parse(&frame[layout.payload()]));
                if let (Some(at), Some(header), [to, from, ..]) = (at, header, frame.as_chunks().0)
                {
                    hear(Heard::Departure {
                        transmit: header.transmit.get(),
                        at,
                        macs: [*from, *to],
                    });
                }
            }
        }
        for index in 0..self.datagrams.receive(&self.socket)? {
            let envelope = self.datagrams.envelope(index);
            if (envelope.peer.ip(), envelope.peer.port()) == (self.server.ip(), self.server.port())
            {
                hear(Heard::Reply {
                    packet: self.datagrams.payload(index),
                    at: envelope.software.unwrap_or_else(clock::real),
                    to: envelope.local,
                });
            }
        }
        Ok(())
    }

    /// Sends `packet`, and listens until `hear` has what it wants.
    pub fn ask<T>(
        &mut self,
        packet: &[u8],
        timeout: Duration,
        mut hear: impl FnMut(Heard<'_>) -> Option<T>,
    ) -> Result<T> {
        let (server, deadline) = (self.server, Instant::now() + timeout);
        let explain = |error: io::Error| match error.kind() {
            io::ErrorKind::ConnectionRefused => {
                anyhow!("nothing is listening on {server}; check the address and port")
            }
            _ => anyhow!("cannot reach {server}: {error}"),
        };
        self.send(packet).map_err(explain)?;
        let mut answer = None;
        while let Some(left) = deadline
            .checked_duration_since(Instant::now())
            .filter(|_| answer.is_none())
        {
            sys::wait_readable(self.socket.as_fd(), left.max(Duration::from_millis(1)));
            self.drain(&mut |heard| answer = answer.take().or_else(|| hear(heard)))
                .map_err(explain)?;
        }
        answer.ok_or_else(|| {
            anyhow!("no answer from {server}; check the address, any firewall and the key")
        })
    }
}
