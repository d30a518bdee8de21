//! The two ways to send and receive at a set rate: a socket, and AF_XDP.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result, bail};
use nix::errno::Errno;

use super::Options;
use super::link::Link;
use crate::client::{Heard, Probe};
use crate::protocol::frame::{Layout, address_from_bits};
use crate::responder::BATCH;
use crate::sys::bpf::Program;
use crate::sys::datagrams::{Departure, Route};
use crate::sys::xsk::{self, Xsk};
use crate::sys::{clock, udp};

/// Above this rate, stamping each departure would cost more than it is worth.
const MAX_STAMPED_RATE: u32 = 20_000;

pub trait Transport {
    /// At most `BATCH` between flushes.
    fn queue(&mut self, source: Option<IpAddr>, packet: &[u8]);

    /// Sends what is queued, and gives how many of them left.
    fn flush(&mut self) -> Result<u64>;

    /// A damaged frame is passed on as an empty reply.
    fn drain(&mut self, hear: &mut dyn FnMut(Heard<'_>)) -> Result<()>;

    fn fds(&self) -> Vec<BorrowedFd<'_>>;
}

pub struct Socket {
    probe: Probe,
    route: Route,
    queued: u64,
}

impl Socket {
    pub fn open(server: SocketAddr, options: &Options) -> Result<Self> {
        let socket = udp::bind(udp::wildcard_for(server), false)?;
        let tuning = socket2::SockRef::from(&socket);
        tuning.set_recv_buffer_size(1 << 24)?;
        if server.is_ipv6() {
            tuning.set_freebind_v6(true)?;
        }
        let departure = if options.peak_rate() <= MAX_STAMPED_RATE {
            Departure::Software
        } else {
            Departure::Unstamped
        };
        Ok(Self {
            probe: Probe::over(socket, server, BATCH),
            route: Route {
                departure,
                ..Route::to(server)
            },
            queued: 0,
        })
    }
}

impl Transport for Socket {
    fn queue(&mut self, source: Option<IpAddr>, packet: &[u8]) {
        self.queued += 1;
        self.probe.datagrams.queue_copy(
            packet,
            &Route {
                source,
                ..self.route
            },
        );
    }

    fn flush(&mut self) -> Result<u64> {
        let (mut sent, mut unroutable) = (std::mem::take(&mut self.queued), 0);
        let queued = sent;
        self.probe.datagrams.send(&self.probe.socket, |_, error| {
            sent -= 1;
            unroutable += u64::from(error == Errno::ENETUNREACH);
        });
        if queued > 0 && unroutable == queued {
            bail!(
                "there is no route to {}; --from needs its prefix to be local, as by `ip route add local PREFIX dev lo`",
                self.route.peer
            );
        }
        Ok(sent)
    }

    fn drain(&mut self, hear: &mut dyn FnMut(Heard<'_>)) -> Result<()> {
        // Twice a batch, so that a backlog shrinks.
        self.probe.drain(hear)?;
        Ok(self.probe.drain(hear)?)
    }

    fn fds(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.probe.socket.as_fd()]
    }
}

pub struct Xdp {
    link: Link,
    /// One on each queue. The first also sends.
    sockets: Vec<Xsk<BATCH>>,
    frame: Vec<u8>,
    queued: u64,
    _program: Program,
}

impl Xdp {
    pub fn open(link: Link) -> Result<Self> {
        let (program, _) = link.attach("collect", &link.state())?;
        let open = |queue| {
            let attempt = |zero_copy| {
                Xsk::open(
                    &link.nic.name,
                    queue,
                    xsk::Options {
                        zero_copy,
                        huge_pages: false,
                        originates: queue == 0,
                    },
                )
            };
            let socket = attempt(true).or_else(|_| attempt(false)).with_context(|| {
                format!("cannot open AF_XDP on {} queue {queue}", link.nic.name)
            })?;
            program.steer_queue_to(queue, socket.as_fd())?;
            Ok(socket)
        };
        let sockets = (0..link.nic.receive_queues())
            .map(open)
            .collect::<Result<_>>()?;
        Ok(Self {
            link,
            sockets,
            frame: Vec::new(),
            queued: 0,
            _program: program,
        })
    }
}

impl Transport for Xdp {
    fn queue(&mut self, source: Option<IpAddr>, packet: &[u8]) {
        self.link.build(&mut self.frame, source, packet);
        self.queued += u64::from(self.sockets[0].originate(&self.frame));
    }

    fn flush(&mut self) -> Result<u64> {
        self.sockets[0].send()?;
        self.sockets[0].reclaim();
        Ok(std::mem::take(&mut self.queued))
    }

    fn drain(&mut self, hear: &mut dyn FnMut(Heard<'_>)) -> Result<()> {
        for socket in &mut self.sockets {
            while let count @ 1.. = socket.receive() {
                let at = clock::real();
                for frame in &socket.frames()[..count] {
                    let layout = Layout::parse(frame)
                        .filter(|layout| layout.has_valid_checksums(frame))
                        .unwrap_or_default();
                    hear(Heard::Reply {
                        packet: &frame[layout.payload()],
                        at,
                        to: address_from_bits(layout.addresses[1]),
                    });
                }
                socket.release(&[0; BATCH]);
            }
        }
        Ok(())
    }

    fn fds(&self) -> Vec<BorrowedFd<'_>> {
        self.sockets.iter().map(Xsk::as_fd).collect()
    }
}
